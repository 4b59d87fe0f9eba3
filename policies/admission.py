"""One round of admissions: all that fits, in the tenants' order, and then those that may overtake."""

import math
from collections.abc import Callable

from policies.capacity.prefill import PrefillCheck
from policies.capacity.server import Server
from policies.overtaking import LOOK_AHEAD, Blocked, overtakers
from policies.placement import Placement
from policies.queueing.conversations import Conversations
from policies.queueing.eligibility import Eligibility
from policies.queueing.fair_queue import FairQueue
from policies.queueing.headroom import QuietTenants
from policies.queueing.state import Account, Lane, Lease


class Admission:
    def __init__(
        self,
        queue: FairQueue,
        quiet: QuietTenants,
        eligibility: Eligibility,
        conversations: Conversations,
        placement: Placement,
    ) -> None:
        self._queue, self._quiet, self._eligibility = queue, quiet, eligibility
        self._conversations, self._placement = conversations, placement
        self.retry_at = math.inf
        """When time alone may let a request go that the last round held back."""

    def run(self, servers: list[Server], now: float, grant: Callable[[Lease], None]) -> None:
        self.retry_at = math.inf
        self._conversations.expire(now)
        while (blocked := self._in_order(servers, now, grant)) and self._placement.policy.overtake:
            if not any(self._overtake(each, now, grant) for each in blocked):
                self.retry_at = min(self.retry_at, self._conversations.next_expiry_at)
                return

    def _in_order(self, servers: list[Server], now: float, grant: Callable[[Lease], None]) -> list[Blocked]:
        """Gives the request whose turn it is on each server that has no room for it."""
        queue = self._queue
        blocked: list[Blocked] = []
        passed: list[Lane] = []
        while queue.eligible and servers and len(passed) < LOOK_AHEAD and (lane := queue.first()):
            if lane.tenant.held_until(now) is not None:  # Its tokens, or its use of another pool, have grown.
                self._eligibility.review(lane, now)
            elif not (account := self._next_of(lane, servers, now)):
                queue.pass_over(lane)
                passed.append(lane)
            elif isinstance(found := self._place(account, servers, now), Lease):
                grant(found)
            elif not any(map(self._placement.make_room, found)):
                if account.blocked_since is None:
                    account.blocked_since = now
                # Space is saved for it: nobody behind it goes to a server that it could use.
                servers = [
                    server for server in servers if all(each.draft.server is not server for each in found)
                ]
                blocked += found
        for lane in passed:
            queue.rerank(lane)
        return blocked

    def _next_of(self, lane: Lane, servers: list[Server], now: float) -> Account | None:
        """Within a tenant a warm turn goes first, unless another request is overdue."""
        first, conversations = lane.waiting.next_for(servers), self._conversations
        if not conversations.warm or not first:
            return first
        if first not in conversations.warm and self._placement.is_overdue(first, now):
            return first
        warm = (each for each in conversations.warm if each.lane is lane)
        cold = None if first in conversations.warm else first
        return next((each for each in warm if conversations.server_of(each) in servers), cold)

    def _place(self, account: Account, servers: list[Server], now: float) -> Lease | list[Blocked]:
        home = self._conversations.server_of(account)
        found = self._placement.place(
            account, [home] if home else list(filter(account.may_use, servers)), now
        )
        for each in () if isinstance(found, Lease) else found:
            if isinstance(each.by, PrefillCheck):
                self.retry_at = min(self.retry_at, each.by.ready_at)
        return found

    def _overtake(self, blocked: Blocked, now: float, grant: Callable[[Lease], None]) -> bool:
        """Admit one request past a blocked one. The order is then looked at anew, as counters have moved."""
        queue, passed = self._queue, blocked.draft.account.lane
        allowance = self._placement.policy.overtake
        for account in overtakers(blocked, queue, self._quiet, self._conversations):
            lane = account.lane
            if lane not in queue.eligible or lane.tenant.held_until(now) is not None:
                continue
            if lane.counter - passed.counter > allowance / lane.weight:
                continue
            if isinstance(found := self._place(account, [blocked.draft.server], now), Lease):
                queue.record_lead(lane.counter - passed.counter)
                grant(found)
                return True
        return False
