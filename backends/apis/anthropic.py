"""Anthropic's `/v1/messages`."""

from dataclasses import dataclass
from typing import Any

from backends.api import Api, text_length
from backends.body import Body, count_at, dig
from backends.meter import Head, Meter, StreamMeter
from backends.problem import ANTHROPIC_ERRORS, ErrorShape
from backends.tally import Tally


def _report(usage: Any, tally: Tally) -> None:
    """Unlike OpenAI's, this `input_tokens` leaves out what was read from or written to the cache."""
    parts = ("input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens")
    fresh, written, cached = (count_at(usage, part) or 0 for part in parts)
    tally.report(fresh + written + cached, count_at(usage, "output_tokens"), cached)


class _MessagesMeter(StreamMeter):
    def on_event(self, event: dict[str, Any], frame: bytes) -> bytes:
        match event.get("type"):
            case "content_block_delta":
                parts = ("text", "thinking", "partial_json")
                self.tally.saw(0, any(dig(event, "delta", part) for part in parts))
            case "message_start":
                _report(dig(event, "message", "usage"), self.tally)
            case "message_delta":
                _report(event.get("usage"), self.tally)
            case "message_stop":
                self.finished = True
        return frame


@dataclass(frozen=True, kw_only=True, eq=False)
class Messages(Api):
    errors: ErrorShape = ANTHROPIC_ERRORS
    context_fields: tuple[str, ...] = ("system", "tools", "messages")
    limit_fields: tuple[str, ...] = ("max_tokens",)

    def stream_meter(self, head: Head, body: Body) -> Meter:
        return _MessagesMeter(head)

    def count(self, reply: Any, tally: Tally) -> None:
        _report(dig(reply, "usage"), tally)
        if not tally.output:
            tally.guess_from_text(text_length(dig(reply, "content")))
