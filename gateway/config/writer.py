"""A config in one canonical form, and the JSON Schema of all configs."""

from typing import Any

import yaml

from gateway.config.schema import Config
from gateway.config.shapes import Entry, ListOf, MapOf, Section, Shape, may_be_empty, shape_of
from gateway.config.values import Text


def canonical(config: Config) -> str:
    """Every key with its value in force, and secrets masked."""
    return yaml.safe_dump(_plain(config, shape_of(Config)), sort_keys=False, allow_unicode=True)


def json_schema() -> dict[str, Any]:
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Fairgate config"}
    return head | _schema(shape_of(Config))


def _plain(value: Any, shape: Shape) -> Any:
    if value is None:
        return None
    match shape:
        case Section(_, entries):
            shown = {name: _plain(getattr(value, name), entry.shape) for name, entry in entries.items()}
            return {name: each for name, each in shown.items() if each is not None}
        case ListOf(item):
            return [_plain(each, item) for each in value]
        case MapOf(inner):
            return {name: _plain(value[name], inner) for name in sorted(value)}
        case Text():
            return shape.show(value)


def _alternatives(name: str, entry: Entry) -> list[dict[str, Any]]:
    empty = [{"type": "null"}] if may_be_empty(name) and not entry.required else []
    return [_schema(entry.shape), *empty]


def _schema(shape: Shape) -> dict[str, Any]:
    match shape:
        case Section(_, entries):
            keys = {
                name: {"description": entry.doc, "anyOf": _alternatives(name, entry)}
                for name, entry in entries.items()
            }
            whole = {"type": ["object", "null"], "properties": keys, "additionalProperties": False}
            if shape.shorthand:
                return {
                    "anyOf": [
                        whole | {"type": "object", "required": [shape.shorthand]},
                        _schema(entries[shape.shorthand].shape),
                    ]
                }
            return whole
        case ListOf(item):
            return {"anyOf": [{"type": "array", "items": _schema(item)}, _schema(item)]}
        case MapOf(inner):
            return {"type": "object", "additionalProperties": _schema(inner)}
        case Text():
            return shape.schema()
