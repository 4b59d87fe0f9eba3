"""Streams that wait, as the real SDKs see them through a real nginx.

The gateway is a process of its own, so that an SDK's slow first call cannot hold up its filler.
"""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from aiohttp import web

from tests.support.gate import Gate, until, yaml_for
from tests.support.nginx import nginx
from tests.support.processes import gateway_process
from tests.support.sdks import CALLS, say_hello

READ_TIMEOUT_S = 2
SOON_S, NEVER_REACHED_S = 0.2, 600
TOO_LONG = "the prompt is too long"

# The openai SDK says so of /v1/completions, which every server here still has.
pytestmark = pytest.mark.filterwarnings("ignore:deprecated$:DeprecationWarning")


@pytest.fixture
async def start(stack, http, mock, tmp_path):
    """nginx, a gateway with these timeouts, and a server with one slot. Ollama has every SDK's route."""
    threads = stack.enter_context(ThreadPoolExecutor(len(CALLS)))

    async def start(**timeouts):
        config, backend = tmp_path / "fairgate.yaml", {"kind": "ollama", "max_concurrency": 1}
        config.write_text(yaml_for(mock, backend=backend, timeouts={"shutdown": 0.1} | timeouts))
        gateway = await asyncio.to_thread(stack.enter_context, gateway_process("--config", config))
        proxy = await asyncio.to_thread(stack.enter_context, nginx(gateway.url, READ_TIMEOUT_S))
        return Callers(Gate(proxy.url, gateway.admin_url, http), Gate(gateway.url, "", http), threads)

    return start


class Callers:
    def __init__(self, gate, past_nginx, threads):
        self.gate, self.past_nginx, self._threads = gate, past_nginx, threads

    def call(self):
        """Every SDK at once. Each result is its text or what it raised."""
        loop = asyncio.get_running_loop()
        calls = [loop.run_in_executor(self._threads, call, self.gate.url) for call in CALLS]
        return asyncio.gather(*calls, return_exceptions=True)

    async def outwait_nginx(self):
        """Returns when nginx has cut a request that gets no filler, and that came after all the SDKs'."""

        async def all_arrived():
            tenants = (await self.gate.status())["tenants"].values()
            return sum(each["queued"] + each["running"] for each in tenants) == len(CALLS)

        await until(all_arrived)
        reply = await self.gate.ask(model="m")
        assert (reply.status, b"nginx" in reply.body) == (504, True)


def hold(mock, then):
    release = asyncio.Event()

    async def reply(request, seen):
        await release.wait()
        return await then(request, seen)

    mock.reply = reply
    return release


async def refuse(request, seen):
    error = TOO_LONG if seen.path.startswith("/api/") else {"message": TOO_LONG}
    return web.json_response({"error": error}, status=400)


async def take_the_slot(callers, mock, stack):
    mock.hangs()
    stack.callback(callers.past_nginx.start("first", model="m").cancel)
    await until(lambda: mock.running)


def assert_all_raised(results, saying, status=None):
    """A cut connection raises too, so the error must have the SDK's own type and the cause's words."""
    for (call, kind), result in zip(CALLS.items(), results, strict=True):
        assert isinstance(result, kind), (call.__name__, result)
        assert saying in str(result), call.__name__
        # Of an error in a stream, openai's gives no status, anthropic's 200 and ollama's -1.
        statuses = (status,) if status else (None, 200, -1)
        assert getattr(result, "status_code", None) in statuses, call.__name__


async def test_a_stream_outwaits_nginx_in_the_queue_or_on_the_server(start, mock):
    callers, release = await start(keep_alive=SOON_S), hold(mock, say_hello)
    results = callers.call()
    await callers.outwait_nginx()
    release.set()
    assert await results == ["hello"] * len(CALLS)


async def test_a_stream_outwaits_nginx_while_the_server_restarts(start, mock):
    callers, mock.reply = await start(keep_alive=SOON_S), say_hello
    await mock.stop()
    results = callers.call()
    await callers.outwait_nginx()
    await mock.restart()
    assert await results == ["hello"] * len(CALLS)


async def test_nginx_cuts_a_waiting_stream_when_the_filler_is_off(start, mock):
    callers = await start(keep_alive=0)
    mock.hangs()
    assert_all_raised(await callers.call(), "504", 504)


async def test_a_queue_timeout_after_the_filler_is_raised(start, mock, stack):
    callers = await start(keep_alive=SOON_S, queue=READ_TIMEOUT_S + 0.5)
    await take_the_slot(callers, mock, stack)
    assert_all_raised(await callers.call(), "no turn came")


async def test_a_queue_timeout_before_the_filler_has_its_status(start, mock, stack):
    callers = await start(keep_alive=NEVER_REACHED_S, queue=SOON_S)
    await take_the_slot(callers, mock, stack)
    assert_all_raised(await callers.call(), "no turn came", 429)


async def test_the_servers_refusal_after_the_filler_is_raised(start, mock):
    callers, release = await start(keep_alive=SOON_S), hold(mock, refuse)
    results = callers.call()
    await callers.outwait_nginx()
    release.set()
    assert_all_raised(await results, TOO_LONG)


async def test_the_servers_refusal_before_the_filler_has_its_status(start, mock):
    callers, mock.reply = await start(keep_alive=NEVER_REACHED_S), refuse
    assert_all_raised(await callers.call(), TOO_LONG, 400)


async def test_an_outage_past_the_grace_is_raised_after_the_filler_and_then_has_its_status(start, mock):
    callers = await start(keep_alive=SOON_S, outage=0.5)
    mock.hangs()
    results = callers.call()
    await callers.outwait_nginx()
    await mock.stop()
    assert_all_raised(await results, "no server")
    assert_all_raised(await callers.call(), "no server", 503)
