"""A stream that waits is kept alive, and can still be told of an error."""

import asyncio
import json

import pytest
from aiohttp import web

from tests.support.gate import events, read, until
from tests.support.mock import DONE

SOON = {"keep_alive": 0.05}
ONE_SLOT = {"max_concurrency": 1}


@pytest.mark.parametrize("where", ["in the queue", "on the server"])
async def test_filler_goes_ahead_of_a_whole_reply_and_costs_nothing(mock, start_gate, where):
    gate, release = await start_gate(mock, backend=ONE_SLOT, timeouts=SOON), mock.holds()
    ahead = [gate.start("b")] if where == "in the queue" else []
    await until(lambda: mock.running == len(ahead))
    async with gate.open(stream=True) as response:
        assert (response.status, response.content_type) == (200, "text/event-stream")
        assert response.headers["x-accel-buffering"] == "no"
        assert await response.content.readexactly(6) == b":\n\n" * 2
        release.set()
        body = await response.read()
    assert (len(events(body)), body.endswith(DONE)) == (4, True)
    assert await gate.charged() == (3, 4)
    await asyncio.gather(*ahead)


@pytest.mark.parametrize(("keep_alive", "stream"), [(0, True), (15, True), (0.05, False)])
async def test_the_true_status_is_kept_if_it_is_off_or_early_or_no_stream(
    mock, start_gate, keep_alive, stream
):
    gate = await start_gate(mock, timeouts={"keep_alive": keep_alive, "queue": 0.2})
    await mock.stop()
    reply = await gate.ask(stream=stream)
    assert (reply.status, reply.json["error"]["code"]) == (429, "queue_timeout")


@pytest.mark.parametrize(
    ("path", "kind", "filler", "before"),
    [
        ("/v1/chat/completions", "openai", b":\n\n", b"data: "),
        ("/v1/messages", "openai", b":\n\n", b"event: error\ndata: "),
        ("/api/chat", "ollama", b" ", b""),
    ],
)
async def test_a_late_error_is_an_event_in_the_routes_shape(mock, start_gate, path, kind, filler, before):
    gate = await start_gate(mock, backend={"kind": kind}, timeouts=SOON | {"queue": 0.2})
    await mock.stop()
    reply = await gate.ask(path=path, model="m", messages=[], max_tokens=4, stream=True)
    assert (reply.status, reply.cut, reply.body.startswith(filler)) == (200, True, True)
    error = reply.body.lstrip(filler)
    assert error.startswith(before)
    assert "no turn came" in str(json.loads(error.removeprefix(before))["error"])


async def test_a_servers_late_refusal_is_an_event_with_its_words(mock, start_gate):
    gate, release = await start_gate(mock, timeouts=SOON), asyncio.Event()

    async def refuse(request, seen):
        await release.wait()
        return web.json_response({"error": {"message": "too long"}}, status=400)

    mock.reply = refuse
    response = await gate.open(stream=True)
    release.set()
    [error] = [each["error"] for each in (await read(response)).events]
    assert (error["code"], error["message"]) == ("server_refused", "too long")
    assert await gate.charged() == (0, 0)


async def test_http_1_0_gets_filler_without_chunks(mock, start_gate, stack):
    gate, release, body = await start_gate(mock, timeouts=SOON), mock.holds(), b'{"stream": true}'
    reader, writer = await asyncio.open_connection("127.0.0.1", int(gate.url.rpartition(":")[2]))
    stack.callback(writer.close)
    writer.write(b"POST /v1/completions HTTP/1.0\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))
    assert b"chunked" not in await reader.readuntil(b"\r\n\r\n")
    release.set()
    stream = await reader.read()
    assert (stream[:3], len(events(stream)), stream.endswith(DONE)) == (b":\n\n", 4, True)


async def test_an_early_head_allows_only_the_origins_that_the_server_has_allowed(mock, start_gate):
    gate, allow = await start_gate(mock, timeouts=SOON), "Access-Control-Allow-Origin"

    async def preflight(request):
        return web.Response(headers={allow: "https://good.test"})

    mock.pages["/v1/completions"] = preflight
    await read(gate.http.options(gate.url + "/v1/completions", headers={"Origin": "https://good.test"}))
    mock.hangs()
    for origin, allowed in (("https://good.test", "https://good.test"), ("https://other.test", None)):
        async with gate.open(stream=True, headers={"Origin": origin}) as response:
            assert response.headers.get(allow) == allowed
