"""Drives the gateway's own scheduler on invented time, in front of a simulated engine."""

import math
import random
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate

from tqdm import tqdm

from evaluation.arrivals import Arrivals
from evaluation.chunked import Chunked
from evaluation.engines import Engine, Job
from evaluation.runs import Request
from evaluation.workloads import Workload
from gateway.config import Config, apply_settings, policy_of
from gateway.config.policy import user_limits, users_of
from policies import (
    PREDICTORS,
    Account,
    Capacity,
    Demand,
    Limits,
    OverLimit,
    Predictor,
    Priority,
    Scheduler,
    Server,
    Tenant,
    Usage,
)

PREDICTOR_NAMES = (*PREDICTORS, "oracle", "noisy50")


class _NoGateway:
    wake_at = math.inf

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def arrive(self, job: Job, now: float) -> bool:
        """False if it is refused."""
        self.engine.waiting.append(job)
        return True

    def stepped(self, jobs: list[Job], now: float) -> None:
        """These jobs have each made a token."""


class _Gateway(_NoGateway):
    def __init__(self, engine: Engine, workload: Workload, config: Config, predictor: str, seed: int) -> None:
        super().__init__(engine)
        backend = config.backends[0] if config.backends else None
        capacity = Capacity(
            slots=(backend and backend.max_concurrency) or math.inf,
            kv_tokens=(backend and backend.kv_tokens) or engine.kv_tokens,
            memory=engine.memory,
            opening=math.inf if config.self_tuning else None,
            prefix_cache=isinstance(engine, Chunked) and engine.hardware.prefix_cache,
        )
        policy = replace(policy_of(config), predictor=self._predictor(predictor, random.Random(seed)))
        self._scheduler = Scheduler(policy, [Server(capacity)])
        self._config, self._weights = config, workload.weights
        self._tenants: dict[str, Tenant] = {}
        self._users: dict[tuple[str, str], Tenant] = {}
        self._jobs: dict[Account, Job] = {}
        self._accounts: dict[Job, Account] = {}

    def arrive(self, job: Job, now: float) -> bool:
        tenant = self._tenant(job.request.tenant)
        if cap := tenant.limits.output_tokens:
            job.limit, job.request.output_tokens = min(job.limit, cap), min(job.request.output_tokens, cap)
        try:
            account = self._scheduler.submit(tenant, self._demand(job), now, user=self._user(job.request))
        except OverLimit:
            return False
        self._jobs[account], self._accounts[job] = job, account
        self._dispatch(now)
        return True

    def stepped(self, jobs: list[Job], now: float) -> None:
        scheduler, worth_a_look = self._scheduler, now >= self.wake_at
        for job in jobs:
            account, request = self._accounts[job], job.request
            assert account.lease is not None
            worth_a_look |= scheduler.progress(account.lease, request.input_tokens, job.made, now)
            if request.finished_s is not None:
                usage = Usage(request.input_tokens, job.made, request.cached_tokens or 0)
                scheduler.settle(account, usage, now, complete=True)
                del self._jobs[account], self._accounts[job]
                worth_a_look = True
        if worth_a_look:
            self._dispatch(now)

    def _demand(self, job: Job) -> Demand:
        parts = job.parts if isinstance(self.engine, Chunked) else ()
        return Demand(
            input_tokens=job.held,
            limit=job.limit,
            priority=Priority[job.request.priority.upper() or "HIGH"],
            prefixes=tuple(key for key, _ in parts),
            prefix_ends=tuple(end / job.held for end in accumulate(tokens for _, tokens in parts)),
        )

    def _tenant(self, name: str) -> Tenant:
        if name not in self._tenants:
            tenant = self._tenants[name] = Tenant(name)
            apply_settings(tenant, self._config)
            if name not in self._config.tenants:
                tenant.weight = self._weights.get(name, tenant.weight)
        return self._tenants[name]

    def _user(self, request: Request) -> Tenant | None:
        config, tenant = self._config, request.tenant
        name = "" if users_of(config, tenant).enabled is False else request.user
        if (tenant, name) not in self._users:
            self._users[tenant, name] = Tenant(name, limits=user_limits(config, tenant))
        user = self._users[tenant, name]
        return user if (name or user.limits != Limits()) and config.policy not in ("fcfs", "rpm") else None

    def _dispatch(self, now: float) -> None:
        while True:
            for lease in self._scheduler.admit(now):
                lease.can_pause = lambda: True
                self.engine.waiting.append(self._jobs[lease.account])
            if not (paused := self._scheduler.preempt(now)):
                break
            self.engine.remove(self._jobs[paused])
            self._jobs[paused].paused_at = now
        self.wake_at = self._scheduler.wake_at

    def _predictor(self, name: str, rng: random.Random) -> Predictor:
        if name in PREDICTORS:
            return PREDICTORS[name]
        error = 0.5 if name == "noisy50" else 0
        return lambda account, *_: (
            self._jobs[account].request.output_tokens * rng.uniform(1 - error, 1 + error)
        )


def simulate(
    workload: Workload,
    engine: Engine,
    config: Config | None,
    *,
    predictor: str | None = None,
    max_tokens: int | None = None,
    seed: int = 0,
) -> list[Request]:
    """The requests, with the times at which they were served. With no config, there is no gateway."""
    arrivals = Arrivals(workload, max_tokens)
    front = (
        _Gateway(engine, workload, config, predictor or config.predictor, seed)
        if config
        else _NoGateway(engine)
    )
    total = None if workload.callers else len(workload.requests)
    with tqdm(total=total, unit=" requests", delay=2, leave=False, disable=None) as bar:
        for _ in _run(arrivals, front, engine):
            bar.update()
    return arrivals.sent


def _run(arrivals: Arrivals, front: _NoGateway, engine: Engine) -> Iterator[Job]:
    """Yields each job as it ends."""
    now = 0.0
    while engine.busy or min(arrivals.next_at, front.wake_at) < math.inf:
        began = now
        if engine.busy:
            seconds, jobs = engine.step()
            now += seconds
        else:
            now, jobs = max(now, min(arrivals.next_at, front.wake_at)), []
        while arrivals.next_at <= now:
            job = arrivals.pop()
            if not (engine.can_hold(job.request) and front.arrive(job, job.request.arrival_s)):
                arrivals.ended(job, job.request.arrival_s)
                yield job
        jobs = [job for job in jobs if job.paused_at <= began]  # A token made for a closed socket is lost.
        for job in jobs:
            job.made += 1
            if job.made == 1:
                job.request.first_token_s = now
            if job.made >= job.request.output_tokens:
                job.request.finished_s = now
                engine.remove(job)
                arrivals.ended(job, now)
                yield job
        front.stepped(jobs, now)
