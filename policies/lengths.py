"""How long replies run, learned from recent ones.

A reply that was cancelled, or that hit its limit, shows only that the natural length is *at least*
what was seen. Averaging such lengths in would pull every estimate down, so they enter a
Kaplan-Meier survival curve as censored observations: S(x) is the chance to run past x tokens.
"""

from bisect import bisect_left, bisect_right
from collections import deque

UNSEEN_LENGTH = 256
"""The guess, in tokens, when no reply has been seen or none has ever ended by itself."""

_LEAST_LEFT = 8


class Lengths:
    """A window of recent output lengths, per sequence."""

    __slots__ = ("_area", "_ended", "_horizon", "_knots", "_samples", "_unfitted", "count", "last_five")

    def __init__(self, window: int) -> None:
        self.last_five: deque[float] = deque(maxlen=5)
        self._samples: deque[tuple[float, bool]] = deque(maxlen=window)
        self.count = self._unfitted = 0
        self._horizon: float = UNSEEN_LENGTH
        """Where the curve is cut off, if censored replies leave it open."""
        # At each length where a reply ended: 1 - S just past it, and the area under S up to it.
        self._knots = [0.0]
        self._ended = [0.0]
        self._area = [0.0]

    def record(self, length: float, *, complete: bool, hit_limit: bool) -> None:
        if complete:
            self.last_five.append(length)
        elif not self.last_five or length < min(self.last_five):
            return  # An early cancel tells next to nothing, and a run of them would flush the window.
        self._samples.append((length, hit_limit or not complete))
        self.count = len(self._samples)
        self._unfitted += 1
        if self._unfitted * 8 > self.count:
            self._fit()

    def mean(self, limit: float) -> float:
        """The expected length of a reply that may run to `limit`."""
        end = min(limit, self._horizon)
        knot = bisect_right(self._knots, end) - 1
        return self._area[knot] + (1 - self._ended[knot]) * (end - self._knots[knot])

    def left(self, made: float, limit: float, quantile: float) -> float:
        """A quantile of what is still to come for a reply that has made `made` tokens and goes on."""
        alive = 1 - self._ended[bisect_right(self._knots, made) - 1]
        knot = bisect_left(self._ended, 1 - alive * (1 - quantile))
        end = self._knots[knot] if alive and knot < len(self._knots) else self._horizon
        if end <= made:
            end = made + max(made / 4, _LEAST_LEFT)
        return max(min(end, limit) - made, 1)

    def ends_before(self, limit: float) -> bool:
        """Whether any recent reply has ended by itself, short of this limit."""
        return len(self._knots) > 1 and self._knots[1] < limit

    def _fit(self) -> None:
        self._unfitted = 0
        knots, ended, area, alive = [0.0], [0.0], [0.0], 1.0
        samples = sorted(self._samples)
        for shorter, (length, censored) in enumerate(samples):
            if not censored:
                area.append(area[-1] + alive * (length - knots[-1]))
                alive *= 1 - 1 / (self.count - shorter)
                knots.append(length)
                ended.append(1 - alive)
        longest = samples[-1][0]
        self._horizon = longest if ended[-1] == 1 else max(2 * longest, UNSEEN_LENGTH)
        self._knots, self._ended, self._area = knots, ended, area
