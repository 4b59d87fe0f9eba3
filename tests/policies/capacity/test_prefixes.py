"""The model of a prefix cache: what it holds, and how far it is believed."""

import math

import pytest
from pytest import approx

from policies import Capacity, Policy, Scheduler, Server, Tenant, Usage
from policies.capacity import prefixes
from policies.capacity.prefixes import PrefixCache
from tests.support.crowd import BLOCK, prompt

SYSTEM = (0, 30)


def use(cache, demand, *, computed=True):
    cache.pin(demand, users=1)
    cache.unpin(demand, users=1, computed=computed)


def flood(prefix_cache):
    """Thirty requests wait, each with a common prefix of over a third of the memory."""
    server = Server(Capacity(kv_tokens=20_000, prefix_cache=prefix_cache))
    scheduler, tenant = Scheduler(Policy(), [server]), Tenant("a")
    for number in range(1, 31):
        scheduler.submit(tenant, prompt(SYSTEM, (number, 1)), 0)
    return scheduler, server


def test_the_least_recently_used_prompt_is_evicted_from_its_end():
    cache, prompts = PrefixCache(10 * BLOCK, True), [prompt((name, 4)) for name in range(3)]
    for index in (0, 1, 0, 2):
        use(cache, prompts[index])
    assert [cache.hit(each) / BLOCK for each in prompts] == [4, 2, 4]


def test_what_runs_is_never_evicted():
    cache, running = PrefixCache(10 * BLOCK, True), prompt((0, 6))
    cache.pin(running, users=1)
    use(cache, other := prompt((1, 9)))
    assert (cache.hit(running), cache.hit(other)) == approx((6 * BLOCK, 4 * BLOCK))


def test_a_cache_of_unknown_size_takes_bounded_memory(monkeypatch):
    monkeypatch.setattr(prefixes, "_MOST_IDLE_BLOCKS", 100)
    cache = PrefixCache(math.inf, None)
    for number in range(200):
        use(cache, prompt((number, 3)))
        cache.leave(10)
    assert len(cache) == 100


def test_a_request_that_ends_unread_adds_nothing_and_takes_nothing_away():
    cache, unread = PrefixCache(math.inf, True), prompt(SYSTEM, (2, 5))
    use(cache, prompt(SYSTEM, (1, 5)))
    cache.pin(unread, keepers=1)
    use(cache, unread, computed=False)
    cache.unpin(unread, keepers=1)
    assert cache.hit(unread) == approx(30 * BLOCK)


@pytest.mark.parametrize(("prefix_cache", "admitted"), [(True, 30), (False, 2), (None, 2)])
def test_a_common_prefix_counts_once_only_where_the_server_is_known_to_share_it(prefix_cache, admitted):
    assert len(flood(prefix_cache)[0].admit(0)) == admitted


@pytest.mark.parametrize(("prefix_cache", "copies"), [(True, 1), (False, 4)])
def test_choices_share_their_prompt(prefix_cache, copies):
    server = Server(Capacity(kv_tokens=100_000, prefix_cache=prefix_cache))
    scheduler = Scheduler(Policy(), [server])
    scheduler.submit(Tenant("a"), prompt(SYSTEM, sequences=4), 0)
    scheduler.admit(0)
    assert server.memory.used(0) == copies * 30 * BLOCK


@pytest.mark.parametrize(("prefix_cache", "admitted"), [(None, 28), (False, 2)])
def test_a_reported_hit_shows_a_cache_that_the_server_did_not_mention(prefix_cache, admitted):
    scheduler, _ = flood(prefix_cache)
    for lease, cached in zip(scheduler.admit(0), (0, 30 * BLOCK), strict=True):
        scheduler.settle(lease.account, Usage(31 * BLOCK, 40, cached), 1, complete=True)
    assert len(scheduler.admit(1)) == admitted


def test_misses_count_only_from_a_server_that_has_reported_a_hit():
    silent, telling = PrefixCache(20_000, True), PrefixCache(20_000, True)
    telling.report_hit(5000, 5000)
    for _ in range(12):
        silent.report_hit(5000, 0)
        telling.report_hit(5000, 0)
    assert (silent.hit_rate, silent.sharing) == (1, 1)
    assert max(telling.hit_rate, telling.sharing) < 0.05


@pytest.mark.parametrize(("said", "blocks_held", "sharing"), [(True, 62, 0), (None, 32, 1), (False, 32, 0)])
def test_the_memory_gauge_corrects_the_model(said, blocks_held, sharing):
    server = Server(Capacity(slots=2, kv_tokens=20_000, prefix_cache=said))
    scheduler = Scheduler(Policy(), [server])
    for number in (1, 2):
        scheduler.submit(Tenant("a"), prompt(SYSTEM, (number, 1)), 0)
    scheduler.admit(0)
    for now in range(10):
        server.report(2, 0, now, now, blocks_held * BLOCK / 20_000)
    assert server.memory.used(10) == approx((62 - 30 * sharing) * BLOCK, rel=0.01)
