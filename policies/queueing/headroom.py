"""Keeps a small part of each server free, so that a quiet tenant need not wait for a generation to end.

A tenant is *quiet* if, when its last request came, it had few running and no other waiting. Room is kept
only while a quiet tenant has been seen lately, so a lone tenant, or tenants who are all backlogged, get
everything. And it is kept only while no quiet tenant is waiting: then all may use it, in their usual order.
So a tenant held back by headroom blocks nobody, nobody is overtaken, and the fairness bound does not change.

Replies that run longer than forecast eat into the room that was kept, so a quiet tenant may also pass
a guessed peak by the same part.

Quiet users of a busy tenant have a second such part. Callers choose those names, so never the first.
"""

import math
from collections import OrderedDict

from policies.queueing.state import Lane
from policies.tenant import Priority

_REMEMBERED_S, _MOST_REMEMBERED = 180, 10_000
_LITTLE = 1 / 4
"""A quiet tenant has one request, or no more than this part of all that run."""


def is_quiet(lane: Lane, all_running: int) -> bool:
    return len(lane.waiting) == 1 and lane.running + 1 <= max(all_running * _LITTLE, 1)


class QuietTenants:
    """By name, so that a lane that the queue has forgotten is not kept alive here."""

    def __init__(self) -> None:
        self._seen_at: OrderedDict[tuple[str, int], float] = OrderedDict()
        self.waiting: dict[tuple[str, int], Lane] = {}
        self.user_seen_at = -math.inf
        """When a quiet user of a tenant that is not quiet last came."""

    def is_waiting(self, lane: Lane) -> bool:
        return bool(self.waiting) and (lane.tenant.name, lane.priority) in self.waiting

    def arrived(self, lane: Lane, all_running: int, now: float) -> None:
        self._seen_at.pop(key := (lane.tenant.name, lane.priority), None)
        # The low class may wait for long, and would hold the room open meanwhile.
        if is_quiet(lane, all_running) and lane.priority != Priority.LOW:
            self._seen_at[key] = now
        if len(self._seen_at) > _MOST_REMEMBERED:
            self._forget_oldest()

    def review(self, lane: Lane, eligible: bool) -> None:
        key = lane.tenant.name, lane.priority
        if eligible and key in self._seen_at:
            self.waiting[key] = lane
        else:
            self.waiting.pop(key, None)

    def expected(self, now: float) -> bool:
        """Whether to keep room for one to come."""
        while self._seen_at and next(iter(self._seen_at.values())) < now - _REMEMBERED_S:
            self._forget_oldest()
        return bool(self._seen_at) and not self.waiting

    def user_expected(self, now: float) -> bool:
        return now < self.user_seen_at + _REMEMBERED_S and not self.waiting

    def _forget_oldest(self) -> None:
        self.waiting.pop(self._seen_at.popitem(last=False)[0], None)
