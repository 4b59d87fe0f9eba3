"""A mock server and a client that cost so little that a proxy between them is what gets measured."""

import asyncio
import json
import re
import sys
import time

import httptools
import uvloop

TICK_S = 0.02
_LIMIT = re.compile(rb'"max_(?:completion_)?tokens": ?(\d+)')
_CHUNK = (
    b'data: {"id":"chatcmpl-af9c5f6058348377","object":"chat.completion.chunk","created":1797828959,'
    b'"model":"m","choices":[{"index":0,"delta":{"content":" tok%d"},"logprobs":null,'
    b'"finish_reason":%b}]%b}\n\n'
)
_RUNNING_USAGE = b',"usage":{"prompt_tokens":250,"total_tokens":%d,"completion_tokens":%d}'
_USAGE = b'data: {"choices":[],"usage":{"prompt_tokens":250,"completion_tokens":%d,"total_tokens":%d}}\n\n'
_STREAM_HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
_MODELS = b'{"object":"list","data":[{"id":"m","object":"model","owned_by":"%b"}]}'
_PAGE = b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%b"


def _chunked(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


class _Server(asyncio.Protocol):
    """A reply of up to four tokens comes at once; a longer one at a token a tick."""

    def __init__(self, streams, owner):
        self._streams, self._parser, self._body = streams, httptools.HttpRequestParser(self), []
        self._models = _MODELS % owner.encode()

    def data_received(self, data):
        self._parser.feed_data(data)

    def on_body(self, data):
        self._body.append(data)

    def connection_made(self, transport):
        self._write = transport.write

    def connection_lost(self, error):
        self._streams.discard(self)

    def on_message_complete(self):
        if not self._body:
            self._write(_PAGE % (len(self._models), self._models))
            return
        request = b"".join(self._body[-2:])  # Parsing a long prompt would hold up the other streams.
        self._body.clear()
        self._made, self._wanted = 0, int(_LIMIT.search(request)[1])
        self._with_usage = b"stream_options" in request
        self._with_running_usage = b"continuous_usage_stats" in request
        if self._wanted <= 4:
            self._write(_STREAM_HEAD + b"".join(self._token() for _ in range(self._wanted)))
        else:
            self._write(_STREAM_HEAD)
            self._streams.add(self)

    def tick(self):
        self._write(self._token())

    def _token(self):
        self._made += 1
        running = _RUNNING_USAGE % (250 + self._made, self._made) if self._with_running_usage else b""
        if self._made < self._wanted:
            return _chunked(_CHUNK % (self._made, b"null", running))
        self._streams.discard(self)
        usage = _USAGE % (self._made, 250 + self._made) if self._with_usage else b""
        last = _CHUNK % (self._made, b'"length"', running)
        return _chunked(last + usage + b"data: [DONE]\n\n") + b"0\r\n\r\n"


async def _serve(port, owner):
    streams, loop = set(), asyncio.get_running_loop()
    await loop.create_server(lambda: _Server(streams, owner), "127.0.0.1", port, backlog=4096)
    while True:
        await asyncio.sleep(TICK_S - time.monotonic() % TICK_S)
        for stream in list(streams):
            stream.tick()


class Caller(asyncio.Protocol):
    """One kept connection."""

    @classmethod
    async def connect(cls, port):
        return (await asyncio.get_running_loop().create_connection(cls, "127.0.0.1", port))[1]

    def connection_made(self, transport):
        self.transport, self._parser = transport, httptools.HttpResponseParser(self)
        self._done = None
        self.longest_gap_s = self._heard_at = 0

    def data_received(self, data):
        now = time.perf_counter()
        self.longest_gap_s, self._heard_at = max(self.longest_gap_s, now - (self._heard_at or now)), now
        self._parser.feed_data(data)

    def on_body(self, data):
        self._body.append(data)

    def on_message_complete(self):
        self._done.set_result(None)

    def connection_lost(self, error):
        if self._done and not self._done.done():
            self._done.set_exception(ConnectionError("the reply was cut"))

    def send(self, request):
        self._body, self._heard_at = [], 0
        self.transport.write(request)

    async def ask(self, request, tokens):
        self._done = asyncio.get_running_loop().create_future()
        self.send(request)
        await self._done
        if (reply := b"".join(self._body)).count(b" tok") != tokens:
            raise RuntimeError(f"not every token arrived: {reply[:300]}")


def chat_request(tokens, *, prompt="word " * 200, tenant="a"):
    messages = [{"role": "user", "content": prompt}]
    body = json.dumps({"model": "m", "messages": messages, "max_tokens": tokens, "stream": True}).encode()
    head = "POST /v1/chat/completions HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n"
    head += f"Authorization: Bearer sk-benchmark\r\nX-Tenant-ID: {tenant}\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


if __name__ == "__main__":
    uvloop.run(_serve(int(sys.argv[1]), sys.argv[2]))
