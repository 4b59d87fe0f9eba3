"""Turns the entries of workloads.yaml, or a trace file, into requests."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from evaluation.runs import EvaluationError, Request
from evaluation.traces import read_trace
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


@cache
def built_in() -> dict[str, dict[str, Any]]:
    entries: dict[str, dict[str, Any]] = yaml.safe_load(
        files("evaluation").joinpath("workloads.yaml").read_text()
    )
    return entries


def load_workload(name: str, seed: int = 0, encoding: str | None = None) -> Workload:
    if name.lower() in built_in():
        return _generate(built_in()[name.lower()], random.Random(seed))
    if not Path(name).suffix and not Path(name).exists():
        raise EvaluationError(
            f"{name} is neither a file nor a built-in workload ({nearest(name, built_in())})"
        )
    return Workload(read_trace(Path(name), encoding))


def _generate(entry: dict[str, Any], rng: random.Random) -> Workload:
    requests, weights = [], {}
    for stem, tenant in entry["tenants"].items():
        copies = tenant.get("copies", 1)
        harmonic = sum(1 / rank for rank in range(1, copies + 1))
        for rank in range(1, copies + 1):
            name = f"{stem}{rank}" if copies > 1 else stem
            weights[name] = tenant.get("weight", 1)
            part = 1 / rank / harmonic if tenant.get("zipf") else 1
            for arrival_s in _arrivals(tenant, entry.get("seconds", 600), part, rng):
                lengths = (_length(tenant.get(side, 256), rng) for side in ("input", "output"))
                requests.append(Request(name, arrival_s, *lengths))
    requests.sort(key=lambda request: request.arrival_s)
    return Workload(requests, weights, entry.get("kv_tokens"), entry.get("replay", {}))


def _arrivals(tenant: dict[str, Any], seconds: float, part: float, rng: random.Random) -> Iterator[float]:
    start = 0.0
    for phase in tenant.get("phases", [tenant]):
        length, rate = phase.get("seconds", seconds), phase["per_minute"]
        first, last = rate if isinstance(rate, list) else (rate, rate)
        at, gap = 0.0, rng.expovariate(1) if tenant.get("poisson") else rng.random()
        while (at := at + gap * 60 / part / (first + (last - first) * at / length)) < length:
            if at // phase.get("on_off", math.inf) % 2 == 0:
                yield start + at
            gap = rng.expovariate(1) if tenant.get("poisson") else 1
        start += length


def _length(spec: int | list[int] | dict[str, int], rng: random.Random) -> int:
    if isinstance(spec, int):
        return spec
    if isinstance(spec, list):
        return rng.randint(spec[0], spec[1])
    drawn = rng.lognormvariate(math.log(spec["mean"]) - _SPREAD**2 / 2, _SPREAD)
    return min(max(round(drawn), spec["least"]), spec["most"])
