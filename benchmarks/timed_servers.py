"""Timed vLLM servers and the proxies in front of them, as child processes that do not hold up the loop."""

import asyncio
import os
import re
import signal
import sys
import tempfile
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import aiohttp
import click
import yaml

from tests.support.processes import QUIET, ROOT, free_port


@asynccontextmanager
async def child(command, ready, env=None):
    """Runs a command until the block ends. `ready` is a URL that answers 200 once it is up."""
    with tempfile.TemporaryFile() as log:
        options = {"stdout": log, "stderr": log, "cwd": ROOT, "env": os.environ | QUIET | (env or {})}
        # In a group of its own, so that vLLM's engine process can be stopped with it.
        process = await asyncio.create_subprocess_exec(*map(str, command), start_new_session=True, **options)
        try:
            for _ in range(1200):
                if process.returncode is not None or await page(ready) is not None:
                    break
                await asyncio.sleep(0.25)
            if await page(ready) is None:
                log.seek(0)
                said = log.read()[-3000:].decode(errors="replace")
                raise click.ClickException(f"{' '.join(map(str, command))} did not come up:\n{said}")
            yield
        finally:
            with suppress(ProcessLookupError, TimeoutError):
                process.terminate()
                await asyncio.wait_for(process.wait(), 10)
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()


async def page(url, body=None):
    """None unless it answers 200."""
    with suppress(aiohttp.ClientError, TimeoutError):
        async with aiohttp.request("POST" if body else "GET", url, json=body) as reply:
            return await reply.text() if reply.status == 200 else None
    return None


async def metrics(urls, *names):
    """Each of vLLM's series, summed over the servers."""
    pages = [await page(f"{url}/metrics") for url in urls]
    if None in pages:
        raise click.ClickException(f"vLLM has stopped answering at {urls[pages.index(None)]}")
    found = [re.findall(rf"^vllm:{name}\{{.*\}} (\S+)$", "\n".join(pages), re.MULTILINE) for name in names]
    if not all(found):
        raise click.ClickException(f"this vLLM does not publish all of: {', '.join(names)}")
    return [sum(map(float, values)) for values in found]


async def until_idle(urls):
    for _ in range(60):
        for url in urls:  # The gauges move only when the engine takes a step.
            await page(f"{url}/v1/completions", {"model": "timed", "prompt": "time", "max_tokens": 1})
        await asyncio.sleep(1)
        if not any(await metrics(urls, "num_requests_running", "num_requests_waiting")):
            return
    raise click.ClickException("vLLM is still busy with the last run")


@asynccontextmanager
async def vllm_pool(environment, count, pace, flags):
    async with AsyncExitStack() as stack:
        urls = []
        for _ in range(count):
            urls.append(url := f"http://127.0.0.1:{(port := free_port())}")
            command = [environment / "bin/python", ROOT / "benchmarks/timed_vllm.py", port, "--pace", pace]
            await stack.enter_async_context(child([*command, *flags], f"{url}/health"))
        yield urls


@asynccontextmanager
async def gateway(urls, floor=0):
    """It is given only the URLs, unless the quiet tenant has a floor on speed."""
    port, admin_port = free_port(), free_port()
    command = [sys.executable, "-m", "gateway", "serve", "--port", port, "--admin-port", admin_port]
    command += [word for url in urls for word in ("--backend", url)]
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as config:
        if floor:
            print(f"tenants: {{quiet: {{min_tokens_per_second: {floor}}}}}", file=config, flush=True)
            command += ["--config", config.name]
        async with child(command, f"http://127.0.0.1:{admin_port}/readyz"):
            yield [f"http://127.0.0.1:{port}"]


@asynccontextmanager
async def kvwarden(environment, server_url, limit):
    url = f"http://127.0.0.1:{(port := free_port())}"
    model = {"model_id": "timed", "short_name": "timed", "engine": "vllm"}
    config = {
        "host": "127.0.0.1",
        "port": port,
        "max_concurrent": limit,
        "admission_queue_size": 4096,
        "models": [model | {"port": int(server_url.rpartition(":")[2])}],
        "tenant_defaults": {"scheduling": "drr", "max_concurrent_requests": 4096, "rate_limit_rpm": 10**6},
    }
    env = {"KVWARDEN_TELEMETRY": "0", "KVWARDEN_DEV_SKIP_ENGINE_LAUNCH": "1"}
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        yaml.safe_dump(config, file)
        file.flush()
        async with child(
            [environment / "bin/kvwarden", "serve", "--config", file.name], f"{url}/health", env
        ):
            yield [url]
