"""Meters: a reply's bytes go in; the bytes to forward and the token counts come out. No I/O."""

import re
from collections.abc import Callable
from typing import Any

from msgspec import Struct

from backends.body import loads
from backends.framing import Framer, event_data
from backends.tally import Tally

MAX_HELD_BYTES = 16 * 2**20
_USAGE = re.compile(rb'"usage"\s*:\s*(\{(?:[^{}]|\{[^{}]*\})*\})')
_TAIL_BYTES = 4096


class Head(Struct):
    """A reply's status and headers, with the names in lower case."""

    status: int
    headers: list[tuple[str, str]]

    def get(self, name: str) -> str:
        for key, value in self.headers:
            if key == name:
                return value
        return ""

    @property
    def streams(self) -> bool:
        return self.get("content-type").lower().startswith(("text/event-stream", "application/x-ndjson"))

    def count(self, name: str) -> int | None:
        value = self.get(name)
        return int(value) if value.isdecimal() and len(value) < 16 else None


class Meter:
    """Forwards a reply whole and counts nothing, which is right for an error or a plain read."""

    streams = False
    """Whether the caller gets events, so that an error can follow them as one more."""
    reads_events = False
    """Whether the server sends events."""

    __slots__ = ("_held", "_size", "_tail", "failed", "finished", "head", "tally")

    def __init__(self, head: Head) -> None:
        self.head = head
        """What the caller is to get. Settled by the time the first bytes come out."""
        self.tally = Tally()
        self.finished = False
        """The reply has said all it has to say, whatever happens to the connection now."""
        self.failed = head.status >= 300
        """The server reported an error, by status or inside the stream."""
        self._held: list[bytes] = []
        self._size = 0
        self._tail = b""

    @staticmethod
    def for_any(head: Head) -> "Meter":
        """For a reply in a format that is not known."""
        return _UnreadStream(head) if head.streams else Meter(head)

    def blames(self, word: bytes) -> bool:
        """Whether this is a refusal that names `word`."""
        return self.head.status in (400, 422) and any(word in piece for piece in self._held)

    def feed(self, data: bytes) -> bytes:
        self._held.append(data)
        self._size += len(data)
        if self._size <= MAX_HELD_BYTES:
            return b""
        data = b"".join(self._held)
        self._held.clear()
        self._tail = (self._tail + data[-_TAIL_BYTES:])[-_TAIL_BYTES:]
        return data

    def end(self) -> bytes:
        """The body ended in good order. If `finished` is still False, the reply was cut short."""
        self.finished = True
        held, self._held = self._held, []
        return b"".join(held)


class _UnreadStream(Meter):
    streams = True

    def feed(self, data: bytes) -> bytes:
        return data


class WholeMeter(Meter):
    """A JSON reply in one piece, counted at its end."""

    def __init__(
        self,
        head: Head,
        count: Callable[[Any, Tally], None],
        restore: Callable[[bytes], bytes] | None = None,
    ) -> None:
        super().__init__(head)
        self._count, self._restore = count, restore

    def end(self) -> bytes:
        data = super().end()
        if self._tail:  # Too large to hold, such as a big batch of embeddings: the usage comes last.
            found = _USAGE.findall(self._tail)
            self._count({"usage": loads(found[-1]) if found else None}, self.tally)
            return data
        reply = loads(data)
        self.failed = isinstance(reply, dict) and bool(reply.get("error"))
        self._count(reply, self.tally)
        return self._restore(data) if self._restore and reply and not self.failed else data


class StreamMeter(Meter):
    """A stream of events. A subclass counts each one, and says what to forward in its place."""

    streams = reads_events = True
    lines = False
    __slots__ = ("_framer",)

    def __init__(self, head: Head) -> None:
        super().__init__(head)
        self._framer = Framer(lines=self.lines)

    def feed(self, data: bytes) -> bytes:
        frames = self._framer.feed(data)
        if len(frames) == 1:
            return self.on_frame(frames[0])
        return b"".join([self.on_frame(frame) for frame in frames])

    def end(self) -> bytes:
        rest = self._framer.pending
        last = self.on_frame(bytes(rest)) if rest else b""
        # Some servers send no last event, such as `[DONE]`, after the last choice's.
        self.finished = self.finished or self.failed or self.tally.all_ended
        return last if self.finished else b""  # Half an event would spoil the error that follows it.

    def on_frame(self, frame: bytes) -> bytes:
        event = loads(frame if self.lines else event_data(frame))
        if not isinstance(event, dict):
            return frame
        if event.get("error"):
            self.failed = True
            return frame
        return self.on_event(event, frame)

    def on_event(self, event: dict[str, Any], frame: bytes) -> bytes:
        raise NotImplementedError
