import math
import random

import pytest
from pytest import approx

from policies import PREDICTORS, Capacity, Cost, Demand, Policy, Preemption, Scheduler, Server, Tenant, Usage
from tests.support.books import audit


def make(capacity=None, **policy):
    policy.setdefault("predictor", PREDICTORS["none"])
    return Scheduler(Policy(**policy), [Server(capacity or Capacity(slots=1))])


def ask(scheduler, tenant, input_tokens=10, limit=100, **demand):
    return scheduler.submit(tenant, Demand(input_tokens=input_tokens, limit=limit, **demand), 0)


def finish(scheduler, account, output=10):
    scheduler.settle(account, Usage(account.demand.input_tokens, output), 0, complete=True)


def serve(scheduler, tenant, input_tokens=10, output=10):
    account = ask(scheduler, tenant, input_tokens)
    assert [lease.account for lease in scheduler.admit(0)] == [account]
    finish(scheduler, account, output)
    return account


def test_the_quadratic_cost_is_the_papers():
    cost = Cost(input=2.1, output=1, input_output=0.04, output_squared=0.032, request=11.46)
    assert cost(100, 50) == approx(210 + 50 + 200 + 80 + 11.46)


def test_any_function_can_be_the_cost():
    scheduler, tenant = make(cost=lambda i, o: math.sqrt(i) + o**3), Tenant("a")
    serve(scheduler, tenant, 16, 2)
    assert tenant.service == 12


def test_a_prediction_is_prepaid_topped_up_and_refunded():
    scheduler, tenant = make(predictor=lambda *_: 50), Tenant("a", weight=2)
    long, short = ask(scheduler, tenant), ask(scheduler, tenant)
    [lease] = scheduler.admit(0)
    assert (long.lane.counter, tenant.service) == (55, 0)
    scheduler.progress(lease, 10, 50, 0)
    assert (long.lane.counter, tenant.service) == (55, 110)
    scheduler.progress(lease, 10, 60, 0)
    assert long.lane.counter == 65
    finish(scheduler, long, 60)
    scheduler.admit(0)
    assert short.lane.counter == 65 + 55
    finish(scheduler, short, 5)
    assert (short.lane.counter, tenant.service, tenant.output_tokens) == (75, 150, 65)


def test_a_tenant_is_lifted_even_when_the_queue_is_empty():
    scheduler = make()
    serve(scheduler, Tenant("early"), 100, 200)
    assert ask(scheduler, Tenant("late")).lane.counter == 500


def test_a_refund_gives_a_newcomer_no_debt_and_its_owner_no_credit():
    scheduler, big = make(predictor=lambda *_: 10_000), Tenant("big")
    running, _ = ask(scheduler, big), ask(scheduler, big)
    scheduler.admit(0)
    assert ask(scheduler, Tenant("new")).lane.counter == 0
    scheduler.settle(running, None, 0)
    assert running.lane.counter == 0


def test_a_forgotten_tenant_comes_back_with_its_debt():
    scheduler, heavy = make(Capacity(slots=2), max_idle_tenants=0), Tenant("heavy")
    debt, patient = ask(scheduler, heavy), Tenant("patient")
    for _ in range(3):
        ask(scheduler, patient)
    scheduler.admit(0)
    finish(scheduler, debt, 1000)
    assert "heavy" not in scheduler.queue.lanes
    assert ask(scheduler, Tenant("heavy")).lane.counter == 2010


def test_idle_tenants_take_bounded_memory():
    scheduler = make(max_idle_tenants=10)
    for number in range(100):
        serve(scheduler, Tenant(f"t{number}"))
    assert list(scheduler.queue.lanes) == [f"t{number}" for number in range(90, 100)]


@pytest.mark.parametrize("burst", [0, 300])
def test_a_stream_of_new_names_cannot_starve_a_backlogged_tenant(burst):
    scheduler, steady = make(burst=burst), Tenant("steady")
    for _ in range(1000):
        ask(scheduler, steady)
    names = (Tenant(f"new{number}") for number in range(10_000))
    for _ in range(4):
        ask(scheduler, next(names))
    for _ in range(1000):
        [lease] = scheduler.admit(0)
        finish(scheduler, lease.account)
        if lease.account.tenant is not steady:
            ask(scheduler, next(names))
    turns, fair_share = steady.output_tokens / 10, 1000 / 5
    assert turns > fair_share / 2


def test_space_is_saved_for_a_request_that_does_not_fit():
    scheduler, small = make(Capacity(kv_tokens=100, memory="reserved")), Tenant("small")
    first = ask(scheduler, small, 10, 30)
    scheduler.admit(0)
    large = ask(scheduler, Tenant("large"), 40, 40)
    ask(scheduler, small, 1, 1)
    assert scheduler.admit(0) == []
    finish(scheduler, first)
    assert scheduler.admit(0)[0].account is large


def test_an_idle_server_gets_the_next_request_whatever_its_size():
    scheduler = make(Capacity(slots=2, kv_tokens=100))
    ask(scheduler, Tenant("a"), 90, 500, sequences=8)
    assert len(scheduler.admit(0)) == 1


def test_a_prompt_that_looks_too_long_blocks_nobody():
    scheduler = make(Capacity(kv_tokens=300, context=200))
    ask(scheduler, Tenant("a"), 150, 20)
    scheduler.admit(0)
    too_long = ask(scheduler, Tenant("careless"), 5000)
    assert [lease.account for lease in scheduler.admit(0)] == [too_long]


def test_reserved_memory_mirrors_tgis_legs():
    scheduler = make(Capacity(kv_tokens=2100, memory="reserved"))
    for _ in range(3):
        ask(scheduler, Tenant("a"), 26, 4000)
    assert len(scheduler.admit(0)) == 2
    assert scheduler.servers[0].memory.used(0) == 2100


def test_the_forecast_counts_on_short_requests_leaving_before_long_ones_peak():
    def admitted(memory):
        scheduler = make(Capacity(kv_tokens=260, memory=memory))
        for limit in (200, 20, 20, 20, 20, 20, 20, 20, 20):
            ask(scheduler, Tenant("a"), 10, limit)
        return len(scheduler.admit(0))

    assert (admitted("reserved"), admitted("forecast")) == (2, 8)


@pytest.mark.parametrize("memory", ["forecast", "reserved"])
@pytest.mark.parametrize("seed", range(8))
def test_nothing_is_left_after_any_mix_of_endings(seed, memory):
    rng = random.Random(seed)
    servers = [Server(Capacity(slots=slots, kv_tokens=600, memory=memory)) for slots in (3, 6)]
    scheduler = Scheduler(
        Policy(
            max_idle_tenants=2,
            burst=50,
            headroom=0.2,
            stagger=True,
            preemption=Preemption(after_s=2, most_pauses=2),
        ),
        servers,
    )
    tenants = [Tenant(name, rng.choice([0.5, 1, 3])) for name in "abcde"]
    accounts, owed, clock = [], dict.fromkeys(tenants, 0), 0

    def end(account, now):
        usage = rng.choice([None, Usage(rng.randint(1, 90), account.output_tokens + rng.randint(0, 9))])
        owed[account.tenant] += usage.input_tokens + 2 * usage.output_tokens if usage else 0
        scheduler.settle(account, usage, now, complete=rng.random() < 0.5)
        scheduler.settle(account, Usage(999, 999), now)

    for now in range(600):
        roll = rng.random()
        account = rng.choice(accounts) if accounts else None
        if roll < 0.3 or account is None:
            demand = Demand(
                input_tokens=rng.randint(1, 80),
                limit=rng.choice([0, 5, 60, math.inf]),
                sequences=rng.choice([1, 1, 3]),
                streams=rng.random() < 0.7,
            )
            accounts.append(
                scheduler.submit(rng.choice(tenants), demand, now, rng.choice([None, servers[:1]]))
            )
        elif roll < 0.55:
            accounts.remove(account)
            end(account, now)
        elif account.lease and roll < 0.65:
            scheduler.requeue(account, now)
        elif account.lease:
            scheduler.progress(account.lease, rng.randint(1, 90), account.output_tokens + 3, now)
        for lease in scheduler.admit(now):
            lease.can_pause = lambda: True
        scheduler.preempt(now)
        audit(scheduler, now)
        assert scheduler.queue.clock >= clock
        clock = scheduler.queue.clock
    for account in accounts:
        end(account, 600)
    audit(scheduler, 600)
    assert not any(server.leases or server.sequences for server in servers)
    assert all(tenant.idle for tenant in tenants)
    assert {tenant: tenant.service for tenant in tenants} == approx(owed)
