"""Orders: whose turn it is. The eligible tenant with the lowest rank goes next."""

from typing import Protocol

from policies.heap import Rank
from policies.queueing.state import Lane


class Order(Protocol):
    def rank(self, lane: Lane) -> Rank:
        """Must not fall when the lane's counter rises or its first request leaves."""

    def lift(self, level: float) -> float:
        """The counter that a returning tenant is raised to, when the others stand at `level`."""


class Vtc:
    """The Virtual Token Counter: least service over weight first, and rest earns no credit."""

    def rank(self, lane: Lane) -> Rank:
        return lane.counter, lane.eligible_since

    def lift(self, level: float) -> float:
        return level


class Fcfs(Vtc):
    """First come, first served. Counters are kept, but decide nothing."""

    def rank(self, lane: Lane) -> Rank:
        return lane.waiting[0].number, 0


class Lcf(Vtc):
    """Least counter first: VTC without the lift, so a tenant can save up credit and then spend it."""

    def lift(self, level: float) -> float:
        return 0


class Drr:
    """The paper's adapted deficit round robin, without stepping through the rounds.

    Each round adds `quantum` to a tenant's deficit and service takes from it, so a tenant is next owed a
    turn in round `counter // quantum`. Within a round, tenants keep a fixed order, and each goes on until
    it is in debt. As the quantum shrinks, this becomes VTC.
    """

    def __init__(self, quantum: float) -> None:
        self._quantum = quantum

    def rank(self, lane: Lane) -> Rank:
        return self._round(lane.counter), lane.eligible_since

    def lift(self, level: float) -> float:
        return self._round(level) * self._quantum

    def _round(self, counter: float) -> float:
        # Rounding error must not put the very start of a round into the one before.
        return (counter / self._quantum + 1e-6) // 1
