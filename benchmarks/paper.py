"""The paper's tables, simulated: on the authors' recorded workloads, beside the scores of their own runs."""

import time
from dataclasses import replace
from pathlib import Path

import click

from evaluation.engines import ENGINES
from evaluation.score import Measure, Run
from evaluation.simulate import simulate
from evaluation.traces import read_trace
from evaluation.workloads import Workload, built_in, load_workload
from gateway.config import Config, load

ROOT = Path(__file__).parents[1]
PAPER = load(ROOT / "config/paper.yaml")
VARIANTS = {
    "fcfs": ({"policy": "fcfs"}, None),
    "lcf": ({"policy": "lcf"}, None),
    "vtc": ({}, None),
    "vtc-last5": ({}, "last5"),
    "vtc-noisy50": ({}, "noisy50"),
    "vtc-oracle": ({}, "oracle"),
    **{f"rpm{limit}": ({"policy": "rpm", "rpm": limit}, None) for limit in (5, 20, 30)},
}


def as_in_the_paper(workload, variant, **changes):
    keys, predictor = VARIANTS[variant]
    return simulate(
        workload, ENGINES["paper"](10_000), replace(PAPER, **keys, **changes), predictor=predictor
    )


@click.group(help=__doc__)
def main():
    pass


@main.command()
@click.argument("runs", type=click.Path(exists=True, path_type=Path))
def tables(runs):
    """RUNS is a folder of the recorded runs, named WORKLOAD.POLICY.csv."""
    print("| Run | Mean difference: recorded | simulated | Tokens/s: recorded | simulated |")
    for workload in ("arena", "overload-2", "overload-8"):
        for variant in VARIANTS:
            if (file := runs / f"{workload}.{variant}.csv").exists():
                requests = read_trace(file)
                both = [Run(requests), Run(as_in_the_paper(Workload(requests), variant))]
                cells = [f"{run.differences().mean():.1f}" for run in both] + [
                    f"{run.tokens_per_s:.0f}" for run in both
                ]
                print(f"| {workload}, {variant} | {' | '.join(cells)} |", flush=True)


@main.command()
@click.option("--seeds", default=3, show_default=True)
def predictors(seeds):
    """Mean service difference under `auto` and `last5` on each open-loop workload: the range over seeds."""
    for name in (name for name, entry in built_in().items() if "engine" not in entry):
        cells = []
        for predictor in ("auto", "last5"):
            means = []
            for seed in range(seeds):
                workload = load_workload(name, seed)
                engine = ENGINES["paged"](workload.kv_tokens or 10_000)
                requests = simulate(workload, engine, Config(), predictor=predictor, max_tokens=1024)
                means.append(Run(requests, Measure(weights=workload.weights)).differences().mean())
            cells.append(f"{min(means):.1f} to {max(means):.1f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


@main.command()
@click.argument("workload", default="arena")
def speed(workload):
    """The CPU time to simulate a workload once, and ten times over, end to end."""
    requests = load_workload(workload).requests
    for copies in (1, 10):
        longer = [
            replace(each, arrival_s=each.arrival_s + 600 * n) for n in range(copies) for each in requests
        ]
        began = time.process_time()
        simulate(Workload(longer), ENGINES["paged"](10_000), Config())
        print(f"{len(longer)} requests: {time.process_time() - began:.2f} s")


if __name__ == "__main__":
    main()
