"""Fairgate's own server. It speaks TGI's API, and the OpenAI routes in full."""

from backends.adapter import Probe, routes
from backends.apis.openai import Chat, Completions, TokenChunkMeter
from backends.body import dig
from backends.servers.tgi import Tgi


class Bundled(Tgi):
    kind = "fairgate"
    precedence = 0
    queued = (
        {route: Tgi.queued[route] for route in ("POST /", "POST /generate", "POST /generate_stream")}
        | routes(Chat(chunk_meter=TokenChunkMeter), "/v1/chat/completions")
        | routes(Completions(chunk_meter=TokenChunkMeter), "/v1/completions")
    )

    async def recognises(self, probe: Probe) -> bool:
        return bool(dig(await probe.json("/info"), "router") == "fairgate-backend")


ADAPTER = Bundled()
