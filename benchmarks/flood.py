"""A quiet tenant's wait for a first token beside a flood: alone, with no gateway, and through one."""

import asyncio
import itertools
import random
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import click
import uvloop

from benchmarks import load
from tests.support import processes, real_servers
from tests.support.gate import yaml_for

SHAPE = {"inputs": 64, "outputs": (32, 128)}


def tgi_stand_in():
    url = f"http://127.0.0.1:{(port := processes.free_port())}"
    command = [
        sys.executable,
        "-m",
        "tests.support.tgi",
        "--port",
        port,
        "--kv-tokens",
        2400,
        "--step-ms",
        20,
    ]
    return processes.child(command, url=url, ready=f"{url}/health")


# Each has room for about 16 requests.
SERVERS = {
    "bundled": lambda: processes.bundled_server("--kv-tokens", 2048),
    "vllm": real_servers.vllm_server,
    "llamacpp": real_servers.llama_server,
    "tgi": tgi_stand_in,
}


async def measure(url, *, seed, callers, warm_up_s, seconds, every_s, rate_limited=False):
    """The quiet tenant's waits, and everyone's output tokens a second."""
    rng, quiet, flood = random.Random(seed), [], []
    flooder = SHAPE | {"rate_limited": rate_limited}
    async with load.session() as http:
        tasks = [
            asyncio.create_task(load.keep_calling(http, url, "flood", f"{seed} {n}", flood, **flooder))
            for n in range(callers)
        ]
        began = time.monotonic()
        start, end = began + warm_up_s, began + warm_up_s + seconds
        while time.monotonic() < end:
            tasks.append(
                asyncio.create_task(load.complete(http, url, "quiet", rng, quiet, inputs=64, outputs=16))
            )
            await asyncio.sleep(every_s * rng.uniform(0.7, 1.3))
        counted = [stream for stream in quiet if stream.sent_at >= start]
        async with asyncio.timeout(120):
            while not all(stream.seen_at for stream in counted):  # noqa: ASYNC110
                await asyncio.sleep(0.1)
        await load.stop(tasks)
    tokens = sum(stream.tokens_between(start, end) for stream in quiet + flood)
    return [stream.seen_at[0] - stream.sent_at for stream in counted], tokens / seconds


@contextmanager
def gateway_for(server, **keys):
    """With no config keys, it is given only the URL."""
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "fairgate.yaml")
        config.write_text(yaml_for(server, **keys))
        options = ("--config", config) if keys else ("--backend", server.url)
        with processes.gateway_process(*options) as gateway:
            yield gateway


def rate_limit(rpm):
    """The config keys of a gateway that limits the flooder, and otherwise serves as they come."""
    plain = {"policy": "fcfs", "self_tuning": False, "headroom": 0, "stagger": False}
    return plain | {"backend": {"kv_tokens": 10**9}, "tenants": {"flood": {"requests_per_minute": rpm}}}


@click.command(help=__doc__)
@click.argument("kind", type=click.Choice(list(SERVERS)))
@click.option("--seconds", default=30, show_default=True, help="How long each flood is measured.")
@click.option("--warm-up", default=20, show_default=True, help="How long it runs before that.")
@click.option("--kv-tokens", type=int, help="Give the gateway this budget, rather than only the URL.")
@click.option("--rounds", default=3, show_default=True, help="Each has all three, and a new gateway.")
@click.option(
    "--rpm", type=int, multiple=True, help="Afterwards, try this rate limit in the gateway's place."
)
def main(kind, seconds, warm_up, kv_tokens, rounds, rpm):
    budget = {"backend": {"kv_tokens": kv_tokens}} if kv_tokens else {}
    waits, speeds, seeds = defaultdict(list), defaultdict(list), itertools.count()

    def row(name, url, **options):
        before = load.cpu_ticks()
        seen, speed = uvloop.run(measure(url, seed=next(seeds), every_s=1, **options))
        waits[name] += seen
        speeds[name].append(speed)
        print(f"{_line(name, seen, speed)}  {load.stolen_since(before):.0%} of the CPU stolen", flush=True)

    with SERVERS[kind]() as server:
        for _ in range(rounds):  # They take turns, so that a slow minute hits both.
            row("alone", server.url, callers=0, warm_up_s=2, seconds=6)
            row("no gateway", server.url, callers=96, warm_up_s=10, seconds=seconds)
            with gateway_for(server, **budget) as gateway:
                row("gateway", gateway.url, callers=96, warm_up_s=warm_up, seconds=seconds)
        for limit in rpm:  # A limit's load repeats each minute, so a whole one is counted.
            with gateway_for(server, **rate_limit(limit)) as gateway:
                row(
                    f"{limit} a minute",
                    gateway.url,
                    callers=96,
                    warm_up_s=warm_up,
                    seconds=60,
                    rate_limited=True,
                )
    print("In all:", *(_line(name, waits[name], statistics.mean(speeds[name])) for name in waits), sep="\n")
    alone, direct, wait = (statistics.median(waits[name]) for name in ("alone", "no gateway", "gateway"))
    kept = [ours / theirs for ours, theirs in zip(speeds["gateway"], speeds["no gateway"], strict=True)]
    print(f"The wait is {wait / direct:.1%} of that with no gateway and {wait / alone:.1f} times that alone,")
    print(
        f"at a median {statistics.median(kept):.0%} of the throughput ({min(kept):.0%} to {max(kept):.0%})."
    )


def _line(name, waits, speed):
    p50, p99 = load.p50_p99(waits)
    return (
        f"{name:<12} wait p50 {p50:6.3f} s  p99 {p99:6.3f} s  ({len(waits)} requests)  {speed:5.0f} tokens/s"
    )


if __name__ == "__main__":
    main()
