"""The score and the simulator, against the runs that the paper's authors recorded on a GPU."""

import re

import pytest
from pytest import approx

from benchmarks.paper import as_in_the_paper
from evaluation.score import PROFILED, Run
from evaluation.tables import runs_table
from evaluation.traces import read_trace
from evaluation.workloads import Workload
from gateway.config.schema import CostConfig
from tests.support.processes import ROOT

PAPER = ROOT.parent / "shared/paper"
pytestmark = pytest.mark.skipif(not PAPER.exists(), reason="the authors' runs are not in ../shared/paper")


def recorded(name):
    return read_trace(PAPER / f"runs/{name}.csv")


def test_the_score_gives_the_papers_table_to_the_digit():
    rows = re.findall(r"^\| ((?:arena|overload).*) \|$", (PAPER / "README.md").read_text(), re.MULTILINE)
    table = [row.split(" | ") for row in rows]
    assert len(table) == 14
    assert runs_table({name: Run(recorded(name)).summary() for name, *_ in table})[1:] == table


def test_the_profiled_score_is_the_papers_to_a_thousandth():
    assert Run(recorded("arena.vtc-profiled"), PROFILED).differences().mean() == approx(368.74, rel=0.001)


@pytest.mark.parametrize(
    "name",
    [
        f"arena.{variant}"
        for variant in ("fcfs", "lcf", "vtc", "vtc-last5", "vtc-oracle", "rpm5", "rpm20", "rpm30")
    ]
    + [f"overload-{tenants}.{variant}" for tenants in (2, 8) for variant in ("vtc", "vtc-oracle")],
)
def test_the_simulation_comes_close_to_the_recorded_run(name):
    requests = recorded(name)
    real, simulated = Run(requests), Run(as_in_the_paper(Workload(requests), name.split(".")[1]))
    assert simulated.tokens_per_s == approx(real.tokens_per_s, rel=0.06)
    if "rpm" not in name:
        assert simulated.differences().mean() == approx(real.differences().mean(), rel=0.15, abs=15)


def test_the_quadratic_cost_shows_the_papers_ordering():
    cost = CostConfig(input=2.1, output=1, input_output=0.04, output_squared=0.032, request=11.46)
    arena = Workload(recorded("arena.vtc"))

    def mean(variant, **keys):
        return Run(as_in_the_paper(arena, variant, **keys), PROFILED).differences().mean()

    # The paper's baselines are its linear runs scored anew; only the VTC variants count in the new cost.
    vtc, last5, oracle = (mean(variant, cost=cost) for variant in ("vtc", "vtc-last5", "vtc-oracle"))
    assert mean("fcfs") > mean("lcf") > max(vtc, last5)
    assert min(vtc, last5) > oracle
