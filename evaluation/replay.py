"""Sends a workload to a live server, open loop: each request goes at its time, whatever is still waiting."""

import asyncio
import random
import time
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import aiohttp
from tqdm import tqdm

from backends import Api, Body, Head, Probe, Problem, detect
from evaluation.runs import EvaluationError, Request

# Common words, each a single token in the usual vocabularies.
_WORDS = ("time", "year", "way", "day", "man", "life", "world", "school", "state", "group", "hand", "part")
_IGNORE_EOS = ("fairgate", "vllm", "sglang", "llamacpp")


def scaled(
    requests: list[Request], *, seconds: float, time_scale: float, length_scale: float
) -> list[Request]:
    """The first `seconds` of a workload, with its times and lengths multiplied."""
    return [
        Request(
            each.tenant,
            each.arrival_s * time_scale,
            max(round(each.input_tokens * length_scale), 1),
            max(round(each.output_tokens * length_scale), 1),
        )
        for each in requests
        if each.arrival_s <= seconds
    ]


@dataclass
class Replay:
    url: str
    model: str | None = None
    keys: dict[str, str] = field(default_factory=dict)
    """By tenant; the key for "" serves any other."""
    timeout_s: float = 600
    failures: Counter[str] = field(default_factory=Counter)

    async def run(self, requests: list[Request], seed: int = 0) -> list[Request]:
        """The requests with the server's own counts and the times seen. One that failed has no times."""
        connector = aiohttp.TCPConnector(limit=0, force_close=True)  # A stale socket would fail a call.
        timeout = aiohttp.ClientTimeout(sock_connect=10, sock_read=self.timeout_s)
        async with aiohttp.ClientSession(connector=connector, timeout=timeout) as self._http:
            await self._look()
            rng, tasks = random.Random(seed), []
            with tqdm(total=len(requests), unit=" requests", disable=None) as bar:
                self._start = time.monotonic()
                for request in requests:
                    await asyncio.sleep(self._start + request.arrival_s - time.monotonic())
                    tasks.append(asyncio.create_task(self._call(request, rng)))
                    tasks[-1].add_done_callback(lambda _: bar.update())
                return await asyncio.gather(*tasks)

    async def _look(self) -> None:
        async def fetch(path: str, body: bytes | None) -> tuple[int, bytes]:
            async with self._http.get(
                self.url + path, headers=self._headers(next(iter(self.keys), ""))
            ) as reply:
                return reply.status, await reply.read()

        try:
            self._adapter = await detect(probe := Probe(fetch))
            self.model = self.model or next(iter(await probe.model_names()), "default")
        except (aiohttp.ClientError, TimeoutError, Problem) as error:
            raise EvaluationError(f"cannot use {self.url}: {error}") from None

    def _headers(self, tenant: str) -> dict[str, str]:
        key = self.keys.get(tenant) or self.keys.get("")
        headers = {"Content-Type": "application/json", "X-Tenant-ID": tenant}
        return headers | ({"Authorization": f"Bearer {key}"} if key else {})

    def _request(self, request: Request, rng: random.Random) -> tuple[str, Api, Body]:
        # Random words, so that no prompt is served from another's cache.
        prompt = "".join(f" {word}" for word in rng.choices(_WORDS, k=request.input_tokens))
        fields: dict[str, Any]
        if self._adapter.kind == "tgi":
            path, fields = (
                "/generate_stream",
                {"inputs": prompt, "parameters.max_new_tokens": request.output_tokens},
            )
        else:
            path, fields = "/v1/completions", {"model": self.model, "prompt": prompt, "temperature": 0}
            fields |= {"max_tokens": request.output_tokens, "stream": True}
            fields |= {"ignore_eos": True} if self._adapter.kind in _IGNORE_EOS else {}
        return path, self._adapter.queued[f"POST {path}"], Body({}).edit(fields)

    async def _call(self, request: Request, rng: random.Random) -> Request:
        path, api, body = self._request(request, rng)
        outbound, first_token_s = api.prepare(body), None
        arrival_s = time.monotonic() - self._start
        try:
            async with self._http.post(
                self.url + path, data=outbound.body, headers=self._headers(request.tenant)
            ) as reply:
                meter = outbound.meter(Head(reply.status, [(k.lower(), v) for k, v in reply.headers.items()]))
                last = b""
                async for data in reply.content.iter_any():
                    last = meter.feed(data) or last
                    if first_token_s is None and meter.tally.output:
                        first_token_s = time.monotonic() - self._start
                last = meter.end() or last
                if meter.failed or not meter.finished:
                    said = last[:200].decode(errors="replace")
                    raise Problem(reply.status, "failed", f"status {reply.status}: {said!r}")
        except (aiohttp.ClientError, TimeoutError, Problem) as error:
            self.failures[str(error) or "timed out"] += 1
            return replace(request, arrival_s=arrival_s)
        finished_s, tally = time.monotonic() - self._start, meter.tally
        input_tokens = tally.input or request.input_tokens
        return Request(
            request.tenant,
            arrival_s,
            input_tokens,
            tally.output,
            None,
            first_token_s or finished_s,
            finished_s,
        )
