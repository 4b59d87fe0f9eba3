"""A request that cannot go holds up nobody who can, and is not starved by them."""

import math

import pytest

from policies import Capacity, Demand, Limits, Policy, Scheduler, Server, Tenant
from tests.support.crowd import Crowd, Talk

POLICY = Policy(overtake=200_000)
WIDE = {
    "in sequences": (Capacity(slots=16), {"parts": [(0, 1)], "sequences": 20, "prompts": 20}),
    "in memory": (Capacity(kv_tokens=20_000), {"parts": [(0, 74)]}),
}


def beside_an_essay(how, policy):
    """An essay runs for 10 s. A wide request comes, and then callers that never leave the server idle."""
    capacity, shape = WIDE[how]
    crowd = Crowd(policy, [Server(capacity)])
    crowd.join(Talk(Tenant("essay"), [(1, 8)], output=500))
    wide = crowd.join(Talk(Tenant("wide"), **shape), 1)
    for number in range(6):
        talk = Talk(Tenant(f"t{number}"), [(2 + number, 1)], turns=math.inf, pause_s=0, growth=0, output=50)
        crowd.join(talk, 2 + number / 7)
    crowd.run(9)
    passed = talk.served
    crowd.run(30)
    return passed, wide


@pytest.mark.parametrize("how", WIDE)
def test_a_wide_request_neither_blocks_others_nor_starves(how):
    passed, wide = beside_an_essay(how, POLICY)
    assert passed >= 4
    assert wide.served
    assert wide.longest_wait_s < 9.5 + 2


@pytest.mark.parametrize("overtake", [0, 300])
def test_it_is_passed_only_within_the_allowance(overtake):
    passed, wide = beside_an_essay("in sequences", Policy(overtake=overtake))
    assert (passed, wide.served) == (bool(overtake), 1)


@pytest.mark.parametrize("same_tenant", [True, False])
def test_a_request_for_a_full_model_does_not_hold_up_one_for_an_idle_model(same_tenant):
    full, idle = [Server(Capacity(slots=1))], [Server(Capacity(slots=1))]
    scheduler, team = Scheduler(POLICY, full + idle), Tenant("team")
    for _ in range(3):
        scheduler.submit(team, Demand(input_tokens=10), 0, full)
    scheduler.admit(0)
    other = scheduler.submit(team if same_tenant else Tenant("other"), Demand(input_tokens=10), 0, idle)
    assert [lease.account for lease in scheduler.admit(0)] == [other]


def test_a_tenant_at_its_own_cap_holds_up_nobody():
    scheduler = Scheduler(POLICY, [Server(Capacity(slots=8))])
    capped, other = Tenant("capped", limits=Limits(concurrency=1)), Tenant("other")
    for tenant in [capped] * 5 + [other] * 10:
        scheduler.submit(tenant, Demand(input_tokens=10), 0)
    scheduler.admit(0)
    assert (capped.running, other.running) == (1, 7)


def test_a_crowd_that_waits_for_a_full_model_does_not_hide_a_request_for_an_idle_one():
    full, idle = Server(Capacity(slots=1)), Server(Capacity(slots=1))
    scheduler, for_full = Scheduler(Policy(), [full, idle]), {full}
    for number in range(200):
        scheduler.submit(Tenant(f"t{number}"), Demand(input_tokens=10), 0, for_full)
    assert len(scheduler.admit(0)) == 1
    last = scheduler.submit(Tenant("last"), Demand(input_tokens=10), 0.01, {idle})
    leases = scheduler.admit(0.01) or scheduler.admit(scheduler.wake_at)
    assert [(lease.account, lease.sent_at < 1) for lease in leases] == [(last, True)]
