"""The defaults of HTTP libraries that have broken other LLM proxies."""

import asyncio
import gzip
import io
import json
import ssl

import aiohttp
import pytest
import trustme
from aiohttp import web

from backends.framing import MAX_EVENT_BYTES
from tests.support.gate import read, until
from tests.support.mock import DONE, SSE, begin, chunk, event, usage

LAST = chunk(finish="stop")


async def test_there_is_no_hidden_cap_on_upstream_connections(mock, start_gate):
    release = mock.holds()
    gate = await start_gate(mock, backend={"max_concurrency": 150})
    calls = [gate.start() for _ in range(150)]
    await until(lambda: mock.running == 150)
    assert (await read(gate.http.get(gate.url + "/health"))).status == 200
    release.set()
    assert {reply.status for reply in await asyncio.gather(*calls)} == {200}


async def test_a_slow_stream_outlives_every_timeout(start_mock, start_gate):
    gate = await start_gate(await start_mock(token_s=0.05), timeouts={"first_token": 1, "idle": 1})
    reply = await gate.ask(stream=True, max_tokens=30)
    assert (len(reply.events), reply.cut) == (30, False)


@pytest.mark.parametrize(("sent", "reason"), [([], "first_token_timeout"), ([chunk()], "idle_timeout")])
async def test_a_silent_stream_times_out(mock, start_gate, sent, reason):
    mock.sends(*sent, then="hang")
    gate = await start_gate(mock, timeouts={"idle" if sent else "first_token": "200ms"})
    reply = await gate.ask(stream=True)
    assert reply.status == (200 if sent else 504)
    assert (reply.events[-1] if sent else reply.json)["error"]["code"] == reason
    await until(lambda: not mock.running)


async def test_long_conversations_pass_and_bodies_over_the_cap_do_not(mock, start_gate):
    gate = await start_gate(mock, limits={"body_bytes": "4 MiB"})
    url, body = gate.url + "/v1/completions", json.dumps({"prompt": "x" * 3 * 2**20}).encode()
    assert (await read(gate.http.post(url, data=io.BytesIO(body.ljust(2**22)), expect100=True))).status == 200

    async def chunked():
        yield body.ljust(2**22 + 1)

    for data in (io.BytesIO(body.ljust(2**22 + 1)), chunked()):
        reply = await read(gate.http.post(url, data=data))
        assert (reply.status, reply.json["error"]["code"]) == (413, "body_too_large")


async def test_a_long_event_is_relayed_and_an_endless_one_is_cut(mock, start_gate):
    gate = await start_gate(mock)
    mock.sends(long := chunk("x" * 2**21, finish="stop"), DONE)
    assert (await gate.ask(stream=True)).body == long + DONE
    mock.sends(b"data: " + b"x" * MAX_EVENT_BYTES, then="hang")
    assert (await gate.ask(stream=True)).json["error"]["code"] == "bad_reply"


async def test_a_kept_socket_that_the_server_drops_is_replaced_without_charge(mock, start_gate):
    used = set()

    async def once_per_socket(request, seen):
        if request.transport in used:
            request.transport.close()
            await asyncio.sleep(1)
        used.add(request.transport)
        return await mock.generate(request, seen)

    mock.reply = once_per_socket
    gate = await start_gate(mock)
    assert [(await gate.ask()).status for _ in range(3)] == [200] * 3
    assert len(mock.seen) > 3
    assert await gate.charged() == (9, 12)


@pytest.mark.parametrize("stream", [True, False])
async def test_a_reply_that_is_compressed_regardless_is_still_metered(mock, start_gate, stream):
    whole = json.dumps({"choices": [{"text": "x"}], "usage": usage(5, 6)}).encode()
    body = chunk(finish="stop") + event({"choices": [], "usage": usage(5, 6)}) + DONE if stream else whole
    mock.sends(gzip.compress(body), headers={"Content-Encoding": "gzip", **(SSE if stream else {})})
    gate = await start_gate(mock)
    reply = await gate.ask(stream=stream, headers={"Accept-Encoding": "gzip"})
    assert mock.seen[0].headers.getall("Accept-Encoding") == ["identity"]
    assert "Content-Encoding" not in reply.headers
    assert reply.body == (LAST + DONE if stream else whole)
    assert await gate.charged() == (5, 6)


@pytest.mark.parametrize("version", [aiohttp.HttpVersion10, aiohttp.HttpVersion11])
async def test_each_event_is_sent_on_at_once(mock, start_gate, version):
    received = asyncio.Event()

    async def lockstep(request, seen):
        response = await begin(request, chunk())
        await received.wait()
        await response.write(LAST + DONE)
        return response

    mock.reply = lockstep
    gate = await start_gate(mock)
    async with aiohttp.ClientSession(version=version) as gate.http, gate.open(stream=True) as response:
        assert await response.content.readuntil(b"\n\n") == chunk()
        received.set()
        assert await response.read() == LAST + DONE
    assert (response.headers["X-Accel-Buffering"], response.headers["Cache-Control"]) == ("no", "no-cache")


async def test_one_tenants_cookie_is_not_replayed_for_another(start_mock, start_gate):
    mock = await start_mock(host="localhost")
    mock.answers({}, headers={"Set-Cookie": "session=a", "X-Custom": "kept"})
    gate = await start_gate(mock)
    reply = await gate.ask("a")
    await gate.ask("b")
    assert (reply.headers["Set-Cookie"], reply.headers["X-Custom"]) == ("session=a", "kept")
    assert "Cookie" not in mock.seen[1].headers


async def test_a_reply_that_ends_by_closing_is_whole(mock, start_gate):
    async def http_1_0(request, seen):
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200 OK\r\n\r\n" + b'{"choices":[]}')
        request.transport.close()
        return web.Response()

    mock.reply = http_1_0
    assert (await (await start_gate(mock)).ask()).json == {"choices": []}


async def test_a_reply_that_is_not_http_is_a_502(mock, start_gate):
    async def garbage(request, seen):
        request.transport.write(b"SSH-2.0\r\n")
        await asyncio.sleep(1)

    mock.reply = garbage
    reply = await (await start_gate(mock)).ask()
    assert (reply.status, reply.json["error"]["code"]) == (502, "bad_reply")


async def test_https_is_verified_and_the_servers_key_replaces_the_callers(start_mock, start_gate, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(ca_file := str(tmp_path / "ca.pem"))
    mock = await start_mock(tls=tls)

    untrusting = await start_gate(mock)
    assert (await untrusting.ask()).status == 503
    assert "certificate" in (await untrusting.status())["backends"][0]["trouble"]

    gate = await start_gate(mock, backend={"ca_file": ca_file, "api_key": "servers"})
    assert len((await gate.ask(stream=True, headers={"Authorization": "Bearer mine"})).events) == 4
    assert mock.seen[0].headers.getall("Authorization") == ["Bearer servers"]
    assert mock.got[-1].headers["Authorization"] == "Bearer servers"
