"""OpenAI's completions and chat completions."""

from dataclasses import dataclass
from typing import Any

import msgspec
from msgspec import Raw, Struct

from backends.api import Api, Outbound, each_reply, text_length
from backends.body import NOT_JSON, Body, as_count, count_at, dig, drop_fields, loads
from backends.framing import event_data
from backends.meter import Head, Meter, StreamMeter
from backends.repeat import Repeat, RunningRepeat
from backends.tally import ChoiceCount, Tally

_ABSENT = Raw()
_OUTPUT_FIELDS = ("content", "reasoning", "reasoning_content", "tool_calls", "function_call", "refusal")


class Delta(Struct, gc=False):
    content: Any = None
    reasoning: Any = None
    reasoning_content: Any = None
    tool_calls: Any = None
    function_call: Any = None
    refusal: Any = None


class Choice(Struct, gc=False):
    index: int | None = 0
    text: Any = None
    delta: Delta | None = None
    finish_reason: Any = None

    def has_output(self) -> bool:
        delta = self.delta
        if delta is None:
            return bool(self.text)
        return bool(delta.content) or any(msgspec.structs.astuple(delta))


class Chunk(Struct, gc=False):
    choices: list[Choice] | None = None
    usage: Raw = _ABSENT
    timings: Raw = _ABSENT
    error: Any = None
    object: Any = None


_decode_chunk = msgspec.json.Decoder(Chunk).decode


def read_usage(usage: Any) -> tuple[int | None, int | None, int | None]:
    """Input, output and cached tokens."""
    if type(usage) is not dict:
        return None, None, None
    details = usage.get("prompt_tokens_details")
    cached = count_at(details, "cached_tokens") if details else None
    return as_count(usage.get("prompt_tokens")), as_count(usage.get("completion_tokens")), cached


def without(frame: bytes, key: bytes, value: Raw) -> bytes:
    """An event less one of its fields, and otherwise the same to the byte wherever that is possible."""
    before, found, after = frame.rpartition(b',"%b":%b' % (key, value))
    if found:
        return before + after
    return b"data: %b\n\n" % drop_fields(event_data(frame), [key.decode()])


class ChunkMeter(StreamMeter):
    """Counts events as they come, and takes the usage at the end."""

    __slots__ = ("_repeat", "choices_per_prompt", "wants_usage")

    def __init__(self, head: Head, body: Body, choices: int) -> None:
        super().__init__(head)
        self.wants_usage = body.flag("stream_options.include_usage")
        self.choices_per_prompt = choices
        self._repeat: Repeat | RunningRepeat | None = None

    def feed(self, data: bytes) -> bytes:
        if self._repeat is not None and (forward := self._repeat.take(data)):  # Most reads are one event.
            return forward
        forward = super().feed(data)
        if self._framer.pending:
            self._repeat = None  # The next read starts inside an event.
        return forward

    def on_frame(self, frame: bytes) -> bytes:
        if self._repeat is not None and (forward := self._repeat.take(frame)):
            return forward
        self._repeat = None
        if frame == b"data: [DONE]\n\n":
            self.finished = True
            return frame
        try:
            chunk = _decode_chunk(frame.removeprefix(b"data:"))  # Nearly every event is one line of data.
        except NOT_JSON:
            data = event_data(frame).strip()
            self.finished = self.finished or data == b"[DONE]"
            try:
                chunk = _decode_chunk(data)
            except NOT_JSON:
                return frame
        if chunk.error or chunk.object == "error":
            self.failed = True
            return frame
        if not chunk.choices:
            return self.on_summary(chunk, frame)
        for choice in chunk.choices:
            self.count_choice(chunk, choice)
        forward = self.restore(chunk, frame)
        if len(chunk.choices) == 1 and not choice.finish_reason and not chunk.timings and choice.has_output():
            self._repeat = self._repeat_of(chunk, frame, forward, self.tally.choice(choice.index or 0))
        return forward

    def _repeat_of(
        self, chunk: Chunk, frame: bytes, forward: bytes, count: ChoiceCount
    ) -> Repeat | RunningRepeat | None:
        return Repeat.of(frame, count) if forward is frame and len(chunk.usage) <= len(b"null") else None

    def on_summary(self, chunk: Chunk, frame: bytes) -> bytes:
        """A chunk with no choices, which breaks clients that did not ask for it."""
        usage = loads(chunk.usage)
        self.tally.report(*read_usage(usage))
        return b"" if usage and not self.wants_usage else frame

    def count_choice(self, chunk: Chunk, choice: Choice) -> None:
        self.tally.saw(choice.index or 0, choice.has_output(), None, choice.finish_reason)
        if chunk.usage:
            self.tally.report(*read_usage(loads(chunk.usage)))

    def count_choice_usage(self, choice: Choice, usage: Raw) -> None:
        """Take a usage that covers this choice alone."""
        prompt, output, cached = read_usage(loads(usage))
        index = choice.index or 0
        self.tally.saw(index, 0, output)
        self.tally.saw_prompt(index // self.choices_per_prompt, prompt, cached)

    def restore(self, chunk: Chunk, frame: bytes) -> bytes:
        """Take out what the gateway asked for and the caller did not."""
        return without(frame, b"usage", chunk.usage) if chunk.usage and not self.wants_usage else frame


class TokenChunkMeter(ChunkMeter):
    """For a server that sends each token as a chunk of its own, even one with no text."""

    def count_choice(self, chunk: Chunk, choice: Choice) -> None:
        if choice.delta and choice.delta.tool_calls:  # These are held back and merged.
            self.tally.saw(choice.index or 0, 1, None, choice.finish_reason)
        else:
            self.tally.saw_token(choice.index or 0, choice.finish_reason)
        if len(chunk.usage) > len(b"null"):
            self.count_choice_usage(choice, chunk.usage)

    def restore(self, chunk: Chunk, frame: bytes) -> bytes:
        return frame


class _Counts(Struct, gc=False):
    prompt_tokens: int = 0
    completion_tokens: int = 0


_decode_counts = msgspec.json.Decoder(_Counts).decode
_CONTINUOUS = "stream_options.continuous_usage_stats"
RUNNING_USAGE = ("stream_options.include_usage", _CONTINUOUS)


class RunningUsageMeter(ChunkMeter):
    """For a server that can put each choice's running usage on every chunk."""

    def __init__(self, head: Head, body: Body, choices: int) -> None:
        super().__init__(head, body, choices)
        self._wants_running_usage = self.wants_usage and body.flag(_CONTINUOUS)

    def count_choice(self, chunk: Chunk, choice: Choice) -> None:
        try:
            counts = _decode_counts(chunk.usage)
        except NOT_JSON:
            counts = _Counts()
        index = choice.index or 0
        self.tally.saw(index, choice.has_output(), counts.completion_tokens, choice.finish_reason)
        self.tally.saw_prompt(index // self.choices_per_prompt, max(counts.prompt_tokens, 0))
        self.failed = self.failed or choice.finish_reason in ("abort", "error")

    def restore(self, chunk: Chunk, frame: bytes) -> bytes:
        if len(chunk.usage) <= len(b"null") or self._wants_running_usage:
            return frame
        return without(frame, b"usage", chunk.usage)

    def _repeat_of(
        self, chunk: Chunk, frame: bytes, forward: bytes, count: ChoiceCount
    ) -> Repeat | RunningRepeat | None:
        if forward is frame:
            return super()._repeat_of(chunk, frame, forward, count)
        return RunningRepeat.of(frame, forward, count)


@dataclass(frozen=True, kw_only=True, eq=False)
class Completions(Api):
    prompt_fields: tuple[str, ...] = ("prompt",)
    context_fields: tuple[str, ...] = ("suffix",)
    limit_fields: tuple[str, ...] = ("max_tokens",)
    choice_fields: tuple[str, ...] = ("n", "best_of")
    asks_for: tuple[str, ...] = ("stream_options.include_usage",)
    """The flags that the gateway turns on in order to meter a stream."""
    chunk_meter: type[ChunkMeter] = ChunkMeter

    def wants_stream(self, body: Body) -> bool:
        for name in self.asks_for:
            body.flag(name)  # A wrong type is refused now, rather than after the wait.
        return body.flag("stream")

    def prepare(self, body: Body) -> Outbound:
        sent = body.edit(dict.fromkeys(self.asks_for, True)) if body.flag("stream") else body
        unknown_server = self.chunk_meter is ChunkMeter
        plain = body if unknown_server and sent is not body and "stream_options" not in body else None
        return Outbound(sent.encode(), lambda head: self.meter(head, body), plain=plain)

    def stream_meter(self, head: Head, body: Body) -> Meter:
        return self.chunk_meter(head, body, self.choices(body))

    def count(self, reply: Any, tally: Tally) -> None:
        replies = each_reply(reply)
        usages = [read_usage(dig(each, "usage")) for each in replies]
        tally.report(*(sum(usage[part] or 0 for usage in usages) for part in range(3)))
        if not tally.output:
            tally.guess_from_text(sum(sum(choice_lengths(each)) for each in replies))


@dataclass(frozen=True, kw_only=True, eq=False)
class Chat(Completions):
    prompt_fields: tuple[str, ...] = ()
    context_fields: tuple[str, ...] = ("tools", "functions", "documents", "messages")
    limit_fields: tuple[str, ...] = ("max_tokens", "max_completion_tokens")
    choice_fields: tuple[str, ...] = ("n",)


def choice_lengths(reply: Any) -> list[int]:
    """The characters of output in each choice of a whole reply."""
    choices = dig(reply, "choices")
    return [
        text_length([dig(choice, "text"), *(dig(choice, "message", name) for name in _OUTPUT_FIELDS)])
        for choice in (choices if isinstance(choices, list) else [])
    ]
