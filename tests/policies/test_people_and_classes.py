"""The promises to users and to classes, on invented time."""

import math
import random
from collections import Counter
from dataclasses import replace

import pytest
from pytest import approx

from policies import (
    Capacity,
    Demand,
    Limits,
    OverLimit,
    Policy,
    Preemption,
    Priority,
    Scheduler,
    Server,
    Tenant,
    Usage,
)
from tests.support.crowd import Crowd, Talk

HIGH, NORMAL, LOW = Priority
LARGEST = 300 + 2 * 60
"""The service of the largest request that `Floods` sends."""


class Floods:
    """Flows that always have a backlog, on a server where a random request ends each second."""

    def __init__(self, seed=0, slots=4, servers=1, **policy):
        self.servers = [Server(Capacity(slots=slots)) for _ in range(servers)]
        self.scheduler, self.rng = Scheduler(Policy(**policy), self.servers), random.Random(seed)
        self.now, self.flows, self.running, self.service = 0, {}, [], Counter()

    def add(self, label, tenant, user=None, priority=HIGH, servers=None, backlog=10):
        for _ in range(backlog):
            self._send(label, tenant, user, priority, servers)

    def _send(self, *flow):
        _, tenant, user, priority, servers = flow
        demand = Demand(input_tokens=self.rng.randint(5, 300), limit=60, priority=priority)
        person = user() if callable(user) else user
        self.flows[self.scheduler.submit(tenant, demand, self.now, servers, person)] = flow

    def run(self, requests):
        """Each flow's part of the service, over this many more requests."""
        self.service.clear()
        for _ in range(requests):
            self.now += 1
            self.running += self.scheduler.admit(self.now)
            account = self.running.pop(self.rng.randrange(len(self.running))).account
            usage = Usage(account.demand.input_tokens, self.rng.randint(1, 60))
            self.scheduler.settle(account, usage, self.now, complete=True)
            flow = self.flows.pop(account)
            self.service[flow[0]] += account.service
            self._send(*flow)
        return Counter({label: each / self.service.total() for label, each in self.service.items()})


def users_gap(seed, named):
    floods, tenant = Floods(seed), Tenant("front")
    for number, backlog in enumerate([60, 6, 12]):
        floods.add(number, tenant, Tenant(str(number)) if named else None, backlog=backlog)
    floods.add("other", Tenant("other"))
    assert floods.run(600)["other"] == approx(0.5, abs=0.02)
    served = [floods.service[number] for number in range(3)]
    return max(served) - min(served)


@pytest.mark.parametrize("seed", range(4))
def test_users_stay_within_the_bound_and_one_line_does_not(seed):
    assert users_gap(seed, named=True) <= 2 * 4 * LARGEST < users_gap(seed, named=False)


@pytest.mark.parametrize("guarantee", [0, 0.05, 0.2])
@pytest.mark.parametrize("classes", [(HIGH, NORMAL), (HIGH, LOW), (NORMAL, LOW), (HIGH, NORMAL, LOW), (LOW,)])
def test_each_lower_class_gets_its_part_and_its_tenants_share_that_by_weight(classes, guarantee):
    floods = Floods(len(classes), guarantee=guarantee)
    for priority in classes:
        for weight in (1, 3):
            floods.add((priority, weight), Tenant(f"{priority}{weight}", weight, priority=priority))
    parts = floods.run(1200)
    for priority in classes:
        due = 1 - guarantee * (len(classes) - 1) if priority == classes[0] else guarantee
        assert parts[priority, 1] + parts[priority, 3] == approx(due, abs=0.006 if guarantee else 0)
        assert abs(floods.service[priority, 1] - floods.service[priority, 3] / 3) <= 2 * 4 * LARGEST
    assert len(floods.running) == 3


def test_a_second_class_adds_only_that_classs_part():
    floods, both = Floods(), Tenant("both")
    floods.add("both", both)
    floods.add("both", both, priority=LOW)
    floods.add("one", Tenant("one"))
    assert floods.run(1500)["one"] == approx(0.95 / 2, abs=0.01)


def test_a_class_that_had_the_server_alone_owes_nothing_for_it():
    floods = Floods()
    floods.add("low", Tenant("low", priority=LOW))
    floods.run(500)
    floods.add("high", Tenant("high", priority=HIGH))
    floods.run(20)
    assert floods.run(800)["low"] == approx(0.05, abs=0.01)


def test_a_class_owes_nothing_for_a_server_that_the_higher_one_could_not_use():
    floods, high = Floods(servers=2), Tenant("high", priority=HIGH)
    floods.add("low", Tenant("low", priority=LOW))
    floods.add("high", high, servers=floods.servers[:1])
    assert floods.run(600)["low"] > 0.4
    floods.add("high", high, backlog=30)
    floods.run(200)
    assert floods.run(800)["low"] == approx(0.05, abs=0.015)


@pytest.mark.parametrize("burst", [0, 2000])
def test_invented_names_gain_nothing_and_are_forgotten(burst):
    floods, names = Floods(burst=burst, headroom=0.25), iter(range(10**6))
    floods.add("inventor", Tenant("inventor"), lambda: Tenant(str(next(names))))
    floods.add("honest", Tenant("honest"))
    assert floods.run(2000)["honest"] == approx(0.5, abs=0.01)
    users = floods.scheduler.queue.lanes["inventor"].waiting.queue
    assert len(users.take_changed()) <= len(users.lanes) < 300


@pytest.mark.parametrize("burst", [0, 2000])
def test_a_stream_of_new_names_does_not_starve_a_user(burst):
    floods, tenant, names = Floods(burst=burst), Tenant("a"), iter(range(10**6))
    floods.add("new", tenant, lambda: Tenant(str(next(names))), backlog=8)
    floods.add("steady", tenant, Tenant("steady"))
    floods.run(300)
    assert floods.run(600)["steady"] > 0.03


def test_a_new_priority_applies_to_the_backlog():
    floods, moved = Floods(guarantee=0), Tenant("moved", priority=LOW)
    floods.add("moved", moved, Tenant("ann"), backlog=100)
    floods.add("other", Tenant("other"))
    assert floods.run(50)["moved"] == 0
    moved.priority = HIGH
    floods.scheduler.reconfigure(floods.scheduler.policy, floods.now)
    assert floods.run(50)["moved"] > 0.85


def test_the_low_class_is_paused_first():
    scheduler = Scheduler(
        Policy(preemption=Preemption(after_s=1, most_pauses=3)), [Server(Capacity(slots=4))]
    )
    low, normal, high = (Tenant(each.name, priority=each) for each in (LOW, NORMAL, HIGH))
    for tenant in (low, normal, normal, normal):
        scheduler.submit(tenant, Demand(input_tokens=10, limit=50), 0)
    for lease in scheduler.admit(0):
        lease.can_pause = lambda: True
    scheduler.submit(high, Demand(input_tokens=10, limit=50), 0)
    assert scheduler.preempt(2).tenant is low
    assert [lease.account.tenant for lease in scheduler.admit(2)] == [high]


def test_a_request_that_the_tenants_limit_refuses_does_not_count_against_its_user():
    scheduler = Scheduler(Policy())
    tenant, user = (Tenant(name, limits=Limits(requests_per_minute=1)) for name in "tu")
    scheduler.submit(tenant, Demand(input_tokens=1), 0)
    with pytest.raises(OverLimit, match=r"^requests_per_minute"):
        scheduler.submit(tenant, Demand(input_tokens=1), 59, user=user)
    assert scheduler.submit(tenant, Demand(input_tokens=1), 61, user=user).user is user


class Mishaps:
    """Two pools, driven as the gateway drives them, with limits on tenants and on users."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        policy = Policy(
            burst=rng.choice([0, 500]),
            headroom=rng.choice([0, 0.2]),
            overtake=rng.choice([0, 5000]),
            guarantee=rng.choice([0, 0.05]),
            preemption=rng.choice([None, Preemption(after_s=0.5, most_pauses=2)]),
        )
        capacity = Capacity(slots=3, kv_tokens=20_000, prefix_cache=True)
        self.pools = [Scheduler(policy, [Server(capacity), Server(capacity)]) for _ in range(2)]
        self.tenants = [
            Tenant(name, limits=self._limits(4), priority=rng.choice([*Priority])) for name in "abc"
        ]
        self.users = {each: [Tenant(name, limits=self._limits(1)) for name in "xyz"] for each in self.tenants}
        self.now, self.open, self.closed = 0, {}, []

    def _limits(self, concurrency):
        choice = self.rng.choice
        return Limits(concurrency=choice([None, concurrency]), tokens_per_minute=choice([None, None, 20_000]))

    def dispatch(self, pool):
        while pool.has_waiting():
            for lease in pool.admit(self.now):
                lease.can_pause = lambda: True
                for each in filter(None, (lease.account.tenant, lease.account.user)):
                    assert each.running <= (each.limits.concurrency or math.inf)
            if pool.has_waiting() and not pool.preempt(self.now):
                assert pool.wake_at > self.now, "the gateway would spin"
                return

    def used(self, pool, tenant):
        self.dispatch(pool)
        for other in self.pools:
            if other is not pool and tenant.queued:
                other.review(tenant, self.now)
                self.dispatch(other)

    def wait(self, seconds):
        self.now += seconds
        for pool in self.pools:
            if pool.has_waiting() and pool.wake_at <= self.now:
                self.dispatch(pool)

    def submit(self):
        choice = self.rng.choice
        pool, tenant = choice(self.pools), choice(self.tenants)
        demand = Demand(
            input_tokens=choice([10, 1500, 6000]),
            limit=40,
            priority=choice([*Priority]),
            prefixes=choice([(), (1,), (1, 2), (3,)]),
            streams=choice([True, True, False]),
        )
        servers, user = (
            choice([None, pool.servers[:1], pool.servers[1:]]),
            choice([None, *self.users[tenant]]),
        )
        try:
            self.open[pool.submit(tenant, demand, self.now, servers, user)] = pool
        except OverLimit:
            return
        self.used(pool, tenant)

    def end(self, account):
        pool = self.open.pop(account)
        usage = Usage(account.demand.input_tokens, 40) if account.lease else None
        pool.settle(account, usage, self.now, complete=bool(usage))
        self.closed.append(account)
        self.used(pool, account.tenant)

    def happen(self):
        rng, roll = self.rng, self.rng.random()
        running = [account for account in self.open if account.lease]
        if roll < 0.4 or not running:
            return self.submit()
        pool = self.open[account := rng.choice(running)]
        if roll < 0.65:
            pool.progress(account.lease, account.demand.input_tokens, account.output_tokens + 1, self.now)
        elif roll < 0.85:
            return self.end(account)
        elif roll < 0.9:
            return self.end(rng.choice(list(self.open)))
        elif roll < 0.95:
            pool.requeue(account, self.now)
        else:
            rng.choice(self.tenants).priority = rng.choice([*Priority])
            for each in self.pools:
                each.reconfigure(replace(each.policy, guarantee=rng.choice([0, 0.05])), self.now)
                self.dispatch(each)
        return self.dispatch(pool)


@pytest.mark.parametrize("seed", range(20))
def test_limits_hold_all_is_served_and_the_books_return_to_zero(seed):
    world = Mishaps(seed)
    for _ in range(400):
        world.wait(world.rng.choice([0, 0.1, 1]))
        world.happen()
        assert all(each.lane.priority >= each.tenant.priority for each in world.open if not each.lease)
    while world.open:
        if running := next((account for account in world.open if account.lease), None):
            world.end(running)
        else:
            wake_at = min(pool.wake_at for pool in world.pools if pool.has_waiting())
            assert wake_at < math.inf, "a request would wait for ever"
            world.wait(max(wake_at - world.now, 0) + 0.002)
    for tenant, users in world.users.items():
        for each in (tenant, *users):
            own = [account for account in world.closed if each in (account.tenant, account.user)]
            assert (each.queued, each.running) == (0, 0)
            assert each.input_tokens == sum(account.input_tokens for account in own)
            assert each.service == approx(sum(account.service for account in own))
    for pool in world.pools:
        assert not pool.has_waiting()
        assert not list(pool.classes.active())
        assert not any(server.leases for server in pool.servers)


@pytest.mark.parametrize(("floor", "reported"), [(500, 500), (5, None)])
def test_only_a_floor_above_the_servers_top_speed_is_reported(floor, reported):
    crowd = Crowd(Policy(), [server := Server(Capacity(slots=8))])
    batch = Tenant("batch")
    crowd.join(Talk(Tenant("chat", min_tokens_per_second=floor), [(0, 1)], turns=math.inf, pause_s=5))
    for number in range(12):
        crowd.join(Talk(batch, [(number, 1)], turns=math.inf, growth=0, output=100 + 9 * number), 1)
    crowd.run(50)
    assert server.speed.unreachable == reported
    assert batch.running >= 7
