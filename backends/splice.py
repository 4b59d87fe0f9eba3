"""Joins the streams of a paused and resumed generation into the one that the server would have sent.

A splice sits under the meter, which so never learns of the pause.
"""

from typing import Any

from backends.body import Body, dig, loads
from backends.framing import Framer, event_data


class Splice:
    """Collects a generation's token ids as they pass. An adapter's subclass knows how to go on from them."""

    def __init__(self, request: Body) -> None:
        self.request = request
        self.ids: list[int] = []
        self.can_resume = True
        """Whether going on from here would give exactly what not pausing would."""
        self.resumed_from = 0
        self._framer = Framer()
        self._identity: dict[str, Any] = {}

    def next_request(self) -> bytes:
        """The body that starts the generation, or carries it on. Half an event from before is dropped."""
        self._framer, self.resumed_from = Framer(), len(self.ids)
        return self.continuation().encode()

    def feed(self, data: bytes) -> bytes:
        return b"".join(map(self._join, self._framer.feed(data)))

    def _join(self, frame: bytes) -> bytes:
        event = loads(event_data(frame))
        if not isinstance(event, dict):
            return frame
        self.can_resume = False
        if event.get("error"):
            return frame
        frame = self.take(event, frame)
        self._identity = self._identity or {name: event[name] for name in ("id", "created") if name in event}
        changes = self._identity | self.corrections(event) if self.resumed_from else None
        return b"data: %b\n\n" % Body.parse(event_data(frame)).edit(changes).encode() if changes else frame

    def continuation(self) -> Body:
        raise NotImplementedError

    def take(self, event: dict[str, Any], frame: bytes) -> bytes:
        """Note the event's ids and set `can_resume`. Returns the frame without what was asked for."""
        raise NotImplementedError

    def corrections(self, event: dict[str, Any]) -> dict[str, Any]:
        """The fields that the server gets wrong for not knowing of the pause."""
        return {}


def token_ids(event: dict[str, Any], field: str = "token_ids") -> list[int]:
    ids = dig(event, "choices", 0, field)
    return ids if isinstance(ids, list) else []
