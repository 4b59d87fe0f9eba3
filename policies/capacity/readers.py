"""How many steps' worth of prompts a server can have on their way at once without a line forming.

One engine nearby has one reader. A data-parallel server, replicas behind one address and a distant server
all read more when they are sent more. While the budget holds requests back, the count is doubled for as
long as that pays, and after a rest it is halved and found anew.
"""

from typing import NamedTuple

_SHORTEST_ROUND_S = 0.5
_ROUND_TOKENS = 2048.0
_REST = 50
"""Times the length of the round in which there were too many, since a newcomer waits longer then."""
_TELLING_RISE = 0.4
_MOST_ROUNDS = 16
_MOST_READERS = 1024


class _Round(NamedTuple):
    speed: float
    """Tokens read a second."""
    load: float
    """The mean tokens unread."""


class Readers:
    def __init__(self, engines: int) -> None:
        self.count = self._least = engines
        self._before: _Round | None = None
        """With half as many."""
        self._rounds_left = 0
        self._double_from = self._halve_at = 0.0
        self.held = False
        """Whether the budget has held a request back in this round."""
        self.busy_s = self._work = self._waited = 0.0
        self._largest = _ROUND_TOKENS

    def read(self, work: float, waited_s: float, now: float) -> None:
        self._work += work
        self._waited += work * waited_s
        self._largest = max(self._largest, work)
        if self.busy_s >= _SHORTEST_ROUND_S and self._work >= 2 * self.count * self._largest:
            self._judge(_Round(self._work / self.busy_s, self._waited / self.busy_s), now)
            self._begin_round()

    def _judge(self, latest: _Round, now: float) -> None:
        rested_at = now + _REST * self.busy_s
        if before := self._before:
            self._rounds_left -= 1
            if (more_load := latest.load / before.load - 1) < _TELLING_RISE and self._rounds_left:
                return  # Something else is the limit for now.
            self._before, self._halve_at = None, rested_at
            if latest.speed / before.speed - 1 < max(more_load, _TELLING_RISE) / 2:
                self.count, self._double_from = self.count // 2, rested_at
        if self.count > self._least and now >= self._halve_at:
            self.count, self._halve_at = self.count // 2, rested_at
        elif self.held and now >= self._double_from and latest.load and self.count < _MOST_READERS:
            self.count, self._before, self._rounds_left = 2 * self.count, latest, _MOST_ROUNDS

    def _begin_round(self) -> None:
        self.held = False
        self.busy_s = self._work = self._waited = 0.0
        self._largest = _ROUND_TOKENS
