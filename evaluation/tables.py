"""Scores as rows of text, for the terminal and for the report."""

from typing import Any

Table = list[list[str]]

_TENANT_COLUMNS = (
    ("Requests", "requests", "{:,}"),
    ("Refused", "refused", "{:,}"),
    ("Cancelled", "cancelled", "{:,}"),
    ("Service", "service", "{:,.0f}"),
    ("First token p50", "first_token_p50_s", "{:.2f} s"),
    ("p95", "first_token_p95_s", "{:.2f} s"),
    ("p99", "first_token_p99_s", "{:.2f} s"),
    ("Stream tokens/s", "stream_tokens_per_s", "{:,.1f}"),
    ("Cached", "cached_input_part", "{:.0%}"),
)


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
    rows = [["Tenant", *(title for title, _, _ in _TENANT_COLUMNS)]]
    for name, tenant in summary["tenants"].items():
        cells = ("-" if tenant[key] is None else form.format(tenant[key]) for _, key, form in _TENANT_COLUMNS)
        rows.append([name, *cells])
    return rows


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    )
