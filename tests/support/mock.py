"""An OpenAI-style server on a real socket, for faults and for speeds that no real model here has."""

import asyncio
import json
from dataclasses import dataclass

from aiohttp import web

SSE = {"Content-Type": "text/event-stream"}
DONE = b"data: [DONE]\n\n"


def event(value):
    return b"data: %b\n\n" % json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode()


def chunk(text="x", finish=None, index=0, **more):
    return event({"choices": [{"index": index, "text": text, "finish_reason": finish}], **more})


def usage(prompt_tokens, completion_tokens):
    return {"prompt_tokens": prompt_tokens, "completion_tokens": completion_tokens}


async def begin(request, *pieces, headers=SSE):
    response = web.StreamResponse(headers=headers)
    await response.prepare(request)
    for piece in pieces:
        await response.write(piece)
    return response


async def forever():
    await asyncio.Event().wait()


@dataclass
class Seen:
    method: str
    path: str
    headers: dict
    body: object
    made: int = 0
    open: bool = True


class Mock:
    """By default it makes `max_tokens` tokens, and counts a prompt's words as its tokens.

    Set `reply` to an `async (request, seen)` to answer otherwise, and `pages` to answer GETs.
    """

    def __init__(self, *, token_s=0.0, slots=None, models=("m",), port=0, tls=None, host="127.0.0.1"):
        self.token_s, self.port, self._tls, self._host = token_s, port, tls, host
        self.pages = {
            "/health": {},
            "/v1/models": {"object": "list", "data": [{"id": name} for name in models]},
        }
        self.reply = self.generate
        self.seen = []
        self.got = []
        self.running = self.most_running = 0
        self._slots = asyncio.Semaphore(slots or 10**6)

    async def __aenter__(self):
        server = web.Server(self._handle, handler_cancellation=True, access_log=None)
        self._runner = web.ServerRunner(server, shutdown_timeout=0.01)
        await self._runner.setup()
        await self.listen()
        self.port = self._runner.addresses[0][1]
        self.url = f"{'https' if self._tls else 'http'}://{self._host}:{self.port}"
        return self

    async def __aexit__(self, *_):
        if self._runner.server:
            for connection in self._runner.server.connections:
                if connection.transport:
                    connection.transport.abort()
            await self._runner.cleanup()

    stop, restart = __aexit__, __aenter__

    async def listen(self):
        self._site = web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=self._tls, backlog=1024)
        await self._site.start()

    async def stop_listening(self):
        """Open connections carry on."""
        await self._site.stop()

    async def _handle(self, request):
        if request.method in ("GET", "OPTIONS"):
            self.got.append(Seen(request.method, request.raw_path, request.headers, None))
            page = self.pages.get(request.path)
            if callable(page):
                return await page(request)
            if isinstance(page, str):
                return web.Response(text=page)
            return web.json_response(page, status=404 if page is None else 200)
        data = await request.content.read()
        seen = Seen(request.method, request.raw_path, request.headers, json.loads(data or "null"))
        self.seen.append(seen)
        self.running += 1
        self.most_running = max(self.most_running, self.running)
        try:
            return await self.reply(request, seen)
        finally:
            self.running -= 1
            seen.open = False

    async def generate(self, request, seen):
        body = seen.body
        wanted, prompt = body.get("max_tokens", 4), body.get("prompt", "")
        counts = usage(len(prompt.split() if isinstance(prompt, str) else prompt), wanted)
        response = await begin(request) if body.get("stream") else None
        async with self._slots:
            while seen.made < wanted:
                await asyncio.sleep(self.token_s)
                if response is not None:
                    await response.write(chunk(finish="length" if seen.made + 1 == wanted else None))
                seen.made += 1
        if response is None:
            choice = {"index": 0, "text": "x" * wanted, "finish_reason": "length"}
            return web.json_response({"choices": [choice], "usage": counts})
        if (body.get("stream_options") or {}).get("include_usage"):
            await response.write(event({"choices": [], "usage": counts}))
        await response.write(DONE)
        return response

    def sends(self, *pieces, then=None, headers=SSE):
        """Answer with these bytes, and then end well, "hang" or "reset"."""

        async def reply(request, seen):
            response = await begin(request, *pieces, headers=headers)
            if then == "hang":
                await forever()
            elif then == "reset":
                await asyncio.sleep(0.05)
                request.transport.abort()
            return response

        self.reply = reply

    def answers(self, body, **options):
        async def reply(request, seen):
            return web.json_response(body, **options)

        self.reply = reply

    def hangs(self):
        self.reply = lambda request, seen: forever()

    def holds(self):
        """Requests wait until the event that this returns is set."""
        release = asyncio.Event()

        async def reply(request, seen):
            await release.wait()
            return await self.generate(request, seen)

        self.reply = reply
        return release
