"""The scheduler's conservation laws."""

from collections import Counter

from pytest import approx


def audit(scheduler, now=0):
    leases = [lease for server in scheduler.servers for lease in server.leases]
    for server in scheduler.servers:
        assert server.sequences == sum(lease.account.demand.sequences for lease in server.leases)
        assert server.cache.kept or (server.memory.used(now) > 0) == bool(server.leases)
    for lane in scheduler.queue.lanes.values():
        accounts = [lease.account for lease in leases if lease.account.lane is lane]
        assert lane.running == lane.tenant.running == len(accounts)
        assert lane.tenant.queued == len(lane.waiting)
        assert lane.prepaid == approx(sum(account.prepaid for account in accounts), abs=1e-6)
        assert not any(account.settled for account in [*accounts, *lane.waiting])
        assert lane.waiting or lane not in scheduler.queue.eligible


def audit_cache(server):
    """The cache's running totals against a recount from the requests and conversations that pin it."""
    cache = server.cache
    users = Counter(key for lease in server.leases for key in lease.demand.prefixes)
    keepers = Counter(key for demand in server._kept.values() for key in demand.prefixes)
    blocks = cache._blocks
    pinned = {key: (block.users, block.keepers) for key, block in blocks.items() if key not in cache._idle}
    assert pinned == {key: (users[key], keepers[key]) for key in users | keepers}
    kept = sum(blocks[key].tokens for key in keepers)
    shared = sum(blocks[key].tokens for key in users if users[key] > 1 and key not in keepers)
    saved = sum(blocks[key].tokens * (users[key] - 1) for key in users)
    assert (cache.kept, cache.common, cache.saved) == approx((kept, kept + shared, saved), abs=1e-3)
    assert not cache._idle or sum(each.tokens for each in blocks.values()) <= server.capacity.kv_tokens + 1e-3
