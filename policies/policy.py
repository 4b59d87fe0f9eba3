"""The choices that a scheduler is built from."""

from dataclasses import dataclass, field

from policies.cost import Cost, CostFunction
from policies.queueing.order import Order, Vtc
from policies.queueing.prediction import Predictor, predict_auto
from policies.queueing.preemption import Preemption


@dataclass(frozen=True, slots=True, kw_only=True)
class Policy:
    order: Order = field(default_factory=Vtc)
    cost: CostFunction = Cost()
    cached_input: float = 1
    """What a cached input token counts for, as a part of a fresh one."""
    predictor: Predictor = predict_auto
    burst: float = 0
    """How far below the clock, in service, a returning tenant starts."""
    headroom: float = 0
    """The part of each server that is kept for quiet tenants."""
    stagger: bool = False
    preemption: Preemption | None = None
    max_idle_tenants: int = 10_000
    overtake: float = 0
    """How far ahead, in service, a tenant may be and still pass a request that does not fit."""
    longest_cold_wait_s: float = 120
    """After this, a request no longer waits for its tenant's warm conversations."""
    guarantee: float = 0.05
    """The part of the service that a waiting class gets, however much the higher ones want."""
