"""The health state machine, on invented time."""

import math
import random

import pytest

from backends import Problem
from gateway.dispatch.health import Health, State

ERROR = Problem(502, "server_error", "it answered 500")


@pytest.fixture
def health():
    health = Health()
    health.probe_passed()
    return health


def fail(health, tenants, now=10):
    for tenant in tenants:
        health.failed(ERROR, tenant, now, now)
    return health.state


def test_a_server_that_has_never_been_up_is_not_waited_for():
    health = Health()
    health.probe_failed(ERROR, 0)
    assert (health.state, health.is_worth_waiting_for(0, 300)) == (State.DOWN, False)


@pytest.mark.parametrize(("tenants", "state"), [("a" * 99, "up"), ("ab", "up"), ("aab", "broken")])
def test_it_takes_three_failures_and_two_tenants_to_break_a_server(health, tenants, state):
    assert fail(health, tenants) == state


def test_a_success_forgets_both_the_failures_and_their_tenants(health):
    fail(health, "ab")
    health.succeeded()
    assert fail(health, "aaa") is State.UP


def test_a_success_on_another_server_stands_for_a_second_tenant(health):
    for _ in range(3):
        health.succeeded_elsewhere(ERROR, 10)
    assert fail(health, "aa") is State.UP
    health.succeeded_elsewhere(ERROR, 10)
    assert (health.state, health.cause.reason) == (State.BROKEN, "server_error")


def test_rests_double_up_to_eight_seconds_and_start_over_after_a_success(health):
    fail(health, "aab", now := 10)
    rests = []
    for _ in range(7):
        rests.append(health.trial_at - now)
        fail(health, "a", now := health.trial_at)
    assert rests == [0.25, 0.5, 1, 2, 4, 8, 8]
    health.succeeded()
    health.had_no_room(ERROR, "a", 100)
    assert (health.state, health.trial_at) == (State.FULL, 100.25)


def test_neither_a_probe_nor_a_request_sent_earlier_is_a_trial(health):
    fail(health, "aab")
    health.failed(ERROR, "c", 9, 11)
    health.probe_passed()
    assert (health.state, health.trial_at) == (State.BROKEN, 10.25)


def test_it_takes_three_failed_probes_in_a_row_or_one_while_requests_fail(health):
    for _ in range(2):
        health.probe_passed()
        health.probe_failed(ERROR, 1)
        health.probe_failed(ERROR, 2)
    assert health.state is State.UP
    health.probe_failed(ERROR, 3)
    assert health.state is State.DOWN
    health.probe_passed()
    fail(health, "a")
    health.probe_failed(ERROR, 11)
    assert health.state is State.DOWN


def test_the_grace_runs_from_when_it_was_last_up(health):
    health.unreachable(ERROR, 10)
    health.key_refused(ERROR, 200)
    assert [health.is_worth_waiting_for(now, 300) for now in (309, 310)] == [True, False]


def test_past_the_grace_a_broken_server_is_still_offered_its_trials(health):
    fail(health, "aab")
    fail(health, "a", 1000)
    assert [health.is_worth_waiting_for(now, 300) for now in (1000.4, 1000.5)] == [False, True]


@pytest.mark.parametrize("seed", range(20))
def test_any_history_keeps_the_laws_and_leaves_a_way_back(seed):
    rng, health, now, failures = random.Random(seed), Health(), 0.0, []
    events = {
        "probe_passed": health.probe_passed,
        "succeeded": health.succeeded,
        "probe_failed": lambda: health.probe_failed(ERROR, now),
        "unreachable": lambda: health.unreachable(ERROR, now),
        "key_refused": lambda: health.key_refused(ERROR, now),
        "had_no_room": lambda: health.had_no_room(ERROR, tenant, now),
        "failed": lambda: health.failed(ERROR, tenant, now - rng.random(), now),
    }
    for name in rng.choices(list(events), [4, 2, 2, 1, 1, 1, 12], k=500):
        now, tenant, was, left_at = now + rng.expovariate(1), rng.choice("aaab"), health.state, health.left_at
        events[name]()
        is_up = health.state is State.UP
        assert (health.cause is None) == is_up
        assert health.trial_at <= now + 8 if health.needs_a_trial else health.trial_at == math.inf
        assert health.left_at == (now if was is State.UP and not is_up else left_at)
        if was is not State.UP:
            way_back = "succeeded" if was in (State.FULL, State.BROKEN) else "probe_passed"
            assert is_up == (name == way_back)
        if was is not State.UP or name == "succeeded":
            failures = []
        elif name == "failed":
            failures.append(tenant)
            assert is_up == (len(failures) < 3 or len(set(failures)) == 1)
