"""The paper's theorems, under its assumptions: no prediction, unit weights, memory reserved up front."""

from itertools import permutations

import pytest

from policies import PREDICTORS, Capacity, Cost, Fcfs, Policy, Vtc
from tests.support.stepped import Job, random_jobs, run

M, L_INPUT = 200, 40
U = max(1 * L_INPUT, 2 * M)
RESERVED = Capacity(kv_tokens=M, memory="reserved")
SEEDS = range(12)


def paper_run(jobs, order, **options):
    return run(jobs, Policy(order=order, predictor=PREDICTORS["none"]), RESERVED, **options)


def counter_spread(result):
    return max(max(s.counters.values()) - min(s.counters.values()) for s in result.steps if s.counters)


def lead_between_backlogged(result):
    pairs = permutations(result.tenants, 2)
    return max((result.lead(s, g, f) for f, g in pairs for s in result.backlogs(f, g)), default=0)


def lead_over_backlogged(result):
    return max(result.lead(s, g, f) for f, g in permutations(result.tenants, 2) for s in result.backlogs(f))


@pytest.mark.parametrize(
    ("measure", "bound"),
    [(counter_spread, U), (lead_between_backlogged, 2 * U), (lead_over_backlogged, 4 * U)],
)
def test_vtc_holds_the_bound_and_fcfs_breaks_it(measure, bound):
    def worst(order):
        return max(measure(paper_run(random_jobs(seed), order)) for seed in SEEDS)

    assert worst(Vtc()) <= bound < worst(Fcfs())


def beside_floods(seed, quiet):
    floods = [Job(name, step, 20, 20) for name in "yz" for step in range(1500)]
    return [*random_jobs(seed), *floods, *quiet]


def test_an_idle_tenants_next_request_waits_a_bounded_amount_of_service():
    def worst(order, seed):
        quiet = [Job("quiet", step, 10, 10) for step in range(100 + seed, 1000, 300)]
        result = paper_run(beside_floods(seed, quiet), order)
        # The theorem's time bound, multiplied through by the server's rate of service.
        given = [
            result.steps[(job.admitted or 1500) - 1].total - result.steps[job.arrival].total for job in quiet
        ]
        return max(given) / (2 * (len(result.tenants) - 1) * U)

    assert max(worst(Vtc(), seed) for seed in range(6)) <= 1 < worst(Fcfs(), 0)


def test_a_tenant_under_its_share_gets_all_it_asked_for():
    def unserved(order, seed):
        quiet = [Job("quiet", step, 10, 10) for step in range(0, 1500, 40)]
        result = paper_run(beside_floods(seed, quiet), order, steps=3000)
        for first, job in enumerate(quiet):
            share = (result.steps[-1].total - result.steps[job.arrival].total) / len(result.tenants)
            assert 30 * len(quiet[first:]) < share - 5 * U, "the theorem's premise"
        return sum(job.admitted is None for job in quiet)

    assert [unserved(Vtc(), seed) for seed in range(4)] == [0] * 4
    assert unserved(Fcfs(), 0) > 0


@pytest.mark.parametrize("seed", SEEDS)
def test_the_next_request_never_waits_while_it_would_fit(seed):
    result = paper_run(random_jobs(seed), Vtc())
    assert any(step.backlogged for step in result.steps)
    assert result.idle_with_room == 0


QUADRATIC = Cost(input=2.1, output=1, input_output=0.04, output_squared=0.032, request=11.46)


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize(
    ("capacity", "cost", "extras"),
    [
        (Capacity(kv_tokens=M), Cost(), {}),
        (Capacity(slots=5), QUADRATIC, {}),
        (Capacity(kv_tokens=M), Cost(), {"burst": 300, "headroom": 0.1, "stagger": True}),
    ],
    ids=["forecast", "slots-quadratic", "burst-headroom"],
)
def test_the_general_bound_holds_with_weights_and_prediction(predictor, capacity, cost, extras):
    def worst(order, seed):
        policy = Policy(order=order, cost=cost, predictor=PREDICTORS[predictor], **extras)
        result = run(random_jobs(seed, limit=64), policy, capacity, weights={"a": 3, "b": 0.5, "c": 2})
        bound = 2 * result.most_unsettled + policy.burst / 0.5  # D + P + A, and P is at most D
        gaps = [(max(s.served.values()) - min(s.served.values()), s.bound) for s in result.steps if s.served]
        assert all(live_bound <= bound + 1e-6 for _, live_bound in gaps) or isinstance(order, Fcfs)
        return max(*(gap / live for gap, live in gaps), lead_between_backlogged(result) / (2 * bound))

    assert max(worst(Vtc(), seed) for seed in range(6)) <= 1 + 1e-9 < max(worst(Fcfs(), s) for s in range(3))
