"""Bounds what requests and unread replies may hold, so that one tenant cannot use up the room of the rest."""

from collections.abc import Callable

from msgspec import Struct, field

from backends import Problem
from gateway.config.schema import LimitsConfig
from gateway.http.descriptors import most_callers
from gateway.proxy.context import Context

_RETRY_AFTER_S = 5


class _Reservation(Struct, eq=False):
    """What one request holds: a place while it waits, its body, and what its caller has yet to read."""

    reject: Callable[[Problem], None] | None
    """None once it has been admitted."""
    requests: int = 0
    bytes: int = 0
    reply_bytes: int = 0


class _Reserved(Struct, eq=False):
    """One tenant's reservations, oldest first, and their sums."""

    reservations: dict[Context, _Reservation] = field(default_factory=dict)
    requests: int = 0
    bytes: int = 0


class QueueLimiter:
    """To reserve raises Problem if there is no room. A request that later loses its place is rejected."""

    def __init__(self, limits: LimitsConfig) -> None:
        self.limits = limits
        self.total = _Reserved()
        self._tenants: dict[str, _Reserved] = {}

    def reserve_bytes(self, context: Context, size: int, reject: Callable[[Problem], None]) -> None:
        """For one more piece of a body that is still arriving."""
        self._grow(context, self._reservation(context, reject), 0, size)

    def reserve_place(self, context: Context, size: int, reject: Callable[[Problem], None]) -> None:
        """For a request of this size in all, which now waits for its turn."""
        reservation = self._reservation(context, reject)
        self._grow(context, reservation, 1, size - reservation.bytes)

    def admit(self, context: Context, size: int) -> None:
        """It gives up its place, and its body of this size still counts."""
        reservation = self._reservation(context, None)
        if (more := size - reservation.bytes) > 0:
            self._grow(context, reservation, 0, more)
        self._count(reservation, self._tenants[context.tenant], -reservation.requests, 0)

    def hold_reply(self, context: Context, size: int) -> bool:
        """This much of its reply is unread. False if there is no room for more."""
        reservation, own = self._reservation(context, None), self._tenants[context.tenant]
        self._count(reservation, own, 0, size - reservation.reply_bytes)
        reservation.reply_bytes = size
        # Half of each limit is left for requests, which would otherwise be refused for a slow reader.
        limits = self.limits
        return 2 * own.bytes < limits.queued_bytes_per_tenant and 2 * self.total.bytes < limits.queued_bytes

    def release(self, context: Context) -> None:
        if (own := self._tenants.get(context.tenant)) and (
            reservation := own.reservations.pop(context, None)
        ):
            self._count(reservation, own, -reservation.requests, -reservation.bytes)
            if not own.reservations:
                del self._tenants[context.tenant]

    def _reservation(self, context: Context, reject: Callable[[Problem], None] | None) -> _Reservation:
        if not (own := self._tenants.get(context.tenant)):
            own = self._tenants[context.tenant] = _Reserved()
        reservation = own.reservations.setdefault(context, _Reservation(reject))
        reservation.reject = reject
        return reservation

    def _grow(self, context: Context, reservation: _Reservation, requests: int, size: int) -> None:
        own, limits = self._tenants[context.tenant], self.limits
        self._count(reservation, own, requests, size)
        if own.requests > (most := limits.queued_requests_per_tenant):
            raise _full("tenant_queue_full", f"this tenant has {most} requests waiting")
        if own.bytes > (most := limits.queued_bytes_per_tenant):
            raise _full("tenant_queue_full", f"this tenant's requests and unread replies hold {most} bytes")
        # Waiting requests must not take every connection, or no other tenant could even ask.
        while requests and self.total.requests > min(limits.queued_requests, most_callers() * 2 // 3):
            self._shed(own, lambda each: each.requests)
        while self.total.bytes > limits.queued_bytes:
            self._shed(own, lambda each: each.bytes)

    def _count(self, reservation: _Reservation, own: _Reserved, requests: int, size: int) -> None:
        for each in (reservation, own, self.total):
            each.requests += requests
            each.bytes += size

    def _shed(self, own: _Reserved, measure: Callable[[_Reserved | _Reservation], int]) -> None:
        """The longest queue loses its newest request."""
        problem = _full(
            "queue_full", "the gateway's queue is full, and this tenant's part of it is the longest"
        )
        for longest in sorted(self._tenants.values(), key=measure, reverse=True):
            if measure(own) >= measure(longest):
                break
            for loser, reservation in reversed(longest.reservations.items()):
                if reservation.reject and measure(reservation):
                    self.release(loser)
                    reservation.reject(problem)
                    return
        raise problem


def _full(reason: str, message: str) -> Problem:
    return Problem(429, reason, message, retry_after_s=_RETRY_AFTER_S)
