import random
import tracemalloc

import numpy as np
import pytest
from pytest import approx

from evaluation.runs import EvaluationError, Request
from evaluation.score import Measure, Run
from evaluation.tables import tenants_table


def served(tenant, arrival_s, first_token_s, finished_s, output_tokens=100, **more):
    return Request(tenant, arrival_s, 100, output_tokens, None, first_token_s, finished_s, **more)


def flood_in_a_log(seconds):
    """The flood is in the middle, at the same place in its windows whatever the length."""
    at = seconds / 2 // 28.5 * 28.5
    flood = [served("batch", at + n / 10, at + n / 3, at + n / 3 + 5) for n in range(300)]
    quiet = [served("chat", at + n, at + 100, at + 105) for n in range(60)]
    return Run([served("chat", 0, 0, 1), *flood, *quiet, served("chat", seconds, seconds, seconds + 1)])


@pytest.mark.parametrize("seconds", [3600, 86400, 365 * 86400])
def test_a_flood_scores_the_same_in_a_log_of_any_length(seconds):
    short, long = flood_in_a_log(600).summary(), flood_in_a_log(seconds).summary()
    assert short["max_difference"] > 100
    for figure in ("max_difference", "mean_difference", "difference_variance"):
        assert long[figure] == approx(short[figure])


def test_a_long_run_is_scored_as_the_formula_says():
    rng, weights, requests = random.Random(0), {"a": 1, "b": 3, "c": 0.5}, []
    for arrival_s in [3000, *(rng.uniform(0, 3000) for _ in range(600))]:
        first_s = arrival_s + rng.uniform(0, 200)
        requests.append(served(rng.choice("aabc"), arrival_s, first_s, first_s + rng.uniform(0.1, 150)))

    def rates(tenant, start, end):
        own = [each for each in requests if each.tenant == tenant]
        inside = (max(0, min(end, each.finished_s) - max(start, each.first_token_s)) for each in own)
        got = sum(
            part / (each.finished_s - each.first_token_s) for part, each in zip(inside, own, strict=True)
        )
        asked = sum(start <= each.arrival_s <= end for each in own)
        return np.array([got, asked]) * 300 / 60 / weights[tenant]

    expected = []
    for start in 28.5 * np.arange(1, 105):
        got, asked = np.array([rates(tenant, start, start + 60) for tenant in weights]).T
        expected.append(np.minimum(got.max() - got, abs(asked - got)).sum())
    assert Run(requests, Measure(weights=weights)).differences() == approx(expected)


def test_memory_follows_the_requests_and_not_tenants_times_windows():
    run = Run([served(f"t{n}", n * 3000, n * 3000 + 1, n * 3000 + 2) for n in range(1000)])
    tracemalloc.start()
    try:
        run.differences()
        assert tracemalloc.get_traced_memory()[1] < 5e6  # A full table would take 840 MB.
    finally:
        tracemalloc.stop()


def test_a_tenants_figures():
    summary = Run(
        [
            served("a", 0, 1, 3, 101, cached_tokens=80),
            served("a", 0, 2, 3, 31, cached_tokens=0),
            served("a", 0, 3, 3, 500, cached_tokens=20),  # Not streamed.
            served("a", 0, 4, 5, 900, cached_tokens=0, cancelled=True),
            Request("a", 0, 100, 1, cancelled=True),
            Request("a", 0, 100, 1),
            served("b", 0, 1, 2, 1),
            Request("c", 0, 1, 1),
        ]
    ).summary()
    assert tenants_table(summary)[1:] == [
        ["a", "6", "1", "2", "3,464", "2.50 s", "3.85 s", "3.97 s", "40.0", "25%"],
        ["b", "1", "0", "0", "102", "1.00 s", "1.00 s", "1.00 s", "-", "-"],
        ["c", "1", "1", "0", "0", "-", "-", "-", "-", "-"],
    ]
    whole = ("refused", "cancelled", "first_token_p95_s", "stream_tokens_per_s", "cached_input_part")
    assert [summary[figure] for figure in whole] == approx([2, 2, 3.8, 40, 0.2])


def test_a_reply_of_years_is_a_mistake_in_the_unit():
    with pytest.raises(EvaluationError, match="--time-unit"):
        Run([served("a", 0, 1, 1e8)])
