"""What the gateway knows of one request, filled in along its way."""

import random
import time
from typing import Literal

from msgspec import Struct, field

from backends import Api, Body
from gateway.routing import Destination
from gateway.sizing import Estimate
from policies import Demand, Usage

Outcome = Literal["complete", "refused", "failed", "cancelled", "rejected"]
"""Refused is by the server, with a 4xx; rejected is by the gateway; cancelled is by the caller."""


class Call(Struct):
    """A request that has been read and sized."""

    to: Destination
    api: Api
    """The format of its body, which for `/invocations` is not that of its route."""
    body: Body
    body_bytes: int
    estimate: Estimate
    demand: Demand


class Bill(Struct, frozen=True):
    outcome: Outcome
    usage: Usage | None = None
    """None is free of charge."""
    input_is_exact: bool = True
    output_is_exact: bool = True


class Receipt(Struct, eq=False):
    """A request's story, for the metrics and the usage log. It holds no key and no prompt."""

    route: str
    id: str = field(default_factory=lambda: random.getrandbits(64).to_bytes(8).hex())
    arrived_at: float = field(default_factory=time.monotonic)
    tenant: str = ""
    demand: Demand | None = None
    backend: str | None = None
    admitted_at: float | None = None
    first_token_at: float | None = None
    ended_at: float | None = None
    """Once this is set, the receipt has its one outcome."""
    bill: Bill = Bill("cancelled")
    status: int | None = None
    reason: str | None = None
    pauses: int = 0
    service: float = 0
    predicted_output: float = 0
