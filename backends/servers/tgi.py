"""Hugging Face's Text Generation Inference."""

from typing import Any

from backends.adapter import Adapter, Load, Probe, Profile, positive, routes
from backends.api import Api, ByField
from backends.apis.openai import Chat, Completions, TokenChunkMeter
from backends.apis.tgi import Generate, Vertex
from backends.body import Body, count_at, dig
from backends.problem import TGI_ERRORS

# TGI ignores `n`, and its completions always carry their usage.
_CHAT = Chat(choice_fields=(), chunk_meter=TokenChunkMeter)
_COMPLETIONS = Completions(choice_fields=(), asks_for=(), chunk_meter=TokenChunkMeter)
_ROOT = Generate(route="/")
_ANY = ByField(errors=TGI_ERRORS, formats={"inputs": _ROOT, "messages": _CHAT, "prompt": _COMPLETIONS})


class Tgi(Adapter):
    kind = "tgi"
    precedence = 10
    queued = (
        routes(_ROOT, "/")
        | routes(Generate(route="/generate"), "/generate")
        | routes(Generate(route="/generate_stream"), "/generate_stream")
        | routes(_CHAT, "/v1/chat/completions")
        | routes(_COMPLETIONS, "/v1/completions")
        | routes(_ANY, "/invocations")
        | routes(Vertex(native=_ROOT, chat=_CHAT), "/vertex")
    )
    reads = Adapter.reads | {"GET /", "GET /ping", "GET /docs", "GET /docs/*", "GET /api-doc/openapi.json"}
    reads |= {"POST /chat_tokenize"}

    async def recognises(self, probe: Probe) -> bool:
        info = await probe.json("/info")
        return isinstance(info, dict) and {"max_total_tokens", "max_concurrent_requests"} <= info.keys()

    async def describe(self, probe: Probe) -> Profile:
        info = await probe.json("/info")
        model = dig(info, "model_id")
        slots = (positive(dig(info, name)) for name in ("max_concurrent_requests", "max_batch_size"))
        return Profile(
            models=(model,) if isinstance(model, str) else (),
            slots=min(slots),
            kv_tokens=positive(dig(info, "max_batch_total_tokens")),  # Published only up to v2.2.
            context=positive(dig(info, "max_total_tokens")),
            memory="forecast" if dig(info, "kv_allocation") == "on_demand" else "reserved",
            block=count_at(info, "kv_block_tokens") or 1,
        )

    async def load(self, probe: Probe) -> Load | None:
        return await probe.gauges("tgi_batch_current_size", "tgi_queue_size")

    async def count_input(self, probe: Probe, api: Api, body: Body) -> int | None:
        tokens: Any = None
        if isinstance(api, Chat):
            tokens = dig(await probe.post("/chat_tokenize", body), "tokenize_response")
        elif isinstance(text := body.get("inputs") or body.get("prompt"), str):
            tokens = await probe.post("/tokenize", Body({"inputs": text}))
        return len(tokens) if isinstance(tokens, list) else None


ADAPTER = Tgi()
