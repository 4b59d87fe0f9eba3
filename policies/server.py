"""The scheduler's ledger of one server: what it can hold, and what it holds now."""

import math
from dataclasses import dataclass
from typing import Literal

from policies.account import Lease
from policies.memory import Forecast, Memory, Reserved

_STEPS_PER_FORECAST = 4
_PACE_SMOOTHING = 0.1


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


class Server:
    def __init__(self, capacity: Capacity) -> None:
        self.accepting = True
        self.leases: dict[Lease, None] = {}
        """In the order sent."""
        self.sequences = 0
        self.token_s = 0.02
        """The recent time per output token of one sequence."""
        self._timed = 0
        self._unforecast_tokens = 0
        self._doubtful: Lease | None = None
        self.resize(capacity)

    def resize(self, capacity: Capacity) -> None:
        self.capacity = capacity
        model = Reserved if capacity.memory == "reserved" else Forecast
        self.memory: Memory = model(context=capacity.context, block=capacity.block)
        for lease in self.leases:
            self.memory.add(lease)

    def fits(self, lease: Lease, now: float) -> bool:
        if not self.leases:
            return True
        if self.sequences + lease.account.demand.sequences > self.capacity.slots:
            return False
        if self._looks_too_long(lease):
            # The server will very likely refuse it at once, so saving memory for it would block others
            # for nothing. In case the estimate is wrong, only one such request is out at a time.
            return self._doubtful is None
        budget = self.capacity.kv_tokens
        return budget == math.inf or self.memory.fits(lease, budget, now)

    def room(self, now: float) -> float:
        """The free part of the server, for choosing between servers."""
        return 1 - self.sequences / self.capacity.slots

    def take(self, lease: Lease) -> None:
        self.leases[lease] = None
        self.sequences += lease.account.demand.sequences
        self.memory.add(lease)
        if self._looks_too_long(lease):
            self._doubtful = lease

    def start(self, lease: Lease, now: float) -> None:
        lease.first_token_at = now
        if self._doubtful is lease:
            self._doubtful = None

    def advance(self, tokens: int) -> bool:
        """Count new output. True every few steps, when the forecast is worth another look."""
        self._unforecast_tokens += tokens
        if self._unforecast_tokens < _STEPS_PER_FORECAST * self.sequences:
            return False
        self._unforecast_tokens = 0
        self.memory.advance()
        return True

    def give_back(self, lease: Lease, now: float, completed_output: int | None) -> None:
        del self.leases[lease]
        demand = lease.account.demand
        self.sequences -= demand.sequences
        self.memory.remove(lease)
        if self._doubtful is lease:
            self._doubtful = None
        if not demand.streams:
            self.memory.advance()  # Output that is never seen has moved on too.
        if completed_output and completed_output > demand.sequences:
            began = lease.sent_at if lease.first_token_at is None else lease.first_token_at
            self._timed += 1
            token_s = (now - began) * demand.sequences / completed_output
            self.token_s += (token_s - self.token_s) * max(1 / self._timed, _PACE_SMOOTHING)

    def output_of(self, lease: Lease, now: float) -> int:
        """The request's output so far: as seen, or else from the time spent and the recent speed."""
        account = lease.account
        if account.demand.streams:
            return account.output_tokens
        each = (now - lease.sent_at) / max(self.token_s, 1e-6)
        return math.ceil(min(each, account.demand.limit, self.capacity.context) * account.demand.sequences)

    def _looks_too_long(self, lease: Lease) -> bool:
        longest = min(self.capacity.context, self.capacity.kv_tokens)
        return self.memory.least_needed(lease.account.demand) > longest
