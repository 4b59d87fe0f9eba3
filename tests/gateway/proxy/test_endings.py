"""However a request ends, its slot comes back and it pays what the billing table says."""

import asyncio
import random

import pytest
from aiohttp import web

from tests.support.gate import until
from tests.support.mock import DONE, chunk, event, usage

IDS = [1, 2, 3, 4, 5]


async def leave(call):
    call.cancel()
    await asyncio.wait([call])


@pytest.mark.parametrize("stream", [True, False])
async def test_a_complete_request_pays_the_reported_usage(mock, start_gate, stream):
    gate = await start_gate(mock)
    await gate.ask(stream=stream, max_tokens=7)
    assert await gate.charged() == (3, 7)
    assert (await gate.tenant())["service"] == 17


async def test_a_false_usage_does_not_erase_output_that_was_seen(mock, start_gate):
    mock.sends(*[chunk()] * 9, chunk(finish="stop"), event({"choices": [], "usage": usage(0, 0)}), DONE)
    gate = await start_gate(mock)
    await gate.ask(stream=True, prompt=IDS)
    assert await gate.charged() == (5, 10)


@pytest.mark.parametrize("stream", [True, False])
async def test_leaving_closes_the_upstream_socket_of_a_silent_server(mock, start_gate, stream):
    mock.hangs()
    gate = await start_gate(mock)
    call = gate.start(stream=stream, prompt=IDS)
    await until(lambda: mock.running)
    await leave(call)
    await until(lambda: not mock.running)
    assert (await gate.charged())[0] == 5


async def test_leaving_the_queue_costs_nothing_and_sends_nothing(mock, start_gate):
    release = mock.holds()
    gate = await start_gate(mock, backend={"max_concurrency": 1})
    first = gate.start("first")
    await until(lambda: mock.running)
    second = gate.start()
    await gate.reaches(queued=1)
    await leave(second)
    assert await gate.charged() == (0, 0)
    release.set()
    await first
    assert len(mock.seen) == 1


async def test_leaving_before_the_usage_chunk_does_not_make_the_tokens_free(mock, start_gate):
    mock.sends(*[chunk()] * 90, then="hang")
    gate = await start_gate(mock)
    call = gate.start(stream=True, prompt=IDS)
    await gate.reaches(output_tokens=90)
    await leave(call)
    assert await gate.charged() == (5, 90)


async def test_output_that_could_not_be_seen_is_estimated_from_the_time_spent(start_mock, start_gate):
    mock = await start_mock(token_s=0.005)
    gate = await start_gate(mock)
    await gate.ask("earlier", max_tokens=40)
    call = gate.start(max_tokens=5000)
    await until(lambda: len(mock.seen) == 2 and mock.seen[1].made >= 100)
    await leave(call)
    assert 0.2 < (await gate.charged())[1] / mock.seen[1].made < 5


async def test_aborts_at_random_moments_leak_no_slot(start_mock, start_gate):
    mock, rng = await start_mock(token_s=0.002), random.Random(1)
    gate = await start_gate(mock, backend={"max_concurrency": 2})

    async def abort_after(delay_s):
        call = gate.start(stream=delay_s % 0.002 < 0.001, max_tokens=5)
        await asyncio.sleep(delay_s)
        await leave(call)

    await gate.ask()  # After a stall here all may leave before they arrive, and the tenant would be unknown.
    await asyncio.gather(*(abort_after(rng.uniform(0, 0.2)) for _ in range(50)))
    await gate.charged()
    release = mock.holds()
    calls = [gate.start() for _ in range(2)]
    await gate.reaches(running=2)
    release.set()
    await asyncio.gather(*calls)


async def test_a_servers_refusal_is_passed_on_and_costs_nothing(mock, start_gate):
    mock.answers({"error": {"message": "too long"}}, status=400)
    gate = await start_gate(mock)
    reply = await gate.ask(stream=True)
    assert (reply.status, reply.json) == (400, {"error": {"message": "too long"}})
    assert await gate.charged() == (0, 0)
    assert len(mock.seen) == 1


@pytest.mark.parametrize(
    "error", [b'data: {"error":{"message":"x"}}\n\n', b'data: {"error":"x"}\n\n', b'error: {"code":400}\n\n']
)
async def test_an_error_inside_a_200_reaches_the_caller_and_costs_nothing(mock, start_gate, error):
    mock.sends(error, DONE)
    gate = await start_gate(mock)
    assert (await gate.ask(stream=True)).body == error + DONE
    assert await gate.charged() == (0, 0)


@pytest.mark.parametrize("then", ["reset", None])
async def test_a_cut_stream_never_looks_finished_and_is_not_retried(start_mock, start_gate, then):
    mocks = [await start_mock(), await start_mock()]
    for mock in mocks:
        mock.sends(chunk(), chunk(), chunk(), b'data: {"cho', then=then)
    gate = await start_gate(*mocks)
    reply = await gate.ask(stream=True, prompt=IDS)
    assert reply.cut
    assert [each.get("error", {}).get("code") for each in reply.events] == [None, None, None, "stream_cut"]
    assert await gate.charged() == (5, 3)
    assert sum(len(mock.seen) for mock in mocks) == 1


async def test_a_request_that_failed_before_any_output_is_retried_and_charged_once(mock, start_gate):
    async def fail_once(request, seen):
        mock.reply = mock.generate
        request.transport.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        request.transport.close()
        await asyncio.sleep(1)

    mock.reply = fail_once
    gate = await start_gate(mock)
    assert len((await gate.ask(stream=True)).events) == 4
    assert (len(mock.seen), await gate.charged()) == (2, (3, 4))


async def test_with_no_grace_an_unreachable_server_gives_503_until_it_is_back(mock, start_gate):
    await mock.stop()
    gate = await start_gate(mock, timeouts={"outage": 0})
    for _ in range(2):
        reply = await gate.ask()
        assert (reply.status, reply.json["error"]["code"], reply.headers["Retry-After"]) == (
            503,
            "no_backend",
            "1",
        )
        await gate.ready(False)
        assert (await gate.admin("/healthz")).status == 200
        await mock.restart()
        await gate.ready()
        assert (await gate.ask()).status == 200
        await mock.stop()
    assert await gate.charged() == (6, 8)


async def test_a_server_that_refuses_stream_options_is_asked_again_without(mock, start_gate):
    async def strict(request, seen):
        if "stream_options" in seen.body:
            return web.json_response({"detail": "unknown field stream_options"}, status=422)
        return await mock.generate(request, seen)

    mock.reply = strict
    gate = await start_gate(mock)
    assert len((await gate.ask(stream=True, prompt=IDS)).events) == 4
    assert (await gate.ask(stream=True, stream_options={"include_usage": True})).status == 422
    assert await gate.charged() == (5, 4)
