"""What a gateway tells the cluster at each sync, and what it hears back. sync.lua is the other end."""

from msgspec import Struct


class Charge(Struct, omit_defaults=True):
    """One tenant's counter in one pool becomes `max(counter, floor) + gain`."""

    pool: str
    floor: float
    """The counter as this gateway knew it, which also restores it if Redis has lost it."""
    gain: float
    allowance: float | None = None
    """Given if the tenant has just become eligible: it is lifted to this far below the shared clock."""


class TokenUse(Struct):
    tokens: int
    per_minute: int


class Claim(Struct):
    """On something that all gateways share: a server's slots or memory, or a tenant's concurrency."""

    capacity: float
    held: float
    wanted: float
    rank: float
    """The lowest is served first."""
    headroom: float = 0
    urgent: bool = True
    """Whether it may be granted what any gateway keeps as headroom."""


class Report(Struct, kw_only=True):
    gateway: str
    call: int
    lease_ms: int
    batch: int
    """Numbers `counters` and `buckets`, which are sent unchanged until they are confirmed."""
    counters: dict[str, Charge]
    buckets: dict[str, TokenUse]
    clocks: dict[str, float]
    claims: dict[str, Claim]


class Answer(Struct):
    gateways: int
    known: bool
    """Whether Redis still had this gateway's last call."""
    clocks: dict[str, float]
    counters: dict[str, float]
    buckets: dict[str, float]
    grants: dict[str, float]
