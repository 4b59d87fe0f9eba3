"""Turns a YAML file into a Config, or names every mistake in it.

It walks YAML's nodes rather than loaded values, which keeps line numbers and duplicate keys, and keeps
a tenant named `no` or `010` from becoming False or 8.
"""

import os
import re
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from gateway.config.bounds import (
    MAX_CHARACTERS,
    MAX_FILE_BYTES,
    MAX_MISTAKES,
    MAX_VALUE_CHARACTERS,
    TooLargeError,
    compose,
)
from gateway.config.keys import digest, digest_of_entry
from gateway.config.schema import Config
from gateway.config.shapes import ListOf, MapOf, Section, Shape, may_be_empty, shape_of
from gateway.config.text_files import decode
from gateway.config.values import VARIABLE, Listen, RedisUrl, Text, nearest

PARSER: ContextVar[Callable[..., Config]] = ContextVar("parser")
"""What `load` calls in place of `parse`, where set."""
_TOO_LARGE = f"is over {MAX_FILE_BYTES // 2**20} MiB, the limit for a config file"
_MESSAGE_CHARACTERS = 500
_INVALID: Any = object()


class ConfigError(Exception):
    """One line for each mistake."""


def load(path: Path, *, offline: bool = False) -> Config:
    """`offline` is for a config that will not be served: its keys, addresses and files need no variables."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(_TOO_LARGE)
        text = decode(data)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    return PARSER.get(parse)(text, str(path), offline=offline)


def parse(text: str, source: str = "config", *, offline: bool = False) -> Config:
    if len(text) > MAX_FILE_BYTES:
        raise ConfigError(f"{source}: {_TOO_LARGE}")
    reader = _Reader(offline)
    try:
        # Text pasted from a web page or a chat is often spaced with no-break spaces.
        root = compose(text.replace("\xa0", " ").rstrip("\x1a"))
        config: Config = Config() if root is None else reader.read(root, shape_of(Config), "")
    except TooLargeError as error:
        raise ConfigError("\n".join([*reader.report(source), f"{source}:{error.line}: {error}"])) from None
    except yaml.MarkedYAMLError as error:
        # Not the whole message, which quotes the line and so perhaps a key.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        hint += '; inside [ ] or { }, write "${VAR}" in quotes' if "but got '{'" in str(error.problem) else ""
        raise ConfigError(f"{source}:{line}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:  # The last two: an escape beyond Unicode.
        raise ConfigError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None
    if reader.mistakes:
        raise ConfigError("\n".join(reader.report(source)))
    return config


def _is_null(node: Node) -> bool:
    return node.tag == "tag:yaml.org,2002:null"


def _expand(node: ScalarNode, path: str) -> str:
    """Measures before it joins, since one value can name a long variable thousands of times."""
    parts, length = re.split(VARIABLE, node.value), 0
    for i, part in enumerate(parts):
        if i % 2:
            parts[i] = os.environ[part]
        length += len(parts[i])
        if length > MAX_VALUE_CHARACTERS:
            cause = f"is over {MAX_VALUE_CHARACTERS:,} characters once `${{VAR}}` is expanded"
            raise TooLargeError(_line(node), _shortened(f"{path} {cause}"))
    return "".join(parts)


def _line(node: Node) -> int:
    return node.start_mark.line + 1


def _shortened(message: str) -> str:
    half = _MESSAGE_CHARACTERS // 2
    return message if len(message) <= _MESSAGE_CHARACTERS else f"{message[:half]}...{message[-half:]}"


def _stand_in(kind: Text, path: str) -> str | None:
    """A valid value for a key, an address or a file's name. Other kinds bear on scheduling, and have none."""
    if isinstance(kind, Listen):
        return "0"
    if kind.secret or type(kind) is Text:
        name = f"{digest(path).hex()[:16]}.invalid"  # Keys and servers must all differ.
        return f"redis://{name}" if isinstance(kind, RedisUrl) else name
    return None


class _Reader:
    def __init__(self, offline: bool) -> None:
        self._offline = offline
        self.mistakes: set[tuple[int, str]] = set()
        self._first_use: dict[object, str] = {}
        self._characters = 0
        self._failures = 0
        """Repeats too, which `mistakes` holds once."""

    def report(self, source: str) -> list[str]:
        return [f"{source}:{line}: {what}" for line, what in sorted(self.mistakes)]

    def read(self, node: Node, shape: Shape, path: str) -> Any:
        self._count(node, path)  # A long name is repeated in the path of all that is under it.
        match shape:
            case Section():
                return self._section(node, shape, path)
            case ListOf(item):
                nodes = node.value if isinstance(node, SequenceNode) else [node]
                return tuple(self.read(each, item, f"{path}[{i}]") for i, each in enumerate(nodes))
            case MapOf(value):
                pairs = self._pairs(node, path).items()
                return {name: self.read(each, value, f"{path}.{name}") for name, (_, each) in pairs}
            case Text():
                return self._value(node, shape, path)

    def _fail(self, node: Node, message: str) -> Any:
        if self._failures == MAX_MISTAKES:
            raise TooLargeError(
                _line(node), f"there are over {MAX_MISTAKES} mistakes; the rest are not listed"
            )
        self.mistakes.add((_line(node), _shortened(message)))
        self._failures += 1
        return _INVALID

    def _count(self, node: Node, text: str) -> None:
        self._characters += len(text)
        if self._characters > MAX_CHARACTERS:
            cause = f"over {MAX_CHARACTERS:,} characters once `${{VAR}}` and full key names are expanded"
            raise TooLargeError(_line(node), f"the file is {cause}")

    def _value(self, node: Node, kind: Text, path: str) -> Any:
        if not isinstance(node, ScalarNode):
            return self._fail(node, f"{path} must be a single value")
        if _is_null(node):  # Or `api_keys: [null]` would make a key of the word.
            return self._fail(node, f"{path} has no value")
        try:
            stand_in = self._offline and re.search(VARIABLE, node.value) and _stand_in(kind, path)
            text = stand_in or _expand(node, path)
            self._count(node, text)
            text = text.strip()
            value = kind.parse(text)
            self._claim(value, path)
        except KeyError as missing:
            return self._fail(
                node, f"{path} needs the environment variable {missing.args[0]}, which is not set"
            )
        except ValueError as error:
            return self._fail(node, f"{path} {error}" + ("" if kind.secret else f", got {text!r}"))
        return value

    def _claim(self, value: Any, path: str) -> None:
        """A key must name one tenant, and a server must have one ledger."""
        if path.startswith("tenants.") and ".api_keys[" in path:
            first = self._first_use.setdefault(digest_of_entry(value), path)
        elif re.fullmatch(r"backends\[\d+\]\.url", path):
            first = self._first_use.setdefault(value, path)
        else:
            return
        if first != path:
            raise ValueError(f"is the same as {first}")

    def _pairs(self, node: Node, path: str) -> dict[str, tuple[Node, Node]]:
        """A map's own keys beat merged ones, and an earlier merge beats a later one."""
        layers, pending = [], [node]
        while pending:  # Not recursive, since a chain of merges can be long.
            pairs, bases = self._as_written(pending.pop(), path)
            layers.append(pairs)
            pending += reversed(bases)
        return {name: pair for layer in reversed(layers) for name, pair in layer.items()}

    def _as_written(self, node: Node, path: str) -> tuple[dict[str, tuple[Node, Node]], list[Node]]:
        """A map's own pairs, and the maps that it merges."""
        if _is_null(node):
            return {}, []
        if not isinstance(node, MappingNode):
            self._fail(node, f"{path or 'the file'} must hold `key: value` lines")
            return {}, []
        bases: list[Node] = []
        pairs: dict[str, tuple[Node, Node]] = {}
        for key, value in node.value:
            name = key.value.strip() if isinstance(key, ScalarNode) else ""
            if key.tag == "tag:yaml.org,2002:merge":
                bases += value.value if isinstance(value, SequenceNode) else [value]
            elif not name or not name.isprintable():
                self._fail(key, f"{path or 'the file'} has a key that is empty or not plain text")
            elif name in pairs:
                self._fail(key, f"{_join(path, name)} is given twice, first on line {_line(pairs[name][0])}")
            else:
                pairs[name] = key, value
        return pairs, bases

    def _section(self, node: Node, section: Section, path: str) -> Any:
        before = self._failures
        if section.shorthand and isinstance(node, ScalarNode):
            pairs: dict[str, tuple[Node, Node]] = {section.shorthand: (node, node)}
        else:
            pairs = self._pairs(node, path)
        values = {}
        for name, (key, value) in pairs.items():
            if (entry := section.entries.get(name)) is None:
                self._fail(key, f"{_join(path, name)} is not a known key ({nearest(name, section.entries)})")
            elif _is_null(value) and not may_be_empty(name):
                self._fail(key, f"{_join(path, name)} has no value")
            elif not _is_null(value):
                values[name] = self.read(value, entry.shape, _join(path, name))
        for name, entry in section.entries.items():
            if entry.required and name not in values:
                self._fail(node, f"{_join(path, name)} is missing")
        if self._failures > before:
            return _INVALID
        try:
            return section.build(**values)
        except ValueError as error:
            return self._fail(node, f"{path or 'the file'} {error}")


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name
