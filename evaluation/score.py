"""The VTC paper's score of a run.

At each moment t = 30 + 28.5 k, over the window [t - 30, t + 30] and leaving out unserved requests:

    served[i]  the cost of tenant i's requests, each spread evenly from first token to finish, a second
    asked[i]   the cost of its requests that arrive in the window, a second
    service difference = the sum over i of min(max(served) - served[i], |asked[i] - served[i]|)

A run of ten minutes has 19 such moments, from k = 1. A longer run has more of them, and a shorter one has
the 19 scaled in proportion. A window with no traffic is left out, so that idle hours do not dilute the mean.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evaluation.runs import EvaluationError, Request
from policies import Cost

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_PAPER_S = 600
_PAPER_WINDOWS = 19
_HALF_WINDOW_S = 30
_STEP_S = 28.5
_SHORTEST_STREAM_S = 1e-3
_LONGEST_STREAM_S = 7 * 86400
_FIT = Cost(input=2.1, output=1, input_output=0.04, output_squared=0.032, request=11.46)


@dataclass(frozen=True)
class Measure:
    """What service is counted in."""

    served: Callable[[float, float], float] = Cost()
    asked: Callable[[float, float], float] = Cost()
    weights: dict[str, float] = field(default_factory=dict)


PROFILED = Measure(served=lambda input_tokens, output_tokens: _FIT(input_tokens, output_tokens) / 10)
"""How the paper scored its runs with the quadratic cost: a tenth of it served, and the linear cost asked."""


class TenantRun:
    """One tenant's part of a run."""

    def __init__(self, requests: list[Request], measure: Measure) -> None:
        served = [each for each in requests if each.finished_s is not None]
        self.requests = len(requests)
        self.refused = sum(each.finished_s is None and not each.cancelled for each in requests)
        self.cancelled = sum(each.cancelled for each in requests)
        self.weight = measure.weights.get(requests[0].tenant, 1)
        self.arrival = np.array([each.arrival_s for each in served], float)
        self.first_token = np.array([each.first_token_s for each in served], float)
        self.finished = np.array([each.finished_s for each in served], float)
        self.waits = self.first_token - self.arrival
        self.cost = np.array(
            [measure.served(each.input_tokens, each.output_tokens) for each in served], float
        )
        self._asked = np.array(
            [measure.asked(each.input_tokens, each.output_tokens) for each in served], float
        )
        # A reply that came all at once has no speed, and the length of an abandoned one is an estimate.
        later_tokens = np.array([0 if each.cancelled else each.output_tokens - 1 for each in served], float)
        span = self.finished - self.first_token
        streamed = (later_tokens > 0) & (span >= _SHORTEST_STREAM_S)
        self.speeds = later_tokens[streamed] / span[streamed]
        self.cached_tokens = sum(each.cached_tokens or 0 for each in served)
        self.input_tokens = sum(each.input_tokens for each in served)
        self.reports_cache = any(each.cached_tokens is not None for each in served)

    def served_by(self, moments: Floats) -> Floats:
        """The service up to each of the moments, which must be in order."""
        started = np.searchsorted(moments, self.first_token, "right")
        ended = np.maximum(np.searchsorted(moments, self.finished), started)
        whole = np.bincount(ended, self.cost, len(moments) + 1).cumsum()[:-1]
        request, moment = _ranges(started, ended)
        part = (moments[moment] - self.first_token[request]) / (self.finished - self.first_token)[request]
        served: Floats = whole + np.bincount(moment, part * self.cost[request], len(moments))
        return served.astype(np.float64)

    def served_rate(self, moments: Floats, half_window: float) -> Floats:
        rate: Floats = self.served_by(moments + half_window) - self.served_by(moments - half_window)
        return rate / (2 * half_window)

    def asked_rate(self, moments: Floats, half_window: float) -> Floats:
        order = np.argsort(self.arrival)
        arrival, total = self.arrival[order], np.append(0, self._asked[order].cumsum())
        before = total[np.searchsorted(arrival, moments - half_window)]
        rate: Floats = total[np.searchsorted(arrival, moments + half_window, "right")] - before
        return rate / (2 * half_window)


class Run:
    def __init__(self, requests: list[Request], measure: Measure | None = None) -> None:
        served = [each for each in requests if each.finished_s is not None]
        if not served:
            raise EvaluationError("no request in it was served; is it a workload rather than a run?")
        if any((each.finished_s or 0) - (each.first_token_s or 0) > _LONGEST_STREAM_S for each in served):
            raise EvaluationError(
                "a reply in it lasts over a week; if it is not in seconds, give --time-unit"
            )
        by_tenant: dict[str, list[Request]] = {}
        for request in requests:
            by_tenant.setdefault(request.tenant, []).append(request)
        busiest_first = sorted(by_tenant.items(), key=lambda item: (-len(item[1]), item[0]))
        self.tenants = {name: TenantRun(own, measure or Measure()) for name, own in busiest_first}
        self.end_s = max(max(each.finished_s or 0 for each in served), 1e-9)
        self.tokens_per_s = sum(each.input_tokens + each.output_tokens for each in served) / self.end_s
        # The paper scores ten minutes even where arrivals stop sooner, as its backlog lasts that long.
        horizon_s = min(max(_PAPER_S, *(each.arrival_s for each in requests)), self.end_s)
        self.scale = 1 if horizon_s > 0.98 * _PAPER_S else horizon_s / _PAPER_S
        self.half_window_s = _HALF_WINDOW_S * self.scale
        self._last_window = max(_PAPER_WINDOWS, math.ceil((horizon_s - 2 * _HALF_WINDOW_S) / _STEP_S))

    def differences(self) -> Floats:
        """One for each window with traffic. A tenant adds nothing to a window that it has no part in."""
        parts = [self._rates(tenant) for tenant in self.tenants.values()]
        numbers, served, asked = (np.concatenate(column) for column in zip(*parts, strict=True))
        windows, window = np.unique(numbers, return_inverse=True)
        best = np.zeros(max(len(windows), 1))
        np.maximum.at(best, window, served)
        shortfalls = np.minimum(best[window] - served, np.abs(asked - served))
        return np.bincount(window, shortfalls, len(best)).astype(np.float64)

    def _rates(self, tenant: TenantRun) -> tuple[Integers, Floats, Floats]:
        """The windows k in which the tenant asks or is served, and both its rates in them."""
        starts = np.append(tenant.arrival, tenant.first_token) / self.scale
        ends = np.append(tenant.arrival, tenant.finished) / self.scale
        first = np.maximum(np.ceil((starts - 2 * _HALF_WINDOW_S) / _STEP_S), 1).astype(np.int64)
        last = np.minimum(ends // _STEP_S, self._last_window).astype(np.int64)
        windows = np.unique(_ranges(first, last + 1)[1])
        moments = (_HALF_WINDOW_S + _STEP_S * windows) * self.scale
        served, asked = (
            rate(moments, self.half_window_s) for rate in (tenant.served_rate, tenant.asked_rate)
        )
        return windows, served / tenant.weight, asked / tenant.weight

    def summary(self) -> dict[str, Any]:
        differences = self.differences()
        return {
            "max_difference": float(differences.max()),
            "mean_difference": float(differences.mean()),
            "difference_variance": float(differences.var()),
            "tokens_per_s": self.tokens_per_s,
            **_figures(list(self.tenants.values())),
            "tenants": {name: _figures([tenant]) for name, tenant in self.tenants.items()},
        }


def _ranges(starts: Integers, stops: Integers) -> tuple[Integers, Integers]:
    """Every pair (i, n) with starts[i] <= n < stops[i], as two arrays."""
    lengths = np.maximum(stops - starts, 0)
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (starts + lengths - lengths.cumsum())[owners]


def _figures(tenants: list[TenantRun]) -> dict[str, Any]:
    waits = np.concatenate([each.waits for each in tenants])
    speeds = np.concatenate([each.speeds for each in tenants])
    p50, p95, p99 = map(float, np.percentile(waits, [50, 95, 99])) if len(waits) else (None, None, None)
    cached = sum(each.cached_tokens for each in tenants) / max(sum(each.input_tokens for each in tenants), 1)
    return {
        "requests": sum(each.requests for each in tenants),
        "refused": sum(each.refused for each in tenants),
        "cancelled": sum(each.cancelled for each in tenants),
        "service": float(sum(each.cost.sum() for each in tenants)),
        "first_token_p50_s": p50,
        "first_token_p95_s": p95,
        "first_token_p99_s": p99,
        "stream_tokens_per_s": float(np.median(speeds)) if len(speeds) else None,
        "cached_input_part": cached if any(each.reports_cache for each in tenants) else None,
    }
