"""A plan as JSON for programs, and as a table for people."""

from typing import Any

from gateway.studies.reports.text_table import text_table
from optimizer.plan import Plan
from optimizer.problem import Problem

_MOST_COLUMNS = 8  # of assets; beyond it the chargers share one
_PUBLIC_SERIES = ("power_kw", "soc", "curtailed_kw", "temperature_c")


def plan_json(plan: Plan) -> dict[str, Any]:
    """Return a plan's public fields, as `sitegate plan --json` prints them."""
    return {
        "objective": plan.objective,
        "optimal": plan.optimal,
        "gap": plan.gap,
        "import_excess_kwh": plan.import_excess_kwh,
        "plan_seconds": round(plan.plan_seconds, 4),
        "step_minutes": plan.grid.step_minutes,
        "start": plan.grid.starts[0].isoformat(),
        "grid_kw": plan.grid_kw,
        "assets": {
            name: {k: v for k, v in series.items() if k in _PUBLIC_SERIES} for name, series in plan.assets.items()
        },
        "costs": {item: round(sum(by_period), 6) for item, by_period in plan.costs.items()},
        "shortfalls": [shortfall.model_dump(mode="json") for shortfall in plan.shortfalls],
    }


def power_columns(problem: Problem, plan: Plan) -> dict[str, list[float]]:
    """Return each asset's power by name, with the chargers summed if there would be too many columns."""
    columns = {name: series["power_kw"] for name, series in plan.assets.items()}
    if len(columns) > _MOST_COLUMNS and len(problem.chargers) > 1:
        cars = [columns.pop(charger.id) for charger in problem.chargers]
        columns = {f"{len(cars)} chargers": [sum(kw) for kw in zip(*cars, strict=True)]} | columns
    return columns


def costs_by_kind(plan: Plan) -> dict[str, list[float]]:
    """Return each kind of cost by period, summed over all assets."""
    items: dict[str, list[list[float]]] = {}
    for item, by_period in plan.costs.items():
        items.setdefault(item.rpartition("/")[2].replace("_", " "), []).append(by_period)
    return {kind: [sum(costs) for costs in zip(*parts, strict=True)] for kind, parts in items.items()}


def plan_table(problem: Problem, plan: Plan) -> str:
    """Format a plan with one row for each period, followed by its costs and shortfalls."""
    columns = [("grid", plan.grid_kw), *power_columns(problem, plan).items()]
    rows = [["start", "price", *(name for name, _ in columns)]]
    for t, start in enumerate(plan.grid.starts):
        cells = (f"{kw[t]:.2f}" if abs(kw[t]) >= 0.005 else "-" for _, kw in columns)
        rows.append([start.isoformat(" ", "minutes"), f"{plan.buy_price[t]:.4f}", *cells])
    totals = {kind: sum(costs) for kind, costs in costs_by_kind(plan).items()} | {"total": plan.objective}
    costs = text_table([[kind, f"{round(total, 2) + 0.0:.2f}"] for kind, total in totals.items()])
    proof = "optimal" if plan.optimal else "not proven optimal"
    bound = "" if plan.optimal or plan.gap is None else f"; the best plan saves at most {plan.gap:.2f} more"
    lines = ["Power in kW; positive is consuming.", text_table(rows), ""]
    lines.append(f"{costs}  ({proof}{bound}, in {plan.plan_seconds:.2f} s)")
    return "\n".join([*lines, *(f"Shortfall: {shortfall}" for shortfall in plan.shortfalls)])


def answer_line(answer: dict[str, Any]) -> str:
    """Format the answer to a flexibility request as one line."""
    amounts = f"{answer['available_kwh']:g} of {answer['requested_kwh']:g} kWh, at a cost of {answer['cost']:.2f}"
    return f"Request {answer['id']}: {answer['status'].replace('_', ' ')}, {amounts}"
