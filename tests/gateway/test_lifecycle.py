"""Stopping, reloading, and living through servers and callers that misbehave."""

import asyncio
import json
import signal
import socket

import pytest

from gateway import reloading
from tests.support.gate import Gate, config_for, events, read, until, yaml_for
from tests.support.mock import DONE, begin, chunk, event, forever, usage
from tests.support.processes import gateway_process

ONE_SLOT = {"max_concurrency": 1}


@pytest.fixture
def config(tmp_path):
    return tmp_path / "fairgate.yaml"


@pytest.fixture
def start_process(stack, http, config):
    async def start(*servers, **keys):
        config.write_text(yaml_for(*servers, **keys))
        child = await asyncio.to_thread(stack.enter_context, gateway_process("--config", config))
        stack.callback(child.process.kill)  # A drain would wait for mocks that run on this loop.
        return Gate(child.url, child.admin_url, http), child

    return start


def pause_streams(*mocks):
    """Streams stop after one of their two tokens, until the event that this returns is set."""
    release = asyncio.Event()
    for mock in mocks:

        async def reply(request, seen, mock=mock):
            if not seen.body.get("stream"):
                return await mock.generate(request, seen)
            response = await begin(request, chunk())
            await release.wait()
            await response.write(chunk(finish="length") + event({"choices": [], "usage": usage(3, 2)}) + DONE)
            return response

        mock.reply = reply
    return release


async def is_whole(stream):
    body = await stream.read()
    return body.endswith(DONE) and [each["choices"][0]["text"] for each in events(body)] == ["x", "x"]


async def exit_code(child):
    return await asyncio.to_thread(child.process.wait, 20)


async def shows(gate, line):
    async def shown():
        return line in (await gate.admin("/metrics")).body.decode()

    await until(shown)


async def servers_are(gate, key, expected):
    async def match():
        return {each["url"]: each[key] for each in (await gate.status())["backends"]} == expected

    await until(match)


async def test_sigterm_fails_readiness_turns_newcomers_away_and_serves_those_it_has(mock, start_process):
    release = pause_streams(mock)
    gate, child = await start_process(mock, backend=ONE_SLOT)
    stream = await gate.open(stream=True)
    waiters = [gate.start(), gate.start()]
    await gate.reaches(queued=2)
    child.process.terminate()
    await until(lambda: "stopping" in child.output)
    for reply in (await gate.ask(), await read(gate.http.get(gate.url + "/health"))):
        assert reply.status == 503
        assert "Retry-After" in reply.headers
    assert (await gate.admin("/readyz")).status == 503
    assert (await gate.admin("/healthz")).status == 200
    release.set()
    assert await is_whole(stream)
    assert [reply.status for reply in await asyncio.gather(*waiters)] == [200, 200]
    assert await exit_code(child) == 0
    assert len(mock.seen) == 3
    assert "Traceback" not in child.output


async def test_during_the_shutdown_delay_readiness_fails_and_requests_are_still_served(mock, start_process):
    gate, child = await start_process(mock, timeouts={"shutdown_delay": 300})
    child.process.terminate()
    await gate.ready(False)
    assert (await read(gate.http.get(gate.url + "/health"))).status == 503
    assert (await gate.ask()).status == 200
    child.process.terminate()
    assert await exit_code(child) == 0


async def test_a_request_that_still_waits_when_the_drain_ends_gets_503(mock, start_process):
    mock.hangs()
    gate, child = await start_process(mock, backend=ONE_SLOT, timeouts={"shutdown": 0.2})
    calls = [gate.start(), gate.start()]
    await gate.reaches(running=1, queued=1)
    child.process.terminate()
    for reply in await asyncio.gather(*calls):
        assert (reply.status, reply.json["error"]["code"]) == (503, "shutting_down")
    assert await exit_code(child) == 0
    assert len(mock.seen) == 1


@pytest.mark.parametrize("ending", ["grace", "second signal"])
async def test_a_stream_that_outlasts_the_drain_gets_an_error_event_and_a_bill(
    mock, start_process, tmp_path, ending
):
    pause_streams(mock)
    log, grace_s = tmp_path / "usage.jsonl", 0.2 if ending == "grace" else 300
    gate, child = await start_process(mock, timeouts={"shutdown": grace_s}, usage_log=str(log))
    asking = gate.start(stream=True)
    await gate.reaches(output_tokens=1)
    child.process.terminate()
    if ending == "second signal":
        await gate.ready(False)
        child.process.terminate()
    reply = await asking
    assert reply.cut
    assert "shutting down" in reply.events[-1]["error"]["message"]
    assert await exit_code(child) == 0
    line = json.loads(log.read_text())
    assert (line["outcome"], line["reason"], line["output_tokens"]) == ("failed", "shutting_down", 1)


async def test_a_changed_file_applies_under_a_stream_and_a_bad_one_is_refused(mock, start_process, config):
    release = pause_streams(mock)
    gate, child = await start_process(mock)
    await gate.ask()
    stream = await gate.open("b", stream=True)

    config.write_text(
        yaml_for(mock, tenants={"a": {"weight": 3}}, cost={"output": 10}, limits={"body_bytes": 200})
    )
    await gate.reaches(weight=3, input_tokens=3, output_tokens=4, service=3 + 4 * 2)
    await gate.ask()
    await gate.reaches(service=11 + 3 + 4 * 10)
    assert (await gate.ask(prompt="x" * 200)).status == 413

    config.write_text(yaml_for(mock, tenants={"a": {"wieght": 5}}))
    await shows(gate, 'fairgate_config_reloads_total{result="refused"}')
    assert "wieght" in child.output
    assert (await gate.tenant())["weight"] == 3
    assert (await gate.ask(prompt="x" * 200)).status == 413

    release.set()
    assert await is_whole(stream)
    await shows(gate, 'fairgate_tokens_total{kind="output",tenant="a"} 8.0')


async def test_sighup_reloads_a_file_that_looks_unchanged(mock, start_process):
    gate, child = await start_process(mock)
    child.process.send_signal(signal.SIGHUP)
    await shows(gate, 'fairgate_config_reloads_total{result="applied"} 1.0')


async def test_a_reload_that_crashes_is_refused_and_the_next_one_applies(mock, start_gate, stack):
    gate, asked = await start_gate(mock), asyncio.Event()

    def read():
        if not versions.pop(0):
            raise RecursionError
        return config_for(mock, tenants={"a": {"weight": 3}})

    versions = [False, True]
    stack.callback(asyncio.create_task(reloading.follow(gate.gateway, None, None, read, asked)).cancel)
    asked.set()
    await shows(gate, 'fairgate_config_reloads_total{result="refused"} 1.0')
    asked.set()
    await gate.reaches(weight=3)


async def test_an_added_server_takes_those_who_were_waiting(start_mock, start_gate):
    old, new = await start_mock(), await start_mock()
    release = pause_streams(old)
    gate = await start_gate(old, backend=ONE_SLOT)
    stream = await gate.open(stream=True)
    waiter = gate.start()
    await gate.reaches(queued=1)
    gate.gateway.apply(config_for(new, backend=ONE_SLOT))
    assert (await waiter).status == 200
    assert (len(old.seen), len(new.seen)) == (1, 1)
    await servers_are(gate, "draining", {old.url: True, new.url: False})
    release.set()
    assert await is_whole(stream)
    await servers_are(gate, "running", {new.url: 0})
    assert await gate.charged() == (6, 6)


async def test_a_server_removed_and_added_again_keeps_its_streams_and_their_slots(start_mock, start_gate):
    first, other = await start_mock(), await start_mock()
    release, slots = pause_streams(first), {"max_concurrency": 3}
    gate = await start_gate(first, backend=slots)
    streams = [await gate.open(stream=True) for _ in range(3)]
    gate.gateway.apply(config_for(other))
    await servers_are(gate, "draining", {first.url: True, other.url: False})
    gate.gateway.apply(config_for(first, backend=slots))
    waiter = gate.start()
    await gate.reaches(queued=1)
    await servers_are(gate, "running", {first.url: 3})
    release.set()
    assert [await is_whole(stream) for stream in streams] == [True] * 3
    assert (await waiter).status == 200
    await servers_are(gate, "running", {first.url: 0})
    assert first.most_running == 3
    assert await gate.charged() == (12, 10)


@pytest.mark.parametrize("replaced", [True, False])
async def test_nobody_waits_on_a_new_server_that_never_answers(start_mock, start_gate, replaced):
    old, silent, good = await start_mock(), await start_mock(), await start_mock()
    silent.pages = dict.fromkeys(silent.pages, lambda request: forever())
    gate, patient = await start_gate(old), {"timeouts": {"health": 300}}
    gate.gateway.apply(config_for(silent, **patient))
    asking = gate.start()
    await until(lambda: silent.got)
    await asyncio.sleep(0.1)
    gate.gateway.apply(config_for(*([good] if replaced else [silent, good]), **patient))
    assert (await asyncio.wait_for(asking, 5)).status == 200


async def test_a_server_that_hangs_is_taken_out_and_brought_back(start_mock, start_gate):
    flaky, steady = await start_mock(), await start_mock()
    release = pause_streams(steady)
    gate = await start_gate(steady, backend=ONE_SLOT)
    stream = await gate.open(stream=True)
    gate.gateway.apply(config_for(steady, flaky, backend=ONE_SLOT, timeouts={"health": 0.4}))
    await servers_are(gate, "healthy", {steady.url: True, flaky.url: True})

    flaky.hangs()
    pages, flaky.pages = flaky.pages, dict.fromkeys(flaky.pages, lambda request: forever())
    stranded = gate.start("b", stream=True)
    await servers_are(gate, "healthy", {steady.url: True, flaky.url: False})
    release.set()
    assert await is_whole(stream)
    assert (await stranded).body.endswith(DONE)
    assert len(flaky.seen) == 1
    assert await gate.charged("b") == (3, 2)

    flaky.pages = pages
    await servers_are(gate, "healthy", {steady.url: True, flaky.url: True})


async def test_a_server_that_restarts_is_taken_out_and_described_afresh(mock, start_gate):
    pause_streams(mock)
    gate = await start_gate(mock, backend=ONE_SLOT)
    running = gate.start(stream=True)
    await gate.reaches(output_tokens=1)
    waiter = gate.start()
    await gate.reaches(queued=1)
    await mock.stop()
    assert "error" in (await running).events[-1]
    await gate.ready(False)
    mock.pages["/v1/models"]["data"] = [{"id": "newer"}]
    await mock.restart()
    await gate.ready()
    await servers_are(gate, "models", {mock.url: ["newer"]})
    assert (await waiter).status == 503  # It was queued for a model that has gone.
    assert (await gate.ask()).status == 200


@pytest.mark.parametrize("kind", ["text/event-stream", "application/json"])
async def test_a_reader_that_stalls_holds_the_server_back_and_is_cut_off(mock, start_gate, stack, kind):
    piece, offered = chunk("x" * 2**16), 800  # 50 MiB

    async def flood(request, seen):
        response = await begin(request, headers={"Content-Type": kind})
        while seen.made < offered:
            await response.write(piece)
            seen.made += 1
        return response

    mock.reply = flood
    limits = {"queued_bytes_per_tenant": 2**21}
    gate = await start_gate(mock, backend=ONE_SLOT, limits=limits, timeouts={"stalled_reader": 0.3})
    body = json.dumps({"prompt": "a", "stream": kind == "text/event-stream"}).encode()
    caller = stack.enter_context(socket.create_connection(("127.0.0.1", int(gate.url.rpartition(":")[2]))))
    caller.sendall(
        b"POST /v1/completions HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body)
    )
    await shows(gate, 'outcome="cancelled",reason="stalled_reader"')
    await until(lambda: not mock.running)
    assert mock.seen[0].made < offered * 0.8  # The kernel's socket buffers take some.
    mock.reply = mock.generate
    assert (await gate.ask()).status == 200


async def test_the_log_says_why_a_server_is_not_used_or_looks_wrong(start_mock, start_gate, caplog):
    caplog.set_level("INFO")
    down, nameless = await start_mock(), await start_mock(models=())
    await down.stop()
    await start_gate(down, nameless)
    await until(lambda: f"waiting for {down.url}: cannot connect" in caplog.text)
    assert f"{nameless.url} lists no models" in caplog.text


async def test_a_client_whose_base_url_lacks_v1_is_told_so(mock, start_gate):
    gate = await start_gate(mock)
    async with gate.http.post(f"{gate.url}/chat/completions", json={}) as reply:
        assert (reply.status, "base URL with /v1" in await reply.text()) == (404, True)
