"""The scheduler's ledger of one server: what it can hold, and what it holds now."""

import math
from dataclasses import dataclass
from typing import Literal

from policies.account import Demand, Lease
from policies.memory import Forecast, Memory, Reserved
from policies.tuner import Tuner

_STEPS_PER_FORECAST = 4
_PACE_SMOOTHING = 0.1
_IN_TRANSIT_S = 0.05
_GAUGE_LIFE_S = 3
_STRANGERS_TRUSTED_S = 10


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
        self.leases: dict[Lease, None] = {}
        """In the order sent."""
        self.sequences = 0
        self.token_s = 0.02
        """The recent time per output token of one sequence."""
        self._timed = 0
        self._unforecast_tokens = 0
        self._doubtful: Lease | None = None
        self._most_sequences = [0, 0]
        """Since the last report of the gauges, and in the stretch before that."""
        self._strangers = 0
        self._strangers_since = self._strangers_until = 0.0
        self.resize(capacity)

    def resize(self, capacity: Capacity) -> None:
        """Take a new capacity, and forget what was learned about the old one."""
        self.capacity = capacity
        self._longest = min(capacity.context, capacity.kv_tokens)
        self.memory: Memory
        if capacity.memory == "reserved":
            self.memory = Reserved(context=capacity.context, block=capacity.block)
        else:
            self.memory = Forecast(
                context=capacity.context, block=capacity.block, bounded=capacity.kv_tokens < math.inf
            )
        self.tuner = None if capacity.opening is None else Tuner(capacity.opening)
        for lease in self.leases:
            self._count_in(lease)

    def fits(self, lease: Lease, now: float, *, spare: float, stagger: bool, leeway: float) -> bool:
        """Whether the request can go now, and leave the `spare` part free. `Forecast` explains the rest."""
        demand, capacity = lease.account.demand, self.capacity
        if self.grant:
            sequences, tokens = self.size_of(lease, now)
            within = sequences <= self.grant.sequences and tokens <= self.grant.tokens
            return within or (self.grant.first_is_free and not self.leases)
        strangers = self._strangers if now < self._strangers_until else 0
        if not self.leases and strangers < capacity.slots:
            return True
        sequences = self.sequences + demand.sequences
        if sequences + strangers + self.part_of(capacity.slots, spare) > capacity.slots:
            return False
        if self._looks_too_long(lease):
            # The server will very likely refuse it at once, so saving memory for it would block others
            # for nothing. In case the estimate is wrong, only one such request is out at a time.
            return self._doubtful is None
        budget = capacity.kv_tokens * (1 - spare)
        if budget < math.inf and not self.memory.fits(lease, budget, now, stagger=stagger, leeway=leeway):
            return False
        return not self.tuner or self.tuner.allows(
            self._load_of(demand) + self.part_of(self.tuner.limit, spare), sequences, now
        )

    def report(self, running: int, waiting: int, asked_at: float, now: float) -> None:
        """Take the server's own gauges. They lag, so they only ever correct the ledger."""
        strangers = max(running + waiting - max(self._most_sequences), 0)
        self._most_sequences = [self.sequences, self._most_sequences[0]]
        if not self._strangers:
            self._strangers_since = now
        # Work that is not ours, such as a cancelled request that still runs, takes slots too. But not
        # for long, or a frozen gauge would stop all dispatch. Lasting work shows as a lower capacity.
        self._strangers = strangers
        self._strangers_until = min(now + _GAUGE_LIFE_S, self._strangers_since + _STRANGERS_TRUSTED_S)
        if not self.tuner or not running:
            return
        # Requests in their prefill may show in neither gauge, so go by the queue where that is believable.
        all_running = not waiting and 2 * running >= self.sequences
        started = self.sequences if all_running else min(running, self.sequences - waiting)
        for lease in self.leases:
            started -= lease.account.demand.sequences
            if started < 0 or (not waiting and lease.sent_at > asked_at - _IN_TRANSIT_S):
                break
            # Which of them are the ones queued is only a guess, and a stream will tell for itself.
            if not (waiting and lease.account.demand.streams):
                self.tuner.watch.start(lease, now)
        self.tuner.watch.queued(min(waiting / max(self.sequences, 1), 1))
        self.tuner.review(now)

    def size_of(self, lease: Lease, now: float) -> tuple[float, float]:
        """Its sequences and its tokens; for one that is too large, the whole server."""
        sequences, tokens = lease.account.demand.sequences, math.ceil(self.memory.footprint(lease, now))
        return min(sequences, self.capacity.slots), min(tokens, self.capacity.kv_tokens)

    @staticmethod
    def part_of(limit: float, part: float) -> int:
        """In whole slots, and none where one would be far more than that part."""
        return math.floor(limit * part + 0.4) if limit < math.inf else 0

    def fullness(self, now: float) -> tuple[float, int]:
        """By whichever limit is nearest, and then by what it runs, for servers with no known limit."""
        parts = [self.sequences / self.capacity.slots]
        if self.tuner:
            parts.append(self.tuner.watch.load / max(self.tuner.limit, 1))
        if self.capacity.kv_tokens < math.inf:
            parts.append(self.memory.committed(now) / self.capacity.kv_tokens)
        return max(parts), self.sequences

    def take(self, lease: Lease) -> None:
        if self.grant:
            sequences, tokens = self.size_of(lease, lease.sent_at)
            self.grant.sequences -= sequences
            self.grant.tokens -= tokens
        self.leases[lease] = None
        self.sequences += lease.account.demand.sequences
        self._most_sequences[0] = max(self._most_sequences[0], self.sequences)
        self._count_in(lease)
        if self._looks_too_long(lease):
            self._doubtful = lease

    def start(self, lease: Lease, now: float) -> None:
        lease.first_token_at = now
        if self.tuner:
            self.tuner.watch.first_token(lease, now)
        if self._doubtful is lease:
            self._doubtful = None

    def advance(self, tokens: int) -> bool:
        """Count new output. True every few steps, when the forecast is worth another look."""
        self._unforecast_tokens += tokens
        if self._unforecast_tokens < _STEPS_PER_FORECAST * self.sequences:
            return False
        self.memory.advance(self._unforecast_tokens / self.sequences)
        self._unforecast_tokens = 0
        return True

    def give_back(self, lease: Lease, now: float, completed_output: int | None) -> None:
        del self.leases[lease]
        demand = lease.account.demand
        self.sequences -= demand.sequences
        self.memory.remove(lease)
        if self.tuner:
            self.tuner.watch.ended(lease, now, completed_output)
            self.tuner.review(now)
        if self._doubtful is lease:
            self._doubtful = None
        if not demand.streams:
            self.memory.advance(0)  # Output that is never seen has moved on too.
        if completed_output and (made := completed_output - lease.resumed_from) > demand.sequences:
            began = lease.sent_at if lease.first_token_at is None else lease.first_token_at
            self._timed += 1
            token_s = (now - began) * demand.sequences / made
            self.token_s += (token_s - self.token_s) * max(1 / self._timed, _PACE_SMOOTHING)

    def output_of(self, lease: Lease, now: float) -> int:
        """The request's output so far: as seen, or else from the time spent and the recent speed."""
        account = lease.account
        if account.demand.streams:
            return account.output_tokens
        each = (now - lease.sent_at) / max(self.token_s, 1e-6)
        return math.ceil(min(each, account.demand.limit, self.capacity.context) * account.demand.sequences)

    def _count_in(self, lease: Lease) -> None:
        self.memory.add(lease)
        if self.tuner:
            self.tuner.watch.sent(lease, self._load_of(lease.account.demand))

    def _load_of(self, demand: Demand) -> float:
        """A server that reserves memory hides its budget; any other hides how many sequences it runs."""
        return self.memory.size(demand) if isinstance(self.memory, Reserved) else demand.sequences

    def _looks_too_long(self, lease: Lease) -> bool:
        return self._longest < math.inf and self.memory.least_needed(lease.account.demand) > self._longest
