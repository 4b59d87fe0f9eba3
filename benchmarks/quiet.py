"""Quiet tenants' waits and the throughput, simulated on the `paged` engine, beside the best rate limit."""

import random
from dataclasses import dataclass, replace

import click
import numpy as np

from benchmarks.paper import PAPER
from evaluation.engines import ENGINES
from evaluation.score import Run
from evaluation.simulate import simulate
from evaluation.workloads import Workload, load_workload
from gateway.config import Config
from gateway.config.schema import BackendConfig, PreemptionConfig

PAUSING = Config(preemption=PreemptionConfig(enabled=True))
PLAIN = replace(PAPER, predictor="auto")


@dataclass(frozen=True)
class Case:
    workload: str
    busiest: int
    """How many tenants are not counted as quiet."""
    max_tokens: int
    wanted_wait_s: float
    rpm_limits: tuple

    def measure(self, config, seed):
        """The quiet tenants' p50 and p99, the tokens a second, and the mean service difference."""
        workload = load_workload(self.workload, seed)
        if "." in self.workload:  # A trace has no seed, so its arrivals are moved a little.
            rng = random.Random(seed)
            moved = (
                replace(each, arrival_s=each.arrival_s + rng.uniform(0, 0.2)) for each in workload.requests
            )
            workload = Workload(sorted(moved, key=lambda each: each.arrival_s))
        run = Run(simulate(workload, ENGINES["paged"](10_000), config, max_tokens=self.max_tokens))
        waits = np.concatenate([tenant.waits for tenant in list(run.tenants.values())[self.busiest :]])
        return [*np.percentile(waits, [50, 99]), run.tokens_per_s, run.differences().mean()]


@click.command(help=__doc__)
@click.option("--arena", default="arena", help="The recorded arena trace, in place of the generated one.")
@click.option("--seeds", default=3, show_default=True)
def main(arena, seeds):
    cases = {
        "arena": Case(arena, 4, 1024, 0.5, (30, 25, 20, 17, 15, 12, 10)),
        "flood": Case("flood", 1, 1024, 0.1, (120, 100, 90, 80, 70, 60, 50, 40)),
        "flood-long": Case("flood-long", 1, 2048, 0.2, (20, 16, 14, 12, 10, 8, 6)),
        "flood-prompts": Case("flood-prompts", 1, 1024, 0.2, (200, 150, 120, 100, 80, 60, 40, 30, 20)),
        "flood-mixed": Case("flood-mixed", 3, 1024, 0.2, (90, 70, 60, 50, 40, 30, 20)),
        "flood-waves": Case("flood-waves", 1, 1024, 0.2, (150, 100, 80, 60, 50, 40, 30, 20)),
    }
    for name, case in cases.items():

        def figures(config, case=case):
            return np.array([case.measure(config, seed) for seed in range(seeds)])

        rows = {"No gateway": figures(None), "Plain VTC": figures(PLAIN), "Defaults": figures(Config())}
        rows["With preemption"] = figures(PAUSING)
        for limit in case.rpm_limits:  # The loosest that gives the wanted wait, with no other admission.
            limited = figures(
                replace(PAPER, policy="rpm", rpm=limit, backends=(BackendConfig(url="", kv_tokens=10**9),))
            )
            if limited[:, 0].mean() <= case.wanted_wait_s:
                rows[f"Best rate limit, {limit} a minute"] = limited
                break
        for label, row in rows.items():
            p50, p99, _, difference = row.mean(axis=0)
            speed = (row[:, 2] / rows["No gateway"][:, 2]).mean()
            print(
                f"| {name} | {label} | {p50:.2f} s | {p99:.1f} s | {speed:.0%} | {difference:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
