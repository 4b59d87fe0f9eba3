"""The first fact that a cluster adds: service given elsewhere."""

from itertools import islice

from gateway.cluster.messages import Answer, Charge, TokenUse
from gateway.dispatch.pool import Pool
from gateway.dispatch.pools import Pools
from policies import Lane, Priority, Tenant
from policies.queueing.classes import Classes
from policies.queueing.fair_queue import FairQueue

_REFRESHED_LANES = 128
"""Of the tenants that only wait here, those longest without a turn are kept up to date."""


def name_of(pool: Pool, queue: FairQueue) -> str:
    """The normal class has the pool's own name, as it does on a gateway that knows no classes."""
    return pool.name if queue.priority == Priority.NORMAL else f"{pool.name}\n{queue.priority.name.lower()}"


class Batch:
    """The charges since the last confirmed batch."""

    def __init__(self, pools: Pools, before: "Batch | None") -> None:
        self.counters: dict[str, Charge] = {}
        self.buckets: dict[str, TokenUse] = {}
        self._lanes: dict[str, tuple[FairQueue, Lane]] = {}
        self._tenants: dict[str, Tenant] = {}
        self._classes: dict[str, tuple[Classes, Priority]] = {}
        self._totals: dict[str, float] = before._totals if before else {}
        """Each class's service on all gateways, as last heard."""
        for pool in pools:
            for queue in pool.scheduler.classes.queues:
                first = queue.first()
                for lane in {
                    *queue.take_changed(),
                    *islice(queue.eligible, _REFRESHED_LANES),
                    *([first] if first else []),
                }:
                    self._add(pool, queue, lane)
            self._add_classes(pool)

    def _add_classes(self, pool: Pool) -> None:
        """A class's guaranteed part is of what all gateways admit, so that is kept as a counter too."""
        classes = pool.scheduler.classes
        if classes.any_eligible() or any(classes.unshared):
            for priority in Priority:
                name = f"class:{priority}:{pool.name}"
                gain, classes.unshared[priority] = classes.unshared[priority], 0
                self.counters[name], self._classes[name] = Charge("", 0, gain), (classes, priority)

    def _add(self, pool: Pool, queue: FairQueue, lane: Lane) -> None:
        tenant, queue_name = lane.tenant, name_of(pool, queue)
        name = (
            f"{len(queue_name)}:{queue_name}:{tenant.name}"  # The length keeps any two pairs of names apart.
        )
        gain, entered = lane.take_unshared()
        allowance = pool.scheduler.policy.burst / lane.weight if entered else None
        self.counters[name] = Charge(queue_name, lane.served - gain, gain, allowance)
        self._lanes[name] = queue, lane
        if tenant.limits.tokens_per_minute and tenant.name not in self.buckets:
            self.buckets[tenant.name] = TokenUse(
                tenant.take_unshared_tokens(), tenant.limits.tokens_per_minute
            )
            self._tenants[tenant.name] = tenant

    def confirm(self, answer: Answer, now: float) -> None:
        for name, (queue, lane) in self._lanes.items():
            queue.adopt(lane, answer.counters[name])
        heard, self._totals = self._totals, {name: answer.counters[name] for name in self._classes}
        for name, (classes, priority) in self._classes.items():
            if (
                name in heard
                and (elsewhere := self._totals[name] - heard[name] - self.counters[name].gain) >= 1
            ):
                classes.count(priority, elsewhere)
        for name, tenant in self._tenants.items():
            tenant.adopt_bucket(answer.buckets[name], now)
