"""Bounds what waiting requests may hold, so that one tenant cannot use up the room of the rest."""

from collections.abc import Callable

from msgspec import Struct, field

from backends import Problem
from gateway.config.schema import LimitsConfig

_RETRY_AFTER_S = 5


class _Bench(Struct, eq=False):
    """One tenant's seats, oldest first."""

    seats: dict["Seat", None] = field(default_factory=dict)
    requests: int = 0
    bytes: int = 0


class Seat(Struct, eq=False):
    """A request's place, from when it first waits, for its body or its turn, until it is admitted."""

    tenant: str
    turn_away: Callable[[Problem], None]
    requests: int = 0
    bytes: int = 0


class WaitingRoom:
    def __init__(self, limits: LimitsConfig) -> None:
        self.limits = limits
        self.total = _Bench()
        self._benches: dict[str, _Bench] = {}

    def grow(self, seat: Seat, *, requests: int = 0, size: int = 0) -> None:
        """Count a seat as queued, or as holding more bytes. Raises Problem if it is the one to go."""
        if not (bench := self._benches.get(seat.tenant)):
            bench = self._benches[seat.tenant] = _Bench()
        bench.seats[seat] = None
        self._count(seat, bench, requests, size)
        limits = self.limits
        if bench.requests > limits.queued_requests_per_tenant:
            raise _full(
                "tenant_queue_full", f"this tenant has {limits.queued_requests_per_tenant} requests waiting"
            )
        if bench.bytes > limits.queued_bytes_per_tenant:
            raise _full(
                "tenant_queue_full",
                f"this tenant's waiting requests hold {limits.queued_bytes_per_tenant} bytes",
            )
        while self.total.requests > limits.queued_requests:
            self._shed(seat, lambda each: each.requests)
        while self.total.bytes > limits.queued_bytes:
            self._shed(seat, lambda each: each.bytes)

    def leave(self, seat: Seat) -> None:
        if (bench := self._benches.get(seat.tenant)) and seat in bench.seats:
            del bench.seats[seat]
            self._count(seat, bench, -seat.requests, -seat.bytes)
            if not bench.seats:
                del self._benches[seat.tenant]

    def _count(self, seat: Seat, bench: _Bench, requests: int, size: int) -> None:
        for each in (seat, bench, self.total):
            each.requests += requests
            each.bytes += size

    def _shed(self, newcomer: Seat, measure: Callable[[_Bench | Seat], int]) -> None:
        """The longest queue loses its newest request."""
        problem = _full(
            "queue_full", "the gateway's queue is full, and this tenant's part of it is the longest"
        )
        longest = max(self._benches.values(), key=measure)
        if measure(self._benches[newcomer.tenant]) >= measure(longest):
            raise problem
        loser = next(seat for seat in reversed(longest.seats) if measure(seat))
        self.leave(loser)
        loser.turn_away(problem)


def _full(reason: str, message: str) -> Problem:
    return Problem(429, reason, message, retry_after_s=_RETRY_AFTER_S)
