"""Per-tenant queues, their counters, and the virtual clock.

Each tenant has, in units of service over its weight:

    served   service really given, plus lifts
    counter  served + what it has prepaid for its running requests

A tenant is *eligible* while it has a request waiting that none of its own limits holds back. On
becoming so, its `served` is lifted to A = burst / weight below the clock, so however long it rests, it gains
at most that one allowance. The clock is made of
`served` alone and never goes back, so a refund earns none either. It is the larger of:

- the least `served` among the eligible or, with none, that of the last to be (the paper's rule);
- its own last reading, plus the service given to newcomers since, over the active tenants' weights.
  Without this a stream of new names would each enter at the least counter and hold the clock still for
  ever. It never lifts a tenant past every eligible one, which is all that the paper's proofs ask of it.

The bound. Let D be the most service that a tenant has had admitted and unsettled, over its weight,
P the most it has had prepaid, and W = overtake / weight. A tenant is admitted only within W of the least
counter, which is at most P above the least `served`; until its next admission it gains at most D; and a
newcomer starts at most A lower. So among eligible tenants

    max served - min served <= D + P + A + W

and two tenants that stay eligible get service, over weight, within twice that of each other.
"""

import math
from collections import OrderedDict

from policies.heap import RisingHeap
from policies.queueing.order import Order
from policies.queueing.state import Lane
from policies.tenant import Priority, Tenant

_ROUNDING = 1e-3


class FairQueue:
    def __init__(
        self, order: Order, *, max_idle_lanes: int, burst: float, priority: Priority = Priority.NORMAL
    ) -> None:
        self.priority = priority
        self.burst = burst
        self.order = order
        self.max_idle_lanes = max_idle_lanes
        self.lanes: dict[str, Lane] = {}
        self.active: set[Lane] = set()
        """Those with a request waiting or running."""
        self.eligible: OrderedDict[Lane, None] = OrderedDict()
        """Longest without a turn first."""
        self.clock = 0.0
        self._changed: set[Lane] = set()
        self._by_rank = RisingHeap[Lane](lambda lane: self.order.rank(lane))
        self._by_served = RisingHeap[Lane](lambda lane: (lane.served, 0))
        self._idle: OrderedDict[Lane, None] = OrderedDict()
        self._last_eligible: Lane | None = None
        self._last_turn: Lane | None = None
        self._entries = 0
        self._active_weight = 0.0
        self._paced_clock = 0.0
        self._forgotten_level = -math.inf
        self._most_unsettled = 0.0
        self._most_prepaid = 0.0
        self._most_allowance = 0.0
        self._most_lead = 0.0

    def open(self, tenant: Tenant) -> Lane:
        """The tenant's lane, counted as active until `rest` finds it empty."""
        lane = self.lanes.get(tenant.name)
        if lane is None:
            lane = self.lanes[tenant.name] = Lane(
                tenant, tenant.weight, served=self._forgotten_level, priority=self.priority
            )
        elif lane in self._idle:
            del self._idle[lane]
            lane.tenant, lane.weight = tenant, tenant.weight
        else:
            return lane
        self.active.add(lane)
        self._active_weight += lane.weight
        return lane

    def rest(self, lane: Lane) -> None:
        """Put a lane aside if it has nothing left, and forget the longest idle ones past the cap."""
        if lane.running or lane.waiting:
            return
        lane.prepaid = 0  # Sheds rounding error, as does the reset of the weight below.
        self._idle[lane] = None
        self.active.remove(lane)
        self._active_weight = self._active_weight - lane.weight if self.active else 0
        while len(self._idle) > self.max_idle_lanes:
            forgotten, _ = self._idle.popitem(last=False)
            del self.lanes[forgotten.tenant.name]
            self._changed.discard(forgotten)
            # It may come back as a new name, so new names start no lower than it stood.
            self._forgotten_level = max(self._forgotten_level, forgotten.served)

    def reweigh(self, lane: Lane) -> None:
        if lane in self.active:
            self._active_weight += lane.tenant.weight - lane.weight
        lane.weight = lane.tenant.weight
        self.rerank(lane)

    def enter(self, lane: Lane) -> None:
        """Make a lane with waiting requests eligible."""
        if lane not in self.eligible:
            lane.served = max(lane.served, self.order.lift(self._level_for(lane)))
            lane.entered_at, lane.unshared_lift = self.clock, True
            self._changed.add(lane)
            lane.eligible_since = self._entries = self._entries + 1
            self.eligible[lane] = None
            self.rerank(lane)

    def leave(self, lane: Lane) -> None:
        if lane in self.eligible:
            del self.eligible[lane]
            self._by_rank.discard(lane)
            self._by_served.discard(lane)
            self._last_eligible = lane

    def rerank(self, lane: Lane) -> None:
        """To be called when a lane's rank may have fallen."""
        if lane in self.eligible:
            self._by_rank.put(lane)
            self._by_served.put(lane)

    def first(self) -> Lane | None:
        return self._by_rank.first()

    def pass_over(self, lane: Lane) -> None:
        """Hide a lane from `first` until it is reranked. It keeps its place and is not lifted."""
        self._by_rank.discard(lane)

    def take_turn(self, lane: Lane, prepaid: float) -> None:
        """Record that the lane had a request admitted, which has left its backlog."""
        self.prepay(lane, prepaid)
        lane.since_turn = 0
        self.eligible.move_to_end(lane)
        if lane.waiting:
            self._last_turn = lane

    def prepay(self, lane: Lane, service: float) -> None:
        lane.prepaid += service
        self._most_prepaid = max(self._most_prepaid, lane.prepaid / lane.weight)

    def record_lead(self, lead: float) -> None:
        """A lane has been admitted with a counter this far above the least."""
        self._most_lead = max(self._most_lead, lead)

    def serve(self, lane: Lane, service: float) -> None:
        gain = service / lane.weight
        lane.served += gain
        lane.since_turn += gain
        lane.unshared += gain
        self._changed.add(lane)
        if lane.served - lane.since_turn <= lane.entered_at + _ROUNDING:
            self._paced_clock += service / self._active_weight
        if lane.since_turn > self._most_unsettled:
            self._most_unsettled = lane.since_turn

    def take_changed(self) -> set[Lane]:
        """The lanes that have been served or lifted since this was last asked."""
        changed, self._changed = self._changed, set()
        return changed

    def adopt(self, lane: Lane, served: float) -> None:
        """Take a tenant's counter across all gateways, which has all that was shared."""
        lane.served = max(lane.served, served + lane.unshared)

    def adopt_clock(self, clock: float) -> None:
        self.clock = max(self.clock, clock)

    @property
    def gap(self) -> float:
        """How far apart the eligible tenants are. O(tenants)."""
        served = [lane.served for lane in self.eligible]
        return max(served) - min(served) if served else 0

    @property
    def gap_bound(self) -> float:
        """D + P + A + W, from the largest values seen so far."""
        return self._most_unsettled + self._most_prepaid + self._most_allowance + self._most_lead

    def _level_for(self, lane: Lane) -> float:
        """Bring the clock up to date, and return the level that this lane is lifted to."""
        allowance = self.burst / lane.weight
        self._most_allowance = max(self._most_allowance, allowance)
        if lowest := self._by_served.first():
            # Any eligible tenant makes a safe ceiling. These two are the ones that could starve.
            likely = (next(iter(self.eligible)), self._last_turn)
            ceiling = max(each.served for each in likely if each and each in self.eligible)
            self.clock = max(self.clock, lowest.served, min(self._paced_clock, ceiling + allowance))
        elif self._last_eligible:
            self.clock = max(self.clock, self._last_eligible.served)
        self._paced_clock = self.clock
        return self.clock - allowance
