"""The scheduler's ledger of one server: what it can hold, and what it holds now."""

import math
from dataclasses import dataclass
from typing import Literal

from policies.capacity.checks import Check, LearnedCheck, Margins, MemoryCheck, SlotCheck, part_of
from policies.capacity.memory import Forecast, Memory, Reserved
from policies.capacity.pace import Pace
from policies.capacity.stay import Stay
from policies.capacity.tuner import Tuner

_STEPS_PER_FORECAST = 4


@dataclass(frozen=True, slots=True, kw_only=True)
class Capacity:
    """What is configured or published about a server. What is not known is infinite."""

    slots: float = math.inf
    """Sequences at once."""
    kv_tokens: float = math.inf
    context: float = math.inf
    """The most tokens in one sequence."""
    memory: Literal["forecast", "reserved"] = "forecast"
    block: int = 1
    opening: float | None = None
    """With a number, the real capacity is learned, starting from that many sequences."""


@dataclass(slots=True)
class Grant:
    """How much more of a server that is shared with other gateways may be taken here."""

    sequences: float
    tokens: float
    first_is_free: bool = False
    """Whether one request may go regardless, while this gateway has none on the server."""


class Server:
    def __init__(self, capacity: Capacity) -> None:
        self.accepting = True
        self.grant: Grant | None = None
        self.leases: dict[Stay, None] = {}
        """In the order sent."""
        self._pace = Pace()
        self._slots = SlotCheck()
        self._unforecast_tokens = 0
        self.resize(capacity)

    @property
    def sequences(self) -> int:
        return self._slots.sequences

    @property
    def token_s(self) -> float:
        """The recent time per output token of one sequence."""
        return self._pace.token_s

    def resize(self, capacity: Capacity) -> None:
        """Take a new capacity, and forget what was learned about the old one."""
        self.capacity, self._slots.limit = capacity, capacity.slots
        self.memory = _memory_model(capacity, self._pace)
        self.tuner = None if capacity.opening is None else Tuner(capacity.opening)
        memory = MemoryCheck(self.memory, capacity.kv_tokens, capacity.context)
        self._learned = self.tuner and LearnedCheck(self.tuner, self._slots, memory)
        fresh: list[Check] = [memory, self._learned] if self._learned else [memory]
        for check in fresh:
            for lease in self.leases:
                check.add(lease)
        self._checks = [self._slots, *fresh]

    def fits(self, lease: Stay, now: float, *, spare: float, stagger: bool, leeway: float) -> bool:
        """Whether the request can go now. `Margins` explains the keywords."""
        if self.grant:
            sequences, tokens = self.size_of(lease, now)
            within = sequences <= self.grant.sequences and tokens <= self.grant.tokens
            return within or (self.grant.first_is_free and not self.leases)
        if not self.leases and self._slots.foreign_sequences(now) < self.capacity.slots:
            return True
        margins = Margins(spare, stagger, leeway)
        return all(check.allows(lease, now, margins) for check in self._checks)

    def report(self, running: int, waiting: int, asked_at: float, now: float) -> None:
        """Take the server's own gauges. They lag, so they only ever correct the ledger."""
        self._slots.report(running + waiting, now)
        if self._learned and running:
            self._learned.report(self.leases, running, waiting, asked_at, now)

    def size_of(self, lease: Stay, now: float) -> tuple[float, float]:
        """Its sequences and its tokens; for one that is too large, the whole server."""
        sequences, tokens = lease.demand.sequences, math.ceil(self.memory.footprint(lease, now))
        return min(sequences, self.capacity.slots), min(tokens, self.capacity.kv_tokens)

    part_of = staticmethod(part_of)

    def fullness(self, now: float) -> tuple[float, int]:
        """By whichever limit is nearest, and then by what it runs, for servers with no known limit."""
        parts = [self.sequences / self.capacity.slots]
        if self.tuner:
            parts.append(self.tuner.sampler.load / max(self.tuner.limit, 1))
        if self.capacity.kv_tokens < math.inf:
            parts.append(self.memory.committed(now) / self.capacity.kv_tokens)
        return max(parts), self.sequences

    def take(self, lease: Stay) -> None:
        if self.grant:
            sequences, tokens = self.size_of(lease, lease.sent_at)
            self.grant.sequences -= sequences
            self.grant.tokens -= tokens
        self.leases[lease] = None
        for check in self._checks:
            check.add(lease)

    def start(self, lease: Stay, now: float) -> None:
        lease.first_token_at = now
        for check in self._checks:
            check.start(lease, now)

    def advance(self, tokens: int) -> bool:
        """Count new output. True every few steps, when the forecast is worth another look."""
        self._unforecast_tokens += tokens
        if self._unforecast_tokens < _STEPS_PER_FORECAST * self._slots.sequences:
            return False
        self.memory.advance(self._unforecast_tokens / self._slots.sequences)
        self._unforecast_tokens = 0
        return True

    def give_back(self, lease: Stay, now: float, completed_output: int | None) -> None:
        del self.leases[lease]
        for check in self._checks:
            check.remove(lease, now, completed_output)
        if completed_output:
            self._pace.record(lease, now, completed_output)

    def output_of(self, lease: Stay, now: float) -> int:
        """The request's output so far: as seen, or else from the time spent and the recent speed."""
        return self._pace.output_of(lease, now, self.capacity.context)


def _memory_model(capacity: Capacity, pace: Pace) -> Memory:
    if capacity.memory == "reserved":
        return Reserved(context=capacity.context, block=capacity.block)
    bounded = capacity.kv_tokens < math.inf
    return Forecast(pace, context=capacity.context, block=capacity.block, bounded=bounded)
