"""A tenant: what it is entitled to, and what it has been given across all pools."""

import math
from collections import deque
from dataclasses import dataclass
from enum import IntEnum

_MINUTE_S = 60


class Priority(IntEnum):
    HIGH = 0
    NORMAL = 1
    LOW = 2


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    concurrency: int | None = None
    requests_per_minute: int | None = None
    tokens_per_minute: int | None = None
    output_tokens: int | None = None


class OverLimit(Exception):  # noqa: N818 - an answer, not a fault
    def __init__(self, limit: str, retry_after_s: float) -> None:
        super().__init__(limit)
        self.limit, self.retry_after_s = limit, retry_after_s


@dataclass(slots=True, eq=False)
class Tenant:
    name: str
    weight: float = 1
    limits: Limits = Limits()

    queued: int = 0
    running: int = 0
    # What was really served. Predictions never enter these.
    input_tokens: int = 0
    output_tokens: int = 0
    service: float = 0
    wait_s: float = 0
    """The smoothed time in the queue of its recent requests."""

    turns_granted: int | None = None
    """In a cluster, how many more requests may start here under its concurrency limit."""
    gateways: int = 1
    """How many gateways are each applying its rate limits with no word from the others."""

    _shared_tokens: int = 0
    _accepted_at: deque[float] | None = None
    # A leaky bucket of tokens, brought up to date from the totals when it is read, not at every token.
    _bucket: float = 0
    _bucket_at: float | None = None
    _bucket_total: int = 0

    priority: Priority = Priority.NORMAL
    min_tokens_per_second: float = 0

    @property
    def idle(self) -> bool:
        return not (self.queued or self.running)

    def accept(self, now: float) -> None:
        """Count a new request, or raise OverLimit."""
        self.check(now)
        if self.limits.requests_per_minute:
            self._accepted_at = self._accepted_at or deque()
            self._accepted_at.append(now)

    def check(self, now: float) -> None:
        """Raise OverLimit if a new request would be refused."""
        if (wait_s := self._token_wait_s(now)) > 0:
            raise OverLimit("tokens_per_minute", wait_s)
        if (most := self.limits.requests_per_minute) and (recent := self._accepted_at):
            most = max(most // self.gateways, 1)
            while recent and recent[0] <= now - _MINUTE_S:
                recent.popleft()
            if len(recent) >= most:
                raise OverLimit("requests_per_minute", recent[-most] + _MINUTE_S - now)

    def admit(self, waited_s: float) -> None:
        """Count one of its waiting requests as running."""
        self.queued -= 1
        self.running += 1
        if self.turns_granted:
            self.turns_granted -= 1
        self.wait_s += (waited_s - self.wait_s) / 4

    def held_until(self, now: float) -> float | None:
        """When its own limits will let another request run: None for now, infinity for when one ends."""
        if self.limits.concurrency and (self.running >= self.limits.concurrency or self.turns_granted == 0):
            return math.inf
        if self.limits.tokens_per_minute and (wait_s := self._token_wait_s(now)) > 0:
            return now + wait_s
        return None

    def take_unshared_tokens(self) -> int:
        before, self._shared_tokens = self._shared_tokens, self.input_tokens + self.output_tokens
        return self._shared_tokens - before

    def adopt_bucket(self, level: float, now: float) -> None:
        """Take the cluster's count of recent tokens, which has all that were shared."""
        self._bucket, self._bucket_at, self._bucket_total = level, now, self._shared_tokens

    def _token_wait_s(self, now: float) -> float:
        if not (rate := self.limits.tokens_per_minute):
            self._bucket_at = None
            return 0
        total = self.input_tokens + self.output_tokens
        if self._bucket_at is not None:
            leaked = (now - self._bucket_at) * rate / self.gateways / _MINUTE_S
            self._bucket = max(self._bucket - leaked, 0) + total - self._bucket_total
        self._bucket_at, self._bucket_total = now, total
        excess = self._bucket - rate
        return (excess + 1) * _MINUTE_S * self.gateways / rate if excess >= 0 else 0
