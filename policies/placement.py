"""Finds a server for the request whose turn it is."""

from collections.abc import Collection

from policies.capacity.checks import Margins, MemoryCheck
from policies.capacity.server import Server
from policies.demand import Demand
from policies.lengths import Lengths
from policies.overtaking import Blocked
from policies.policy import Policy
from policies.queueing.classes import Classes
from policies.queueing.conversations import Conversations
from policies.queueing.floors import SpeedFloors
from policies.queueing.headroom import QuietTenants
from policies.queueing.state import Account, Lease

_OWN_FORECAST_AFTER = 8
_QUANTILE, _BOLD_QUANTILE = 0.45, 0.25
"""Of the remaining length. Higher leaves memory idle. Lower makes a queue in the server, which matters less
when a generation can be paused to clear it."""
_WORTHWHILE_HIT = 1 / 4
"""Of the prompt. A smaller one, such as a common system prompt, would draw every request to one server."""
_CONTEXT_PER_HIT = 10
"""Decoding a reply beside this many more tokens of context takes about as long as reading one token."""


class Placement:
    def __init__(
        self,
        policy: Policy,
        quiet: QuietTenants,
        everyone: Lengths,
        conversations: Conversations,
        running: Collection[Lease],
        classes: Classes,
    ) -> None:
        self.policy, self._quiet, self._everyone = policy, quiet, everyone
        self._conversations, self._running = conversations, running
        self._classes, self.floors = classes, SpeedFloors()

    def place(self, account: Account, servers: list[Server], now: float) -> Lease | list[Blocked]:
        """Its lease on the best server with room, or else why each has none."""
        demand, refusals = account.demand, []
        if demand.reestimate:
            demand.input_tokens = demand.reestimate()
        for server in _best_first(demand, servers, now) if len(servers) > 1 else servers:
            draft = self.draft(account, server, now)
            if not (check := server.refusal(draft, now, margins := self._margins(draft))):
                draft.is_quiet = margins.quiet
                return draft
            refusals.append(Blocked(draft, check, self.is_overdue(account, now)))
        return refusals

    def make_room(self, blocked: Blocked) -> bool:
        """Let one kept conversation go, if that is due to the request whose turn it is."""
        draft, server = blocked.draft, blocked.draft.server
        if not (isinstance(blocked.by, MemoryCheck) and server.cache.kept):
            return False
        margins = self._margins(draft)
        margins.stagger = False
        if blocked.by.allows(draft, draft.sent_at, margins):
            return False
        return self._conversations.release_for(
            draft.account,
            server,
            self._running,
            overdue=blocked.overdue,
            is_far_ahead=lambda other: self._classes.lead(other, draft.account.lane) > self.policy.overtake,
        )

    def is_overdue(self, account: Account, now: float) -> bool:
        return now - account.arrived_at >= self.policy.longest_cold_wait_s

    def _margins(self, draft: Lease) -> Margins:
        policy, quiet, account = self.policy, self._quiet, draft.account
        is_quiet = quiet.is_waiting(account.lane)
        parts = int(quiet.expected(draft.sent_at))
        quiet_user = False
        if quiet.user_expected(draft.sent_at):
            quiet_user = account.lane.waiting.is_quiet(account, len(self._running))
            parts += not quiet_user
        return Margins(
            spare=min(policy.headroom * parts, max(policy.headroom, 0.5)),
            stagger=policy.stagger and not (quiet.waiting or quiet_user),
            leeway=policy.headroom if is_quiet or quiet_user else 0,
            quiet=is_quiet,
            speed_floors=() if is_quiet else self.floors.against(account.lane, draft.sent_at),
            room=self._conversations.room_for(account, draft.server),
        )

    def draft(self, account: Account, server: Server, now: float) -> Lease:
        """The lease that the request would have on this server."""
        own = account.lane.lengths
        lengths = own if own.count >= _OWN_FORECAST_AFTER else self._everyone
        quantile = _BOLD_QUANTILE if self.policy.preemption else _QUANTILE
        lease = Lease(account, server, lengths, quantile, now, account.output_tokens)
        lease.cached_tokens = server.cache.hit(account.demand) * server.cache.hit_rate
        return lease


def _best_first(demand: Demand, servers: list[Server], now: float) -> list[Server]:
    """Those that have its prefix, unless they are too much busier for it to pay; then the least full."""
    hits = {server: server.cache.hit(demand) for server in servers}
    favourites: Collection[Server] = ()
    if (best := max(hits.values())) and best >= demand.prompt_tokens * _WORTHWHILE_HIT:
        contexts = {server: sum(lease.demand.input_tokens for lease in server.leases) for server in servers}
        most = min(contexts.values()) + best * _CONTEXT_PER_HIT
        favourites = [server for server in servers if hits[server] == best and contexts[server] <= most]
    return sorted(servers, key=lambda server: (server not in favourites, server.fullness(now)))
