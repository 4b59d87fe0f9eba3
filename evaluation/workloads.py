"""Turns the entries of workloads.yaml, or a trace file, into requests."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from importlib.resources import files
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from evaluation.columns import Hints
from evaluation.runs import EvaluationError, Request
from evaluation.traces import read_traces
from gateway.config.values import nearest

_SPREAD = 0.8
"""The sigma of log-normal lengths. The paper publishes their mean and range, but not this."""


@dataclass(frozen=True)
class Workload:
    requests: list[Request]
    weights: dict[str, float] = field(default_factory=dict)
    kv_tokens: int | None = None
    replay: dict[str, float] = field(default_factory=dict)
    """The scale at which `replay` sends it, unless told otherwise."""
    callers: list[Callable[[], Iterator[Request]]] = field(default_factory=list)
    """Closed loops with no end of their own. Each call starts the same one anew."""
    seconds: float = math.inf
    """No request is sent after this."""
    engine: str | None = None
    """The simulated engine that it is meant for, where that is not the default."""

    def senders(self) -> list[Iterator[Request]]:
        """Each sends its first request at `arrival_s`, and a later one `pause_s` after the last ends."""
        loops: dict[object, list[Request]] = {}
        for index, request in enumerate(self.requests):
            name = request.caller or request.conversation
            loops.setdefault((request.tenant, name) if name else index, []).append(request)
        return [*(map(Request.unsent, loop) for loop in loops.values()), *(start() for start in self.callers)]


@cache
def built_in() -> dict[str, dict[str, Any]]:
    entries: dict[str, dict[str, Any]] = yaml.safe_load(
        files("evaluation").joinpath("workloads.yaml").read_text()
    )
    return entries


def load_workload(
    name: str | Sequence[str], seed: int = 0, encoding: str | None = None, hints: Hints | None = None
) -> Workload:
    """A built-in workload, or one or more trace files."""
    names = [name] if isinstance(name, str) else name
    for each in names:
        if each.lower() in built_in():
            if len(names) > 1:
                raise EvaluationError(f"{each} is a built-in workload, and only files can be given together")
            return _generate(built_in()[each.lower()], random.Random(seed))
        if not Path(each).suffix and not Path(each).exists():
            raise EvaluationError(
                f"{each} is neither a file nor a built-in workload ({nearest(each, built_in())})"
            )
    return Workload(read_traces([Path(each) for each in names], encoding, hints))


def _generate(entry: dict[str, Any], rng: random.Random) -> Workload:
    requests, weights = [], {}
    callers: list[Callable[[], Iterator[Request]]] = []
    for stem, tenant in entry["tenants"].items():
        copies = tenant.get("copies", 1)
        harmonic = sum(1 / rank for rank in range(1, copies + 1))
        for rank in range(1, copies + 1):
            name = f"{stem}{rank}" if copies > 1 else stem
            weights[name] = tenant.get("weight", 1)
            if "callers" in tenant:
                callers += (
                    partial(_caller, name, str(n), tenant, rng.random()) for n in range(tenant["callers"])
                )
                continue
            part = 1 / rank / harmonic if tenant.get("zipf") else 1
            for arrival_s in _arrivals(tenant, entry.get("seconds", 600), part, rng):
                lengths = (_length(tenant.get(side, 256), rng) for side in ("input", "output"))
                requests.append(
                    Request(name, arrival_s, next(lengths), next(lengths), tenant.get("max_tokens"))
                )
    requests.sort(key=lambda request: request.arrival_s)
    seconds = entry.get("seconds", 600) if callers else math.inf
    return Workload(
        requests,
        weights,
        entry.get("kv_tokens"),
        entry.get("replay", {}),
        callers,
        seconds,
        entry.get("engine"),
    )


def _caller(name: str, caller: str, tenant: dict[str, Any], seed: float) -> Iterator[Request]:
    rng = random.Random(seed)
    start_s, prefix = rng.uniform(0, tenant.get("start_within", 0)), tuple(tenant.get("prefix", {}).items())
    for number in count(1):
        input_tokens = sum(tokens for _, tokens in prefix) + _length(tenant["input"], rng)
        for _ in range(_length(tenant.get("turns", 1), rng)):
            output_tokens = _length(tenant["output"], rng)
            yield Request(
                name,
                start_s,
                input_tokens,
                output_tokens,
                tenant.get("max_tokens"),
                prefix=prefix,
                caller=caller,
                conversation=f"{caller}.{number}" if "turns" in tenant else "",
                pause_s=rng.uniform(*tenant.get("pause", (0, 0))),
            )
            input_tokens += output_tokens + _length(tenant.get("turn_input", 0), rng)


def _arrivals(tenant: dict[str, Any], seconds: float, part: float, rng: random.Random) -> Iterator[float]:
    start = 0.0
    for phase in tenant.get("phases", [tenant]):
        length, rate = phase.get("seconds", seconds), phase["per_minute"]
        first, last = rate if isinstance(rate, list) else (rate, rate)
        at, gap = 0.0, rng.expovariate(1) if tenant.get("poisson") else rng.random()
        while (at := at + gap * 60 / part / (first + (last - first) * at / length)) < length:
            if at // phase.get("on_off", math.inf) % 2 == 0:
                yield start + at
            gap = _gap(tenant, rng)
        start += length


def _gap(tenant: dict[str, Any], rng: random.Random) -> float:
    """As a part of the mean gap."""
    if jitter := tenant.get("jitter"):
        return rng.uniform(1 - jitter, 1 + jitter)
    return rng.expovariate(1) if tenant.get("poisson") else 1


def _length(spec: int | list[int] | dict[str, int], rng: random.Random) -> int:
    if isinstance(spec, int):
        return spec
    if isinstance(spec, list):
        return rng.randint(spec[0], spec[1])
    drawn = rng.lognormvariate(math.log(spec["mean"]) - _SPREAD**2 / 2, _SPREAD)
    return min(max(round(drawn), spec["least"]), spec["most"])
