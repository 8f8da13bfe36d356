"""Draws a plan: its prices, the power of each kind of asset, and states of charge and temperatures."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates

from gateway.studies.reports.style import BLACK, BLUE, GREEN, GREY, ORANGE, RED, date_axis, stacked
from optimizer.assets.asset import Asset
from optimizer.ceilings import consumption_limits_kw, export_limits_kw
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.wiring import CONNECTION
from protocols.files.writing import replacing

_BUILDING, _OTHER = "#b8bcc2", "#5f6368"
_COLOURS = {  # Okabe and Ito's, which colour-blind readers can tell apart
    "chargers": BLUE,
    "arrivals": "#8fb8d6",
    "batteries": GREEN,
    "pv": "#f0c020",
    "chp": "#a6761d",
    "water_heaters": ORANGE,
    "space_heaters": "#cc79a7",
    "heat_pumps": "#56b4e9",
    "storage_heaters": "#7b5ea7",
}
_MOST_NAMED = 8


def write_chart(path: Path, problem: Problem, plan: Plan, unmanaged: Plan) -> None:
    """Write the chart of a plan, in the image format that the path's suffix names."""
    edges = dates.date2num([plan.grid.local(time_s) for time_s in plan.grid.edges_s])  # type: ignore[no-untyped-call]
    states = [
        (key, label)
        for key, label in (("soc", "Stored, %"), ("temperature_c", "Indoors, °C"))
        if any(key in s for s in plan.assets.values())
    ]
    with stacked(12, [1.4, 4.6, *[1.3] * len(states)]) as (figure, axes), replacing(path) as file:
        axes[0].stairs(plan.buy_price, edges, baseline=None, color=BLACK, label="buy, all told")
        if any(sell := problem.values(problem.tariff.sell)):
            axes[0].stairs(sell, edges, baseline=None, color=GREY, label="sell")
        axes[0].set_ylabel("Price per kWh")
        _draw_power(axes[1], edges, problem, plan, unmanaged)
        for panel, (key, label) in zip(axes[2:], states, strict=True):
            panel.set_ylabel(label)
            _draw_state(panel, edges, problem, plan, key)
        for panel in axes:
            panel.legend(loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False)
        date_axis(axes[-1], plan.grid.zone)
        axes[-1].set_xlim(edges[0], edges[-1])
        missed = f"; shortfalls: {len(plan.shortfalls)}" if plan.shortfalls else ""
        title = f"{problem.site.name}, from {plan.grid.starts[0]:%Y-%m-%d %H:%M}: cost {plan.objective:.2f}"
        figure.suptitle(f"{title}, against {unmanaged.objective:.2f} unmanaged{missed}", x=0.01, ha="left", fontsize=12)
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _draw_power(panel: Any, edges: Any, problem: Problem, plan: Plan, unmanaged: Plan) -> None:
    """Stack consumption above zero and generation below, under lines for the grid power and its limits."""
    layers = [("building", np.array(problem.values(problem.site.load_kw)), _BUILDING)]
    for kind in dict.fromkeys(str(keys[0]) for keys, entry in problem.listed() if isinstance(entry, Asset)):
        power_kw = np.sum([plan.assets[asset.id]["power_kw"] for asset in getattr(problem, kind)], axis=0)
        label = kind.upper() if len(kind) <= 3 else kind.replace("_", " ")
        layers.append((label, power_kw, _COLOURS.get(kind, _OTHER)))
    above, below = np.zeros(plan.grid.periods), np.zeros(plan.grid.periods)
    for label, power_kw, colour in layers:
        if power_kw.any():
            more, less = above + np.maximum(0, power_kw), below + np.minimum(0, power_kw)
            panel.stairs(more, edges, baseline=above, fill=True, color=colour, alpha=0.85, label=label)
            panel.stairs(less, edges, baseline=below, fill=True, color=colour, alpha=0.85)
            above, below = more, less
    panel.stairs(unmanaged.grid_kw, edges, baseline=None, color=BLACK, linestyle=":", label="grid, unmanaged")
    panel.stairs(plan.grid_kw, edges, baseline=None, color="black", linewidth=1.6, label="grid")
    # A limit far beyond the plotted power would only flatten the picture.
    reach_kw, label = 1.5 * max(above.max(), -below.min(), *map(abs, unmanaged.grid_kw)), "limits"
    for limit_kw in (consumption_limits_kw(problem)[CONNECTION], [-kw for kw in export_limits_kw(problem)]):
        shown = [kw if abs(kw) <= reach_kw else math.nan for kw in limit_kw]
        if not all(map(math.isnan, shown)):
            panel.stairs(shown, edges, baseline=None, color=RED, linestyle="--", linewidth=1, label=label)
            label = ""
    panel.use_sticky_edges = False
    panel.set_ylabel("kW; above zero is consuming")


def _draw_state(panel: Any, edges: Any, problem: Problem, plan: Plan, key: str) -> None:
    """Plot the series `key` of every asset that has it. Assets of one kind share a colour, and differ in line style."""
    having = [
        (keys[0], vars(entry)["id"])
        for keys, entry in problem.listed()
        if key in plan.assets.get(vars(entry)["id"], ())
    ]
    for index, (kind, name) in enumerate(having):
        values = np.array(plan.assets[name][key]) * (100 if key == "soc" else 1)
        style = ("-", "--", ":", "-.")[sum(other == kind for other, _ in having[:index]) % 4]
        panel.plot(edges[1:], values, style, color=_COLOURS[str(kind)], label=f" {name}" if index < _MOST_NAMED else "")
    if key == "soc":
        panel.set_ylim(0, 102)
