"""What one gateway asks of a server that it shares with others."""

from dataclasses import dataclass
from itertools import chain, islice

from policies.capacity.server import Server
from policies.placement import Placement
from policies.queueing.fair_queue import FairQueue
from policies.queueing.headroom import QuietTenants

_MOST_REQUESTS = 64


@dataclass(frozen=True, slots=True, kw_only=True)
class Bid:
    """What the requests that wait here would take of the server."""

    rank: float
    """The counter of the tenant furthest behind."""
    sequences: float
    tokens: float
    headroom: float
    urgent: bool
    """Whether a quiet tenant is waiting."""


def bid_for(server: Server, queue: FairQueue, quiet: QuietTenants, placement: Placement, now: float) -> Bid:
    first = queue.first()
    others = (lane for lane in queue.eligible if lane is not first)
    lanes = islice(chain([first], others), _MOST_REQUESTS) if first and server.accepting else ()
    able = [lane for lane in lanes if lane.waiting.next_for([server])]
    accounts = islice(chain.from_iterable(lane.waiting for lane in able), _MOST_REQUESTS)
    sizes = [server.size_of(placement.draft(account, server, now), now) for account in accounts]
    return Bid(
        rank=min((lane.counter for lane in able), default=0),
        sequences=sum(sequences for sequences, _ in sizes),
        tokens=sum(tokens for _, tokens in sizes),
        headroom=placement.policy.headroom if quiet.expected(now) else 0,
        urgent=bool(quiet.waiting),
    )
