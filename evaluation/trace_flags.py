"""The flags that tell `fairgate-eval` how to read a trace file."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import click

from evaluation.columns import MOONCAKE_BLOCK_TOKENS, SPELLINGS, Hints, plain
from evaluation.times import UNITS
from gateway.config.values import nearest

_Command = TypeVar("_Command", bound=Callable[..., Any])


def _columns(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        given, equals, column = pair.partition("=")
        if not equals:
            raise click.BadParameter("must be FIELD=NAME, as in tenant=customer")
        field = next((name for name, usual in SPELLINGS.items() if plain(given) in usual), None)
        if field is None:
            raise click.BadParameter(f"{given} is not a field ({nearest(given, SPELLINGS)})")
        if field in columns:
            raise click.BadParameter(f"{field} is given twice")
        columns[field] = column.strip()
    return columns


_OPTIONS = (
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="FIELD=NAME",
        callback=_columns,
        help="A field's column in a trace, such as tenant=customer. `FIELD=` leaves the field unread.",
    ),
    click.option(
        "--time-unit",
        type=click.Choice(list(UNITS), case_sensitive=False),
        help="Of times that are plain numbers. `days` is for a spreadsheet's serial dates.",
    ),
    click.option(
        "--block-tokens",
        type=click.IntRange(min=1),
        default=MOONCAKE_BLOCK_TOKENS,
        show_default=True,
        help="The tokens that each of a trace's hash_ids stands for.",
    ),
    click.option("--encoding", help="For a file in a code page, such as cp1252."),
)


def trace_flags(command: _Command) -> _Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def hints_of(flags: Mapping[str, Any]) -> Hints:
    return Hints(
        columns=flags["columns"],
        time_unit=flags["time_unit"],
        block_tokens=flags["block_tokens"],
        tell=lambda note: click.echo(note, err=True),
    )
