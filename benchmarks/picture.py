"""Draws the README's picture: `flood` replayed on the bundled server, direct and through a gateway."""

import asyncio

import click
import matplotlib

from evaluation import plots
from evaluation.replay import Replay
from evaluation.scaling import scaled
from evaluation.score import Run
from evaluation.tables import as_text, tenants_table
from evaluation.workloads import load_workload
from tests.support import processes


@click.command(help=__doc__)
def main():
    flood = load_workload("flood")
    workload, runs = scaled(flood, **flood.replay), {}
    with processes.bundled_server() as server, processes.gateway_process("--backend", server.url) as gateway:
        for seed, (name, url) in enumerate({"No gateway": server.url, "Fairgate": gateway.url}.items()):
            runs[name] = run = Run(asyncio.run(Replay(url).run(workload, seed)))
            print(f"{name}: {run.tokens_per_s:.0f} tokens/s in {run.end_s:.0f} s")
            print(as_text(tenants_table(run.summary())))
    with matplotlib.rc_context(plots.STYLE):
        figure = plots.figure(runs, plots.first_token, "Seconds to a first token")
        figure.savefig(processes.ROOT / "docs/flood.png", dpi=150)


if __name__ == "__main__":
    main()
