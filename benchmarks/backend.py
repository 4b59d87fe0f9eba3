"""The bundled server beside vLLM, `transformers serve`, llama.cpp and static `generate`, on distilgpt2.

Servers run one after another. In each case every caller streams greedy requests with distinct prompts,
one after another; the figure is the output tokens over the time from the first request to the last token.
vLLM needs FAIRGATE_VLLM_PYTHON, and `transformers serve` needs: pip install 'transformers[serving]'
"""

import argparse
import asyncio
import json
import random
import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.load import WORDS, session
from tests.support.processes import bundled_server, child, free_port
from tests.support.real_servers import SERVED_NAME, llama_server, model_folder, vllm_server

OUTPUTS = 64
STATIC_BATCH = 32


@dataclass(frozen=True)
class Case:
    prompts: list[int]  # the length of each caller's prompts
    requests: int = 1  # of each caller


CASES = {
    "1": Case([64], 2),
    "16": Case([64] * 16, 2),
    "64": Case([64] * 64),
    "long": Case([900] * 4),
    "mixed": Case([900] + [64] * 63),
}


def transformers_server():
    url = f"http://127.0.0.1:{(port := free_port())}"
    command = [
        *(Path(sys.executable).with_name("transformers"), "serve", model_folder()),
        *("--host", "127.0.0.1", "--port", port, "--device", "cpu", "--dtype", "bfloat16"),
        *("--continuous-batching", "--cb-block-size", 32),
        *("--cb-num-blocks", 512, "--cb-max-batch-tokens", 512),
    ]
    return child(command, url=url, ready=f"{url}/health", env={"HF_HUB_OFFLINE": "1"})


SERVERS = {
    "bundled": lambda: bundled_server("--device", "cpu", "--dtype", "bfloat16"),
    "vllm": lambda: vllm_server(64),
    "transformers": transformers_server,
    "llama.cpp": lambda: llama_server(64),
}


def prompt_of(tokens, rng):
    return "".join(f" {word}" for word in rng.choices(WORDS, k=tokens))


async def call(http, url, body):
    """Stream one request, and return the output tokens that the server says it made."""
    made = None
    async with http.post(f"{url}/v1/completions", json=body) as reply:
        if reply.status != 200:
            raise RuntimeError(await reply.text())
        async for line in reply.content:
            if b'"completion_tokens"' in line:
                made = json.loads(line.removeprefix(b"data: "))["usage"]["completion_tokens"]
    if made is None:
        raise RuntimeError("the stream ended without its usage")
    return made


async def tokens_per_s(name, url, case, rng, outputs=OUTPUTS):
    body = {"max_tokens": outputs, "temperature": 0, "stream": True}
    body["stream_options"] = {"include_usage": True}
    if name == "transformers":  # It has no `ignore_eos`.
        body |= {"model": str(model_folder())}
    else:
        body |= {"model": SERVED_NAME, "ignore_eos": True}

    async def caller(tokens):
        bodies = [body | {"prompt": prompt_of(tokens, rng)} for _ in range(case.requests)]
        return sum([await call(http, url, each) for each in bodies])

    async with session() as http, asyncio.timeout(300):
        started = time.monotonic()
        made = await asyncio.gather(*map(caller, case.prompts))
        return sum(made) / (time.monotonic() - started)


def peak_mib(pid):
    """The peak resident memory of a process and its descendants, added up. Linux only."""
    process = Path("/proc", str(pid))
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    children = [c for task in process.glob("task/*/children") for c in task.read_text().split()]
    return int(status.get("VmHWM", "0").split()[0]) / 1024 + sum(map(peak_mib, children))


def measure_server(name, cases, repeats):
    rng = random.Random(0)
    with SERVERS[name]() as server:
        asyncio.run(tokens_per_s(name, server.url, CASES["16"], rng, outputs=4))  # warms it up
        for case in cases:
            rates = [asyncio.run(tokens_per_s(name, server.url, CASES[case], rng)) for _ in range(repeats)]
            report(name, case, rates)
        print(f"{name:13}peak memory {peak_mib(server.process.pid):.0f} MiB", flush=True)


def measure_static(repeats):
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    rng = random.Random(0)
    model = AutoModelForCausalLM.from_pretrained(model_folder(), dtype=torch.bfloat16)
    tokenizer = AutoTokenizer.from_pretrained(model_folder())

    def rate(outputs):
        batch = tokenizer([prompt_of(64, rng) for _ in range(STATIC_BATCH)], return_tensors="pt")
        started = time.monotonic()
        model.generate(**batch, do_sample=False, min_new_tokens=outputs, max_new_tokens=outputs)
        return STATIC_BATCH * outputs / (time.monotonic() - started)

    rate(2)
    report("generate", str(STATIC_BATCH), [rate(OUTPUTS) for _ in range(repeats)])


def report(name, case, rates):
    each = ", ".join(f"{rate:.0f}" for rate in rates)
    print(f"{name:13}{case:6}{statistics.median(rates):6.0f} tokens/s ({each})", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    everything = [*SERVERS, "generate"]
    parser.add_argument("--servers", nargs="+", choices=everything, default=everything)
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=CASES,
        default=list(CASES),
        help="1, 16, 64: callers, with 64 tokens in\nlong: 4 with 900\nmixed: 1 with 900, 63 with 64",
    )
    parser.add_argument("--repeats", type=int, default=3, help="runs of each case; the median is given")
    options = parser.parse_args()
    for name in options.servers:
        if name == "generate":
            measure_static(options.repeats)
        else:
            measure_server(name, options.cases, options.repeats)


if __name__ == "__main__":
    main()
