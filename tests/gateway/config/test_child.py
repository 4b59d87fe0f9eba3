import asyncio
import contextlib
import sys
from unittest.mock import Mock

import pytest

from gateway import reloading
from gateway.config import ConfigError, child, load, parse, reader

ALIASED = "tenants:\n  café: &a {weight: '${WEIGHT}'}\n  b: *a\n"
LARGE = "tenants:\n" + "".join(f"  t{i}: {{api_keys: key-{i}}}\n" for i in range(1000))


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "c.yaml").write_text(LARGE)
    return path


async def reload(file):
    gateway, asked, done = Mock(), asyncio.Event(), asyncio.Event()
    gateway.metrics.record_reload.side_effect = lambda _: done.set()
    asked.set()
    task = asyncio.create_task(reloading.follow(gateway, None, None, lambda: load(file), asked))
    await done.wait()
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
    return gateway


@pytest.mark.parametrize("text", [ALIASED, LARGE], ids=["aliased", "large"])
async def test_a_reload_parses_outside_the_process_that_serves_the_streams(file, text, monkeypatch):
    monkeypatch.setenv("WEIGHT", "3")
    file.write_text(text, encoding="utf-8")
    expected = parse(text)
    monkeypatch.setattr(reader, "compose", Mock(side_effect=AssertionError("parsed in the gateway")))
    (await reload(file)).apply.assert_called_once_with(expected)


async def test_the_childs_refusal_reaches_the_log(file, caplog):
    file.write_text("tenants: &a {<<: *a}")
    (await reload(file)).apply.assert_not_called()
    assert f"the old one stays: {file}:1: an alias is inside its own anchor" in caplog.text


async def test_a_child_that_dies_refuses_the_reload(file, caplog, monkeypatch):
    monkeypatch.setattr(child, "_COMMAND", (sys.executable, "-c", "raise SystemExit(1)"))
    (await reload(file)).apply.assert_not_called()
    assert "the process that reads it failed" in caplog.text


async def test_stopping_does_not_wait_for_the_child(file, monkeypatch):
    started = asyncio.get_running_loop().create_future()

    def never_answer(reader, writer):
        started.set_result(writer)

    async with await asyncio.start_server(never_answer, "127.0.0.1", 0) as server:
        script = f"import socket; socket.create_connection({server.sockets[0].getsockname()}).recv(1)"
        monkeypatch.setattr(child, "_COMMAND", (sys.executable, "-c", script))
        with child.parsing_in_child():
            reading = asyncio.create_task(asyncio.to_thread(load, file))
            writer = await started
        with contextlib.closing(writer), pytest.raises(ConfigError, match="failed"):
            await reading
