"""What a cluster adds: the wait of a lone request, and Redis's work for each request under load."""

import asyncio
import tempfile
import time
from pathlib import Path

import aiohttp
import click
import uvloop

from benchmarks.load import p50_p99
from tests.support.cluster import flooding, gateways, redis_server
from tests.support.gate import Gate
from tests.support.mock import Mock
from tests.support.processes import gateway_process


async def lone_requests_ms(gate):
    times = []
    for _ in range(300):
        began = time.perf_counter()
        await gate.ask(max_tokens=1)
        times.append((time.perf_counter() - began) * 1000)
        await asyncio.sleep(0.01)
    return p50_p99(times)


async def redis_work(store, gates, seconds, callers, tokens):
    floods = [(gate, f"t{tenant}", callers) for gate in gates for tenant in range(4)]
    async with flooding(*floods, max_tokens=tokens) as replies:
        await asyncio.sleep(1)
        store.client.config_resetstat()
        before = len(replies)
        await asyncio.sleep(seconds)
        requests, scripts = len(replies) - before, store.client.info("commandstats")["cmdstat_evalsha"]
    calls = scripts["calls"]
    print(f"{requests / seconds:.0f} requests/s on 3 gateways: {calls / seconds:.0f} calls/s, ", end="")
    print(f"{calls / requests:.2f} a request, {scripts['usec_per_call']:.0f} µs of Redis each")


async def measure(folder, seconds):
    async with Mock() as mock, aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        single = gateway_process("--backend", mock.url)
        process = await asyncio.to_thread(single.__enter__)
        try:
            print(
                "One gateway: p50 {:.2f} ms, p99 {:.2f} ms".format(
                    *await lone_requests_ms(Gate(process.url, "", http))
                )
            )
        finally:
            single.__exit__(None, None, None)
        with redis_server() as store:
            async with gateways(3, folder, http, store, mock, backend={"max_concurrency": 48}) as gates:
                print("In a cluster: p50 {:.2f} ms, p99 {:.2f} ms".format(*await lone_requests_ms(gates[0])))
                mock.token_s = 0.02
                for tokens in (50, 4):
                    await redis_work(store, gates, seconds, callers=8, tokens=tokens)


@click.command(help=__doc__)
@click.option("--seconds", default=5, show_default=True)
def main(seconds):
    with tempfile.TemporaryDirectory() as folder:
        uvloop.run(measure(Path(folder), seconds))


if __name__ == "__main__":
    main()
