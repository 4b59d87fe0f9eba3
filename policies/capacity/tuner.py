"""Finds the capacity that a server does not publish, and follows it.

The aim is the least load at which the server carries all that it can: any more waits in its own
first-come queue. A delay alone proves nothing, as it may be a long prefill or a distant server. So every
change of the limit is an experiment, judged by whether the server then carries more or less:

- **Cut** when part of the load is never seen running. If the server then carries less, the limit goes
  back up in proportion until it carries as much as before.
- **Raise** when requests wait here. If the server carries more, raise by twice as much; if not, go back,
  and wait longer before the next try.
"""

import math
from enum import Enum, auto

from policies.capacity.readings import LoadSampler, Reading

_SHORTEST_REST_S, _LONGEST_REST_S = 1, 30
_FIRST_STEP = 1 / 16
_BLIND_STEP = 1 / 4
_DEEPEST_BLIND_CUT = 6
_LEAST_LIMIT = 2
"""One to run and one to follow it, or the server would idle for every round trip."""
_TOLERANCE, _BLIND_TOLERANCE = 0.03, 0.08
_RECHECK_DELAY_S = 120


class _Trial(Enum):
    NONE = auto()
    CUT = auto()
    RAISE = auto()


class Tuner:
    def __init__(self, opening: float) -> None:
        """`opening` is how many sequences are sent before anything has been learned."""
        self.limit = math.inf
        self.sampler = LoadSampler()
        self._opening = opening
        self._trial = _Trial.NONE
        self._before = Reading(0, None, None, 0)
        """What a trial is judged against."""
        self._uncut = math.inf, self._before
        self._below: Reading | None = None
        """The last step on the way back up from a cut."""
        self._wanted = 0.0
        """The limit that would let in a request held back during this round; 0 if none was."""
        self._step = 1.0
        self._rest_s: float = _SHORTEST_REST_S
        self._raise_at = 0.0
        self._settled_at = math.inf
        self._harmless, self._harmless_until = 1.0, 0.0
        """The share of `needed` in `offered` at which the last cut found no queue."""

    def allows(self, size: float, sequences: float, now: float) -> bool:
        """Whether this much more load may go, which would make `sequences` in all."""
        load = self.sampler.load
        if self.limit == math.inf and sequences > self._opening:
            self.limit = (load + size) * self._opening / sequences
        if load + size > self.limit:
            self._wanted = load + size
            # With every request seen running there is no queue, and no need to wait for a reading.
            if self.sampler.all_started and self._trial is not _Trial.CUT and now >= self._raise_at:
                self._raise(Reading(load, load, None, load), now)
        return load + size <= self.limit

    def review(self, now: float) -> None:
        if self.sampler.load > self.limit and self._trial is _Trial.CUT:
            self.sampler.begin_round(now)  # The excess is still draining.
            return
        noisy = self._trial is _Trial.CUT or self._harmless < 1 - 2 * _TOLERANCE
        if not (reading := self.sampler.take_reading(now, noisy=noisy)):
            return
        if self._trial is _Trial.CUT:
            self._judge_cut(reading, now)
        elif self._trial is _Trial.RAISE:
            self._judge_raise(reading, now)
        elif _suggests_a_queue(reading, self._harmless if now < self._harmless_until else 1):
            self._before = reading
            self._cut(reading)
        elif self._wanted and now >= self._raise_at:
            self._raise(reading, now)
        self._wanted = 0

    def _cut(self, reading: Reading) -> None:
        self._trial, self._uncut = _Trial.CUT, (self.limit, reading)
        deepest = 0 if reading.started else reading.offered / _DEEPEST_BLIND_CUT
        self.limit = max(reading.needed, deepest, _LEAST_LIMIT)
        self._below = None

    def _judge_cut(self, reading: Reading, now: float) -> None:
        carried = reading.carried_beside(self._before)
        enough = reading.offered / carried
        if self._below and not _paid_off(reading, self._below):
            self.limit, reading = max(round(self._below.offered), reading.needed), self._below
        elif carried < 1 - _tolerance(reading) and enough > self.limit and self._wanted:
            self.limit, self._below = max(round(enough), math.floor(self.limit) + 1), reading
            if self.limit < self._uncut[1].offered * (1 - _tolerance(reading)):
                return
            self.limit, reading = self._uncut  # There was no queue after all.
        elif not self._below and _suggests_a_queue(reading, 1) and reading.needed < self.limit - 0.5:
            self._cut(reading)
            return
        self._harmless = min(reading.needed / reading.offered, 1)
        self._harmless_until = now + _RECHECK_DELAY_S
        self._settle(now)

    def _raise(self, reading: Reading, now: float) -> None:
        if self._trial is _Trial.RAISE:
            self._step = min(2 * self._step, 1)
        # The noisier the readings, the larger a change must be to show.
        step = max(self._step, 1 - self._harmless, 0 if reading.started else _BLIND_STEP)
        self._trial, self._before = _Trial.RAISE, reading
        self.limit = max(self.limit * (1 + step), self._wanted)
        self._wanted = 0
        self.sampler.begin_round(now)

    def _judge_raise(self, reading: Reading, now: float) -> None:
        if not _paid_off(reading, self._before) and reading.needed < reading.offered * (
            1 - _tolerance(reading)
        ):
            self.limit = min(max(round(self._before.offered), reading.needed), self.limit)
            self._settle(now)
        elif self._wanted:
            self._raise(reading, now)
        else:
            self._trial = _Trial.NONE

    def _settle(self, now: float) -> None:
        # Finding the same limit again means that it is a hard one, and seldom worth another try.
        same = abs(self.limit - self._settled_at) <= self.limit * _BLIND_TOLERANCE / 2
        self._rest_s = (
            min(4 * self._rest_s, _LONGEST_REST_S) if same else max(self._rest_s / 2, _SHORTEST_REST_S)
        )
        self._trial, self._step, self._settled_at = _Trial.NONE, _FIRST_STEP, self.limit
        self._raise_at = now + self._rest_s


def _paid_off(reading: Reading, before: Reading) -> bool:
    """Whether a fair part of the added load was carried."""
    more_offered = reading.offered / before.offered - 1
    return more_offered > 0 and reading.carried_beside(before) - 1 >= more_offered * (
        0.5 if reading.started else 0.3
    )


def _suggests_a_queue(reading: Reading, harmless: float) -> bool:
    noise = _tolerance(reading) * (1 if reading.started else 2) + (1 - harmless) / 2
    return reading.needed < reading.offered * harmless * (1 - noise)


def _tolerance(reading: Reading) -> float:
    return _TOLERANCE if reading.started else _BLIND_TOLERANCE
