"""The kinds of value in a config file. Each reads the text as typed, so YAML never guesses a type."""

import difflib
import ipaddress
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple
from urllib.parse import urlsplit

from gateway.config.keys import digest_of_entry

_NUMBER = r"[-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
VARIABLE = r"\$\{([A-Za-z_]\w*)\}"


def nearest(word: str, known: Iterable[str]) -> str:
    """A hint to put after a complaint about `word`."""
    options = list(known)
    # A far longer word is near to nothing, and slow to compare.
    close = difflib.get_close_matches(word[:200].lower(), options, n=1, cutoff=0.5)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(options)}"


class Text:
    """Also the base of the other kinds."""

    secret = False

    def parse(self, text: str) -> Any:
        """Raises ValueError with the end of a sentence that begins with the key's name."""
        if not text or not text.isprintable():
            raise ValueError("must be a line of text, and not empty")
        return text

    def show(self, value: Any) -> Any:
        return value

    def schema(self) -> dict[str, Any]:
        return {"type": ["string", "number", "boolean"]}


class Secret(Text):
    secret = True

    def parse(self, text: str) -> str:
        if not re.fullmatch(r"[!-~]+", text):
            raise ValueError("must be printable ASCII with no spaces, and not empty")
        return text

    def show(self, value: Any) -> str:
        return "***"


class KeyOrHash(Secret):
    def parse(self, text: str) -> str:
        digest_of_entry(super().parse(text))
        return text


@dataclass(frozen=True)
class Number(Text):
    least: float = 0
    most: float = 1e15
    above: bool = False
    """Whether `least` itself is ruled out."""
    whole: bool = False
    units: tuple[tuple[str, float], ...] = ()

    def parse(self, text: str) -> float:
        units = {"": 1.0, **{name.lower(): size for name, size in self.units}}
        # Atomic, or a long run of digits that fails to match would take cubic time.
        match = re.fullmatch(rf"((?>{_NUMBER}))\s*(\S*)", text)
        if not match or match[2].lower() not in units:
            hint = (
                f", with or without a unit ({', '.join(name for name, _ in self.units)})"
                if self.units
                else ""
            )
            hint += ", with a dot for decimals and no commas" if "," in text else ""
            raise ValueError(f"must be a finite number{hint}")
        value = float(match[1].replace("_", "")) * units[match[2].lower()]
        if value < self.least or (self.above and value == self.least):
            raise ValueError(f"must be {'above' if self.above else 'at least'} {self.least:g}")
        if value > self.most or not math.isfinite(value):
            raise ValueError(f"must be at most {self.most:g}")
        if 0 < value < 1e-9:
            raise ValueError("is too close to 0")
        if self.whole and not value.is_integer():
            raise ValueError("must be a whole number")
        return int(value) if value.is_integer() else value

    def schema(self) -> dict[str, Any]:
        return {
            "type": ["integer" if self.whole else "number", "string"],
            "exclusiveMinimum" if self.above else "minimum": self.least,
            "maximum": self.most,
            "pattern": rf"^\s*{_NUMBER}\s*{'[A-Za-z%]*' if self.units else ''}\s*$|{VARIABLE}",
        }


@dataclass(frozen=True)
class Choice(Text):
    options: tuple[str, ...]

    def parse(self, text: str) -> str:
        plain = re.sub(r"[-_. ]", "", text.lower())  # llama.cpp, Last-5
        if plain not in self.options:
            raise ValueError(f"is not a known choice ({nearest(text, self.options)})")
        return plain

    def schema(self) -> dict[str, Any]:
        any_case = ("[-_. ]?".join(f"[{c}{c.upper()}]" for c in option) for option in self.options)
        pattern = f"^({'|'.join(any_case)})$|{VARIABLE}"
        return {"anyOf": [{"enum": list(self.options)}, {"type": "string", "pattern": pattern}]}


class Switch(Text):
    def parse(self, text: str) -> bool:
        if text.lower() not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
            raise ValueError("must be true or false")
        return text.lower() in ("true", "yes", "on", "1")


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Listen(Text):
    def parse(self, text: str) -> Address:
        match = re.fullmatch(r"(?:https?://)?(?:(?:\[([\w:.%]+)\]|([\w.-]*)):)?(\d{1,5})/?", text)
        if not match or int(match[3]) > 65535:
            raise ValueError("must be HOST:PORT, or a port alone")
        return Address(match[1] or match[2] or "127.0.0.1", int(match[3]))

    def show(self, value: Any) -> str:
        return str(value)


class ServerUrl(Text):
    secret = True  # A mistaken one may hold a password.

    def parse(self, text: str) -> str:
        try:
            url = urlsplit(text if "://" in text else f"http://{text}")
            valid = url.scheme in ("http", "https") and url.hostname and url.port != 0
        except ValueError:
            valid = False
        if not valid or url.query or url.fragment or not re.fullmatch(r"[!-~]+", text):
            raise ValueError("must be a URL such as http://127.0.0.1:3000")
        if "@" in url.netloc:
            raise ValueError("must not hold a user or password; give the server's key as api_key")
        # People paste an OpenAI base URL, or the whole address from a curl line.
        base = re.sub(r"/v1(/(chat/)?completions|/models)?$|/generate(_stream)?$", "", url.path.rstrip("/"))
        return f"{url.scheme}://{url.netloc.lower()}{base}"


class RedisUrl(Text):
    secret = True

    def parse(self, text: str) -> str:
        if not re.fullmatch(r"(redis|rediss|unix)://[!-~]+", text):
            raise ValueError("must start with redis://, rediss:// or unix://")
        return text

    def show(self, value: Any) -> str:
        return re.sub(r"^(\w+://).*(?=@)|(?<=password=)[^&]*", r"\1***", value)


class Route(Text):
    def parse(self, text: str) -> str:
        match = re.fullmatch(r"(GET|POST|PUT|PATCH|DELETE)\s+(/[!-~]*)", text, re.IGNORECASE)
        if not match:
            raise ValueError("must be a method and a path, such as GET /slots")
        return f"{match[1].upper()} {match[2]}"


_TIME = (("ms", 1e-3), ("s", 1), ("sec", 1), ("m", 60), ("min", 60), ("h", 3600))
_BYTES = (("B", 1), ("kB", 1e3), ("MB", 1e6), ("GB", 1e9), ("KiB", 2**10), ("MiB", 2**20), ("GiB", 2**30))

Name = Annotated[str, Text()]
Key = Annotated[str, Secret()]
AnyKey = Annotated[str, KeyOrHash()]
Flag = Annotated[bool, Switch()]
Count = Annotated[int, Number(least=1, whole=True)]
Price = Annotated[float, Number()]
Weight = Annotated[float, Number(above=True, most=1e9)]
Seconds = Annotated[float, Number(above=True, most=1e7, units=_TIME)]
SecondsOrZero = Annotated[float, Number(most=1e7, units=_TIME)]
Bytes = Annotated[int, Number(least=1, whole=True, units=_BYTES)]
