"""Scores as rows of text, for the terminal and for the report."""

from typing import Any

Table = list[list[str]]


def runs_table(summaries: dict[str, dict[str, Any]]) -> Table:
    figures = ("max_difference", "mean_difference", "difference_variance")
    return [
        ["Run", "Max difference", "Mean difference", "Variance", "Tokens/s"],
        *(
            [name, *(f"{run[figure]:.2f}" for figure in figures), f"{run['tokens_per_s']:.0f}"]
            for name, run in summaries.items()
        ),
    ]


def tenants_table(summary: dict[str, Any]) -> Table:
    rows = [["Tenant", "Requests", "Refused", "Service", "First token p50", "p99"]]
    for name, tenant in summary["tenants"].items():
        waits = (tenant["first_token_p50_s"], tenant["first_token_p99_s"])
        counts = (f"{tenant[figure]:,.0f}" for figure in ("requests", "refused", "service"))
        rows.append([name, *counts, *("-" if wait is None else f"{wait:.2f} s" for wait in waits)])
    return rows


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    )
