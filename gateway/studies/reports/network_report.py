"""Formats a network study as an HTML report."""

from functools import partial
from typing import Any

import numpy as np

from gateway.studies.network.verdict import LimitCheck, NetworkStudy
from gateway.studies.reports.grid_drawing import draw_grid
from gateway.studies.reports.network_output import parts
from gateway.studies.reports.report import Report
from gateway.studies.reports.style import BLUE, ORANGE, date_axis
from optimizer.aliases import Figures

_TITLES = {
    "flow": "Power flow",
    "request": "Flexibility request",
    "community": "Energy communities",
    "size": "Batteries",
}
_MOST_ROWS, _MOST_POINTS = 500, 750


def _draw_over_time(study: NetworkStudy, voltages: Any, loading: Any) -> None:
    """Plot the range of voltages and the highest loading. In a long study, a point is the worst of several periods."""
    network = study.before.network
    firsts = np.arange(0, network.times.periods, -(-network.times.periods // _MOST_POINTS))  # of each point
    moments = [network.times.local(network.times.edges_s[t]).replace(tzinfo=None) for t in (*firsts, -1)]
    steps = np.append(np.arange(len(firsts)), -1)  # the last is drawn to its end
    shown: list[tuple[str, str, LimitCheck | None]] = [("Before", ORANGE, study.before), ("After", BLUE, study.after)]
    for label, colour, limit_check in shown if study.after else [("All buses", BLUE, study.before)]:
        assert limit_check
        flow = limit_check.flow
        low, high = (
            extreme.reduceat(extreme.reduce(flow.voltages_pu), firsts)[steps] for extreme in (np.fmin, np.fmax)
        )
        voltages.fill_between(moments, low, high, color=colour, alpha=0.4, linewidth=0, step="post", label=label)
        highest = np.maximum.reduceat(np.nanmax(flow.loading_percent, 0, initial=0), firsts)[steps]
        loading.step(moments, highest, color=colour, where="post", linewidth=1)
    for panel, limit in zip((voltages, voltages, loading), network.bounds, strict=True):
        panel.step(moments, limit[firsts[steps]], color="black", linestyle=":", where="post", linewidth=1)
    voltages.set_ylabel("Voltage, pu")
    loading.set_ylabel("Highest loading, %")
    date_axis(loading)


def _draw_cost_bounds(steps: list[Figures], panel: Any) -> None:
    """Plot the upper and lower bound on the cost in each iteration of Benders decomposition."""
    for key, colour in (("upper", ORANGE), ("lower", BLUE)):
        bounds = [step[f"{key}_bound"] for step in steps]
        panel.plot(range(1, len(steps) + 1), bounds, color=colour, label=f"{key.title()} bound")
    last = steps[-1]["upper_bound"]
    panel.set(xlabel="Iteration", ylabel="Cost", ylim=(last - abs(last) / 2 - 1, last + abs(last) / 2 + 1))


def study_report(kind: str, study: NetworkStudy) -> str:
    """Return the HTML report of a study. `kind` is the name of its command, such as "flow"."""
    network = study.before.network
    span = f"{network.times.periods:,} periods of {network.times.step_minutes} minutes from {network.start(0)}"
    report = Report(
        f"{_TITLES[kind]}: {network.tree.path.name}",
        f"{len(network.buses)} buses, {span if network.timed else 'one moment'}",
    )
    last = study.figures.get("ac_check", study.figures)
    counts = [
        (f"{study.before.count:,}", "violations before"),
        (f"{last['violations']:,}", "violations after"),
    ]
    voltages = [
        (f"{last[f'{key}_voltage_pu']:.4f}", f"pu at the {word}")
        for key, word in (("min", "lowest"), ("max", "highest"))
    ]
    report.figures([*(counts if study.after else [(counts[0][0], "violations")]), *voltages])
    legend = "A black ring marks a bus that leaves its limits at some time, and an orange line an overload."
    after = {"community": f"After: {study.figures.get('shown_scenario')}", "size": "With distributed batteries"}.get(
        kind, "After"
    )
    batteries = study.figures.get("distributed", {}).get("batteries", {})
    sizes = {bus: f"{battery['capacity_kwh']:,.1f} kWh" for bus, battery in batteries.items()}
    for title, limit_check in (("Before" if study.after else "The grid", study.before), (after, study.after)):
        if limit_check:
            report.section(title, *[legend] * (limit_check is study.before))
            notes = sizes if limit_check is study.after else {}
            report.chart(
                partial(draw_grid, limit_check=limit_check, notes=notes), [4 if len(network.buses) < 30 else 7]
            )
    if network.times.periods > 1:
        report.section("Over time")
        report.chart(partial(_draw_over_time, study), [3, 2])
    if kind == "size" and len(steps := study.figures["distributed"]["iterations"]) > 3:
        report.section("Benders decomposition", "The bounds start afresh each time that the grid is linearised again.")
        report.chart(partial(_draw_cost_bounds, steps))
    for title, rows, remark, _ in parts(kind, study):
        report.section(title, *filter(None, [remark, f"The first {_MOST_ROWS} rows." * (len(rows) > _MOST_ROWS + 1)]))
        report.table(rows[: _MOST_ROWS + 1])
    return report.html()
