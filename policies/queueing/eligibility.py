"""Keeps track of which waiting tenants their own limits hold back, and until when."""

import math
from collections.abc import Callable

from policies.heap import RisingHeap
from policies.queueing.fair_queue import FairQueue
from policies.queueing.headroom import QuietTenants
from policies.queueing.state import Lane


class Eligibility:
    def __init__(self, queue_of: Callable[[Lane], FairQueue], quiet: QuietTenants | None = None) -> None:
        self._queue_of, self._quiet = queue_of, quiet
        self.held_until: dict[Lane, float] = {}
        self._held = RisingHeap[Lane](lambda lane: (self.held_until[lane], 0))

    @property
    def next_release_at(self) -> float:
        lane = self._held.first()
        return self.held_until[lane] if lane else math.inf

    def release_due(self, now: float) -> None:
        while (lane := self._held.first()) and self.held_until[lane] <= now:
            self.review(lane, now)

    def review(self, lane: Lane, now: float) -> None:
        """Make a lane eligible or not, as its backlog and its tenant's limits now stand."""
        waits = bool(lane.waiting)
        until = lane.held_until(now) if waits else None
        if until is not None:
            self.held_until[lane] = until
            self._held.put(lane)
        elif self.held_until.pop(lane, None) is not None:
            self._held.discard(lane)
        eligible = waits and until is None
        if eligible:
            self._queue_of(lane).enter(lane)
        else:
            self._queue_of(lane).leave(lane)
        if self._quiet:
            self._quiet.review(lane, eligible)
