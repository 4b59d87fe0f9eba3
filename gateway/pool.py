"""The asyncio shell around one scheduler: it wakes the requests that the scheduler admits."""

import asyncio
import math
import time
from collections.abc import Collection

from backends import Problem
from gateway.backend import Backend
from policies import Account, Demand, Lease, OverLimit, Policy, Scheduler, Server, Tenant, Usage


def no_backend() -> Problem:
    return Problem(503, "no_backend", "no server is available", retry_after_s=1)


class Pool:
    def __init__(self, policy: Policy) -> None:
        self.scheduler = Scheduler(policy)
        self.backends: dict[Server, Backend] = {}
        self.tickets: dict[Account, Ticket] = {}
        self._alarm_at = math.inf

    def add(self, backend: Backend) -> None:
        self.backends[backend.server] = backend
        self.scheduler.servers.append(backend.server)

    def submit(self, tenant: Tenant, demand: Demand, backends: Collection[Backend]) -> "Ticket":
        servers = None if len(backends) == len(self.backends) else [each.server for each in backends]
        try:
            ticket = Ticket(self, self.scheduler.submit(tenant, demand, time.monotonic(), servers))
        except OverLimit as over:
            message = f"this tenant is over its limit on {over.limit.replace('_', ' ')}"
            raise Problem(429, over.limit, message, retry_after_s=over.retry_after_s) from None
        self.tickets[ticket.account] = ticket
        self.dispatch()
        return ticket

    def dispatch(self) -> None:
        for lease in self.scheduler.admit(time.monotonic()):
            self.tickets[lease.account].wake()
        if (wake_at := self.scheduler.wake_at) < self._alarm_at:
            self._alarm_at = wake_at
            asyncio.get_running_loop().call_later(wake_at - time.monotonic() + 0.002, self._ring)

    def _ring(self) -> None:
        self._alarm_at = math.inf
        self.dispatch()

    def review(self) -> None:
        """The servers have changed: turn away those who are left with none, and admit who now fits."""
        if not all(server.accepting for server in self.backends):
            for ticket in list(self.tickets.values()):
                if not ticket.account.lease and not ticket.has_a_server:
                    ticket.turn_away(no_backend())
        self.dispatch()


class Ticket:
    """A request's place in a pool, from its arrival until `close`."""

    __slots__ = ("_refusal", "_waiter", "account", "pool")

    def __init__(self, pool: Pool, account: Account) -> None:
        self.pool, self.account = pool, account
        self._waiter: asyncio.Future[None] | None = None
        self._refusal: Problem | None = None

    @property
    def has_a_server(self) -> bool:
        return any(server.accepting for server in self.account.servers or self.pool.backends)

    async def turn(self) -> Lease:
        """Wait to be admitted. Raises Problem if turned away first."""
        if not self.account.lease and not self._refusal:
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        if self._refusal:
            raise self._refusal
        assert self.account.lease is not None
        return self.account.lease

    def wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def turn_away(self, problem: Problem) -> None:
        """End a request that is still waiting. It leaves the queue at once, so it cannot be admitted too."""
        self._refusal = problem
        self._settle(None, complete=False)
        self.wake()

    def progress(self, input_tokens: int, output_tokens: int, now: float) -> None:
        lease = self.account.lease
        if lease and self.pool.scheduler.progress(lease, input_tokens, output_tokens, now):
            self.pool.dispatch()

    def retry(self) -> None:
        """Give up this stay, free of charge, and go back to the front of the tenant's queue."""
        self.pool.scheduler.requeue(self.account, time.monotonic())
        self.pool.dispatch()

    def close(self, usage: Usage | None, *, complete: bool = False) -> None:
        if not self.account.settled:
            self._settle(usage, complete=complete)
            self.pool.dispatch()

    def _settle(self, usage: Usage | None, *, complete: bool) -> None:
        del self.pool.tickets[self.account]
        self.pool.scheduler.settle(self.account, usage, time.monotonic(), complete=complete)
