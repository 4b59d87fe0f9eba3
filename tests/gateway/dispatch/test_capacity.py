"""What a server says of itself corrects the gateway's ledger, and never stops it."""

import asyncio

from aiohttp import web

from tests.support.gate import until
from tests.support.mock import forever


def as_llama_cpp(mock, *, slots, busy):
    mock.pages["/v1/models"]["data"][0]["owned_by"] = "llamacpp"
    mock.pages["/props"] = {"total_slots": slots}
    mock.pages["/metrics"] = f"llamacpp:requests_processing {busy}\nllamacpp:requests_deferred 0\n"


async def backend_of(gate):
    return (await gate.status())["backends"][0]


async def test_a_hidden_limit_is_learned_and_status_says_so(start_mock, start_gate):
    mock = await start_mock(token_s=0.005, slots=4)
    gate = await start_gate(mock, backend={"kv_tokens": 100_000})

    async def flood(tokens):
        for _ in range(1000):
            await gate.ask(stream=True, max_tokens=tokens)

    async def learned():
        limits = (await backend_of(gate))["limits"]
        return limits["max_concurrency"] == {"value": 4, "source": "learned"} and limits

    callers = [asyncio.create_task(flood(10 + n % 9)) for n in range(48)]
    limits = await until(learned, within_s=60)
    for caller in callers:
        caller.cancel()
    await asyncio.wait(callers)
    assert limits["kv_tokens"] == {"value": 100_000, "source": "configured"}


async def test_a_slot_still_busy_with_cancelled_work_is_waited_for(mock, start_gate):
    as_llama_cpp(mock, slots=1, busy=1)
    gate = await start_gate(mock)
    await until(lambda: gate.gateway.registry.backends[0].load)
    call = gate.start()
    await gate.reaches(queued=1)
    assert (await backend_of(gate))["limits"]["max_concurrency"] == {"value": 1, "source": "published"}
    as_llama_cpp(mock, slots=1, busy=0)
    assert (await call).status == 200


async def test_metrics_that_hang_stop_nothing(mock, start_gate):
    as_llama_cpp(mock, slots=2, busy=0)
    mock.pages["/metrics"] = lambda request: forever()
    gate = await start_gate(mock)
    await until(lambda: any(seen.path == "/metrics" for seen in mock.got))
    assert {reply.status for reply in await asyncio.gather(*(gate.ask() for _ in range(10)))} == {200}
    assert mock.most_running <= 2
    assert (await backend_of(gate))["gauges"] is None


async def test_a_server_that_fails_its_health_check_while_it_streams_is_busy_not_dead(start_mock, start_gate):
    mock = await start_mock(token_s=0.01)
    gate = await start_gate(mock, timeouts={"health": 1})
    call = gate.start(stream=True, max_tokens=10_000)
    await gate.reaches(running=1)
    failures = []

    async def unhealthy(request):
        failures.append(request)
        return web.Response(status=503)

    mock.pages["/health"] = unhealthy
    await until(lambda: len(failures) > 3)
    assert (await gate.ask()).status == 200
    call.cancel()
    await gate.ready(False)


async def test_a_backlog_that_came_before_any_lesson_is_admitted_by_the_corrected_estimate(mock, start_gate):
    gate, ends = await start_gate(mock, backend={"kv_tokens": 1000}), asyncio.Semaphore(0)

    async def reply(request, seen):
        await ends.acquire()
        return await mock.generate(request, seen)

    mock.reply = reply
    prompt = "incomprehensibility " * 100  # 100 tokens to the mock, and 500 at first sight.
    calls = [gate.start(prompt=prompt) for _ in range(20)]
    await gate.reaches(running=1, queued=19)
    ends.release()
    await gate.reaches(running=9, queued=10)
    for _ in calls:
        ends.release()
    assert {reply.status for reply in await asyncio.gather(*calls)} == {200}
