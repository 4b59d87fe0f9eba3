"""A limit from the server's own word that it is full."""

import math

from policies.capacity.checks import Check, Margins, SlotCheck, part_of
from policies.capacity.stay import Stay

_FORGOTTEN_AFTER_S = 30


class RefusalCheck(Check):
    """The limit is just under what was refused. It then grows by 1, 3, 7 and so on with each second.

    A refusal is quick and costs nobody anything, so that is the way to find out that there is room again.
    """

    def __init__(self, slots: SlotCheck) -> None:
        self._slots = slots
        self._room, self._refused_at = 0, -math.inf

    def limit(self, now: float) -> float:
        elapsed_s = now - self._refused_at
        return self._room + math.floor(2**elapsed_s) - 1 if elapsed_s < _FORGOTTEN_AFTER_S else math.inf

    def refused(self, now: float) -> None:
        """One of the requests that are still counted as sent."""
        self._room, self._refused_at = self._slots.sequences - 1, now

    def allows(self, stay: Stay, now: float, margins: Margins) -> bool:
        limit = self.limit(now)
        return self._slots.sequences + stay.demand.sequences + part_of(limit, margins.spare) <= limit
