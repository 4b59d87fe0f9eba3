"""The scheduler of one pool of servers. It is told facts and the time, and answers with decisions.

    account = scheduler.submit(tenant, demand, now)     a request arrived
    leases = scheduler.admit(now)                       who may go now, and where
    account = scheduler.preempt(now)                    who must pause for that, if anyone
    scheduler.progress(lease, input, output, now)       tokens were seen
    scheduler.requeue(account, now)                     the stay failed, but the request goes on
    scheduler.settle(account, usage, now)               the request ended, in whatever way

Call `admit` after each of the others; after `progress`, only if it returns True. Call it at
`wake_at` too.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import chain, count, islice

from policies.account import Account, Demand, Lease, Usage
from policies.affinity import Affinity
from policies.cost import Cost, CostFunction
from policies.fair_queue import FairQueue, Lane
from policies.headroom import QuietTenants
from policies.heap import RisingHeap
from policies.lengths import Lengths
from policies.order import Order, Vtc
from policies.prediction import Predictor, predict_auto
from policies.preemption import Preemption
from policies.server import Server
from policies.tenant import Tenant

_EVERYONE_WINDOW = 256
_OWN_FORECAST_AFTER = 8
_QUANTILE, _BOLD_QUANTILE = 0.45, 0.25
"""Of the remaining length. Higher leaves memory idle. Lower makes a queue in the server, which matters less
when a generation can be paused to clear it."""
_LOOK_AHEAD = 64
"""How many tenants that cannot go now are passed over in search of one that can."""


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


@dataclass(frozen=True, slots=True, kw_only=True)
class Bid:
    """What the requests that wait here would take of a server that is shared with other gateways."""

    rank: float
    """The counter of the tenant furthest behind."""
    sequences: float
    tokens: float
    headroom: float
    urgent: bool
    """Whether a quiet tenant is waiting."""


class Scheduler:
    def __init__(self, policy: Policy, servers: Collection[Server] = ()) -> None:
        self.policy = policy
        self.servers = list(servers)
        self.queue = FairQueue(policy.order, max_idle_lanes=policy.max_idle_tenants, burst=policy.burst)
        self._quiet = QuietTenants()
        self._affinity = Affinity()
        self._lengths = Lengths(_EVERYONE_WINDOW)
        self._numbers = count()
        self._running = 0
        self._preempt_at = math.inf
        self._held_until: dict[Lane, float] = {}
        self._held = RisingHeap[Lane](lambda lane: (self._held_until[lane], 0))

    @property
    def wake_at(self) -> float:
        """When a rate limit next lets a waiting tenant go, or a wait grows long enough to preempt."""
        lane = self._held.first()
        return min(self._held_until[lane] if lane else math.inf, self._preempt_at)

    def has_waiting(self) -> bool:
        return bool(self.queue.eligible or self._held_until)

    def reconfigure(self, policy: Policy, now: float) -> None:
        """Take up a new policy and the tenants' current weights and limits. Counters stay."""
        self.policy = policy
        self.queue.order, self.queue.max_idle_lanes = policy.order, policy.max_idle_tenants
        self.queue.burst = policy.burst
        for lane in self.queue.lanes.values():
            self.queue.reweigh(lane)
            self._review(lane, now)

    def review(self, tenant: Tenant, now: float) -> None:
        """Look again at a tenant's limits, after its use of another pool has changed."""
        if lane := self.queue.lanes.get(tenant.name):
            self._review(lane, now)

    def submit(
        self, tenant: Tenant, demand: Demand, now: float, servers: Collection[Server] | None = None
    ) -> Account:
        """Queue a request, to run on any of `servers` if given. Raises OverLimit."""
        tenant.accept(now)
        lane = self.queue.open(tenant)
        account = Account(tenant, demand, lane, self.policy.cost, next(self._numbers), now, servers)
        lane.waiting.append(account)
        tenant.queued += 1
        self._quiet.arrived(lane, self._running, now)
        self._review(lane, now)
        return account

    def admit(self, now: float) -> list[Lease]:
        """Lease out all that fits, in order."""
        leases: list[Lease] = []
        passed: list[Lane] = []
        while self._held_until and (held := self._held.first()) and self._held_until[held] <= now:
            self._review(held, now)
        open_servers = [server for server in self.servers if server.accepting]
        queue = self.queue
        while queue.eligible and open_servers and len(passed) < _LOOK_AHEAD and (lane := queue.first()):
            if lane.tenant.held_until(now) is not None:  # Its tokens, or its use of another pool, have grown.
                self._review(lane, now)
                continue
            account = lane.waiting[0]
            able = [server for server in open_servers if _may_use(account, server)]
            if lease := self._place(account, able, now):
                self._grant(lease)
                self._review(lane, now)
                leases.append(lease)
                continue
            # Space is saved for it: nobody behind it goes to a server that it could use.
            open_servers = [server for server in open_servers if server not in able]
            if open_servers:
                queue.pass_over(lane)
                passed.append(lane)
        for lane in passed:
            queue.rerank(lane)
        return leases

    def preempt(self, now: float) -> Account | None:
        """After `admit`: pause one generation if that is due. Its driver must stop it, and `admit` again."""
        self._preempt_at = math.inf
        if not (preemption := self.policy.preemption) or not (lane := self.queue.first()):
            return None
        waiting = lane.waiting[0]
        if now < (due_at := waiting.arrived_at + preemption.after_s):
            self._preempt_at = due_at
            return None
        servers = [server for server in waiting.servers or self.servers if server.accepting]
        if not (victim := preemption.victim(lane, (lease for server in servers for lease in server.leases))):
            return None
        victim.account.pauses += 1
        self._return_to_queue(victim.account, now)
        return victim.account

    def bid(self, server: Server, now: float) -> Bid:
        first = self.queue.first()
        others = (lane for lane in self.queue.eligible if lane is not first)
        lanes = islice(chain([first], others), _LOOK_AHEAD) if first and server.accepting else ()
        able = [lane for lane in lanes if _may_use(lane.waiting[0], server)]
        accounts = islice(chain.from_iterable(lane.waiting for lane in able), _LOOK_AHEAD)
        sizes = [server.size_of(self._lease(account, server, now), now) for account in accounts]
        return Bid(
            rank=min((lane.counter for lane in able), default=0),
            sequences=sum(sequences for sequences, _ in sizes),
            tokens=sum(tokens for _, tokens in sizes),
            headroom=self.policy.headroom if self._quiet.expected(now) else 0,
            urgent=bool(self._quiet.waiting),
        )

    def progress(self, lease: Lease, input_tokens: int, output_tokens: int, now: float) -> bool:
        """Charge a running request up to these totals. True if `admit` may now have more to give."""
        account = lease.account
        worth_a_look = lease.server.advance(output_tokens - account.output_tokens)
        if lease.first_token_at is None:
            lease.server.start(lease, now)
            worth_a_look = True
        self._charge(account, input_tokens, output_tokens, account.price(input_tokens, output_tokens))
        return worth_a_look and bool(self.queue.eligible)

    def requeue(self, account: Account, now: float) -> None:
        """End a stay that came to nothing, and put the request back at the front of its tenant's queue."""
        self._charge(account, 0, 0, 0)
        self._return_to_queue(account, now)

    def settle(self, account: Account, usage: Usage | None, now: float, *, complete: bool = False) -> None:
        """Close the account at its real usage; None is free of charge. A second call does nothing."""
        if account.settled:
            return
        account.settled = True
        lane = account.lane
        had_waiting = bool(lane.waiting)
        if usage is None:
            self._charge(account, 0, 0, 0)
        else:
            self._charge(account, usage.input_tokens, usage.output_tokens, self._price(account, usage))
            self._learn(account, complete)
        if account.lease:
            self._release(account, now, account.output_tokens if complete else None)
        else:
            lane.waiting.remove(account)
            account.tenant.queued -= 1
        if had_waiting:
            self._review(lane, now)
            self.queue.rerank(lane)
        self.queue.rest(lane)

    def amend(self, account: Account, usage: Usage) -> None:
        """Correct a settled account, when a better count comes later."""
        if (usage.input_tokens, usage.output_tokens) != (account.input_tokens, account.output_tokens):
            account.lane = self.queue.open(account.tenant)
            self._charge(account, usage.input_tokens, usage.output_tokens, self._price(account, usage))
            self.queue.rest(account.lane)

    def _return_to_queue(self, account: Account, now: float) -> None:
        self._release(account, now, None)
        account.lane.waiting.appendleft(account)
        account.tenant.queued += 1
        self._review(account.lane, now)
        self.queue.rerank(account.lane)

    def _review(self, lane: Lane, now: float) -> None:
        """Make a lane eligible or not, as its queue and its tenant's limits now stand."""
        until = lane.tenant.held_until(now) if lane.waiting else None
        if until is not None:
            self._held_until[lane] = until
            self._held.put(lane)
        elif self._held_until.pop(lane, None) is not None:
            self._held.discard(lane)
        eligible = bool(lane.waiting) and until is None
        if eligible:
            self.queue.enter(lane)
        else:
            self.queue.leave(lane)
        self._quiet.review(lane.tenant.name, eligible)

    def _price(self, account: Account, usage: Usage) -> float:
        billed_input = usage.input_tokens - usage.cached_tokens * (1 - self.policy.cached_input)
        return account.price(billed_input, usage.output_tokens)

    def _place(self, account: Account, servers: list[Server], now: float) -> Lease | None:
        """On the server that last saw its prefix if that has room, or else on the one with most."""
        if account.demand.reestimate:
            account.demand.input_tokens = account.demand.reestimate()
        if len(servers) > 1:
            favourite = self._affinity.favourite(account.demand.prefixes)
            servers = sorted(servers, key=lambda server: (server is not favourite, server.fullness(now)))
        policy, quiet = self.policy, self._quiet
        spare = policy.headroom if quiet.expected(now) else 0
        stagger = policy.stagger and not quiet.waiting
        leeway = policy.headroom if account.tenant.name in quiet.waiting else 0
        for server in servers:
            lease = self._lease(account, server, now)
            if server.fits(lease, now, spare=spare, stagger=stagger, leeway=leeway):
                return lease
        return None

    def _lease(self, account: Account, server: Server, now: float) -> Lease:
        own = account.lane.lengths
        lengths = own if own.count >= _OWN_FORECAST_AFTER else self._lengths
        quantile = _BOLD_QUANTILE if self.policy.preemption else _QUANTILE
        return Lease(account, server, lengths, quantile, now, account.output_tokens)

    def _grant(self, lease: Lease) -> None:
        account = lease.account
        demand, lane = account.demand, account.lane
        each = self.policy.predictor(account, lane.lengths, self._lengths) if demand.limit else 0
        account.predicted_output = each * demand.sequences
        # A prompt past the context is refused or cut, and must not hold its tenant back meanwhile.
        input_tokens = min(demand.input_tokens, lease.server.capacity.context * demand.prompts)
        account.prepaid = max(account.price(input_tokens, account.predicted_output) - account.service, 0)
        self.queue.take_turn(lane, account.prepaid)
        account.lease = lease
        lease.server.take(lease)
        if demand.prefixes:
            self._affinity.record(demand.prefixes, lease.server)
        self._running += 1
        lane.running += 1
        account.tenant.queued -= 1
        account.tenant.running += 1
        if account.tenant.turns_granted:
            account.tenant.turns_granted -= 1
        account.tenant.wait_s += (lease.sent_at - account.arrived_at - account.tenant.wait_s) / 4

    def _charge(self, account: Account, input_tokens: int, output_tokens: int, service: float) -> None:
        """Move an account to new totals. Service comes out of the prepayment first."""
        tenant, lane = account.tenant, account.lane
        gained = service - account.service
        tenant.input_tokens += input_tokens - account.input_tokens
        tenant.output_tokens += output_tokens - account.output_tokens
        tenant.service += gained
        account.input_tokens, account.output_tokens = input_tokens, output_tokens
        account.service = service
        self.queue.serve(lane, gained)
        if gained < 0:
            self.queue.rerank(lane)
        elif account.prepaid:
            drawn = min(gained, account.prepaid)
            account.prepaid -= drawn
            lane.prepaid -= drawn

    def _release(self, account: Account, now: float, completed_output: int | None) -> None:
        """Give back the lease, and refund what is left of the prepayment."""
        lease, account.lease = account.lease, None
        assert lease is not None
        lease.server.give_back(lease, now, completed_output)
        account.lane.prepaid -= account.prepaid
        account.prepaid = 0
        self._running -= 1
        account.lane.running -= 1
        account.tenant.running -= 1

    def _learn(self, account: Account, complete: bool) -> None:
        demand = account.demand
        if demand.limit:
            each = account.output_tokens / demand.sequences
            for lengths in (account.lane.lengths, self._lengths):
                lengths.record(each, complete=complete, hit_limit=each >= demand.limit)


def _may_use(account: Account, server: Server) -> bool:
    return account.servers is None or server in account.servers
