"""What the gateway knows of one queued request, filled in along its way."""

from dataclasses import dataclass
from typing import Literal

from backends import Api, Body
from gateway.backend import Backend
from gateway.sizing import Estimate
from policies import Demand, Usage

Outcome = Literal["complete", "refused", "failed", "cancelled", "rejected"]
"""Refused is by the server, with a 4xx; rejected is by the gateway; cancelled is by the caller."""


@dataclass(slots=True, kw_only=True)
class Call:
    id: str
    tenant: str
    route: str
    api: Api
    body: Body
    backends: list[Backend]
    estimate: Estimate
    demand: Demand


@dataclass(frozen=True, slots=True)
class Bill:
    outcome: Outcome
    usage: Usage | None = None
    """None is free of charge."""
    input_is_exact: bool = True
    output_is_exact: bool = True
