"""Headroom, the burst allowance and preemption."""

import gc
import random

import pytest

from policies import PREDICTORS, Capacity, Demand, Policy, Preemption, Scheduler, Server, Tenant, Usage
from policies.queueing.state import Lane


class Pool:
    def __init__(self, capacity=None, **policy):
        self.server = Server(capacity or Capacity(slots=20))
        self.scheduler = Scheduler(Policy(predictor=PREDICTORS["none"], **policy), [self.server])
        self.tenants, self.now = {}, 0

    def ask(self, name, count=1, size=10):
        tenant = self.tenants.setdefault(name, Tenant(name))
        for _ in range(count):
            account = self.scheduler.submit(tenant, Demand(input_tokens=size, limit=10), self.now)
            self.admit()
        return account

    def admit(self):
        for lease in self.scheduler.admit(self.now):
            lease.can_pause = lambda: True
            self.scheduler.progress(lease, lease.account.demand.input_tokens, 1, self.now)

    def finish(self, name=None, count=1):
        """End the oldest running requests, of this tenant if given. Returns whose the last was."""
        for _ in range(count):
            account = next(
                each.account for each in self.server.leases if name in (None, each.account.tenant.name)
            )
            self.scheduler.settle(account, Usage(account.demand.input_tokens, 10), self.now, complete=True)
            self.admit()
        return account.tenant.name

    def running(self, name):
        return self.tenants[name].running


def test_room_is_kept_only_while_a_quiet_tenant_has_been_seen_lately():
    pool = Pool(headroom=0.1)
    pool.ask("flood", 100)
    assert pool.running("flood") == 20
    pool.ask("quiet")
    pool.finish("flood", 2)
    pool.finish("quiet")
    pool.finish("flood", 5)
    assert pool.running("flood") == 18
    assert pool.ask("quiet").lease is not None
    pool.finish("quiet")
    pool.now = 600
    pool.admit()
    assert pool.running("flood") == 20


@pytest.mark.parametrize("tenants", [2, 50])
def test_tenants_who_are_all_backlogged_get_the_whole_server(tenants):
    pool = Pool(headroom=0.1)
    for name in range(tenants):
        pool.ask(str(name), 60)
    pool.finish(count=30)
    assert len(pool.server.leases) == 20


@pytest.mark.parametrize(("held", "kept"), [(2, 2), (4, 2), (8, 0)])
def test_a_tenant_is_quiet_while_it_holds_up_to_a_quarter_of_what_runs(held, kept):
    pool = Pool(headroom=0.1)
    pool.ask("flood", 100)
    for _ in range(held):
        account = pool.ask("some", size=1)
        while not account.lease:
            pool.finish("flood")
    pool.finish("flood", 5)
    assert len(pool.server.leases) == 20 - kept


def test_a_quiet_tenant_that_has_been_forgotten_leaves_no_lane_behind():
    pool = Pool(headroom=0.1, max_idle_tenants=5)
    for name in range(100):
        pool.ask(f"passer-by {name}")
        pool.finish()
    gc.collect()
    lanes = [each for each in gc.get_objects() if type(each) is Lane]
    assert sum(lane.tenant.name.startswith("passer-by") for lane in lanes) == 5


def test_a_tenant_held_back_by_headroom_blocks_nobody():
    pool = Pool(headroom=0.1)
    pool.ask("quiet", size=100_000)
    pool.ask("flood", 19)
    pool.finish("quiet")
    assert (pool.running("flood"), pool.tenants["flood"].queued) == (18, 1)
    assert pool.ask("quiet").lease is not None, "though it is far ahead in service, and so last in line"


def test_a_large_request_is_not_starved_by_a_stream_of_small_quiet_ones():
    pool = Pool(Capacity(kv_tokens=1000, memory="reserved"), headroom=0.1, burst=100)
    for name in range(5):
        pool.ask(f"small{name}")
    large = pool.ask("large", size=980)
    pool.ask("large", size=980)
    for name in range(5, 200):
        pool.ask(f"small{name}")
        if not large.lease:
            pool.finish()
    assert large.lease is not None


@pytest.mark.parametrize(("burst", "expected"), [(0, 2), (130, 4)])
def test_a_burst_lets_a_few_calls_in_a_row_skip_the_round(burst, expected):
    pool = Pool(Capacity(slots=1), burst=burst)
    pool.ask("f", 100)
    pool.finish(count=10)
    pool.ask("q", 4)
    pool.finish()
    assert [pool.finish() for _ in range(4)].count("q") == expected


@pytest.mark.parametrize("seed", range(10))
def test_idling_and_returning_gains_at_most_one_allowance_over_staying(seed):
    rng, pool, burst = random.Random(seed), Pool(Capacity(slots=1), burst=300), 300
    pool.ask("stays", 2000)
    pool.ask("rests")
    lowest = gain = 0
    for _ in range(1500):
        if pool.tenants["rests"].idle and rng.random() < 0.05:
            pool.ask("rests", rng.randint(1, 30))
        pool.finish()
        lead = pool.tenants["rests"].service - pool.tenants["stays"].service
        lowest, gain = min(lowest, lead), max(gain, lead - lowest)
    assert burst * 0.8 < gain <= burst + 2 * 30  # Two tenants who both stay differ by up to two requests.


def test_the_newest_generation_of_the_largest_holder_is_paused_after_the_threshold():
    pool = Pool(Capacity(slots=5), burst=100, preemption=Preemption(after_s=1, most_pauses=1))
    pool.ask("flood", 2)
    newest = pool.ask("flood")
    pool.ask("medium", 2)
    quiet = pool.ask("quiet")
    assert (pool.scheduler.preempt(0.5), pool.scheduler.wake_at) == (None, 1)
    pool.now = 1
    assert pool.scheduler.preempt(1) is newest
    pool.admit()
    assert (quiet.lease is not None, newest.lease, newest.service) == (True, None, 12)
    assert pool.scheduler.preempt(1) is None

    pool.finish("quiet")
    assert newest.lease.resumed_from == 1
    pool.ask("another")
    assert pool.scheduler.preempt(3) not in (None, newest), "it has had its one pause"


def test_nothing_is_paused_for_a_tenant_that_has_its_share_or_that_cannot_be_resumed():
    pool = Pool(Capacity(slots=4), burst=100, preemption=Preemption(after_s=1, most_pauses=3))
    pool.ask("a", 2)
    pool.ask("b", 9)
    pool.ask("a", 9)
    assert pool.scheduler.preempt(9) is None
    pool.ask("quiet")
    for lease in pool.server.leases:
        lease.can_pause = None
    assert pool.scheduler.preempt(9) is None


@pytest.mark.parametrize(("limit", "admitted"), [(1000, True), (90, False)], ids=["guessed", "certain"])
def test_a_quiet_tenant_may_pass_a_guessed_peak_by_the_headroom_but_not_a_certain_one(limit, admitted):
    scheduler, flood = Scheduler(Policy(headroom=0.05), [Server(Capacity(kv_tokens=1000))]), Tenant("flood")

    def ask(tenant, input_tokens, limit):
        account = scheduler.submit(tenant, Demand(input_tokens=input_tokens, limit=limit), 0)
        scheduler.admit(0)
        return account

    for _ in range(10):
        scheduler.settle(ask(flood, 10, limit), Usage(10, 90), 0, complete=True)
    for _ in range(10):
        ask(flood, 10, limit)
    assert flood.running == 10  # After 80 steps they will hold 900 tokens.
    assert bool(ask(Tenant("quiet"), 60, 80).lease) is admitted
    assert not ask(Tenant("another"), 60, 80).lease
