"""In front of a simulated vLLM, with default settings, against no gateway at all."""

import pytest

from benchmarks.traffic import simulated
from benchmarks.traffic_figures import summary
from benchmarks.traffic_runs import SECONDS, WARM_UP_S, Case


@pytest.mark.parametrize(
    ("workload", "throughput", "wait_s"),
    [("shared-prefix", 0.9, 1), ("documents", 0.85, 3), ("agents", 2.2, 2)],
)
def test_throughput_is_kept_and_the_quiet_tenant_waits_little(workload, throughput, wait_s):
    direct, gateway = (
        summary(simulated(Case(workload, route)).requests, WARM_UP_S, SECONDS)
        for route in ("direct", "gateway")
    )
    assert gateway["requests_s"] >= throughput * direct["requests_s"]
    assert gateway["wait_p95"] < wait_s
    assert not gateway["refused"]
    if workload == "agents":
        assert gateway["turns_s"]["team"] >= direct["turns_s"]["team"]
