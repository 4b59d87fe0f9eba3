"""The second fact that a cluster adds: the capacity granted here.

A grant is for new admissions, and is used up by them. What a request frees goes back to the cluster, and
from there to the gateway whose waiting tenant is furthest behind, which may be this one again.
"""

import math
import time

from gateway.cluster.messages import Claim
from gateway.dispatch.pool import Pool
from gateway.dispatch.pools import Pools
from policies import Grant, Lane, Server, Tenant

_UNLIMITED = 1e12


class Claims:
    """What this gateway holds and wants now. Making it takes back the servers' unused grants."""

    def __init__(self, pools: Pools, now: float, before: "Claims | None" = None) -> None:
        self.by_name: dict[str, Claim] = {}
        self._pools = list(pools)
        self._servers: dict[str, Server] = {}
        self._tenants: dict[str, Tenant] = {}
        for pool in self._pools:
            for server, backend in pool.backends.items():
                self._claim_server(pool, server, backend.config.url, now)
            for lane in pool.scheduler.classes.active():
                if lane.tenant.limits.concurrency:
                    self._claim_tenant(lane, now)
        # What was claimed last time and is no longer needed is given back now, rather than left to lapse.
        for name, claim in before.by_name.items() if before else ():
            if claim.held or claim.wanted:
                self.by_name.setdefault(name, Claim(claim.capacity, 0, 0, 0))

    @property
    def waiting(self) -> bool:
        return any(claim.wanted for claim in self.by_name.values())

    def _claim_server(self, pool: Pool, server: Server, url: str, now: float) -> None:
        bid, capacity = pool.scheduler.bid(server, now), server.capacity
        server.grant = Grant(0, 0)
        self._servers[url] = server
        parts = {
            "slots": (capacity.slots, server.sequences, bid.sequences),
            "kv": (capacity.kv_tokens, server.memory.committed(now), bid.tokens),
        }
        for part, (limit, held, wanted) in parts.items():
            if limit < math.inf:
                headroom = server.part_of(limit, bid.headroom)
                self.by_name[f"{part}:{url}"] = Claim(limit, held, wanted, bid.rank, headroom, bid.urgent)

    def _claim_tenant(self, lane: Lane, now: float) -> None:
        tenant = lane.tenant
        assert tenant.limits.concurrency is not None
        tenant.turns_granted = kept = min(tenant.turns_granted or 0, tenant.queued)
        # A tenant's own requests go in the order of their arrival, whichever gateway they came to.
        rank = time.time() - now + lane.waiting[0].arrived_at if lane.waiting else _UNLIMITED
        claim = Claim(tenant.limits.concurrency, tenant.running + kept, tenant.queued - kept, rank)
        if (name := f"tenant:{tenant.name}") not in self.by_name or rank < self.by_name[name].rank:
            self.by_name[name], self._tenants[name] = claim, tenant

    def keep_equal_part(self, gateways: int) -> None:
        """Say that all of what `alone` may grant is held, or a gateway that is back sooner would take it."""
        for claim in self.by_name.values():
            claim.held = max(claim.held, claim.capacity // gateways)

    def alone(self, gateways: int) -> dict[str, float]:
        """The grants that keep this gateway to an equal part of everything, for when Redis cannot say."""
        # Never nothing: with nothing running, one request may go whatever its size.
        return {
            name: max(claim.capacity // gateways - claim.held, 0)
            if claim.held
            else max(claim.capacity // gateways, 1)
            for name, claim in self.by_name.items()
        }

    def grant(self, grants: dict[str, float], *, ensure_one: bool = False) -> None:
        for url, server in self._servers.items():
            sequences, tokens = (grants.get(f"{part}:{url}", math.inf) for part in ("slots", "kv"))
            server.grant = Grant(sequences, tokens, first_is_free=ensure_one)
        for name, tenant in self._tenants.items():
            tenant.turns_granted = (tenant.turns_granted or 0) + int(grants[name])
            for pool in self._pools:
                pool.reconsider(tenant)
        for pool in self._pools:
            pool.dispatch()
