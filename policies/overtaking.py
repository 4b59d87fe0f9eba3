"""Who may go while the request whose turn it is does not fit.

Space is saved for that request, so as a rule nobody may. These may, if they fit and their tenants' counters
are within `Policy.overtake` of its own:

- a warm turn of a conversation, whose memory is set aside already;
- a short prompt, if the request waits only for a long one to be read;
- a smaller request, if it is conversations that fill the memory, until the request is overdue;
- a smaller request, if the request is wide and still waits for those that ran when its turn came.

So a wide request waits for at most two rounds of replies, and a cold one until it is overdue.
"""

import heapq
from dataclasses import dataclass
from itertools import chain, islice

from policies.capacity.checks import Check, MemoryCheck
from policies.capacity.prefill import STEP_TOKENS, PrefillCheck, work_of
from policies.capacity.server import Server
from policies.queueing.classes import Classes
from policies.queueing.conversations import Conversations
from policies.queueing.headroom import QuietTenants
from policies.queueing.state import Account, Lease

LOOK_AHEAD = 64
"""How many tenants are looked at in search of one that can go."""
_MOST_TRIED = 8


@dataclass(slots=True)
class Blocked:
    draft: Lease
    by: Check | None
    overdue: bool


def overtakers(
    blocked: Blocked, classes: Classes, quiet: QuietTenants, conversations: Conversations
) -> list[Account]:
    """The requests that may pass on its server, in the order of their turns."""
    waiting, server = blocked.draft.account, blocked.draft.server
    able = {
        account
        for account in conversations.warm
        if conversations.server_of(account) is server
        and not (blocked.overdue and account.lane is waiting.lane)
    }
    anyone = _may_wait_aside(blocked, server)
    if anyone or (isinstance(blocked.by, PrefillCheck) and work_of(blocked.draft) > STEP_TOKENS):
        # Those that have just come, or just had a turn, are the likeliest to fit.
        lanes = chain(
            *(islice(reversed(queue.eligible), LOOK_AHEAD) for queue in classes.queues),
            islice(quiet.waiting.values(), LOOK_AHEAD),
        )
        cold = (each for lane in lanes for each in lane.waiting.firsts() if each not in conversations.warm)
        smaller = waiting.demand.input_tokens / 2 if anyone else STEP_TOKENS
        able.update(
            each
            for each in cold
            if each.demand.input_tokens <= smaller
            or (anyone and each.demand.sequences < waiting.demand.sequences)
        )
    usable = (each for each in able if each is not waiting and each.may_use(server))
    return heapq.nsmallest(
        _MOST_TRIED, usable, key=lambda account: (classes.place_of(account.lane), account.number)
    )


def _may_wait_aside(blocked: Blocked, server: Server) -> bool:
    draft = blocked.draft
    if isinstance(blocked.by, MemoryCheck) and server.cache.kept >= server.capacity.kv_tokens / 4:
        return not blocked.overdue
    assert draft.account.blocked_since is not None
    return server.is_wide(draft) and server.is_kept_out(draft, draft.account.blocked_since)
