"""The flags of `simulate` that choose its engine."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import click

from evaluation.chunked import PRESETS, Chunked, Hardware
from evaluation.engines import ENGINES, Engine
from evaluation.runs import Request
from evaluation.workloads import Workload
from gateway.config import Config


class _Time(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if str(value).strip("+- ").lower() == "nan":  # It is outside no range.
            self.fail("nan is not a number.", param, ctx)
        return super().convert(value, param, ctx)


_COUNT, _TIME = click.IntRange(min=1), _Time(0, 1e6)
_OPTIONS = (
    click.option(
        "--engine",
        type=click.Choice([*ENGINES, *PRESETS], case_sensitive=False),
        help="[default: paged, or l40s with shared prefixes or a pace of your own]",
    ),
    click.option("--kv-tokens", type=_COUNT, help="The engine's memory.  [default: 10000, or the card's]"),
    click.option("--decode-ms", type=_Time(0.01, 1e6), help="The least time of a step."),
    click.option("--context-ms", type=_TIME, help="What a step adds for each 1,000 tokens held."),
    click.option("--prefill-us", type=_TIME, help="The time to compute one token."),
    click.option("--attention-ns", type=_TIME, help="What a token adds for each token before it."),
    click.option("--step-tokens", type=_COUNT, help="The most tokens that a step computes."),
    click.option("--chunk-tokens", type=_COUNT, help="The most of those for one request."),
    click.option("--prefix-cache/--no-prefix-cache", default=None, help="Whether prompts are cached."),
)


def engine_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def choose_engine(flags: dict[str, Any], workload: Workload, config: Config) -> Engine:
    given = {each.name: flags[each.name] for each in fields(Hardware) if flags.get(each.name) is not None}
    pace = sorted(given.keys() - {"kv_tokens"})
    shares = any(request.prefix or request.conversation for request in workload.requests)
    name = flags["engine"] or workload.engine or ("l40s" if pace or shares else "paged")
    if name in PRESETS:
        if config.backends and config.backends[0].kv_tokens:
            given.setdefault("kv_tokens", config.backends[0].kv_tokens)
        return Chunked(replace(PRESETS[name], **given))
    if pace:
        raise click.UsageError(f"--{pace[0].replace('_', '-')} needs --engine {' or '.join(PRESETS)}")
    return ENGINES[name](flags["kv_tokens"] or workload.kv_tokens or 10_000)


def warn_of_oversized(requests: list[Request], engine: Engine) -> None:
    if sizes := [each.input_tokens + each.output_tokens for each in requests if not engine.can_hold(each)]:
        faster = "" if isinstance(engine, Chunked) else ", or choose a card of today with --engine l40s"
        click.echo(
            f"{len(sizes):,} of {len(requests):,} requests are larger than the engine's memory of "
            f"{engine.kv_tokens:,} tokens, and count as refused. To serve them, give --kv-tokens "
            f"{max(sizes)} or more{faster}.",
            err=True,
        )
