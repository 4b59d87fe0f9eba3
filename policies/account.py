"""The records of one request: its size, its charge, and its stay on a server."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from policies.cost import CostFunction
from policies.lengths import Lengths
from policies.tenant import Tenant

if TYPE_CHECKING:
    from policies.fair_queue import Lane
    from policies.server import Server


@dataclass(slots=True, kw_only=True)
class Demand:
    """A request's size, as far as it is known before it runs."""

    input_tokens: int
    """Over all its prompts; usually an estimate."""
    limit: float = math.inf
    """The most output per sequence; 0 for a request that generates nothing."""
    prompts: int = 1
    sequences: int = 1
    """Generations that run side by side: prompts times choices."""
    streams: bool = True
    """Whether its tokens will be seen as they are made."""
    prefixes: tuple[int, ...] = ()
    """Hashes of ever longer starts of its prompt."""
    reestimate: Callable[[], int] | None = None
    """Gives `input_tokens` anew when its turn comes, as the estimate may have improved meanwhile."""

    @property
    def prompt_tokens(self) -> float:
        """The input that each sequence holds in memory."""
        return self.input_tokens / self.prompts


@dataclass(slots=True)
class Usage:
    """What a request really took."""

    input_tokens: int
    output_tokens: int
    cached_tokens: int = 0
    """The part of the input that the server had cached."""


@dataclass(slots=True, eq=False)
class Account:
    """Holds one request's charge from arrival to settlement, across any number of leases."""

    tenant: Tenant
    demand: Demand
    lane: Lane = field(repr=False)
    cost: CostFunction
    """Fixed on arrival, so that a change of prices never reaches back."""
    number: int
    arrived_at: float
    servers: Collection[Server] | None = None
    """The servers that can run it; None for any in the pool."""

    lease: Lease | None = field(default=None, repr=False)
    predicted_output: float = 0
    prepaid: float = 0
    """Service paid for and not yet given."""
    input_tokens: int = 0
    output_tokens: int = 0
    service: float = 0
    pauses: int = 0
    settled: bool = False

    def price(self, input_tokens: float, output_tokens: float) -> float:
        """h is a function of one generation, so several are priced as that many average ones."""
        count = self.demand.sequences
        return count * self.cost(input_tokens / count, output_tokens / count)


@dataclass(slots=True, eq=False)
class Lease:
    """Holds a request's slots and memory for one stay on one server."""

    account: Account
    server: Server = field(repr=False)
    lengths: Lengths = field(repr=False)
    """The history that its remaining output is forecast from."""
    quantile: float
    """Of its remaining length, for the forecast."""
    sent_at: float
    resumed_from: int
    """The output that earlier leases made."""
    first_token_at: float | None = None
    can_pause: Callable[[], bool] | None = None
    """Set by the scheduler's driver: whether the generation could be resumed exactly from where it is."""
