"""A seeded mix of good requests and faults against a real gateway process, and then an audit of its books."""

import click
import uvloop

from benchmarks.soak.run import OUTAGE_S, soak


@click.command(help=__doc__)
@click.option("--requests", default=100_000, type=click.IntRange(100), show_default=True)
@click.option("--seed", default=1, show_default=True)
@click.option(
    "--outage",
    default=OUTAGE_S,
    type=click.IntRange(0),
    show_default=True,
    help="The gateway's `timeouts.outage`. With 0 the audit must fail.",
)
def main(requests, seed, outage):
    run = uvloop.run(soak(requests, seed, outage))
    for name, value in (run.audit.figures | run.upsets).items():
        print(f"{name}: {value}")
    print("faults met:", ", ".join(f"{name} {count}" for name, count in sorted(run.met.items())))
    for (outcome, reason), count in run.audit.outcomes.most_common():
        print(f"{count:8} {outcome} {reason}")
    for begun, mebibytes in [*run.memory[:: max(len(run.memory) // 10, 1)], run.memory[-1]]:
        print(f"resident after {begun} requests: {mebibytes:.1f} MiB")
    print(f"resident at most: {max(mebibytes for _, mebibytes in run.memory):.1f} MiB")
    print(f"faults: {len(run.audit.faults)}", *run.audit.faults[:10], sep="\n")
    raise SystemExit(bool(run.audit.faults))


if __name__ == "__main__":
    main()
