"""The paper's own setting on invented time: the scheduler sits in an engine that makes a token a step."""

import random
from collections import defaultdict, deque
from dataclasses import dataclass, field

from policies import Capacity, Demand, Policy, Scheduler, Server, Tenant, Usage


@dataclass
class Job:
    tenant: str
    arrival: int
    input: int
    output: int
    limit: float | None = None
    admitted: int | None = None
    made: int = 0


@dataclass
class Step:
    backlogged: set
    service: dict
    counters: dict
    served: dict
    total: float
    bound: float


@dataclass
class Run:
    scheduler: Scheduler
    tenants: dict
    steps: list = field(default_factory=list)
    most_unsettled: float = 0
    """Worked out from the true lengths, apart from the scheduler's own books."""
    idle_with_room: int = 0

    def backlogs(self, *names):
        """The stretches of steps through which all these tenants had a request waiting."""
        stretch = []
        for step in self.steps:
            if step.backlogged.issuperset(names):
                stretch.append(step)
            elif stretch:
                yield stretch
                stretch = []
        if stretch:
            yield stretch

    def lead(self, stretch, ahead, behind):
        """The most that `ahead` gained on `behind`, in service over weight, in any part of a stretch."""
        lowest, worst = float("inf"), 0
        for step in stretch:
            lead = sum(
                sign * step.service[name] / self.tenants[name].weight
                for name, sign in ((ahead, 1), (behind, -1))
            )
            lowest = min(lowest, lead)
            worst = max(worst, lead - lowest)
        return worst


def random_jobs(seed, *, steps=1500, longest_input=40, longest_output=30, limit=None):
    """Two to five tenants that each switch at random between silence, a trickle and a flood."""
    rng = random.Random(seed)
    jobs = []
    for name in "abcde"[: rng.randint(2, 5)]:
        inputs, outputs = rng.randint(1, longest_input), rng.randint(2, longest_output)
        for start in range(0, steps, 250):
            rate = 2 if (name, start) == ("a", 250) else rng.choice([0, 0.02, 0.3, 0.9])
            jobs += [
                Job(name, step, rng.randint(1, inputs), rng.randint(1, outputs), limit)
                for step in range(start, start + 250)
                for _ in range(4)
                if rng.random() < rate / 2
            ]
    return jobs


def run(jobs, policy: Policy, capacity: Capacity, *, weights=None, steps=1500):
    server = Server(capacity)
    scheduler = Scheduler(policy, [server])
    tenants = {job.tenant: Tenant(job.tenant, (weights or {}).get(job.tenant, 1)) for job in jobs}
    result = Run(scheduler, tenants)
    coming = deque(sorted(jobs, key=lambda job: job.arrival))
    job_of, service = {}, defaultdict(float)
    for now in range(steps):
        while coming and coming[0].arrival <= now:
            job = coming.popleft()
            demand = Demand(input_tokens=job.input, limit=job.limit or job.output)
            job_of[scheduler.submit(tenants[job.tenant], demand, now)] = job
        for lease in scheduler.admit(now):
            job = job_of[lease.account]
            job.admitted = now
            service[job.tenant] += policy.cost(job.input, 0)
        _observe(result, server, job_of, policy)
        for lease in list(server.leases):
            job = job_of[lease.account]
            job.made += 1
            service[job.tenant] += policy.cost(job.input, job.made) - policy.cost(job.input, job.made - 1)
            scheduler.progress(lease, job.input, job.made, now)
            if job.made == job.output:
                scheduler.settle(lease.account, Usage(job.input, job.made), now, complete=True)
        lanes = [lane for lane in scheduler.queue.lanes.values() if lane.waiting]
        result.steps.append(
            Step(
                backlogged={lane.tenant.name for lane in lanes},
                service=service.copy(),
                counters={lane.tenant.name: lane.counter for lane in lanes},
                served={lane.tenant.name: lane.served for lane in lanes},
                total=sum(service.values()),
                bound=scheduler.queue.gap_bound,
            )
        )
    return result


def _observe(result, server, job_of, policy):
    running = [job_of[lease.account] for lease in server.leases]
    unsettled = defaultdict(float)
    for lease, job in zip(server.leases, running, strict=True):
        charge = policy.cost(job.input, max(job.output, lease.account.predicted_output))
        unsettled[job.tenant] += charge / lease.account.tenant.weight
    result.most_unsettled = max([result.most_unsettled, *unsettled.values()])
    if lane := result.scheduler.queue.first():
        wanted = sum(job.input + job.output for job in [*running, job_of[lane.waiting[0]]])
        result.idle_with_room += wanted <= server.capacity.kv_tokens and len(running) < server.capacity.slots
