"""Ollama."""

from dataclasses import dataclass
from typing import Any

from msgspec import Raw

from backends.adapter import Adapter, Probe, Profile, routes
from backends.api import Api, text_length
from backends.apis.anthropic import Messages
from backends.apis.openai import Chat, Completions
from backends.apis.prefill import Embeddings
from backends.apis.responses import Responses
from backends.body import Body, count_at, dig
from backends.meter import Head, Meter, StreamMeter
from backends.problem import OLLAMA_ERRORS, ErrorShape
from backends.tally import Tally

_LOAD_OPTIONS: tuple[str, ...] = (
    "num_ctx",
    "num_batch",
    "num_gpu",
    "main_gpu",
    "use_mmap",
    "num_thread",
    "numa",
    "low_vram",
)
_LOAD_OPTIONS += ("draft_num_predict", "f16_kv", "logits_all", "vocab_only", "use_mlock")


def _keep_loaded(body: Body) -> Body:
    """Drop what would unload or reload the model under every other tenant."""
    options = (
        {"options": Raw(body.part("options").edit({}, _LOAD_OPTIONS).encode())} if "options" in body else {}
    )
    return body.edit(options, drop=["keep_alive"])


def _output(reply: Any) -> list[Any]:
    message = dig(reply, "message") or reply
    return [dig(message, name) for name in ("response", "content", "thinking", "tool_calls")]


def _report(reply: Any, tally: Tally) -> None:
    tally.report(count_at(reply, "prompt_eval_count"), count_at(reply, "eval_count"))


class _LineMeter(StreamMeter):
    lines = True

    def on_event(self, event: dict[str, Any], frame: bytes) -> bytes:
        self.tally.saw(0, any(_output(event)))
        _report(event, self.tally)
        self.finished = bool(event.get("done"))
        return frame


@dataclass(frozen=True, kw_only=True, eq=False)
class _Native(Api):
    errors: ErrorShape = OLLAMA_ERRORS
    prompt_fields: tuple[str, ...] = ("context",)
    context_fields: tuple[str, ...] = (
        "system",
        "tools",
        "messages",
        "prompt",
        "suffix",
        "template",
        "images",
    )
    limit_fields: tuple[str, ...] = ("options.num_predict",)
    silent_with_tools: bool = True

    def wants_stream(self, body: Body) -> bool:
        return body.flag("stream", default=True)

    def normalize(self, body: Body, most_output: int | None = None) -> Body:
        return super().normalize(_keep_loaded(body), most_output)

    def stream_meter(self, head: Head, body: Body) -> Meter:
        return _LineMeter(head)

    def count(self, reply: Any, tally: Tally) -> None:
        _report(reply, tally)
        if not tally.output:
            tally.guess_from_text(text_length(_output(reply)))


@dataclass(frozen=True, kw_only=True, eq=False)
class _Embed(Embeddings):
    errors: ErrorShape = OLLAMA_ERRORS

    def normalize(self, body: Body, most_output: int | None = None) -> Body:
        return super().normalize(_keep_loaded(body), most_output)


class Ollama(Adapter):
    kind = "ollama"
    precedence = 40
    queued = (
        Adapter.queued
        | routes(_Native(), "/api/generate", "/api/chat")
        | routes(_Embed(), "/api/embed", "/api/embeddings")
        | routes(
            Chat(limit_fields=("max_tokens",), choice_fields=(), silent_with_tools=True),
            "/v1/chat/completions",
        )
        | routes(Responses(silent_with_tools=True), "/v1/responses")
        | routes(Messages(silent_with_tools=True), "/v1/messages")
        | routes(Completions(choice_fields=()), "/v1/completions")
    )
    reads = Adapter.reads | {"GET /", "GET /api/version", "GET /api/tags", "GET /api/ps", "POST /api/show"}
    health_path = "/api/version"
    folds_keys = True
    takes_any_model = False

    async def recognises(self, probe: Probe) -> bool:
        # Not `/api/tags`, which other servers imitate.
        return isinstance(dig(await probe.json("/api/version"), "version"), str)

    async def describe(self, probe: Probe) -> Profile:
        names = await probe.model_names()
        return Profile(
            models=tuple(dict.fromkeys([*names, *(name.removesuffix(":latest") for name in names)])),
            prefix_cache=False,
            likely_slots=4,  # It runs one request at a time unless told otherwise, and does not say which.
        )


ADAPTER = Ollama()
