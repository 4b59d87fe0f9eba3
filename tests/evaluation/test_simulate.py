from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from benchmarks.paper import PAPER, as_in_the_paper
from benchmarks.quiet import PAUSING, PLAIN, Case
from evaluation.engines import ENGINES
from evaluation.runs import Request
from evaluation.score import Run
from evaluation.simulate import simulate
from evaluation.workloads import Workload, built_in, load_workload
from gateway.config import Config, parse


def service_between(requests, start, end):
    moments = np.array([start, end])
    return {name: np.ptp(tenant.served_by(moments)) for name, tenant in Run(requests).tenants.items()}


def opening_of(name, seconds, seed=0):
    workload = load_workload(name, seed)
    return replace(workload, requests=[each for each in workload.requests if each.arrival_s < seconds])


def test_after_a_shift_lcf_lets_a_rested_tenant_spend_its_savings_and_vtc_does_not():
    lcf, vtc = (
        service_between(as_in_the_paper(opening_of("shift", 620), each), 330, 600) for each in ("lcf", "vtc")
    )
    assert lcf["rested"] == approx(270 * 768, rel=0.03), "all that it asks for"
    assert lcf["rested"] > 1.2 * lcf["busy"]
    assert vtc["rested"] == approx(vtc["busy"], rel=0.08)


def test_drr_with_a_tiny_quantum_is_vtc_and_with_a_huge_one_is_not():
    def first_tokens(**keys):
        requests = simulate(opening_of("arena", 150), ENGINES["paper"](10_000), replace(PAPER, **keys))
        return np.array([each.first_token_s for each in requests])

    vtc = first_tokens()
    tiny, huge = (np.abs(first_tokens(policy="drr", quantum=quantum) - vtc).mean() for quantum in (1e-3, 1e5))
    # Not 0: rounding error parts two of VTC's counters that tie in DRR, and a swap moves all after it.
    assert tiny < huge / 10


def test_a_workloads_weights_hold_and_a_config_overrides_them():
    def ratio(config):
        given = service_between(
            simulate(opening_of("weighted", 240), ENGINES["paged"](10_000), config), 40, 240
        )
        return given["w4"] / given["w2"]

    assert ratio(Config()) == approx(2, rel=0.08)
    assert ratio(parse("tenants: {w2: {weight: 4}}")) == approx(1, rel=0.08)


def test_a_lone_request_takes_the_fitted_time():
    lone = Workload([Request("a", 1, 100, 3)])
    decodes = sum(30.05 + 0.195 + 0.00072 * held for held in (101, 102))
    for engine, prefill in (("paper", 75.8), ("reserving", 75.8), ("paged", 21.9)):
        [run] = simulate(lone, ENGINES[engine](10_000), None)
        assert (run.first_token_s, run.finished_s) == approx(
            (1 + prefill / 1e3, 1 + (prefill + decodes) / 1e3)
        )


@pytest.mark.parametrize(("engine", "at_once"), [("reserving", 1), ("paper", 1), ("paged", 4)])
def test_a_loose_limit_costs_memory_only_where_it_is_set_aside(engine, at_once):
    run = simulate(Workload([Request("a", 0, 100, 300)] * 4), ENGINES[engine](1200), None, max_tokens=1000)
    assert sum(each.first_token_s < 1 for each in run) == at_once
    assert all(each.finished_s for each in run)


def test_a_request_that_can_never_fit_is_refused():
    run = simulate(
        Workload([Request("a", 0, 900, 200), Request("a", 0, 5, 5)]), ENGINES["paged"](1000), Config()
    )
    assert [each.finished_s is None for each in run] == [True, False]


def test_a_token_rate_limit_holds_a_backlog_back_without_losing_it():
    config = parse("tenants: {a: {tokens_per_minute: 1000, max_concurrency: 1}}")
    run = simulate(Workload([Request("a", 0, 90, 10)] * 30), ENGINES["paged"](10_000), config)
    assert run[-1].finished_s == approx(2 * 60, rel=0.06)


def test_the_same_seed_gives_the_same_run():
    def times(seed):
        run = simulate(
            opening_of("arena", 40, seed), ENGINES["paged"](5000), Config(), predictor="noisy50", seed=seed
        )
        return [each.finished_s for each in run]

    assert times(1) == times(1) != times(2)


def test_the_built_in_workloads_have_the_papers_statistics():
    sizes = {name: len(load_workload(name).requests) for name in built_in()}
    assert [sizes[name] for name in ("overload-2", "overload-8", "on-off", "shift")] == [
        1620,
        1512,
        1350,
        1890,
    ]
    assert sizes["ramp"] == approx(960, abs=2)
    arena = load_workload("arena").requests
    assert len({each.tenant for each in arena}) == 27
    assert np.mean([(each.input_tokens, each.output_tokens) for each in arena], axis=0) == approx(
        [136, 256], rel=0.08
    )


def test_the_score_fits_its_windows_to_a_shorter_run():
    def run(scale):
        times = [("a", 0, 0, 600), ("b", 300, 500, 600)]
        return Run(
            [Request(name, at * scale, 100, 100, None, a * scale, b * scale) for name, at, a, b in times]
        )

    assert run(1).differences().mean() > 0
    assert run(0.125).differences() == approx(8 * run(1).differences())


@pytest.mark.parametrize(
    ("case", "config", "least_speed"),
    [(Case("flood", 1, 1024, 0.1, ()), Config(), 0.92), (Case("flood-long", 1, 2048, 0.2, ()), PAUSING, 0.9)],
    ids=["flood", "long flood"],
)
def test_a_quiet_tenant_does_not_notice_a_flood(case, config, least_speed):
    wait, worst, speed, _ = case.measure(config, seed=5)
    assert wait <= case.wanted_wait_s
    assert worst < case.measure(PLAIN, seed=5)[1] / 2
    assert speed >= least_speed * case.measure(None, seed=5)[2]


@pytest.mark.parametrize(("name", "floods"), [("flood-prompts", 1), ("flood-mixed", 3), ("flood-waves", 1)])
def test_the_defaults_carry_over_to_other_mixes(name, floods):
    case = Case(name, floods, 1024, 0.2, ())
    wait, _, speed, _ = case.measure(Config(), seed=5)
    direct_wait, _, direct_speed, _ = case.measure(None, seed=5)
    assert wait <= case.wanted_wait_s < direct_wait / 50
    assert speed >= 0.95 * direct_speed
