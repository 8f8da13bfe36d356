"""A network study's results as titled tables, for the terminal and for the report."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gateway.studies.network.verdict import MOST_LISTED, NetworkStudy, overshoot
from gateway.studies.reports.text_table import text_table
from optimizer.aliases import Figures

_MOST_ROWS = 25
_UNCERTAINTY = "level: {uncertainty[level]:g}, tolerance: {uncertainty[tolerance]:g}"
_STATE_ROWS = {
    "violations": ("Violations, by place and period", ",d"),
    "min_voltage_pu": ("Lowest voltage, pu", ".4f"),
    "max_voltage_pu": ("Highest voltage, pu", ".4f"),
    "max_loading_percent": ("Highest loading, %", ".1f"),
    "losses_kw": ("Mean losses, kW", ",.3f"),
    "losses_kwh": ("Losses, kWh", ",.1f"),
    "max_voltage_error_pu": ("Model against AC flow, pu", ".6f"),
}


class Part(NamedTuple):
    """One titled table of a study's result."""

    title: str
    rows: list[list[str]]  # the first is the heading
    remark: str = ""
    in_terminal: bool = True


def _when(start: str | None) -> str:
    return start[:16].replace("T", " ") if start else "-"


def _state_table(**columns: Figures) -> Part:
    """Return the table of the grid's state, with one column for each keyword."""
    rows = [
        [title, *(format(found[key], form) if key in found else "" for found in columns.values())]
        for key, (title, form) in _STATE_ROWS.items()
        if any(key in found for found in columns.values())
    ]
    return Part("The grid, by AC power flow", [["", *columns], *rows])


def _violation_table(title: str, violations: list[Figures]) -> Iterator[Part]:
    """Yield a table with one row for each bus or branch and kind of violation, unless there are none."""
    groups = defaultdict(list)
    for violation in violations:
        groups[violation.get("bus") or violation["branch"], violation["kind"]].append(violation)
    rows = []
    for (place, kind), group in groups.items():
        key, unit, form = (
            ("loading_percent", "percent", "{:.1f}%") if kind == "overload" else ("voltage_pu", "pu", "{:.4f}")
        )
        worst = max(group, key=overshoot)
        values = (form.format(worst[name]) for name in (key, f"limit_{unit}"))
        rows.append([place, kind, str(len(group)), _when(group[0]["start"]), *values, _when(worst["start"])])
    if rows:
        yield Part(
            title,
            [["Place", "Kind", "Periods", "First", "Worst", "Limit", "At"], *rows],
            "--json lists them by period."
            + f" These are the worst {MOST_LISTED:,}." * (len(violations) == MOST_LISTED),
        )


def _flow_tables(figures: Figures) -> Iterator[Part]:
    yield _state_table(**{"": figures})
    yield from _violation_table("Violations", figures["violation_list"])
    buses = sorted((min(bus["voltage_pu"]), max(bus["voltage_pu"]), name) for name, bus in figures["buses"].items())
    yield Part(
        "Buses",
        [["Bus", "Lowest, pu", "Highest, pu"], *([name, f"{low:.4f}", f"{high:.4f}"] for low, high, name in buses)],
    )
    loads = sorted(((max(b["loading_percent"]), name) for name, b in figures["branches"].items()), reverse=True)
    yield Part(
        "Lines and transformers", [["Branch", "Highest loading, %"], *([name, f"{most:.1f}"] for most, name in loads)]
    )


def _request_tables(figures: Figures) -> Iterator[Part]:
    """Yield the flexibility to buy on each bus, and any comparison with pandapower's OPF."""
    hours, rows = figures["step_minutes"] / 60, []
    for name, bus in sorted(figures["buses"].items(), key=lambda item: -item[1]["cost"]):
        power_kw, reactive = bus["power_kw"], [abs(kvar) for kvar in bus["reactive_kvar"]]
        sums = sum(max(0, -kw) for kw in power_kw), sum(max(0, kw) for kw in power_kw), sum(reactive)
        if any(sums):
            rows.append([name, *(f"{hours * total:.2f}" for total in sums), f"{bus['cost']:.2f}"])
    totals = ["All", *(f"{figures[key]:.2f}" for key in ("up_kwh", "down_kwh", "reactive_kvarh", "cost"))]
    head = ["Bus", "Up, kWh", "Down, kWh", "Reactive, kvarh", "Cost"]
    yield Part("Flexibility to buy", [head, totals, *rows], "Up is less consumption, or more generation.")
    if compared := figures["comparison"]:
        rows = [
            [
                _when(c["start"]),
                f"{c['cost']:.4f}",
                "no solution" if c["pandapower_cost"] is None else f"{c['pandapower_cost']:.4f}",
            ]
            for c in compared
        ]
        yield Part("The dearest periods", [["Period", "Cost", "By pandapower's OPF"], *rows])


def _community_tables(figures: Figures) -> Iterator[Part]:
    """Yield each scenario's costs, its effect on the grid and any ADMM result, and one scenario's nodal prices."""
    runs = [figures["day_ahead"] | {"id": "day-ahead"}, *figures["scenarios"]]
    costs = [[run["id"], *(f"{found['cost']:,.2f}" for found in (run, *run["parties"].values()))] for run in runs]
    yield Part("Each party's cost", [["Scenario", "All", *runs[0]["parties"]], *costs])
    head = ["Scenario", "Generated", "Curtailed", "Shed", "Voltage, pu", "Violations", "Top price", "Gap, kVA"]
    rows = [
        [
            run["id"],
            *(
                f"{run[f'{kind}_kwh']:,.1f}" if "assets" in run else ""
                for kind in ("generation", "curtailment", "shedding")
            ),
            "{min_voltage_pu:.3f}-{max_voltage_pu:.3f}".format(**run["ac_check"]),
            str(run["ac_check"]["violations"]),
            f"{max(map(max, run['nodal_prices'].values())):.3f}",
            f"{run['relaxation_gap_kva']:.3f}",
        ]
        for run in runs
    ]
    remark = "Energy is in kWh. The gap is the losses that the relaxation made up, before it was tightened."
    yield Part("What happens", [head, *rows], remark)
    rows = [
        [
            run["id"],
            f"{len(admm['rounds'])}{', not converged' * (not admm['converged'])}",
            f"{admm['cost']:,.2f}",
            f"{admm['cost_difference_percent']:+.3f}%" if "admm" in run else "",
        ]
        for run in runs
        if "rounds" in (admm := run.get("admm", run))
    ]
    if rows:
        yield Part("By ADMM", [["Scenario", "Rounds", "Cost", "Against one model"], *rows])
    prices = next(run for run in figures["scenarios"] if run["id"] == figures["shown_scenario"])["nodal_prices"]
    rows = [
        [bus, *(f"{value:.4f}" for value in (min(row), sum(row) / len(row), max(row)))] for bus, row in prices.items()
    ]
    yield Part(
        f"Nodal prices: {figures['shown_scenario']}", [["Bus", "Lowest", "Mean", "Highest"], *rows], in_terminal=False
    )


def _size_tables(figures: Figures) -> Iterator[Part]:
    """Yield the money and sizes of distributed and central batteries side by side, then sweeps and iterations."""
    layouts = figures["distributed"], figures["central"]
    rows = [[key.title(), *(f"{0 - layout['costs'][key]:,.2f}" for layout in layouts)] for key in layouts[0]["costs"]]
    for title, key in (("Profit", "profit"), ("  as the sizing days had it", "estimated_profit")):
        rows.append([title, *(f"{layout[key]:,.2f}" for layout in layouts)])
    yield Part("Money, over the series", [["", "Distributed", "Central"], *rows])
    rows = [
        [
            bus,
            *(
                f"{layout['batteries'][bus]['capacity_kwh']:,.1f}" if bus in layout["batteries"] else ""
                for layout in layouts
            ),
        ]
        for bus in layouts[0]["batteries"] | layouts[1]["batteries"]
    ]
    yield Part(
        "Batteries, kWh",
        [["Bus", "Distributed", "Central"], ["All", *(f"{layout['total_kwh']:,.1f}" for layout in layouts)], *rows],
    )
    yield from _violation_table("What one central battery leaves", layouts[1]["ac_check"]["violation_list"])
    yield from _sweep_table(figures["sweeps"])
    yield from _iteration_tables(layouts[0]["iterations"])


def _sweep_table(sweeps: Figures) -> Iterator[Part]:
    """Yield a table with one row for each swept value, unless there are none."""
    rows = [
        [
            (_UNCERTAINTY if key == "uncertainty" else f"{key}: {{{key}:g}}").format(**point),
            f"{point['total_kwh']:,.1f}",
            str(len(point["batteries"])),
            f"{point['profit']:,.2f}",
            str(point["ac_check"]["violations"]),
        ]
        for key, points in sweeps.items()
        for point in points
    ]
    if rows:
        remark = "For distributed batteries. These are run and checked on their sizing days only."
        yield Part("Sweeps", [["With", "kWh", "Batteries", "Profit", "Violations"], *rows], remark)


def _iteration_tables(steps: list[Figures]) -> Iterator[Part]:
    """Yield the bounds on the cost in every iteration of a sizing, and at the end of each linearisation."""
    rows = [
        [str(n), str(step["linearisation"]), f"{step['lower_bound']:,.2f}", f"{step['upper_bound']:,.2f}"]
        for n, step in enumerate(steps, 1)
    ]
    head = ["Iteration", "Linearisation", "Lower", "Upper"]
    remark = "Both bounds include a price on missed limits."
    yield Part("Bounds on the cost, distributed", [head, *rows], remark, in_terminal=False)
    last = [row for row, after in zip(rows, [*rows[1:], ["", ""]], strict=True) if row[1] != after[1]]
    yield Part(
        "Bounds on the cost, at the end of each linearisation",
        [head, *last],
        "The report and --json have every iteration.",
    )


_TABLES_BY_STUDY: dict[str, Callable[[Figures], Iterator[Part]]] = {
    "flow": _flow_tables,
    "request": _request_tables,
    "community": _community_tables,
    "size": _size_tables,
}


def parts(kind: str, study: NetworkStudy) -> Iterator[Part]:
    """Yield all tables of a study. `kind` is the name of its command, such as "flow"."""
    figures = study.as_json()
    if kind == "size":
        yield _state_table(
            Before=figures["before"], Distributed=figures["ac_check"], Central=figures["central"]["ac_check"]
        )
    elif kind != "flow":
        yield _state_table(Before=figures["before"], After=figures["ac_check"])
    yield from _TABLES_BY_STUDY[kind](figures)
    if kind != "flow":
        yield from _violation_table("Violations that remain", figures["ac_check"]["violation_list"])


def study_text(kind: str, study: NetworkStudy) -> str:
    """Format a study's tables for the terminal, shortening the long ones."""
    texts = []
    for title, rows, remark, in_terminal in parts(kind, study):
        more = f"... and {len(rows) - 1 - _MOST_ROWS} more" * (len(rows) - 1 > _MOST_ROWS)
        texts += ["\n".join(filter(None, (title, text_table(rows[: _MOST_ROWS + 1]), more, remark)))] * in_terminal
    return "\n\n".join(texts)
