"""A floor on streaming speed.

Every step reads the context of every running sequence, so speed times context is nearly constant. The
context that keeps a floor follows from a recent reading of the two, and each new reading corrects it.
"""

import math
from collections.abc import Collection

from policies.capacity.checks import Check, Margins
from policies.capacity.pace import Pace
from policies.capacity.stay import Stay

_READING_S, _STALE_S = 1, 10
_SMOOTHING = 0.3
_LIGHT_READINGS, _TOP_SPEED_LIFE_S = 5, 600


class SpeedCheck(Check):
    def __init__(self, stays: Collection[Stay], pace: Pace) -> None:
        self._stays, self._pace = stays, pace
        self.unreachable: float | None = None
        """A floor that the server does not reach with one other request running, and so is not kept."""
        self._context_speed = math.inf
        self._read_at = -math.inf
        self._seen: dict[Stay, tuple[int, float]] = {}
        self._top_speed, self._light_readings, self._top_since = 0.0, 0, 0.0

    def allows(self, stay: Stay, now: float, margins: Margins) -> bool:
        if not (floors := margins.speed_floors):
            return True
        # The requests that give way: those with a lower floor, or with no higher one than this has.
        highest, own = max(floors), stay.demand.min_speed
        others = sum(each.demand.min_speed < highest or each.demand.min_speed <= own for each in self._stays)
        context = sum(map(_context_of, self._stays))
        if now >= self._read_at + _READING_S:
            self._take_reading(context, others, now)
        top = self._top_speed if self._light_readings >= _LIGHT_READINGS else math.inf
        self.unreachable = highest if highest > top else None
        floor = max((each for each in floors if each <= top), default=0)
        return not others or (context + _context_of(stay)) * floor <= self._context_speed

    def _take_reading(self, context: float, others: int, now: float) -> None:
        before, self._seen = self._seen, {each: (each.output_tokens, each.heard_at) for each in self._stays}
        stale, self._read_at = now > self._read_at + _STALE_S, now
        tokens = seconds = 0.0
        for stay, (made, heard_at) in before.items():
            if made and stay.demand.streams and not stale:
                tokens += (stay.output_tokens - made) / stay.demand.sequences
                seconds += stay.heard_at - heard_at
        if tokens and seconds:
            speed = tokens / seconds
        elif any(each.demand.streams for each in self._stays):
            return
        else:
            speed = 1 / max(self._pace.token_s, 1e-6)
        known = self._context_speed
        self._context_speed = (
            context * speed if known == math.inf else known + (context * speed - known) * _SMOOTHING
        )
        if now > self._top_since + _TOP_SPEED_LIFE_S:
            self._top_speed, self._light_readings, self._top_since = 0, 0, now
        self._top_speed = max(self._top_speed, speed)
        self._light_readings += others <= 1


def _context_of(stay: Stay) -> float:
    return stay.demand.sequences * stay.demand.prompt_tokens + stay.output_tokens
