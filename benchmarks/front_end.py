"""A light user beside a heavy one, behind a real LiteLLM proxy that has one key for the gateway.

PEERS is a virtual environment with `pip install 'litellm[proxy]'`.
"""

import asyncio
import json
import statistics
import tempfile
import time
from pathlib import Path

import aiohttp
import click
from aiohttp import web

from benchmarks import load
from benchmarks.timed_servers import child
from gateway.app import running
from tests.support.gate import config_for
from tests.support.mock import DONE, Mock, begin, event
from tests.support.processes import free_port

SLOTS, HEAVY_CALLERS, WARM_UP_S, SECONDS = 20, 60, 10, 30
KEYS = {"front-end": "front-end-key-0123456789", "quiet": "quiet-key-0123456789abcd"}
MASTER_KEY = "sk-benchmark-0123456789"
USER_HEADERS = {
    "litellm_settings": {"add_user_information_to_llm_headers": True},
    "general_settings": {"forward_client_headers_to_llm_api": True},
}


async def chat(request, seen):
    """Four tokens in 2 to 6 s. LiteLLM needs much CPU for each."""
    if not seen.body.get("stream"):
        return web.Response(status=400)
    reply, base = await begin(request), {"id": "c", "object": "chat.completion.chunk", "model": "m"}
    for _ in range(4):
        await reply.write(event(base | {"choices": [{"index": 0, "delta": {"content": "w"}}]}))
        await asyncio.sleep(seen.body["max_tokens"] / 40)
    await reply.write(event(base | {"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]}) + DONE)
    return reply


async def wait_s(http, url, model, user, length=20):
    body = {"model": model, "user": user, "stream": True, "max_tokens": length}
    body["messages"] = [{"role": "user", "content": "word " * 200}]
    began = time.monotonic()
    async with http.post(f"{url}/v1/chat/completions", json=body, raise_for_status=True) as reply:
        await reply.content.readany()
        waited = time.monotonic() - began
        await reply.read()
    return waited


async def measure(url, model):
    async def flood(number):
        while True:
            await wait_s(http, url, "front-end", "heavy", 20 + number % 41)

    headers, connector = {"Authorization": f"Bearer {MASTER_KEY}"}, aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(headers=headers, connector=connector) as http:
        heavy = [asyncio.create_task(flood(number)) for number in range(HEAVY_CALLERS)]
        await wait_s(http, url, model, "light")
        await asyncio.sleep(WARM_UP_S)
        waits, until = [], time.monotonic() + SECONDS
        while time.monotonic() < until:
            waits.append(await wait_s(http, url, model, "light"))
            await asyncio.sleep(0.5)
        await load.stop(heavy)
    return f"{statistics.median(waits):.2f} s | {max(waits):.2f} s | {len(waits)}"


def gateway_config(mock, users):
    tenants = {name: {"api_keys": [key], "users": {"enabled": users}} for name, key in KEYS.items()}
    return config_for(mock, backend={"max_concurrency": SLOTS}, tenants=tenants)


async def run(peers, folder):
    async with Mock() as mock, running(gateway_config(mock, True)) as gateway:
        mock.reply = chat
        target = {"model": "hosted_vllm/m", "api_base": f"{gateway.url}/v1"}
        models = [
            {"model_name": name, "litellm_params": target | {"api_key": key}} for name, key in KEYS.items()
        ]
        (file := Path(folder, "litellm.yaml")).write_text(json.dumps({"model_list": models, **USER_HEADERS}))
        url = f"http://127.0.0.1:{(port := free_port())}"
        command = [peers / "bin/litellm", "--host", "127.0.0.1", "--port", port, "--config", file]
        env = {"LITELLM_LOCAL_MODEL_COST_MAP": "True", "LITELLM_MASTER_KEY": MASTER_KEY}
        async with child(command, f"{url}/health/liveliness", env):
            print("| The light caller is | Median wait | Longest | Requests |\n|---|---|---|---|")
            for name, users, model in (
                ("A user of the same tenant", True, "front-end"),
                ("The same, with users turned off", False, "front-end"),
                ("A tenant of its own", False, "quiet"),
            ):
                gateway.apply(gateway_config(mock, users))
                print(f"| {name} | {await measure(url, model)} |", flush=True)


@click.command(help=__doc__)
@click.argument("peers", type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path))
def main(peers):
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(run(peers, folder))


if __name__ == "__main__":
    main()
