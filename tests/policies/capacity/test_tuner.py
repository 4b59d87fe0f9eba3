"""Given nothing but a server, the scheduler keeps its queue short and its throughput high."""

import math
from dataclasses import replace

import pytest

from policies import Capacity, Demand, Policy, Scheduler, Server, Tenant
from tests.support.hidden import Scene, World

UNKNOWN = Capacity(opening=32)
TGI = Capacity(slots=128, memory="reserved", opening=32)
BUDGET = Scene(slots=math.inf, budget=2400)
CPU = Scene(step_s=0.008, step_per_sequence_s=0.001)
SLOW_CPU = Scene(
    step_s=0.025,
    step_per_sequence_s=0.0016,
    shared_prefill_s=0.06,
    prefill_s=(0, 0),
    quiet_output=16,
    gauges=True,
)
LARGE = Scene(slots=400, callers=2000, outputs=(50, 130), distance_s=(0.04, 0.12))

SCENES = {
    "16 slots": (Scene(), UNKNOWN),
    "4 slots": (Scene(slots=4, callers=64, outputs=(16, 48)), UNKNOWN),
    "steps slow with the batch": (CPU, UNKNOWN),
    "slow steps, shared prefills, gauges": (SLOW_CPU, UNKNOWN),
    "equal lengths": (Scene(outputs=(64, 64), callers=320), UNKNOWN),
    "a ceiling set too high": (Scene(), Capacity(slots=64, opening=64)),
    "hidden budget": (BUDGET, TGI),
    "budget set 3 times too large": (BUDGET, replace(TGI, kv_tokens=7200)),
    "200 requests a second": (LARGE, UNKNOWN),
    "long prefills": (Scene(prefill_s=(0.3, 2), callers=320), UNKNOWN),
    "whole replies, gauges": (Scene(streams=False, gauges=True), UNKNOWN),
    "whole replies, gauges, hidden budget": (replace(BUDGET, streams=False, gauges=True), TGI),
    "whole replies, no gauges": (Scene(streams=False, callers=200), UNKNOWN),
    "whole replies, no gauges, slowing steps": (replace(CPU, streams=False, callers=200), UNKNOWN),
    "whole replies, no gauges, 4 slots": (Scene(slots=4, streams=False, outputs=(16, 48)), UNKNOWN),
    "capacity falls": (Scene(slots=48, callers=200, later={"slots": 12}), UNKNOWN),
    "capacity rises": (Scene(slots=12, callers=400, later={"slots": 48}), UNKNOWN),
    "requests shrink under a hidden budget": (
        replace(BUDGET, outputs=(200, 400), later={"outputs": (32, 128)}),
        UNKNOWN,
    ),
}


def compare(scene, capacity, seed):
    warm_up_s, seconds = (80, 40) if scene.later else (20, 15 if scene is LARGE else 60)
    direct_wait, direct_speed = World(scene, None, seed).run(warm_up_s, seconds)
    wait, speed = World(scene, capacity, seed).run(warm_up_s, seconds)
    return wait / direct_wait, speed / direct_speed


@pytest.mark.parametrize("name", SCENES)
def test_the_quiet_tenant_waits_a_tenth_as_long_at_nine_tenths_of_the_throughput(name):
    wait, speed = compare(*SCENES[name], 0)
    assert wait < 0.1
    assert speed >= 0.9


@pytest.mark.parametrize("seed", range(3))
def test_the_first_cut_finds_the_capacity_of_a_server_that_reports_its_queue(seed):
    """The server takes requests in another order than they were sent, so each could be counted twice."""
    world = World(SLOW_CPU, UNKNOWN, seed)
    world.run(0, 15)
    assert 16 <= world.server.tuner.limit < 18


def test_without_the_tuner_a_wrong_ceiling_loses_the_fairness():
    assert compare(Scene(), Capacity(slots=64), 0)[0] > 0.4


@pytest.mark.parametrize("streams", [True, False])
def test_a_distant_server_with_short_replies_is_not_mistaken_for_a_full_one(streams):
    scene = Scene(slots=math.inf, callers=200, outputs=(2, 8), distance_s=(0.05, 0.4), streams=streams)
    assert compare(scene, UNKNOWN, 0)[1] >= 0.9


def test_a_slot_that_the_server_reports_busy_counts_but_a_frozen_gauge_cannot_stop_dispatch():
    server = Server(Capacity(slots=1))
    scheduler = Scheduler(Policy(), [server])
    server.report(1, 0, 0, 0)
    scheduler.submit(Tenant("a"), Demand(input_tokens=1), 0)
    for now in range(10):
        server.report(1, 0, now, now)
        assert not scheduler.admit(now)
    server.report(1, 0, 10, 10)
    assert scheduler.admit(10)


def test_gauges_frozen_at_idle_let_no_more_out():
    server = Server(Capacity(slots=4, opening=4))
    scheduler, tenant = Scheduler(Policy(), [server]), Tenant("a")
    for now in range(40):
        scheduler.submit(tenant, Demand(input_tokens=1), now)
        server.report(0, 0, now, now)
        scheduler.admit(now)
    assert tenant.running == 4


@pytest.mark.parametrize(
    "name", ["16 slots", "steps slow with the batch", "slow steps, shared prefills, gauges", "hidden budget"]
)
def test_headroom_inside_a_learned_limit_brings_the_wait_near_that_of_an_idle_server(name):
    scene, capacity = SCENES[name]
    alone, _ = World(replace(scene, callers=0), None).run(0, 30)
    _, direct_speed = World(scene, None).run(20, 60)
    wait, speed = World(scene, capacity, policy=Policy(headroom=0.05, burst=2500)).run(20, 60)
    assert wait < 3 * alone
    assert speed >= 0.9 * direct_speed
