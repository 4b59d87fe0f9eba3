"""Today's traffic on real vLLM at a GPU's estimated pace: direct, through a gateway, and through kvwarden.

Each run takes three minutes. Flags after `--` go to vLLM.
"""

import argparse
import asyncio
import tempfile
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import click

from benchmarks.paces import PACES
from benchmarks.traffic_figures import (
    QUIET,
    ROUTES,
    cached_part,
    comparison_table,
    live_table,
    medians,
    summary,
)
from benchmarks.traffic_runs import SECONDS, WARM_UP_S, Bench, Case, Result
from evaluation.chunked import Chunked, Hardware
from evaluation.runs import EvaluationError
from evaluation.simulate import simulate
from gateway.config import Config
from gateway.config.schema import TenantConfig

WORKLOADS = ("short", "shared-prefix", "documents", "documents-512", "agents")
_ENVIRONMENT = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)


def plan(workloads, routes, flags, floors=(), **setup):
    """The table's rows, by (workload, route)."""
    rows = {}
    for name in workloads:
        for route in routes:
            case = Case(name, route, flags=flags, **setup)
            if name == "documents-512":
                case = replace(
                    case, workload="documents", flags=(*flags, "--long-prefill-token-threshold=512")
                )
            # kvwarden fronts one server for each model.
            if route != "kvwarden" or (name != "documents-512" and case.servers == 1):
                rows[name, route] = case
            for floor in floors if route == "gateway" else ():
                rows[name, f"Fairgate, floor of {floor}"] = replace(case, floor=floor)
    return rows


def hardware(case):
    """The timed server, as the simulator's engine."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--long-prefill-token-threshold", dest="chunk_tokens", type=int)
    parser.add_argument("--no-enable-prefix-caching", dest="prefix_cache", action="store_false")
    known, unknown = parser.parse_known_args(case.flags)
    if unknown or case.servers > 1:
        raise click.UsageError(f"the simulator has nothing like {' '.join(unknown) or 'a pool of servers'}")
    pace = PACES[case.pace]
    return Hardware(
        decode_ms=pace.weights_s * 1e3,
        context_ms=pace.read_s * 1e6,
        prefill_us=pace.token_s * 1e6,
        attention_ns=pace.attend_s * 1e9,
        kv_tokens=pace.kv_tokens,
        step_tokens=pace.step_tokens,
        **vars(known),
    )


def simulated(case):
    config = Config(tenants={QUIET: TenantConfig(min_tokens_per_second=case.floor or None)})
    requests = simulate(case.load(), Chunked(hardware(case)), config if case.route == "gateway" else None)
    return Result(requests, cached_part(requests, WARM_UP_S, SECONDS))


def figures(rows, seeds, result_of):
    def of_seeds(case):
        results = (result_of(replace(case, seed=seed)) for seed in seeds)
        return [summary(each.requests, WARM_UP_S, SECONDS) | {"cached": each.cached} for each in results]

    return {row: medians(of_seeds(case)) for row, case in rows.items()}


def run_missing(bench, rows, seeds, jobs):
    # Route by route, so that the workload that needs most CPU does not run beside itself.
    cases = [replace(case, seed=seed) for seed in seeds for case in sorted(rows, key=lambda case: case.route)]
    missing = [case for case in dict.fromkeys(cases) if not bench.kept(case)]
    if missing and not bench.vllm:
        raise click.UsageError(f"{missing[0].name} has not been run, so --vllm is needed")
    if not bench.kvwarden and any(case.route == "kvwarden" for case in missing):
        raise click.UsageError("the route kvwarden needs --kvwarden")
    for environment, program in ((bench.vllm, "bin/python"), (bench.kvwarden, "bin/kvwarden")):
        if environment and not (environment / program).exists():
            raise click.UsageError(f"there is no {environment / program}")
    try:
        for case in {case.workload: case for case in missing}.values():
            case.load()  # A mistake shows now, and not after the runs before it.
        asyncio.run(bench.run(missing, jobs))
    except EvaluationError as error:
        raise click.UsageError(str(error)) from None
    except asyncio.CancelledError:
        raise click.Abort from None


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--vllm", type=_ENVIRONMENT, help="The virtual environment that holds vLLM.")
@click.option("--kvwarden", type=_ENVIRONMENT, help="The one that holds kvwarden; it adds that route.")
@click.option("--workload", "workloads", multiple=True, default=WORKLOADS, help="Or a trace file.")
@click.option("--route", "routes", multiple=True, type=click.Choice(list(ROUTES)), help="[default: all]")
@click.option("--seed", "seeds", multiple=True, default=[1], help="With several, the table shows medians.")
@click.option("--pace", type=click.Choice(list(PACES)), default="l40s")
@click.option("--servers", type=click.IntRange(min=1), default=1, help="The size of the pool.")
@click.option(
    "--floor",
    "floors",
    multiple=True,
    type=click.IntRange(min=1),
    help="Adds a run in which the quiet tenant has this floor on speed.",
)
@click.option("--jobs", type=click.IntRange(min=1), default=1, help="Runs side by side, on a pool each.")
@click.option(
    "--keep", type=click.Path(file_okay=False), help="A folder of results. Runs found there are not repeated."
)
@click.option("--simulator", is_flag=True, help="Print the simulator's figures beside the live ones.")
@click.argument("flags", nargs=-1, metavar="[-- VLLM_FLAGS...]")
def main(vllm, kvwarden, workloads, routes, seeds, jobs, keep, simulator, flags, **setup):
    routes = routes or [route for route in ROUTES if route != "kvwarden" or kvwarden]
    rows = plan(
        workloads, [route for route in routes if route != "kvwarden" or not simulator], flags, **setup
    )
    if simulator:
        for case in rows.values():
            hardware(case)  # What cannot be simulated is refused before the live runs.
    with nullcontext(keep) if keep else tempfile.TemporaryDirectory() as folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
        bench = Bench(vllm, kvwarden, Path(folder))
        run_missing(bench, rows.values(), seeds, jobs)
        live = figures(rows, seeds, bench.kept)
    click.echo(comparison_table(live, figures(rows, seeds, simulated)) if simulator else live_table(live))


if __name__ == "__main__":
    main()
