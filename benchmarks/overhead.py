"""What a proxy costs: none, nginx, vllm-router, LiteLLM and Fairgate in front of the same mock server.

It needs Linux, nginx on the PATH, and an environment with the two peers from PyPI:

\b
    python -m venv .cache/peers && .cache/peers/bin/pip install vllm-router 'litellm[proxy]'
"""

import asyncio
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click
import uvloop

from benchmarks.cheap_http import Caller, chat_request
from benchmarks.load import cpu_ticks, p50_p99, stolen_since
from tests.support.processes import ROOT, child, free_port, gateway_process

NGINX = """daemon off; master_process off; pid {folder}/pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
  access_log off; client_body_temp_path {folder}; proxy_temp_path {folder}; keepalive_requests 1000000;
  upstream mock {{ server {mock}; keepalive 512; keepalive_requests 1000000; }}
  server {{ listen 127.0.0.1:{port}; location / {{
    proxy_pass http://mock; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off;
}} }} }}"""
LITELLM = """model_list:
- {{model_name: m, litellm_params: {{model: openai/m, api_base: '{mock}/v1', api_key: x}}}}"""
STREAM_TOKENS = 200
NAMES = ("none", "nginx", "litellm", "vllm-router", "fairgate")


def mock_server(owner="mock"):
    url = f"http://127.0.0.1:{(port := free_port())}"
    return child([sys.executable, "-m", "benchmarks.cheap_http", port, owner], url=url, ready=url)


def earlier_gateway(commit, mock, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return gateway_process("--backend", mock.url, cwd=folder)


def proxy(name, mock, peers, folder):
    url, file, env = f"http://127.0.0.1:{(port := free_port())}", folder / name, {}
    if name == "fairgate":
        return gateway_process("--backend", mock.url)
    if name == "nginx":
        file.write_text(NGINX.format(folder=folder, mock=mock.url.removeprefix("http://"), port=port))
        command = ["nginx", "-c", file]
    elif name == "vllm-router":
        command = [
            peers / "bin/vllm-router",
            "--host",
            "127.0.0.1",
            "--port",
            port,
            "--worker-urls",
            mock.url,
        ]
        command += ["--policy", "round_robin", "--log-level", "error", "--max-concurrent-requests", 100_000]
        command += ["--prometheus-host", "127.0.0.1", "--prometheus-port", free_port()]
    else:
        file.write_text(LITELLM.format(mock=mock.url))
        command = [peers / "bin/litellm", "--host", "127.0.0.1", "--port", port, "--config", file]
        env = {"LITELLM_LOCAL_MODEL_COST_MAP": "True", "LITELLM_MASTER_KEY": "sk-benchmark"}
    return child(command, url=url, ready=url + ("/health/liveliness" if env else "/health"), env=env)


def cpu_s(process):
    return (
        sum(
            int(file.read_text().split()[0]) for file in Path(f"/proc/{process.pid}/task").glob("*/schedstat")
        )
        / 1e9
    )


def resident_mb(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


def port_of(server):
    return int(server.url.rpartition(":")[2])


async def load(server, *, callers, requests_each, tokens):
    """The proxy's CPU in µs for each request, and each request's ms."""
    connections = [await Caller.connect(port_of(server)) for _ in range(callers)]
    times = []

    async def call(connection, request):
        for _ in range(requests_each):
            began = time.perf_counter()
            await connection.ask(request, tokens)
            times.append((time.perf_counter() - began) * 1000)

    before = cpu_s(server.process)
    async with asyncio.timeout(120):
        await asyncio.gather(
            *(call(each, chat_request(tokens, tenant=n % 8)) for n, each in enumerate(connections))
        )
    used = cpu_s(server.process) - before
    for connection in connections:
        connection.transport.close()
    return used * 1e6 / len(times), times


async def one_round(server, part):
    per_stream, _ = await load(server, callers=256 // part, requests_each=1, tokens=STREAM_TOKENS)
    per_request, _ = await load(server, callers=32, requests_each=256 // part**2, tokens=4)
    _, times = await load(server, callers=1, requests_each=1000 // part, tokens=4)
    return per_stream / STREAM_TOKENS, per_request, *p50_p99(times), resident_mb(server.process)


def print_ratios(own_rounds, other_rounds, other):
    for column, unit in enumerate(("token", "request")):
        ratios = [
            ours[column] / theirs[column] for ours, theirs in zip(own_rounds, other_rounds, strict=True)
        ]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"A {unit} takes {statistics.median(ratios):.2f} times the CPU of {other} ({spread}).")


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(NAMES[1:]))
@click.option("--peers", type=Path, default=ROOT / ".cache/peers", help="The environment with the peers.")
@click.option("--rounds", default=5, show_default=True)
@click.option("--as-vllm", is_flag=True, help="The mock says that it is vLLM, and gives its running usage.")
@click.option("--against", metavar="COMMIT", help="Run Fairgate as of this commit too.")
def main(names, peers, rounds, as_vllm, against):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        mock = stack.enter_context(mock_server("vllm" if as_vllm else "mock"))
        servers = {"none": mock} | {
            name: stack.enter_context(proxy(name, mock, peers, folder)) for name in names or NAMES[1:]
        }
        if against:
            servers[against] = stack.enter_context(earlier_gateway(against, mock, folder))
        figures, before = {name: [] for name in servers}, cpu_ticks()
        for _ in range(1 + rounds):  # They take turns, so that a slow minute hits them all.
            for name, server in servers.items():
                try:
                    figures[name].append(uvloop.run(one_round(server, 8 if name == "litellm" else 1)))
                except (OSError, RuntimeError) as error:
                    raise click.ClickException(
                        f"{name} failed: {error!r}\n{server.output[-20_000:]}"
                    ) from None
    measured = {name: rows[1:] for name, rows in figures.items()}  # The first round is a warm-up.
    medians = {name: list(map(statistics.median, zip(*rows, strict=True))) for name, rows in measured.items()}
    _, _, direct_p50, direct_p99, _ = medians.pop("none")
    print("| Proxy | µs a token | µs a request | Added p50 | p99 | Memory |\n|---|---|---|---|---|---|")
    for name, (token, request, p50, p99, memory) in medians.items():
        added = f"{p50 - direct_p50:.2f} ms | {p99 - direct_p99:.2f} ms"
        print(f"| {name} | {token:,.1f} | {request:,.0f} | {added} | {memory:.0f} MB |")
    for other in ("vllm-router", against):
        if {"fairgate", other} <= medians.keys():
            print_ratios(measured["fairgate"], measured[other], other)
    print(f"{stolen_since(before):.0%} of the CPU was stolen by the host.")


if __name__ == "__main__":
    main()
