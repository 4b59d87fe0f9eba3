"""Orders: whose turn it is. The eligible tenant with the lowest rank goes next."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from policies.heap import Rank

if TYPE_CHECKING:
    from policies.fair_queue import Lane


class Order(Protocol):
    def rank(self, lane: Lane) -> Rank:
        """Must not fall when the lane's counter rises or its first request leaves."""

    def lift(self, level: float) -> float:
        """The counter that a returning tenant is raised to, when the others stand at `level`."""


class Vtc:
    """The Virtual Token Counter: least service over weight first, and rest earns no credit."""

    def rank(self, lane: Lane) -> Rank:
        return lane.counter, lane.waiting[0].number

    def lift(self, level: float) -> float:
        return level


class Fcfs(Vtc):
    """First come, first served. Counters are kept, but decide nothing."""

    def rank(self, lane: Lane) -> Rank:
        return lane.waiting[0].number, 0
