"""Conversations are kept warm, in turn, and never at the price of another's wait without bound."""

import gc
import math
import weakref
from dataclasses import replace

import pytest

from policies import Capacity, Lease, Policy, Scheduler, Server, Tenant, Usage
from tests.support.crowd import BLOCK, Crowd, Talk, prompt

CACHING = Capacity(kv_tokens=20_000, prefix_cache=True)
POLICY = Policy(overtake=200_000, longest_cold_wait_s=20)


def answer(scheduler, tenant, demand, now, servers=None):
    account = scheduler.submit(tenant, demand, now, servers)
    [lease] = scheduler.admit(now)
    scheduler.settle(account, Usage(demand.input_tokens, 10), now, complete=True)
    return lease


def keep_one(scheduler, tenant, blocks=8):
    """Two turns show the habit. Gives the server that now keeps the conversation, and its next turn."""
    for turn in range(2):
        server = answer(scheduler, tenant, prompt((1, blocks + turn)), turn).server
    assert server.cache.kept == pytest.approx((blocks + 1) * BLOCK)
    return server, prompt((1, blocks + 2))


def agents(crowd, tenant, count, after_s=0, first=0):
    talks = [Talk(tenant, [(first + n, 12)], turns=math.inf, pause_s=1, growth=0) for n in range(count)]
    return [crowd.join(talk, after_s + n / 10) for n, talk in enumerate(talks)]


def test_a_warm_turn_goes_before_its_tenants_older_cold_request():
    scheduler, tenant = Scheduler(POLICY, [Server(replace(CACHING, slots=1))]), Tenant("a")
    _, next_turn = keep_one(scheduler, tenant)
    scheduler.submit(tenant, prompt((2, 8)), 2)
    warm = scheduler.submit(tenant, next_turn, 2)
    assert [lease.account for lease in scheduler.admit(2)] == [warm]


@pytest.mark.parametrize("capacity", [replace(CACHING, prefix_cache=False), Capacity(prefix_cache=True)])
def test_nothing_is_kept_on_a_server_with_no_cache_or_no_known_size(capacity):
    scheduler, tenant = Scheduler(POLICY, [Server(capacity)]), Tenant("a")
    for turn in range(4):
        assert answer(scheduler, tenant, prompt((1, 8 + turn)), turn).server.cache.kept == 0


def test_a_request_held_back_by_a_conversation_that_has_ended_goes_at_wake_at():
    scheduler, tenant = Scheduler(POLICY, [Server(CACHING)]), Tenant("a")
    keep_one(scheduler, tenant, 40)
    scheduler.submit(tenant, prompt((2, 40)), 1)
    assert not scheduler.admit(1)
    assert scheduler.wake_at < 5
    assert scheduler.admit(scheduler.wake_at)


@pytest.mark.parametrize("mishap", ["stops accepting", "leaves the pool", "loses the model"])
def test_a_warm_turn_goes_elsewhere_at_once_if_its_server(mishap):
    servers = [Server(CACHING), Server(CACHING)]
    scheduler, tenant, able = Scheduler(POLICY, servers), Tenant("a"), set(servers)
    home, next_turn = keep_one(scheduler, tenant)
    scheduler.submit(tenant, next_turn, 2, able)
    if mishap == "stops accepting":
        home.accepting = False
    else:
        (scheduler.servers if mishap == "leaves the pool" else able).remove(home)
    assert [lease.server is home for lease in scheduler.admit(2)] == [False]
    assert home.cache.kept == 0


def test_turning_overtaking_off_lets_all_conversations_go():
    scheduler, tenant = Scheduler(POLICY, [Server(CACHING)]), Tenant("a")
    server, next_turn = keep_one(scheduler, tenant)
    accounts = [scheduler.submit(tenant, demand, 2) for demand in (next_turn, prompt((2, 8)))]
    scheduler.reconfigure(Policy(), 2)
    assert [lease.account for lease in scheduler.admit(2)] == accounts
    assert server.cache.kept == 0


def test_a_turn_that_waits_for_its_own_server_is_passed_only_within_the_allowance():
    servers = [Server(replace(CACHING, slots=1)) for _ in range(2)]
    scheduler, agent, busy = Scheduler(replace(POLICY, overtake=5000), servers), Tenant("agent"), Tenant("b")
    home, next_turn = keep_one(scheduler, agent)
    scheduler.submit(Tenant("essay"), prompt((2, 1)), 2, [home])
    scheduler.admit(2)
    warm = scheduler.submit(agent, next_turn, 2)
    for number in range(50):
        scheduler.submit(busy, prompt((10 + number, 2)), 2)
    while not warm.lease and (leases := scheduler.admit(2)):
        assert scheduler.queue.gap <= scheduler.queue.gap_bound
        if not warm.lease:
            scheduler.settle(leases[0].account, Usage(2 * BLOCK, 10), 2, complete=True)
    assert warm.lease
    assert 4000 < busy.service < 6000


def test_a_kept_conversation_does_not_hold_on_to_its_driver():
    """The gateway's `can_pause` leads to the request's body."""
    scheduler, tenant = Scheduler(POLICY, [Server(CACHING)]), Tenant("a")
    server, next_turn = keep_one(scheduler, tenant)
    account = scheduler.submit(tenant, next_turn, 2)
    scheduler.admit(2)[0].can_pause = lambda: True
    driver = weakref.ref(account.lease.can_pause)
    scheduler.settle(account, Usage(next_turn.input_tokens, 10), 2, complete=True)
    assert server.cache.kept
    assert driver() is None


def test_conversations_that_have_ended_leave_no_leases_behind():
    server = Server(CACHING)
    scheduler, tenant = Scheduler(POLICY, [server]), Tenant("a")
    for number in range(50):
        for turn in range(3):
            answer(scheduler, tenant, prompt((number, 8 + turn)), 60 * number + turn)
    gc.collect()
    assert sum(type(each) is Lease and each.server is server for each in gc.get_objects()) == 1
    assert len(server.cache) < 2 * CACHING.kv_tokens / BLOCK


@pytest.mark.parametrize("tenant_count", [1, 3, 12])
def test_no_conversation_waits_without_bound(tenant_count):
    crowd = Crowd(POLICY, [server := Server(CACHING)])
    tenants = [Tenant(f"t{number}") for number in range(tenant_count)]
    talks = [
        talk for n, each in enumerate(tenants) for talk in agents(crowd, each, 12 // tenant_count, n, 100 * n)
    ]
    crowd.run(150)
    assert server.cache.kept > CACHING.kv_tokens / 2
    assert max(talk.longest_wait_s for talk in talks) < 2 * POLICY.longest_cold_wait_s
    assert max(crowd.now - account.arrived_at for account in crowd.talks) < 2 * POLICY.longest_cold_wait_s


def test_a_tenant_that_has_filled_the_cache_gives_way_to_a_newcomer():
    crowd = Crowd(replace(POLICY, longest_cold_wait_s=120), [server := Server(CACHING)])
    agents(crowd, Tenant("hoarder"), 20)
    crowd.run(20)
    assert server.cache.kept > CACHING.kv_tokens * 0.7
    team = agents(crowd, Tenant("team"), 2, first=100)
    crowd.run(60)
    assert max(talk.longest_wait_s for talk in team) < 2
    assert min(talk.served for talk in team) > 20
