"""The scheduler's promises, on random conversations and random mishaps."""

import math
import random
from dataclasses import replace

import pytest

from policies import Capacity, Fcfs, Limits, Policy, Preemption, Server, Tenant
from tests.support.books import audit, audit_cache
from tests.support.crowd import Crowd, Talk


def random_capacity(rng):
    return Capacity(
        slots=rng.choice([3, 8, math.inf]),
        kv_tokens=rng.choice([8000, 20_000, 40_000]),
        prefix_cache=rng.choice([True, True, True, True, False, None]),
        opening=rng.choice([None, 8]),
    )


def random_crowd(seed, server_count, *, restricted=False, **policy):
    rng = random.Random(seed)
    servers = [Server(random_capacity(rng)) for _ in range(server_count)]
    choices = {
        "overtake": rng.choice([500, 5000, 200_000]),
        "burst": rng.choice([0, 500]),
        "headroom": rng.choice([0, 0.05]),
        "stagger": rng.random() < 0.5,
        "cached_input": rng.choice([1, 0.1]),
        "preemption": rng.choice([None, Preemption(after_s=1, most_pauses=2)]),
        "longest_cold_wait_s": rng.choice([5, 120]),
    }
    crowd = Crowd(Policy(**choices | policy), servers, seed)
    tenants = [Tenant(name, rng.choice([0.5, 1, 3])) for name in "abcd"]
    tenants[0].limits = Limits(concurrency=rng.choice([None, 1, 2]))
    subsets = [None, None, servers[:1], servers[-1:]] if restricted else [None]
    for number in range(30):
        sequences = rng.choice([1, 1, 1, 1, 1, 1, 2, 12])
        talk = Talk(
            rng.choice(tenants),
            [(-rng.randint(1, 2), rng.choice([0, 1, 6])), (number, rng.choice([1, 5, 9, 20]))],
            turns=rng.choice([1, 4, 9]),
            pause_s=rng.choice([0, 0.3, 2, 10]),
            output=rng.choice([1, 20, 90]),
            sequences=sequences,
            prompts=rng.choice([1, sequences]),
            streams=rng.random() < 0.8,
            servers=rng.choice(subsets),
            misjudged=rng.choice([1, 1, 0.7, 1.4]),
        )
        crowd.join(talk, rng.uniform(0, 15))
    return crowd


def add_mishaps(crowd):
    scheduler, rng, policy = crowd.scheduler, crowd.rng, crowd.scheduler.policy
    servers = list(scheduler.servers)

    def cancel():
        if crowd.talks:
            crowd.cancel(rng.choice(list(crowd.talks)))

    def requeue():
        if running := [account for account in crowd.talks if account.lease]:
            scheduler.requeue(rng.choice(running), crowd.now)

    def resize():
        rng.choice(servers).resize(random_capacity(rng))

    def stop_accepting():
        server = rng.choice(servers)
        server.accepting = False
        crowd.after(rng.uniform(0, 5), setattr, server, "accepting", True)

    def leave_the_pool():
        scheduler.servers = rng.sample(servers, len(servers) - 1)
        crowd.after(rng.uniform(0, 5), setattr, scheduler, "servers", servers)

    def reconfigure():
        scheduler.reconfigure(replace(policy, overtake=rng.choice([0, 500, 200_000])), crowd.now)

    for _ in range(30):
        mishap = rng.choice([cancel, cancel, requeue, resize, stop_accepting, leave_the_pool, reconfigure])
        crowd.after(rng.uniform(0, 60), mishap)


@pytest.mark.parametrize("seed", range(18))
def test_the_books_balance_and_all_is_served_whatever_happens(seed):
    crowd = random_crowd(seed, 1 + seed % 3, restricted=True)
    scheduler, servers = crowd.scheduler, list(crowd.scheduler.servers)
    add_mishaps(crowd)

    def watch():
        if crowd.rng.random() < 0.1:
            for server in servers:
                audit_cache(server)
            if len(scheduler.servers) == len(servers):
                audit(scheduler, crowd.now)

    crowd.watchers.append(watch)
    crowd.run(3600)
    assert not crowd.talks
    scheduler.admit(crowd.now + 60)
    for server in servers:
        audit_cache(server)
        cache = server.cache
        assert (cache.common, cache.kept, cache.saved, server.memory.used(crowd.now)) == (0, 0, 0, 0)


def worst_gap(crowd):
    """The gap between eligible tenants at its widest, as a part of D + P + A + W."""
    queue, policy = crowd.scheduler.queue, crowd.scheduler.policy
    unsettled = prepaid = worst = 0

    def watch():
        nonlocal unsettled, prepaid, worst
        for lane in queue.lanes.values():
            running = [account for account in crowd.talks if account.lease and account.lane is lane]
            unsettled = max(unsettled, sum(each.price(*crowd.sizes[each]) for each in running) / lane.weight)
            prepaid = max(prepaid, sum(each.prepaid for each in running) / lane.weight)
        if queue.gap:
            allowances = (policy.burst + policy.overtake) / min(lane.weight for lane in queue.lanes.values())
            worst = max(worst, queue.gap / (unsettled + prepaid + allowances))

    crowd.watchers.append(watch)
    crowd.run(3600)
    return worst


@pytest.mark.parametrize("seed", range(18))
def test_tenants_stay_within_the_bound(seed):
    assert worst_gap(random_crowd(seed, 1 + seed % 3, overtake=[500, 5000][seed % 2])) <= 1


def test_first_come_first_served_does_not():
    assert max(worst_gap(random_crowd(seed, 1, order=Fcfs(), overtake=0)) for seed in range(2)) > 1
