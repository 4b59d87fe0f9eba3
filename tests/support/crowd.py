"""Random conversations on invented time, and a scheduler that is driven as the gateway drives it."""

import heapq
import math
import random
from dataclasses import dataclass
from itertools import count

from policies import Account, Demand, Scheduler, Tenant, Usage

BLOCK = 256


def prompt(*parts, **demand):
    """A demand whose prompt is made of these (name, blocks) parts."""
    chain, hashes = 0, []
    for name, blocks in parts:
        hashes += [chain := hash((chain, name, index)) for index in range(blocks)]
    return Demand(**{"input_tokens": len(hashes) * BLOCK, "limit": 40, "prefixes": tuple(hashes)} | demand)


@dataclass(eq=False)
class Talk:
    tenant: Tenant
    parts: list
    turns: float = 1
    pause_s: float = 0.5
    growth: int = 1
    """Blocks a turn."""
    output: int = 20
    prompts: int = 1
    sequences: int = 1
    streams: bool = True
    servers: object = None
    misjudged: float = 1
    """The real size of its prompt over the estimate."""
    served: int = 0
    longest_wait_s: float = 0
    account: Account | None = None


class Crowd:
    TOKEN_S, READ_S = 0.02, 5e-5

    def __init__(self, policy, servers, seed=0):
        self.scheduler, self.rng = Scheduler(policy, servers), random.Random(seed)
        self.now, self.talks, self.sizes = 0, {}, {}
        self.watchers = []
        """Each is called after every event."""
        self._agenda, self._serial, self._wake_at = [], count(), math.inf

    def after(self, delay_s, action, *arguments):
        heapq.heappush(self._agenda, (self.now + delay_s, next(self._serial), action, arguments))

    def join(self, talk, after_s=0):
        self.after(after_s, self._ask, talk)
        return talk

    def run(self, until_s=math.inf):
        """Until then, or until nothing more would happen."""
        while (at := min(self._agenda[0][0] if self._agenda else math.inf, self._wake_at)) < until_s:
            self.now = at
            if at == self._wake_at or self._happen():
                self._dispatch()
            for watch in self.watchers:
                watch()

    def cancel(self, account):
        del self.talks[account]
        usage = Usage(account.input_tokens, account.output_tokens) if account.output_tokens else None
        self.scheduler.settle(account, usage, self.now)

    def _happen(self):
        _, _, action, arguments = heapq.heappop(self._agenda)
        return action(*arguments) is not False

    def _dispatch(self):
        scheduler, self._wake_at = self.scheduler, math.inf
        while scheduler.has_waiting():
            for lease in scheduler.admit(self.now):
                self._send(lease)
            if scheduler.has_waiting() and not scheduler.preempt(self.now):
                self._wake_at = scheduler.wake_at
                assert self._wake_at > self.now, "the gateway would spin"
                return

    def _ask(self, talk):
        demand = prompt(*talk.parts, limit=2 * talk.output, sequences=talk.sequences, streams=talk.streams)
        if talk.prompts > 1:
            demand.prompts, demand.prefixes, demand.prefix_ends = talk.prompts, (), ()
        talk.account = account = self.scheduler.submit(talk.tenant, demand, self.now, talk.servers)
        self.talks[account] = talk
        self.sizes[account] = round(demand.input_tokens * talk.misjudged), talk.output * talk.sequences

    def _send(self, lease):
        account, talk = lease.account, self.talks[lease.account]
        assert lease.server.accepting
        assert lease.server in self.scheduler.servers
        assert account.may_use(lease.server)
        lease.can_pause = lambda: talk.streams
        talk.longest_wait_s = max(talk.longest_wait_s, self.now - account.arrived_at)
        read_s = (lease.demand.input_tokens - lease.cached_tokens) * self.READ_S + self.TOKEN_S
        if talk.streams:
            self.after(read_s, self._make, lease, account.output_tokens + talk.sequences)
        else:
            self.after(read_s + talk.output * self.TOKEN_S, self._make, lease, self.sizes[account][1])

    def _make(self, lease, made):
        account = lease.account
        if account.lease is not lease:
            return False
        talk, (size, output) = self.talks[account], self.sizes[account]
        if made < output:
            self.after(16 * self.TOKEN_S, self._make, lease, made + 16 * talk.sequences)
            return self.scheduler.progress(lease, size, made, self.now)
        del self.talks[account]
        self.scheduler.settle(account, Usage(size, output), self.now, complete=True)
        talk.served += 1
        if talk.served < talk.turns:
            talk.parts = [*talk.parts, (account.number, talk.growth)]
            self.after(talk.pause_s, self._ask, talk)
        return True
