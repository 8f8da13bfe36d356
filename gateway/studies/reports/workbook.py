"""A plan as a workbook, with the unmanaged site beside it (after INVADE D5.4, 13.8)."""

from collections.abc import Iterable, Sequence
from typing import BinaryIO

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from gateway.studies.reports.plan_output import costs_by_kind
from optimizer.plan import Plan
from optimizer.problem import Problem

Columns = list[tuple[str, Sequence[float]]]
_SIGNALS = {"power_kw": "kW", "soc": "state of charge", "temperature_c": "°C", "curtailed_kw": "curtailed, kW"}
_MOST_COLUMNS = 16_000  # a spreadsheet's limit


def write_workbook(file: BinaryIO, problem: Problem, plan: Plan, unmanaged: Plan) -> None:
    """Write an xlsx file with a summary, the control signals, and energy and costs by period and by hour."""
    workbook, grid = Workbook(write_only=True), plan.grid
    _sheet(workbook, "Summary", ["", "unmanaged", "planned", "saving"], _summary(plan, unmanaged))

    def by_time(title: str, columns: Columns, groups: list[list[int]]) -> None:
        """Add a sheet with one row for each group of periods, which sums their values."""
        columns = columns[:_MOST_COLUMNS]
        rows = (
            [grid.starts[g[0]].isoformat(" ", "minutes"), *(sum(v[t] for t in g) for _, v in columns)] for g in groups
        )
        _sheet(workbook, title, ["start", *(name for name, _ in columns)], rows)

    periods, hours = [[t] for t in range(grid.periods)], grid.slots(60)
    signals: Columns = [("grid, kW", plan.grid_kw), *((f"{name}, kW", kw) for name, kw in plan.circuit_kw.items())]
    for name, series in plan.assets.items():
        signals += [(f"{name}, {_SIGNALS[key]}", values) for key, values in series.items() if key in _SIGNALS]
    by_time("Control signals", signals, periods)
    period = "quarter" if grid.step_minutes == 15 else "period"
    for title, columns in (("Energy", _energy(problem, plan, unmanaged)), ("Costs", _costs(plan, unmanaged))):
        by_time(f"{title} by {period}", columns, periods)
        by_time(f"{title} by hour", columns, hours)
    workbook.save(file)


def _summary(plan: Plan, unmanaged: Plan) -> list[list[object]]:
    planned_costs, unmanaged_costs = costs_by_kind(plan), costs_by_kind(unmanaged)
    pairs = {
        kind: (sum(unmanaged_costs.get(kind, ())), sum(planned_costs.get(kind, ())))
        for kind in unmanaged_costs | planned_costs
    }
    pairs |= {"total cost": (unmanaged.objective, plan.objective)}
    pairs |= {"highest import, kW": (max(0.0, *unmanaged.grid_kw), max(0.0, *plan.grid_kw))}
    rows: list[list[object]] = [[label, before, after, before - after] for label, (before, after) in pairs.items()]
    rows += [[], ["The plan is proven optimal." if plan.optimal else "The plan is not proven optimal."]]
    rows += [["Unmanaged, cars charge at once, batteries rest, and no limit is kept."]]
    return rows + [[f"Shortfall: {shortfall}"] for shortfall in plan.shortfalls]


def _energy(problem: Problem, plan: Plan, unmanaged: Plan) -> Columns:
    def kwh(power_kw: Iterable[float]) -> list[float]:
        return [kw * hours for kw, hours in zip(power_kw, plan.grid.hours, strict=True)]

    both = (("unmanaged", unmanaged), ("planned", plan))
    columns: Columns = [(f"import, {label}, kWh", kwh(max(0.0, kw) for kw in p.grid_kw)) for label, p in both]
    columns += [(f"export, {label}, kWh", kwh(max(0.0, -kw) for kw in p.grid_kw)) for label, p in both]
    columns.append(("building, kWh", kwh(problem.values(problem.site.load_kw))))
    return columns + [
        (f"{name}, {label}, kWh", kwh(p.assets[name]["power_kw"])) for name in plan.assets for label, p in both
    ]


def _costs(plan: Plan, unmanaged: Plan) -> Columns:
    nothing = [0.0] * plan.grid.periods
    both = (("unmanaged", costs_by_kind(unmanaged)), ("planned", costs_by_kind(plan)))
    columns: Columns = [
        (f"total, {label}", [sum(c) for c in zip(nothing, *costs.values(), strict=True)]) for label, costs in both
    ]
    return columns + [
        (f"{kind}, {label}", costs.get(kind, nothing)) for kind in both[0][1] | both[1][1] for label, costs in both
    ]


def _sheet(workbook: Workbook, title: str, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    """Add a sheet whose header row and first column stay in view."""
    sheet = workbook.create_sheet(title)
    sheet.freeze_panes = "B2"
    for index in range(len(header)):
        sheet.column_dimensions[get_column_letter(index + 1)].width = 14 if index else 24

    def cell(value: object, heading: bool = False) -> object:
        if isinstance(value, float | int):
            return round(value, 4) + 0.0
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"  # a name that starts with '=' is not a formula
        if heading:
            text.font, text.alignment = Font(bold=True), Alignment(wrap_text=True, vertical="top")
        return text

    sheet.append([cell(name, heading=True) for name in header])
    for row in rows:
        sheet.append([cell(value) for value in row])
