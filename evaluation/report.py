"""One HTML page, with no outside assets, that compares runs."""

import base64
import io
from html import escape

import matplotlib
from matplotlib.figure import Figure

from evaluation import plots
from evaluation.score import Run
from evaluation.tables import Table, runs_table, tenants_table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d242b; background: #fff; max-width: 64rem;
       margin: 2.5rem auto; padding: 0 1.25rem }
h1 { font-size: 1.6rem; margin: 0 } h2 { font-size: 1.1rem; margin: 2.2rem 0 0 }
p { color: #57606a; margin: .2rem 0 .8rem; max-width: 48rem } img { width: 100% }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; margin-bottom: 1rem }
th, td { text-align: right; padding: .3rem .7rem; border-bottom: 1px solid #e3e7eb }
th { color: #57606a; font-weight: 600 } :is(th, td):first-child { text-align: left; overflow-wrap: anywhere }
summary { cursor: pointer; font-weight: 600; padding: .3rem 0 }
"""
_FIGURES = (
    (
        plots.first_token,
        "Wait for a first token",
        "Seconds, log scale",
        "Each request, by its arrival. A tenant under its share should stay low whatever the others send.",
    ),
    (
        plots.service_rate,
        "Service rate",
        "Service a second",
        "What each tenant is given, over a moving window. Backlogged equals should run together.",
    ),
    (
        plots.accumulated_difference,
        "Accumulated difference",
        "Service over weight",
        "The most served tenant's total less the least served one's. It stays flat while all are backlogged "
        "and the order is fair, and grows when a tenant simply asks for less.",
    ),
)


def report(runs: dict[str, Run]) -> str:
    summaries = {name: run.summary() for name, run in runs.items()}
    parts = [
        "<!doctype html><html lang=en><meta charset=utf-8>",
        '<meta name=viewport content="width=device-width, initial-scale=1">',
        f"<title>Fairgate report</title><style>{_STYLE}</style><h1>Fairgate report</h1>",
        "<p>The difference is the service a second that tenants went without, of what they asked for and the "
        "best served tenant got. Lower is fairer. Tokens/s counts input and output.</p>",
        _table(runs_table(summaries)),
    ]
    with matplotlib.rc_context(plots.STYLE):
        for draw, title, label, caption in _FIGURES:
            figure = plots.figure(runs, draw, label, legend=draw is not plots.accumulated_difference)
            parts.append(f"<h2>{title}</h2><p>{caption}</p>{_image(figure, title)}")
    parts.append(
        "<h2>Tenants</h2><p>A cancelled request is one that its caller left. Stream tokens/s is the median "
        "speed of a reply after its first token. Cached is the part of the input that the server had "
        "cached.</p>"
    )
    for name, summary in summaries.items():
        shown = " open" if len(summary["tenants"]) <= 8 else ""
        parts.append(
            f"<details{shown}><summary>{escape(name)}</summary>{_table(tenants_table(summary))}</details>"
        )
    return "\n".join(parts)


def _table(table: Table) -> str:
    rows = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th"] + ["td"] * len(table), table, strict=False)
    )
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _image(figure: Figure, description: str) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=180, metadata={"Date": None})
    data = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'
