"""One run of today's traffic on timed vLLM, and the making of many side by side."""

import asyncio
import os
import re
import signal
from contextlib import AsyncExitStack, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

import click
import msgspec

from backends import Body
from backends.apis.openai import Chat
from benchmarks import load, timed_servers
from evaluation.replay import Replay
from evaluation.runs import Request
from evaluation.workloads import load_workload

WARM_UP_S, SECONDS = 60, 180
MAX_TOKENS = 4096
KVWARDEN_LIMITS = {"short": 100, "shared-prefix": 48}
"""About as many requests as the L40S holds at once, which for long private prompts is 12. Past 100, kvwarden
queues them unfairly for its own connections."""


@dataclass(frozen=True)
class Case:
    workload: str
    route: str
    pace: str = "l40s"
    servers: int = 1
    flags: tuple[str, ...] = ()
    seed: int = 1
    floor: int = 0

    @property
    def name(self):
        route = f"{self.route}_floor{self.floor}" if self.floor else self.route
        words = (Path(self.workload).name, route, self.pace, f"x{self.servers}", *self.flags)
        return re.sub(r"[^\w.]+", "-", "_".join((*words, f"seed{self.seed}")))

    def load(self):
        """A workload with no quiet tenant, such as a trace, is lent one."""
        workload = load_workload(self.workload, self.seed)
        requests = workload.requests
        if not any(request.tenant == "quiet" for request in requests):
            quiet = load_workload("short", self.seed).requests
            requests = sorted([*requests, *quiet], key=lambda request: request.arrival_s)
        return replace(workload, requests=requests, seconds=SECONDS)


@dataclass
class Result:
    requests: list[Request]
    cached: float
    """The part of the input read after the warm-up that the servers had cached."""


@dataclass
class HiddenLengths(Replay):
    """Chats as real clients send them, with a limit far above the reply. Timed vLLM ends it at `seed`."""

    urls: list[str] = field(default_factory=list)
    """With several, each sender keeps to one."""

    async def look(self):
        """Nothing is learnt, so that every route is sent the same bytes."""

    def compose(self, request, messages, sender):
        chat = [{"role": role, "content": text.removeprefix(" ")} for role, text in messages]
        fields = {"model": "timed", "messages": chat, "stream": True, "seed": request.output_tokens}
        fields["max_tokens"] = max(MAX_TOKENS, request.output_tokens)
        return f"{self.urls[sender % len(self.urls)]}/v1/chat/completions", Chat(), Body({}).edit(fields)


@dataclass
class Bench:
    vllm: Path
    kvwarden: Path | None
    folder: Path

    def kept(self, case):
        path = self.folder / f"{case.name}.json"
        return msgspec.json.decode(path.read_bytes(), type=Result) if path.exists() else None

    async def run(self, cases, jobs):
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, asyncio.current_task().cancel)
        left = sorted(cases, key=lambda case: case.flags)  # A change of flags costs a new server.
        try:
            async with asyncio.TaskGroup() as tasks:
                for _ in range(jobs):
                    tasks.create_task(self._work(left))
        except* click.ClickException as errors:
            raise errors.exceptions[0] from None

    async def _work(self, left):
        async with AsyncExitStack() as stack:
            started = None
            while left:
                case = left.pop(0)
                if started != (wanted := (case.servers, case.pace, case.flags)):
                    await stack.aclose()
                    urls = await stack.enter_async_context(timed_servers.vllm_pool(self.vllm, *wanted))
                    started = wanted
                await timed_servers.until_idle(urls)
                click.echo(f"{case.name}: started, {len(left)} more to start", err=True)
                result = await self._measure(case, urls)
                # Renamed into place, so that an interrupted write is not taken for a result.
                (part := self.folder / f"{case.name}.part").write_bytes(msgspec.json.encode(result))
                part.replace(part.with_suffix(".json"))

    def _route(self, case, urls):
        if case.route == "kvwarden":
            return timed_servers.kvwarden(self.kvwarden, urls[0], KVWARDEN_LIMITS.get(case.workload, 12))
        return timed_servers.gateway(urls, case.floor) if case.route == "gateway" else nullcontext(urls)

    async def _measure(self, case, urls):
        async def input_read(after_s):
            await asyncio.sleep(after_s)
            return await timed_servers.metrics(urls, "prompt_tokens_cached_total", "prompt_tokens_total")

        workload, ticks = case.load(), load.cpu_ticks()
        async with self._route(case, urls) as front:
            replay = HiddenLengths(front[0], progress=False, urls=front)
            # The words follow from the case's name, so no run finds another's prompts in the cache.
            requests, before, after = await asyncio.gather(
                replay.run(workload, case.name, drain=False), input_read(WARM_UP_S), input_read(SECONDS)
            )
        notes = [f"{times} failed: {failure}" for failure, times in replay.failures.most_common(2)]
        machine = f"load average {os.getloadavg()[0]:.1f}, {load.stolen_since(ticks):.0%} of the CPU stolen"
        click.echo("; ".join([f"{case.name}: {len(requests)} requests", machine, *notes]), err=True)
        return Result(requests, (after[0] - before[0]) / max(after[1] - before[1], 1))
