"""The asyncio shell around one scheduler: it wakes the requests that the scheduler admits."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Protocol

from backends import Problem
from gateway.backend import Backend, Need
from policies import Account, Demand, Lease, OverLimit, Policy, Scheduler, Server, Tenant, Usage


class Pausable(Protocol):
    def pause(self) -> None: ...

    def resume(self, lease: Lease) -> None: ...

    def stop(self, problem: Problem) -> None: ...


def no_backend() -> Problem:
    return Problem(503, "no_backend", "no server is available", retry_after_s=1)


def over_limit(over: OverLimit) -> Problem:
    message = f"this tenant is over its limit on {over.limit.replace('_', ' ')}"
    return Problem(429, over.limit, message, retry_after_s=over.retry_after_s)


class Pool:
    def __init__(self, policy: Policy, on_use: Callable[["Pool", Tenant], None]) -> None:
        self.scheduler = Scheduler(policy)
        self.on_use = on_use
        self.models: set[str] = set()
        self.backends: dict[Server, Backend] = {}
        self.tickets: dict[Account, Ticket] = {}
        self._able: dict[Need, set[Server]] = {}
        """Shared with the accounts and kept current, so that a waiting request can go to a new server."""
        self._alarm_at = math.inf
        self._name: str | None = None

    @property
    def name(self) -> str:
        """The first model of its first server, and the same for as long as the pool lasts."""
        if self._name is None:
            self._name = min(
                (each.profile.models[0] for each in self.backends.values() if each.profile.models), default=""
            )
        return self._name

    def staff(self, backends: list[Backend]) -> None:
        """Take these as its servers, turn away those who are left with none, and admit who now fits."""
        self.backends = {backend.server: backend for backend in backends}
        self.scheduler.servers = list(self.backends)
        if not all([self._find_able(need) for need in self._able]):  # noqa: C419 - every one is refreshed
            for ticket in list(self.tickets.values()):
                if not ticket.has_a_server:
                    ticket.turn_away(no_backend())
        self.dispatch()

    def reconsider(self, tenant: Tenant) -> None:
        if tenant.queued:
            self.scheduler.review(tenant, time.monotonic())
            self.dispatch()

    def reconfigure(self, policy: Policy) -> None:
        self.scheduler.reconfigure(policy, time.monotonic())

    def submit(self, tenant: Tenant, demand: Demand, need: Need) -> "Ticket":
        try:
            ticket = Ticket(
                self, self.scheduler.submit(tenant, demand, time.monotonic(), self.able(need)), need
            )
        except OverLimit as over:
            raise over_limit(over) from None
        self.tickets[ticket.account] = ticket
        self.dispatch()
        self.on_use(self, tenant)
        return ticket

    def dispatch(self) -> None:
        scheduler = self.scheduler
        while scheduler.has_waiting():
            now = time.monotonic()
            for lease in scheduler.admit(now):
                self.tickets[lease.account].admit(self.backends[lease.server])
            if not scheduler.has_waiting():
                return
            if not (paused := scheduler.preempt(now)):
                self._set_alarm(scheduler.wake_at)
                return
            self.tickets[paused].pause()

    def turn_away_all(self, problem: Problem) -> None:
        for ticket in list(self.tickets.values()):
            ticket.turn_away(problem)

    def able(self, need: Need) -> set[Server]:
        return self._able.get(need) or self._find_able(need)

    def _find_able(self, need: Need) -> set[Server]:
        able = self._able.setdefault(need, set())
        able.clear()
        able.update(server for server, backend in self.backends.items() if backend.may_serve(need))
        return able

    def _set_alarm(self, at: float) -> None:
        if at < self._alarm_at:
            self._alarm_at = at
            asyncio.get_running_loop().call_later(at - time.monotonic() + 0.002, self._ring)

    def _ring(self) -> None:
        self._alarm_at = math.inf
        self.dispatch()


class Ticket:
    """A request's place in a pool, from its arrival until `close`."""

    __slots__ = ("_need", "_pausable", "_refusal", "_waiter", "account", "backend", "pool")

    def __init__(self, pool: Pool, account: Account, need: Need) -> None:
        self.pool, self.account, self._need = pool, account, need
        self._pausable: Pausable | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._refusal: Problem | None = None

    @property
    def has_a_server(self) -> bool:
        return bool(self.account.servers if self.account.pauses else self.pool.able(self._need))

    async def turn(self, patience_s: float) -> Lease:
        """Wait to be admitted. Raises Problem if turned away first."""
        if not self.account.lease and not self._refusal:
            loop = asyncio.get_running_loop()
            self._waiter = loop.create_future()
            timer = loop.call_later(patience_s, self._expire, patience_s)
            try:
                await self._waiter
            finally:
                timer.cancel()
        if self._refusal:
            raise self._refusal.copy()
        assert self.account.lease is not None
        return self.account.lease

    def allow_pauses(self, pausable: Pausable, kind: str) -> None:
        """From now on it runs only on this kind of server, where it can be resumed."""
        self._pausable = pausable
        self.account.servers = self.pool.able(self._need._replace(kind=kind))

    def pause(self) -> None:
        assert self._pausable is not None
        self._pausable.pause()

    def admit(self, backend: Backend) -> None:
        self.backend = backend
        self._wake()

    def _wake(self) -> None:
        if self._pausable and self.account.pauses and self.account.lease:
            self._pausable.resume(self.account.lease)
        elif self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def turn_away(self, problem: Problem) -> None:
        """End a request if it is still waiting. It leaves the queue at once, so it cannot be admitted too."""
        if self.account.lease or self.account.settled:
            return
        if self._pausable and self.account.pauses:
            self._pausable.stop(problem)
        else:
            self._refusal = problem
            self._settle(None, complete=False)
            self._wake()
            asyncio.get_running_loop().call_soon(self.pool.dispatch)  # Space may have been saved for it.

    def progress(self, input_tokens: int, output_tokens: int, now: float) -> None:
        lease = self.account.lease
        if lease and self.pool.scheduler.progress(lease, input_tokens, output_tokens, now):
            self.pool.dispatch()

    def retry(self) -> None:
        """Give up this stay, free of charge, and go back to the front of the tenant's queue."""
        self.account.servers = self.pool.able(self._need)
        self.pool.scheduler.requeue(self.account, time.monotonic())
        self.pool.dispatch()

    def close(self, usage: Usage | None, *, complete: bool = False) -> None:
        if not self.account.settled:
            self._settle(usage, complete=complete)
            self.pool.dispatch()
            self.pool.on_use(self.pool, self.account.tenant)

    def _expire(self, waited_s: float) -> None:
        self.turn_away(Problem(429, "queue_timeout", f"no turn came in {waited_s:g} s", retry_after_s=5))

    def _settle(self, usage: Usage | None, *, complete: bool) -> None:
        del self.pool.tickets[self.account]
        self.pool.scheduler.settle(self.account, usage, time.monotonic(), complete=complete)
