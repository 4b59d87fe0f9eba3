"""Chooses a generation to pause, for a tenant under its share that has waited too long."""

from collections.abc import Iterable
from dataclasses import dataclass

from policies.queueing.state import Lane, Lease


@dataclass(frozen=True, slots=True, kw_only=True)
class Preemption:
    after_s: float
    """The wait that sets it off."""
    most_pauses: int
    """Of one request, so that each still ends."""

    def victim(self, waiting: Lane, leases: Iterable[Lease]) -> Lease | None:
        """The newest generation, which is the cheapest to resume, of the lowest class and heaviest tenant."""
        candidates = (
            lease
            for lease in leases
            if lease.account.pauses < self.most_pauses
            and _owes(lease.account.lane, waiting)
            and lease.can_pause
            and lease.can_pause()
        )
        return max(candidates, key=_how_due, default=None)


def _how_due(lease: Lease) -> tuple[int, float, int]:
    return lease.account.lane.priority, _holding(lease.account.lane), lease.account.number


def _holding(lane: Lane, change: int = 0) -> float:
    return (lane.running + change) / lane.weight


def _owes(lane: Lane, waiting: Lane) -> bool:
    """It has really had more, and would still hold no less afterwards, so the two never trade back."""
    if lane.priority != waiting.priority:
        return lane.priority > waiting.priority
    return (
        lane is not waiting and lane.served >= waiting.counter and _holding(lane, -1) >= _holding(waiting, +1)
    )
