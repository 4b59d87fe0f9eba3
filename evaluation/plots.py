"""The report's figures. Each has a panel for every run, on shared axes."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from evaluation.score import Floats, Run

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#333333")
_GREY = "#b8bec6"
_COLUMNS = 3
_FEWEST_POINTS, _MOST_POINTS, _POINTS_IN_A_PANEL = 120, 3000, 100_000
STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa3ad",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "grid.color": "#e9ecef",
    "font.size": 9,
    "svg.fonttype": "none",
    "text.parse_math": False,  # A tenant's name may hold dollar signs.
}

Draw = Callable[[Axes, Run, dict[str, str]], None]


def figure(runs: dict[str, Run], draw: Draw, label: str, *, legend: bool = True) -> Figure:
    requests: Counter[str] = Counter()
    for run in runs.values():
        requests.update({name: tenant.requests for name, tenant in run.tenants.items()})
    colours = {name: colour for (name, _), colour in zip(requests.most_common(), _COLOURS, strict=False)}
    columns = 2 if len(runs) == 4 else min(len(runs), _COLUMNS)
    rows = -(-len(runs) // columns)
    result = Figure(figsize=(10, 2.7 * rows + 0.4), layout="constrained")
    grid = result.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for axes, (name, run) in zip(grid.flat, runs.items(), strict=False):
        draw(axes, run, colours)
        axes.set(title=name, xlabel="Seconds")
        axes.tick_params(labelbottom=True)
    for axes in grid.flat[len(runs) :]:
        axes.remove()
    for axes in grid[:, 0]:
        axes.set_ylabel(label)
    if legend:
        shown = colours | (
            {f"{len(requests) - len(colours)} others": _GREY} if len(requests) > len(colours) else {}
        )
        lines = [Line2D([], [], color=colour, linewidth=3) for colour in shown.values()]
        result.legend(lines, [name[:24] for name in shown], loc="outside upper left", ncols=9, frameon=False)
    return result


def _moments(run: Run) -> Floats:
    most = min(_MOST_POINTS, _POINTS_IN_A_PANEL // len(run.tenants))
    return np.linspace(0, run.end_s, max(_FEWEST_POINTS, min(int(run.end_s / run.half_window_s), most)))


def _style(name: str, colours: dict[str, str]) -> dict[str, Any]:
    return {"color": colours.get(name, _GREY), "zorder": 3 if name in colours else 2}


def service_rate(axes: Axes, run: Run, colours: dict[str, str]) -> None:
    moments = _moments(run)
    half_window_s = max(run.half_window_s, moments[1] / 2)  # Or a burst could fall between two points.
    for name, tenant in run.tenants.items():
        rate = tenant.served_rate(moments, half_window_s)
        axes.plot(moments, rate, linewidth=1.6 if name in colours else 0.7, **_style(name, colours))


def accumulated_difference(axes: Axes, run: Run, colours: dict[str, str]) -> None:
    served = np.array([tenant.served_by(_moments(run)) / tenant.weight for tenant in run.tenants.values()])
    axes.plot(_moments(run), np.ptp(served, axis=0), color="#333333", linewidth=1.6)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))


def first_token(axes: Axes, run: Run, colours: dict[str, str]) -> None:
    for name, tenant in run.tenants.items():
        size = float(np.clip(600 / tenant.requests, 4, 22)) if name in colours else 4
        waits = np.maximum(tenant.waits, 1e-3)
        axes.scatter(tenant.arrival, waits, s=size, linewidths=0, rasterized=True, **_style(name, colours))
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
