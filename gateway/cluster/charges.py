"""The first fact that a cluster adds: service given elsewhere."""

from itertools import islice

from gateway.cluster.messages import Answer, Charge, TokenUse
from gateway.dispatch.pool import Pool
from gateway.dispatch.pools import Pools
from policies import Lane, Tenant

_REFRESHED_LANES = 128
"""Of the tenants that only wait here, those longest without a turn are kept up to date."""


class Batch:
    """The charges since the last confirmed batch."""

    def __init__(self, pools: Pools) -> None:
        self.counters: dict[str, Charge] = {}
        self.buckets: dict[str, TokenUse] = {}
        self._lanes: dict[str, tuple[Pool, Lane]] = {}
        self._tenants: dict[str, Tenant] = {}
        for pool in pools:
            queue = pool.scheduler.queue
            first = queue.first()
            for lane in {
                *queue.take_changed(),
                *islice(queue.eligible, _REFRESHED_LANES),
                *([first] if first else []),
            }:
                self._add(pool, lane)

    def _add(self, pool: Pool, lane: Lane) -> None:
        tenant = lane.tenant
        name = f"{len(pool.name)}:{pool.name}:{tenant.name}"  # The length keeps any two pairs of names apart.
        gain, entered = lane.take_unshared()
        allowance = pool.scheduler.policy.burst / lane.weight if entered else None
        self.counters[name] = Charge(pool.name, lane.served - gain, gain, allowance)
        self._lanes[name] = pool, lane
        if tenant.limits.tokens_per_minute and tenant.name not in self.buckets:
            self.buckets[tenant.name] = TokenUse(
                tenant.take_unshared_tokens(), tenant.limits.tokens_per_minute
            )
            self._tenants[tenant.name] = tenant

    def confirm(self, answer: Answer, now: float) -> None:
        for name, (pool, lane) in self._lanes.items():
            pool.scheduler.queue.adopt(lane, answer.counters[name])
        for name, tenant in self._tenants.items():
            tenant.adopt_bucket(answer.buckets[name], now)
