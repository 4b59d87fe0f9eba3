"""The VTC paper's score of a run.

At each of 19 moments t = 30 + 28.5 k, over the window [t - 30, t + 30] and leaving out refused requests:

    served[i]  the cost of tenant i's requests, each spread evenly from first token to finish, a second
    asked[i]   the cost of its requests that arrive in the window, a second
    service difference = the sum over i of min(max(served) - served[i], |asked[i] - served[i]|)

Those are the times for a run of ten minutes. For another length they are scaled in proportion.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evaluation.runs import EvaluationError, Request
from policies import Cost

Floats = NDArray[np.float64]

_PAPER_S = 600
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
        self.requests, self.refused = len(requests), len(requests) - len(served)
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

    def served_by(self, moments: Floats) -> Floats:
        span = np.maximum(self.finished - self.first_token, 1e-9)
        done = (np.clip((moment - self.first_token) / span, 0, 1) for moment in moments)
        return np.fromiter((part @ self.cost for part in done), np.float64)

    def served_rate(self, moments: Floats, half_window: float) -> Floats:
        rate: Floats = self.served_by(moments + half_window) - self.served_by(moments - half_window)
        return rate / (2 * half_window)

    def asked_rate(self, moments: Floats, half_window: float) -> Floats:
        inside = np.abs(self.arrival - moments[:, None]) <= half_window
        rate: Floats = inside @ self._asked / (2 * half_window)
        return rate


class Run:
    def __init__(self, requests: list[Request], measure: Measure | None = None) -> None:
        served = [each for each in requests if each.finished_s is not None]
        if not served:
            raise EvaluationError("no request in it was served; is it a workload rather than a run?")
        by_tenant: dict[str, list[Request]] = {}
        for request in requests:
            by_tenant.setdefault(request.tenant, []).append(request)
        busiest_first = sorted(by_tenant.items(), key=lambda item: (-len(item[1]), item[0]))
        self.tenants = {name: TenantRun(own, measure or Measure()) for name, own in busiest_first}
        self.end_s = max(max(each.finished_s or 0 for each in served), 1e-9)
        self.tokens_per_s = sum(each.input_tokens + each.output_tokens for each in served) / self.end_s
        # The paper scores ten minutes even where arrivals stop sooner, as its backlog lasts that long.
        horizon_s = min(max(_PAPER_S, *(each.arrival_s for each in requests)), self.end_s)
        self.scale = 1 if abs(horizon_s / _PAPER_S - 1) < 0.02 else horizon_s / _PAPER_S
        self.half_window_s = 30 * self.scale

    def differences(self) -> Floats:
        moments = (30 + 28.5 * np.arange(1, 20)) * self.scale
        tenants = self.tenants.values()
        served = np.array([each.served_rate(moments, self.half_window_s) / each.weight for each in tenants])
        asked = np.array([each.asked_rate(moments, self.half_window_s) / each.weight for each in tenants])
        differences: Floats = np.minimum(served.max(axis=0) - served, np.abs(asked - served)).sum(axis=0)
        return differences

    def summary(self) -> dict[str, Any]:
        differences = self.differences()
        return {
            "max_difference": float(differences.max()),
            "mean_difference": float(differences.mean()),
            "difference_variance": float(differences.var()),
            "tokens_per_s": self.tokens_per_s,
            "tenants": {name: _tenant_summary(tenant) for name, tenant in self.tenants.items()},
        }


def _tenant_summary(tenant: TenantRun) -> dict[str, Any]:
    p50, p99 = map(float, np.percentile(tenant.waits, [50, 99])) if len(tenant.waits) else (None, None)
    return {
        "requests": tenant.requests,
        "refused": tenant.refused,
        "service": float(tenant.cost.sum()),
        "first_token_p50_s": p50,
        "first_token_p99_s": p99,
    }
