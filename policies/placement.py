"""Finds a server for the request whose turn it is."""

from policies.capacity.affinity import Affinity
from policies.capacity.server import Server
from policies.lengths import Lengths
from policies.policy import Policy
from policies.queueing.headroom import QuietTenants
from policies.queueing.state import Account, Lease

_OWN_FORECAST_AFTER = 8
_QUANTILE, _BOLD_QUANTILE = 0.45, 0.25
"""Of the remaining length. Higher leaves memory idle. Lower makes a queue in the server, which matters less
when a generation can be paused to clear it."""


class Placement:
    def __init__(self, policy: Policy, quiet: QuietTenants, everyone: Lengths) -> None:
        self.policy, self._quiet, self._everyone = policy, quiet, everyone
        self._affinity = Affinity()

    def place(self, account: Account, servers: list[Server], now: float) -> Lease | None:
        """On the server that last saw its prefix if that has room, or else on the one with most."""
        demand = account.demand
        if demand.reestimate:
            demand.input_tokens = demand.reestimate()
        if len(servers) > 1:
            favourite = self._affinity.favourite(demand.prefixes)
            servers = sorted(servers, key=lambda server: (server is not favourite, server.fullness(now)))
        policy, quiet = self.policy, self._quiet
        spare = policy.headroom if quiet.expected(now) else 0
        stagger = policy.stagger and not quiet.waiting
        leeway = policy.headroom if account.tenant.name in quiet.waiting else 0
        for server in servers:
            lease = self.draft(account, server, now)
            if server.fits(lease, now, spare=spare, stagger=stagger, leeway=leeway):
                if demand.prefixes:
                    self._affinity.record(demand.prefixes, server)
                return lease
        return None

    def draft(self, account: Account, server: Server, now: float) -> Lease:
        """The lease that the request would have on this server."""
        own = account.lane.lengths
        lengths = own if own.count >= _OWN_FORECAST_AFTER else self._everyone
        quantile = _BOLD_QUANTILE if self.policy.preemption else _QUANTILE
        return Lease(account, server, lengths, quantile, now, account.output_tokens)
