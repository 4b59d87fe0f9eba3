"""Ollama."""

from dataclasses import dataclass
from typing import Any

from msgspec import Raw

from backends.adapter import Adapter, Probe, routes
from backends.api import Api
from backends.apis.openai import Chat
from backends.apis.prefill import Embeddings
from backends.body import Body, count_at, dig
from backends.meter import Head, Meter, StreamMeter
from backends.problem import OLLAMA_ERRORS, ErrorShape
from backends.tally import Tally

_LOAD_OPTIONS = ("num_ctx", "num_batch", "num_gpu", "main_gpu", "use_mmap", "num_thread", "numa", "low_vram")


def _keep_loaded(body: Body) -> Body:
    """Drop what would unload or reload the model under every other tenant."""
    options = (
        {"options": Raw(body.part("options").edit({}, _LOAD_OPTIONS).encode())} if "options" in body else {}
    )
    return body.edit(options, drop=["keep_alive"])


def _report(reply: Any, tally: Tally) -> None:
    message = dig(reply, "message") or reply
    tally.saw(0, any(dig(message, name) for name in ("response", "content", "thinking", "tool_calls")))
    tally.report(count_at(reply, "prompt_eval_count"), count_at(reply, "eval_count"))


class _LineMeter(StreamMeter):
    lines = True

    def on_event(self, event: dict[str, Any], frame: bytes) -> bytes:
        _report(event, self.tally)
        self.finished = bool(event.get("done"))
        return frame


@dataclass(frozen=True, kw_only=True, eq=False)
class _Native(Api):
    errors: ErrorShape = OLLAMA_ERRORS
    prompt_fields: tuple[str, ...] = ("context",)
    context_fields: tuple[str, ...] = ("system", "tools", "messages", "prompt", "suffix", "images")
    limit_fields: tuple[str, ...] = ("options.num_predict",)

    def wants_stream(self, body: Body) -> bool:
        return body.flag("stream", default=True)

    def normalize(self, body: Body, most_output: int | None = None) -> Body:
        return super().normalize(_keep_loaded(body), most_output)

    def stream_meter(self, head: Head, body: Body) -> Meter:
        return _LineMeter(head)

    def count(self, reply: Any, tally: Tally) -> None:
        _report(reply, tally)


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
        | routes(Chat(limit_fields=("max_tokens",), choice_fields=()), "/v1/chat/completions")
    )
    reads = Adapter.reads | {"GET /", "GET /api/version", "GET /api/tags", "GET /api/ps", "POST /api/show"}
    health_path = "/api/version"
    folds_keys = True

    async def recognises(self, probe: Probe) -> bool:
        # Not `/api/tags`, which other servers imitate.
        return isinstance(dig(await probe.json("/api/version"), "version"), str)


ADAPTER = Ollama()
