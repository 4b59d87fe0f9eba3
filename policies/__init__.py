"""Who goes next, and whether it fits. No I/O and no clock: the caller passes the time in."""

from policies.account import Account, Demand, Lease, Usage
from policies.cost import Cost
from policies.fair_queue import Lane
from policies.order import Drr, Fcfs, Lcf, Order, Vtc
from policies.prediction import PREDICTORS, Predictor
from policies.preemption import Preemption
from policies.scheduler import Policy, Scheduler
from policies.server import Capacity, Grant, Server
from policies.tenant import Limits, OverLimit, Tenant

__all__ = [
    "PREDICTORS",
    "Account",
    "Capacity",
    "Cost",
    "Demand",
    "Drr",
    "Fcfs",
    "Grant",
    "Lane",
    "Lcf",
    "Lease",
    "Limits",
    "Order",
    "OverLimit",
    "Policy",
    "Predictor",
    "Preemption",
    "Scheduler",
    "Server",
    "Tenant",
    "Usage",
    "Vtc",
]
