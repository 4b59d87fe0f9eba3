"""File descriptors, and the bytes that wait for a slow reader."""

import asyncio
import errno
import sys

import pytest

from gateway.http import server
from gateway.proxy import limits
from tests.support.gate import Gate, until, yaml_for
from tests.support.mock import DONE, chunk
from tests.support.processes import gateway_process

ONE_SLOT = {"max_concurrency": 1}


@pytest.fixture
def connect(stack):
    async def connect(gate):
        reader, writer = await asyncio.open_connection("127.0.0.1", int(gate.url.rpartition(":")[2]))
        stack.callback(writer.close)
        return reader

    return connect


async def test_a_slow_reader_frees_its_slot_and_its_reply_counts_until_read(mock, start_gate):
    piece, gate = chunk("x" * 2**16), await start_gate(mock, backend=ONE_SLOT)
    held = gate.gateway.services.limiter.total
    mock.sends(*[piece] * 300, chunk(finish="stop"), DONE)
    async with gate.open(stream=True) as response:
        await gate.reaches(running=0, output_tokens=301)
        assert held.bytes > 2**20
        mock.reply = mock.generate
        assert (await gate.ask("b")).status == 200
        assert (await response.read()).count(piece) == 300
    await until(lambda: held.bytes == 0)


async def test_running_bodies_count_against_a_tenants_bytes(mock, start_gate):
    gate, release = await start_gate(mock, limits={"queued_bytes_per_tenant": 1500}), mock.holds()
    running = gate.start(prompt="x" * 1000)
    await until(lambda: mock.running)
    assert (await gate.ask(prompt="x" * 1000)).json["error"]["code"] == "tenant_queue_full"
    release.set()
    assert [(await running).status, (await gate.ask(prompt="x" * 1000)).status] == [200, 200]


@pytest.mark.skipif(sys.platform != "linux", reason="reads another process's limits")
async def test_the_soft_descriptor_limit_is_raised_at_the_start(mock, stack, http, tmp_path):
    import resource

    (config := tmp_path / "fairgate.yaml").write_text(yaml_for(mock))
    command = ("sh", "-c", 'ulimit -Sn 128 && exec "$0" -m gateway "$@"', sys.executable)
    child = await asyncio.to_thread(stack.enter_context, gateway_process("--config", config, command=command))
    soft, hard = resource.prlimit(child.process.pid, resource.RLIMIT_NOFILE)
    assert soft == hard > 128
    assert (await Gate(child.url, child.admin_url, http).ask()).status == 200


async def test_waiting_requests_leave_connections_for_another_tenant(mock, start_gate, monkeypatch):
    monkeypatch.setattr(limits, "most_callers", lambda: 6)
    gate, release = await start_gate(mock, backend=ONE_SLOT), mock.holds()
    calls = [gate.start() for _ in range(5)]
    await gate.reaches(queued=4)
    quiet = gate.start("quiet")
    await gate.reaches("quiet", queued=1)
    release.set()
    assert sorted(reply.status for reply in await asyncio.gather(*calls)) == [200] * 4 + [429]
    assert (await quiet).status == 200


async def test_past_the_limit_a_connection_replaces_an_idle_one_or_gets_503(
    mock, start_gate, connect, monkeypatch
):
    monkeypatch.setattr(server, "most_callers", lambda: 1)
    gate, release = await start_gate(mock), mock.holds()
    idle = await connect(gate)
    await until(lambda: any(each.is_spare for each in gate.gateway.server.connections))
    running = gate.start()
    assert await idle.read() == b""
    await gate.reaches(running=1)
    assert (await (await connect(gate)).read()).startswith(b"HTTP/1.1 503 ")
    release.set()
    assert (await running).status == 200


async def test_a_lack_of_descriptors_is_waited_out_and_not_blamed_on_the_server(
    mock, start_gate, monkeypatch, caplog
):
    gate, loop, refused = await start_gate(mock), asyncio.get_running_loop(), []
    connect = loop.create_connection

    async def short_of_files(protocol, *address, **options):
        if address[1:] == (mock.port,) and len(refused) < 4:
            refused.append(address)
            raise OSError(errno.EMFILE, "Too many open files")
        return await connect(protocol, *address, **options)

    monkeypatch.setattr(loop, "create_connection", short_of_files)
    gate.gateway.registry.backends[0].client.close_idle()
    assert ((await gate.ask()).status, len(refused)) == (200, 4)
    assert f"{mock.url} is " not in caplog.text
