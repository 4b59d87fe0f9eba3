"""A mock server that follows each request's story, unless it has been given a fault of its own."""

import asyncio
from contextlib import suppress

from aiohttp import web

from tests.support.mock import DONE, Mock, begin, chunk, event, forever, usage

PADDING, PADDINGS = b": " + b"." * 2**16 + b"\n\n", 96
"""More than the sockets between the gateway and a caller can hold."""

_TGI_FULL = {"error": "Model is overloaded", "error_type": "overloaded"}
_SGLANG_FULL = {"object": "error", "message": "The request queue is full.", "code": 503}
REFUSALS = {
    # The status and the body, and the first event if a stream is refused under status 200.
    "vllm": (503, {"error": {"message": "The server is overloaded.", "code": 503}}, None),
    "sglang": (503, _SGLANG_FULL, {"error": _SGLANG_FULL}),
    "tgi": (429, _TGI_FULL, {"error": {"message": "Model is overloaded", "http_status_code": 422}}),
    "ollama": (503, {"error": "server busy, please try again.  maximum pending requests exceeded"}, None),
}


class Server(Mock):
    """`fault` is None, "full", "500" or "hung". `met` counts the faults that the gateway ran into."""

    def __init__(self, stories, arrivals, met, *, has_gauges):
        super().__init__()
        self.fault = None
        self.reply = self._reply
        self._stories, self._arrivals, self._met = stories, arrivals, met
        if has_gauges:
            self.pages["/metrics"] = self._gauges
        self._good_pages = dict(self.pages)

    async def _gauges(self, request):
        """vLLM's, which the gateway then takes this server for."""
        return web.Response(text=f"\nvllm:num_requests_running {self.running}\nvllm:num_requests_waiting 0\n")

    def hang_pages(self, *paths):
        async def page(request):
            self._met[f"slow {request.path}"] += 1
            await forever()

        self.pages |= dict.fromkeys(paths, page)

    def spoil_models(self):
        async def page(request):
            self._met["bad /v1/models"] += 1
            status = (200, 500)[self._met["bad /v1/models"] % 2]
            return web.Response(text="<html>oops", status=status)

        self.pages["/v1/models"] = page

    def mend(self):
        self.fault, self.pages = None, dict(self._good_pages)

    async def _reply(self, request, seen):
        if "seed" not in seen.body:
            return await self.generate(request, seen)
        story = self._stories[seen.body["seed"]]
        story.made, story.last_fault = None, self.fault
        if self.fault == "full":
            return await self._refuse(request, story)
        if self.fault:
            self._met[self.fault] += 1
            if self.fault == "hung":
                await forever()
            return web.json_response({"error": {"message": "the engine is dead"}}, status=500)
        story.made = 0
        if arrival := self._arrivals.get(story.serial):
            arrival.set()
        if story.kind == "server_refuses":
            return web.json_response({"error": {"message": "no"}}, status=400)
        with suppress(ConnectionError):
            return await self._follow(request, story)
        return await forever()

    async def _refuse(self, request, story):
        self._met["full"] += 1
        form = list(REFUSALS)[self._met["full"] % len(REFUSALS)]
        status, body, first_event = REFUSALS[form]
        self._met[f"full as {form}"] += 1
        if story.streams and first_event:
            return await begin(request, event(first_event))
        return web.json_response(body, status=status)

    async def _follow(self, request, story):
        response = await begin(request) if story.streams else None
        while story.made < story.tokens_to_make:
            await asyncio.sleep(0.001 if story.made % 4 == 0 else 0)
            if story.streams:
                await response.write(chunk(finish="length" if story.made + 1 == story.outputs else None))
            story.made += 1
        for _ in range(PADDINGS if story.kind.startswith("reader") else 0):
            await response.write(PADDING)
        if story.is_good:
            counts = usage(story.inputs, story.made)
            if not story.streams:
                choice = {"index": 0, "text": "x" * story.made, "finish_reason": "length"}
                return web.json_response({"choices": [choice], "usage": counts})
            await response.write(event({"choices": [], "usage": counts}) + DONE)
            return response
        if story.kind == "server_resets" and request.transport:
            request.transport.abort()
        return await forever()
