"""What one gateway asks of a server that it shares with others."""

from dataclasses import dataclass
from itertools import chain, islice

from policies.capacity.server import Server
from policies.placement import Placement
from policies.queueing.classes import Classes
from policies.queueing.headroom import QuietTenants
from policies.queueing.state import Lane
from policies.tenant import Priority

_MOST_REQUESTS = 64
_CLASS_STEP = 1e12


@dataclass(frozen=True, slots=True, kw_only=True)
class Bid:
    """What the requests that wait here would take of the server."""

    rank: float
    """The counter of the tenant furthest behind, shifted by the standing of its class."""
    sequences: float
    tokens: float
    headroom: float
    urgent: bool
    """Whether a quiet tenant is waiting."""


def bid_for(server: Server, classes: Classes, quiet: QuietTenants, placement: Placement, now: float) -> Bid:
    first = classes.first()
    # Only for the class whose turn it is, or its rank would win room for the others too.
    others = (lane for lane in classes.queue_of(first).eligible if lane is not first) if first else ()
    lanes = islice(chain([first], others), _MOST_REQUESTS) if first and server.accepting else ()
    able = [lane for lane in lanes if lane.waiting.next_for([server])]
    # Credit puts a class first for one request, and must not win it all the room that is free.
    most = 1 if first and classes.credit[first.priority] > 0 else _MOST_REQUESTS
    accounts = islice(chain.from_iterable(lane.waiting for lane in able), most)
    sizes = [server.size_of(placement.draft(account, server, now), now) for account in accounts]
    return Bid(
        rank=min((_rank(classes, lane) for lane in able), default=0),
        sequences=sum(sequences for sequences, _ in sizes),
        tokens=sum(tokens for _, tokens in sizes),
        headroom=placement.policy.headroom if quiet.expected(now) else 0,
        urgent=bool(quiet.waiting),
    )


def _rank(classes: Classes, lane: Lane) -> float:
    return lane.counter + (classes.standing(lane.priority) - Priority.NORMAL) * _CLASS_STEP
