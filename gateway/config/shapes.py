"""Reads the schema's annotations as one of four shapes: a value, a list, a map or a section."""

from dataclasses import MISSING, dataclass, field, fields
from functools import cache
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from gateway.config.values import Text


@dataclass(frozen=True)
class ListOf:
    item: "Shape"


@dataclass(frozen=True)
class MapOf:
    value: "Shape"


@dataclass(frozen=True)
class Entry:
    shape: "Shape"
    doc: str
    required: bool


@dataclass(frozen=True)
class Section:
    build: type
    entries: dict[str, Entry]

    @property
    def shorthand(self) -> str | None:
        """The one required key, whose value may stand for the whole section."""
        return next((name for name, entry in self.entries.items() if entry.required), None)


Shape = Text | ListOf | MapOf | Section


@cache
def shape_of(annotation: Any) -> Shape:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        kind: Text = arguments[1]
        return kind
    if origin is tuple:
        return ListOf(shape_of(arguments[0]))
    if origin is dict:
        return MapOf(shape_of(arguments[1]))
    if origin is Union or type(None) in arguments:
        return shape_of(arguments[0])
    hints = get_type_hints(annotation, include_extras=True)
    entries = {
        each.name: Entry(
            shape_of(hints[each.name]),
            each.metadata["doc"],
            required=each.default is MISSING and each.default_factory is MISSING,
        )
        for each in fields(annotation)
    }
    return Section(annotation, entries)


def may_be_empty(name: str) -> bool:
    """An empty value means the default, but an empty API key would turn keys off without a word."""
    return not name.startswith("api_key")


def key(default: Any, doc: str) -> Any:
    """Declares a config key. A callable default is called."""
    if callable(default):
        return field(default_factory=default, metadata={"doc": doc})
    return field(default=default, metadata={"doc": doc})
