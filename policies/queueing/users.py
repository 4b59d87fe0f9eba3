"""A tenant's backlog, shared fairly between the people behind its key.

It is a second `FairQueue`, inside the tenant's lane, in which each user is a `Tenant` with limits of its own.
The tenant's counter knows nothing of it, so a user only ever divides the tenant's share.
"""

from collections import OrderedDict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from policies.capacity.server import Server
from policies.queueing.backlog import Backlog, put_back
from policies.queueing.eligibility import Eligibility
from policies.queueing.fair_queue import FairQueue
from policies.queueing.headroom import is_quiet
from policies.queueing.order import Vtc
from policies.queueing.state import Account, Lane
from policies.tenant import Tenant

_MOST_IDLE_USERS = 256
_LOOK_AHEAD = 64


@dataclass(slots=True)
class _Booked:
    """A request as its user's lane last saw it."""

    lane: Lane
    waits: bool = False
    runs: bool = False
    prepaid: float = 0
    service: float = 0
    input_tokens: int = 0
    output_tokens: int = 0


class ByUser(Backlog[Account]):
    def __init__(self, waiting: Iterable[Account], burst: float, now: float) -> None:
        self.queue = queue = FairQueue(Vtc(), max_idle_lanes=_MOST_IDLE_USERS, burst=burst)
        self._eligibility = Eligibility(lambda lane: queue)
        self._nobody = Tenant("\0")  # Not "", the name that nameless requests have once they get limits.
        self._booked: dict[Account, _Booked] = {}
        self._waiting = OrderedDict.fromkeys(waiting)
        for account in self._waiting:
            self.update(account, now)

    def __len__(self) -> int:
        return len(self._waiting)

    def __iter__(self) -> Iterator[Account]:
        return iter(self._waiting)

    def __contains__(self, request: object) -> bool:
        return request in self._waiting

    def push(self, request: Account, *, front: bool = False) -> None:
        self._waiting[request] = None
        if front:
            put_back(request, self._waiting)

    def remove(self, request: Account) -> None:
        del self._waiting[request]

    def firsts(self) -> list[Account]:
        lane = self.queue.first()
        return lane.waiting.firsts() if lane else []

    def next_for(self, servers: Collection[Server]) -> Account | None:
        if first := super().next_for(servers):
            return first
        lanes = sorted(islice(reversed(self.queue.eligible), _LOOK_AHEAD), key=lambda lane: lane.counter)
        return next(filter(None, (lane.waiting.next_for(servers) for lane in lanes)), None)

    def held_until(self, now: float) -> float | None:
        self._eligibility.release_due(now)
        while (lane := self.queue.first()) and lane.tenant.held_until(now) is not None:
            self._eligibility.review(lane, now)
        return None if lane else self._eligibility.next_release_at

    def holds_back(self, request: Account, now: float) -> bool:
        lane = self._booked[request].lane
        self._eligibility.review(lane, now)
        return lane not in self.queue.eligible

    def review_limits(self, now: float) -> None:
        for lane in list(self._eligibility.held_until):
            self._eligibility.review(lane, now)

    def may_overtake(self, request: Account, allowance: float, now: float) -> bool:
        lane, first = self._booked[request].lane, self.queue.first()
        if not first or lane not in self.queue.eligible or lane.tenant.held_until(now) is not None:
            return False
        return lane.counter - first.counter <= allowance

    def is_quiet(self, request: Account, all_running: int) -> bool:
        return len(self.queue.active) > 1 and is_quiet(self._booked[request].lane, all_running)

    def update(self, request: Account, now: float) -> None:
        if not (booked := self._booked.get(request)):
            if request not in self._waiting:
                return  # It was admitted before the tenant had any users.
            # One that was paused in another class has been charged to its user there.
            booked = self._booked[request] = _Booked(
                self.queue.open(request.user or self._nobody),
                service=request.service,
                input_tokens=request.input_tokens,
                output_tokens=request.output_tokens,
            )
        moved = self._move(request, booked)
        self._charge(request, booked)
        if moved:
            self._eligibility.review(booked.lane, now)
        if not (booked.waits or booked.runs):
            del self._booked[request]
            self.queue.rest(booked.lane)

    def _move(self, request: Account, booked: _Booked) -> bool:
        lane, waits, runs = booked.lane, request in self._waiting, request.lease is not None
        if (waits, runs) == (booked.waits, booked.runs):
            return False
        if waits:
            lane.waiting.push(request, front=booked.runs)
        elif booked.waits:
            lane.waiting.remove(request)
        if runs:
            self.queue.take_turn(lane, 0)
        lane.running += runs - booked.runs
        lane.tenant.running += runs - booked.runs
        lane.tenant.queued += waits - booked.waits
        booked.waits, booked.runs = waits, runs
        return True

    def _charge(self, request: Account, booked: _Booked) -> None:
        lane, user, counter = booked.lane, booked.lane.tenant, booked.lane.counter
        self.queue.prepay(lane, request.prepaid - booked.prepaid)
        self.queue.serve(lane, request.service - booked.service)
        user.service += request.service - booked.service
        user.input_tokens += request.input_tokens - booked.input_tokens
        user.output_tokens += request.output_tokens - booked.output_tokens
        booked.prepaid, booked.service = request.prepaid, request.service
        booked.input_tokens, booked.output_tokens = request.input_tokens, request.output_tokens
        if lane.counter < counter:
            self.queue.rerank(lane)
