"""A first-come server with a hidden capacity, on invented time, beside a flood and a quiet tenant."""

import heapq
import math
import random
import statistics
from collections import deque
from dataclasses import dataclass, field, replace
from itertools import count

from policies import Capacity, Demand, Policy, Scheduler, Server, Tenant, Usage


@dataclass(frozen=True)
class Scene:
    slots: float = 16
    budget: float = math.inf
    step_s: float = 0.02
    step_per_sequence_s: float = 0
    prefill_s: tuple = (0.02, 0.02)
    """A request holds its slot for this long before its first token."""
    shared_prefill_s: float = 0
    """Each request that is taken in makes that step longer by this, for all."""
    quiet_output: int = 4
    distance_s: tuple = (0.001, 0.002)
    outputs: tuple = (32, 128)
    callers: int = 96
    streams: bool = True
    gauges: bool = False
    later: dict = field(default_factory=dict)
    """Changes that come at half time."""


@dataclass(eq=False)
class Job:
    tenant: Tenant
    arrived: float
    output: int
    made: int = 0
    ready_at: float = 0
    lease: object = None


class World:
    def __init__(self, scene, capacity, seed=0, policy=None):
        """With no capacity, there is no gateway."""
        self.scene, self.rng = scene, random.Random(seed)
        self.server = Server(capacity or Capacity())
        self.scheduler = Scheduler((policy if capacity else None) or Policy(), [self.server])
        self.now, self.agenda, self.serial = 0, [], count()
        self.jobs, self.waiting, self.running = {}, deque(), []
        self.flood, self.quiet = Tenant("flood"), Tenant("quiet")
        self.waits, self.tokens, self.since = [], 0, 0

    def run(self, warm_up_s, seconds):
        """The quiet tenant's median wait, and the tokens a second, after the warm-up."""
        self.since, end = warm_up_s, warm_up_s + seconds
        for _ in range(self.scene.callers):
            self.call(self.flood)
        self.after(0, self.step)
        self.after(0.5, self.trickle)
        self.after(0.25, self.scrape)
        self.after(warm_up_s / 2, lambda: setattr(self, "scene", replace(self.scene, **self.scene.later)))
        while self.now < end:
            self.now, _, action, arguments = heapq.heappop(self.agenda)
            action(*arguments)
        return statistics.median(self.waits), self.tokens / seconds

    def after(self, delay_s, action, *arguments):
        heapq.heappush(self.agenda, (self.now + delay_s, next(self.serial), action, arguments))

    def trickle(self):
        self.call(self.quiet)
        self.after(self.rng.uniform(0.7, 1.3) * max(1, 2 * self.scene.prefill_s[1]), self.trickle)

    def scrape(self):
        if self.scene.gauges:
            self.server.report(len(self.running), len(self.waiting), self.now, self.now)
            self.dispatch()
        self.after(0.25, self.scrape)

    def call(self, tenant):
        output = self.rng.randint(*self.scene.outputs) if tenant is self.flood else self.scene.quiet_output
        demand = Demand(input_tokens=64, limit=output, streams=self.scene.streams)
        self.jobs[self.scheduler.submit(tenant, demand, self.now)] = Job(tenant, self.now, output)
        self.dispatch()

    def dispatch(self):
        for lease in self.scheduler.admit(self.now):
            job = self.jobs.pop(lease.account)
            job.lease = lease
            self.after(self.rng.uniform(*self.scene.distance_s), self.waiting.append, job)

    def step(self):
        scene, before = self.scene, len(self.running)
        reserved = sum(64 + job.output for job in self.running)
        while (
            self.waiting
            and len(self.running) < scene.slots
            and reserved + 64 + self.waiting[0].output <= scene.budget
        ):
            self.running.append(job := self.waiting.popleft())
            reserved += 64 + job.output
            job.ready_at = self.now + self.rng.uniform(*scene.prefill_s)
        prefill_s = scene.shared_prefill_s * (len(self.running) - before)
        self.after(scene.step_s + scene.step_per_sequence_s * len(self.running) + prefill_s, self.emit)

    def emit(self):
        changed = False
        for job in self.running:
            if job.ready_at <= self.now + 1e-9:
                self.make_token(job)
                changed = changed or job.made in (1, job.output)
        self.running = [job for job in self.running if job.made < job.output]
        if changed:
            self.dispatch()
        self.step()

    def make_token(self, job):
        job.made += 1
        self.tokens += self.now >= self.since
        if job.made == 1 and job.tenant is self.quiet and self.now >= self.since:
            self.waits.append(self.now - job.arrived)
        if self.scene.streams and job.made % 32 == 1:
            self.scheduler.progress(job.lease, 64, job.made, self.now)
        if job.made == job.output:
            self.scheduler.settle(job.lease.account, Usage(64, job.made), self.now, complete=True)
            if job.tenant is self.flood:
                self.after(0.001, self.call, self.flood)
