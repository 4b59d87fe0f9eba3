"""How large a config may be, and a YAML reader that stops there.

An alias repeats all that its anchor holds, so a few lines can stand for billions of values. Each anchor's
size is kept as the parser's events go by, which gives the expanded size without expanding anything.
"""

import contextlib
from typing import Any

import yaml

MAX_FILE_BYTES = 8 * 2**20
MAX_ITEMS = 1_000_000
MAX_CHARACTERS = 64_000_000
MAX_VALUE_CHARACTERS = 65_536
MAX_DEPTH = 32
MAX_MISTAKES = 100


class TooLargeError(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


def compose(text: str) -> yaml.Node | None:
    """Raises TooLargeError or YAMLError."""
    if yaml.__with_libyaml__:
        # libyaml finds an excess many times sooner. Its grammar differs a little, so it judges nothing else.
        with contextlib.suppress(yaml.YAMLError, UnicodeError):
            gauge = _Gauge()
            for event in yaml.parse(text, yaml.CSafeLoader):
                gauge.add(event)
    root: yaml.Node | None = yaml.compose(text, _Loader)
    return root


class _Gauge:
    def __init__(self) -> None:
        self._items = self._characters = 0
        self._open: list[tuple[str | None, int, int]] = []
        """Each unfinished list or map: its anchor, and the two counts at its start."""
        self._sizes: dict[str | None, tuple[int, int] | None] = {}
        """The items and characters under each anchor. None until its end."""

    def add(self, event: Any) -> None:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.ScalarEvent):
            if len(event.value) > MAX_VALUE_CHARACTERS:
                raise TooLargeError(line, f"a key or value is over {MAX_VALUE_CHARACTERS:,} characters")
            characters = len(event.value) + len(event.tag or "")  # %TAG can make a short tag long.
            self._sizes[event.anchor] = 1, characters
            self._grow(line, 1, characters)
        elif isinstance(event, yaml.AliasEvent):
            size = self._sizes.get(event.anchor, (0, 0))  # The composer reports an unknown anchor.
            if size is None:
                raise TooLargeError(line, "an alias is inside its own anchor, so it would expand without end")
            self._grow(line, *size)
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(self._open) == MAX_DEPTH:
                raise TooLargeError(line, f"lists and maps are nested over {MAX_DEPTH} deep")
            self._sizes[event.anchor] = None
            self._open.append((event.anchor, self._items, self._characters))
            self._grow(line, 1, len(event.tag or ""))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, items, characters = self._open.pop()
            self._sizes[anchor] = self._items - items, self._characters - characters

    def _grow(self, line: int, items: int, characters: int) -> None:
        self._items += items
        self._characters += characters
        if self._items > MAX_ITEMS:
            excess = f"{MAX_ITEMS:,} keys and values"
        elif self._characters > MAX_CHARACTERS:
            excess = f"{MAX_CHARACTERS:,} characters"
        else:
            return
        raise TooLargeError(line, f"the file is over {excess} once aliases and `<<` merges are expanded")


class _Loader(yaml.SafeLoader):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._gauge = _Gauge()

    def get_event(self) -> Any:
        event = super().get_event()  # type: ignore[no-untyped-call]
        self._gauge.add(event)
        return event
