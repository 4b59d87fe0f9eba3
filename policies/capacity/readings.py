"""What a server is seen to do with the load that it is given, measured in rounds.

Load is in whatever unit the server runs out of: sequences, or reserved tokens.
"""

import math
from dataclasses import dataclass

from policies.capacity.stay import Stay

_SHORTEST_ROUND_S = 1
_REMEMBERED_S = 60
_FEWEST_EVENTS, _EVENTS_TO_AVERAGE = 4, 32
_NEGLIGIBLE_WAIT_S = 0.02
_PREFILL_SPEEDUP = 16
"""Roughly how many input tokens take the time of one output token."""


@dataclass(frozen=True, slots=True)
class Reading:
    offered: float
    """The mean load sent and not yet ended."""
    started: float | None
    """The mean load known to be running. None without first tokens or gauges to tell by."""
    speed: float | None
    """Tokens a second, by Little's law: `offered` over the time per token, waits included."""
    needed: float
    """The load that would be enough if all of the delay beyond the best of late were queueing."""

    def carried_beside(self, other: "Reading") -> float:
        """How much the server carried, relative to another round, by the best measure that both have."""
        if self.started and other.started:
            return self.started / other.started
        return self.speed / other.speed if self.speed and other.speed else 1


class _RecentLeast:
    """The least of the last minute or two, so that one odd reading is forgotten."""

    def __init__(self) -> None:
        self.value = self._newer = math.inf
        self._turn_at = -math.inf

    def add(self, sample: float, now: float) -> None:
        if now >= self._turn_at:
            self.value, self._newer, self._turn_at = self._newer, math.inf, now + _REMEMBERED_S
        self.value, self._newer = min(self.value, sample), min(self._newer, sample)


class LoadSampler:
    def __init__(self) -> None:
        self.load = 0.0
        self.started = 0.0
        self._sizes: dict[Stay, float] = {}
        self._unstarted: dict[Stay, None] = {}
        self._unseen: dict[Stay, None] = {}
        """The unstarted that will send no first token."""
        self._best_wait_s, self._best_token_s = _RecentLeast(), _RecentLeast()
        self._filling = True
        """Until the first request ends, a server that was idle shows nothing of how it runs when busy."""
        self.begin_round(0)

    @property
    def all_started(self) -> bool:
        return not self._unstarted

    def begin_round(self, now: float) -> None:
        self._began_at = self._last_at = now
        self._offered_area = self._started_area = 0.0
        self._peak = self.started
        self._starts = self._first_tokens = self._ends = self._timed_ends = 0
        self._wait_s = self._work_s = self._work = 0.0
        self._gauged, self._least_queued = 0, 1.0

    def queued(self, part: float) -> None:
        """The server says that this part of the load is in its queue."""
        self._gauged += 1
        self._least_queued = min(self._least_queued, part)

    def sent(self, stay: Stay, size: float) -> None:
        if not self._sizes and stay.sent_at - self._last_at > _SHORTEST_ROUND_S:
            self._filling = True
        self._pass_time(stay.sent_at)
        self._sizes[stay] = size
        self.load += size
        self._unstarted[stay] = None
        if not stay.demand.streams:
            self._unseen[stay] = None

    def first_token(self, stay: Stay, now: float) -> None:
        wait_s = now - stay.sent_at
        self._best_wait_s.add(wait_s, now)
        self._wait_s += wait_s
        self._first_tokens += 1
        # Servers take requests in order, so those sent earlier have started too.
        while self._unseen and (earlier := next(iter(self._unseen))).sent_at < stay.sent_at:
            self.start(earlier, now)
        self.start(stay, now)

    def start(self, stay: Stay, now: float) -> None:
        if stay in self._unstarted:
            self._pass_time(now)
            del self._unstarted[stay]
            self._unseen.pop(stay, None)
            self.started += self._sizes[stay]
            self._peak = max(self._peak, self.started)
            self._starts += 1

    def ended(self, stay: Stay, now: float, completed_output: int | None) -> None:
        self._pass_time(now)
        if self._filling:
            self._filling = False
            self.begin_round(now)
        size = self._sizes.pop(stay)
        self.load -= size
        if stay in self._unstarted:
            del self._unstarted[stay]
            self._unseen.pop(stay, None)
        else:
            self.started -= size
        if completed_output is None:
            return
        demand = stay.demand
        work = (
            1
            + (completed_output + (demand.input_tokens - stay.cached_tokens) / _PREFILL_SPEEDUP)
            / demand.sequences
        )
        self._best_token_s.add((now - stay.sent_at) / work, now)
        self._ends += 1
        if stay.sent_at >= self._began_at:  # Earlier ones lived under another load.
            self._timed_ends += 1
            self._work_s += now - stay.sent_at
            self._work += work

    def take_reading(self, now: float, *, noisy: bool) -> Reading | None:
        """Close the round, if it has seen enough. A peak is soon seen; a `noisy` mean takes longer."""
        elapsed_s = now - self._began_at
        if elapsed_s < _SHORTEST_ROUND_S or self._filling:
            return None
        sighted = self._starts >= _FEWEST_EVENTS and self._starts * 4 >= self._ends
        if sighted:
            warmed_up = not self._first_tokens or elapsed_s >= 4 * self._best_wait_s.value
            enough = warmed_up and self._ends >= (_EVENTS_TO_AVERAGE if noisy else _FEWEST_EVENTS)
        else:
            enough = self._timed_ends >= max(_EVENTS_TO_AVERAGE / 2, len(self._sizes))
        if not enough:
            return None
        self._pass_time(now)
        offered, started = self._offered_area / elapsed_s, self._started_area / elapsed_s
        speed = offered * self._work / self._work_s if self._work_s else None
        if not sighted:
            needed = speed * self._best_token_s.value if speed else offered
        elif 0 < self._wait_s < _NEGLIGIBLE_WAIT_S * self._first_tokens:
            needed = offered
        elif self._wait_s:
            on_the_way = (offered - started) * self._best_wait_s.value * self._first_tokens / self._wait_s
            standing = self._least_queued if self._gauged > 1 else 0  # A queue that never empties is excess.
            needed = max(self._peak, min(started + on_the_way, offered * (1 - standing)))
        else:
            needed = self._peak
        self.begin_round(now)
        return Reading(offered, started if sighted else None, speed, needed) if offered else None

    def _pass_time(self, now: float) -> None:
        elapsed_s, self._last_at = now - self._last_at, now
        self._offered_area += self.load * elapsed_s
        self._started_area += self.started * elapsed_s
