"""Memory models: whether one more request fits a server's KV cache, as that server takes memory."""

import math
from bisect import bisect_left
from typing import Protocol

from policies.capacity.pace import Pace
from policies.capacity.prefixes import PrefixCache
from policies.capacity.stay import Stay
from policies.demand import Demand


class Memory(Protocol):
    def add(self, stay: Stay) -> None: ...

    def remove(self, stay: Stay) -> None: ...

    def resize(self, stay: Stay) -> None:
        """Its demand has been corrected."""

    def advance(self, steps: float) -> None:
        """The running requests have made this many more tokens each, as far as was seen."""

    def least_needed(self, demand: Demand) -> float:
        """The tokens that the server must be able to give each sequence, or else refuse the request."""

    def fits(self, stay: Stay, budget: float, now: float, *, stagger: bool, leeway: float) -> bool: ...

    def used(self, now: float) -> float: ...

    def committed(self, now: float) -> float:
        """The most that the running requests are expected to hold at once."""

    def footprint(self, stay: Stay, now: float) -> float:
        """The most that one request is expected to hold."""


def _whole_blocks(tokens: float, block: int) -> float:
    return math.ceil(tokens / block) * block


class Reserved:
    """The server sets aside input + limit when it takes a request in. TGI does so a leg at a time."""

    def __init__(self, *, context: float = math.inf, block: int = 1, leg: int = 1024) -> None:
        self._context, self._block, self._leg = context, block, leg
        self._reserved: dict[Stay, float] = {}
        self._total = 0.0

    def size(self, demand: Demand) -> float:
        each = min(demand.prompt_tokens + min(demand.limit, self._leg), self._context)
        return demand.sequences * _whole_blocks(each, self._block)

    def add(self, stay: Stay) -> None:
        self._reserved[stay] = size = self.size(stay.demand)
        self._total += size

    def remove(self, stay: Stay) -> None:
        self._total -= self._reserved.pop(stay)

    def resize(self, stay: Stay) -> None:
        self.remove(stay)
        self.add(stay)

    def advance(self, steps: float) -> None:
        """A reservation does not change as it fills."""

    def least_needed(self, demand: Demand) -> float:
        return demand.prompt_tokens + (min(demand.limit, self._leg) if demand.limit < math.inf else 1)

    def fits(self, stay: Stay, budget: float, now: float, *, stagger: bool, leeway: float) -> bool:
        return self._total + self.size(stay.demand) <= budget

    def used(self, now: float) -> float:
        return self._total

    committed = used

    def footprint(self, stay: Stay, now: float) -> float:
        return self.size(stay.demand)


class Forecast:
    """The server takes memory as tokens come, so what must fit is the coming peak.

    Every sequence grows by a token a step and frees all it holds when it ends. With sequences sorted
    by the output they have `left`, longest first, use peaks just before one of them ends:

        peak_k = held_1 + ... + held_k + k * left_k

    A request holds only what is its own. Prefixes that several share, and conversations that are kept,
    count once, for the whole of the forecast.

    A newcomer fits if every peak during its own life stays within the budget. While any `left` is a guess
    and not a request's own limit, so are the peaks, and those may pass the budget by a part, the `leeway`.

    Requests let in together also peak together, and leave much of the memory idle until then. So with
    `stagger`, once half of the budget is spoken for, they are let in at the pace that would just keep it
    full: over its life a request takes `left * (held + left / 2)` token-steps, and a step offers `budget`.
    """

    _STAGGER_FROM = 0.5
    _STAGGER_PACE = 0.9
    """Of the ideal interval, so that time lost to a peak is made up."""
    _STAGGER_SLACK_STEPS = 12
    _CHANGES_PER_REBUILD = 1 / 64
    """Rebuilding is O(running), so a large server does it only after this part of it has changed."""

    def __init__(self, pace: Pace, cache: PrefixCache, *, context: float, block: int, bounded: bool) -> None:
        """With no budget to fit in, it is not `bounded`, and only has to say what is used."""
        self._pace, self._cache, self._context, self._bounded = pace, cache, context, bounded
        self._waste = (block - 1) / 2
        self._stays: dict[Stay, None] = {}
        self._changes = 0.0
        self._added = 0.0
        # Shortest first: the steps left, and the tokens held and sequences among those that last so long.
        self._lefts: list[float] = []
        self._held: list[float] = [0]
        self._alive: list[float] = [0]
        self._peak = 0.0
        self._guessed = False
        self._paced_budget = math.inf
        """Infinite until memory has first been tight."""
        self._steps = 0.0
        self._next_step = 0.0
        self._streams = 0

    def add(self, stay: Stay) -> None:
        if self._bounded:
            self._plan(stay)
        self._stays[stay] = None
        self._streams += stay.demand.streams
        self._changes += 1

    def _plan(self, stay: Stay) -> None:
        left, held, sequences = self._outlook(stay, stay.sent_at)
        self._added += held + sequences * left
        interval = left * (held + sequences * left / 2) / self._paced_budget * self._STAGGER_PACE
        self._next_step = (
            min(max(self._next_step, self._steps - self._STAGGER_SLACK_STEPS), self._steps) + interval
        )

    def remove(self, stay: Stay) -> None:
        del self._stays[stay]
        self._streams -= stay.demand.streams
        self._changes += 1

    def resize(self, stay: Stay) -> None:
        self._changes = math.inf

    def advance(self, steps: float) -> None:
        self._changes = math.inf
        self._steps += steps

    def least_needed(self, demand: Demand) -> float:
        return demand.prompt_tokens + min(demand.limit, 1)

    def fits(self, stay: Stay, budget: float, now: float, *, stagger: bool, leeway: float) -> bool:
        left, held, sequences = self._outlook(stay, now)
        if 2 * (self._peak + self._added + held + sequences * left) <= budget and self._changes < math.inf:
            return True  # Far from full: even a dated forecast settles it.
        self._refresh(now)
        self._paced_budget = budget
        early = self._streams and self._steps < self._next_step  # Only streams show the steps go by.
        grows = sequences * left > held / 2  # One that hardly grows has no peak to spread.
        if stagger and early and grows and self._peak + self._added > budget * self._STAGGER_FROM:
            return False
        room = budget * (1 + leeway * self._guessed) - self._added - held
        outlived = bisect_left(self._lefts, left)
        steps = [*self._lefts[:outlived], left]
        return all(
            others + (alive + sequences) * step <= room
            for step, others, alive in zip(steps, self._held, self._alive, strict=False)
        )

    def used(self, now: float) -> float:
        return self._common + sum(self._outlook(stay, now)[1] for stay in self._stays)

    def committed(self, now: float) -> float:
        self._refresh(now)
        return self._peak + self._added

    def footprint(self, stay: Stay, now: float) -> float:
        left, held, sequences = self._outlook(stay, now)
        return held + sequences * left

    @property
    def _common(self) -> float:
        return self._cache.common * self._cache.sharing

    def _outlook(self, stay: Stay, now: float) -> tuple[float, float, int]:
        """The steps that a request has left, the tokens it holds, and its sequences."""
        demand = stay.demand
        prompt = min(demand.prompt_tokens, self._context)
        limit = min(demand.limit, self._context - prompt)
        made = min(self._pace.output_of(stay, now, self._context) / demand.sequences, limit)
        left = stay.lengths.left(made, limit, stay.quantile)
        held = demand.sequences * (prompt + made + self._waste)
        if sharing := self._cache.sharing:
            common = min(self._cache.pinned(demand, 2 if stay in self._stays else 1), prompt)
            held -= sharing * (common + max(demand.sequences - demand.prompts, 0) * prompt)
        return left, held, demand.sequences

    def _refresh(self, now: float) -> None:
        if self._changes <= len(self._stays) * self._CHANGES_PER_REBUILD:
            return
        self._guessed = any(stay.lengths.ends_before(stay.demand.limit) for stay in self._stays)
        outlooks = sorted((self._outlook(stay, now) for stay in self._stays), reverse=True)
        held, alive, self._peak = [self._common], [0.0], self._common
        for left, tokens, sequences in outlooks:
            held.append(held[-1] + tokens)
            alive.append(alive[-1] + sequences)
            self._peak = max(self._peak, held[-1] + alive[-1] * left)
        self._lefts = [left for left, _, _ in reversed(outlooks)]
        self._held, self._alive = held[::-1], alive[::-1]
        self._changes = self._added = 0
