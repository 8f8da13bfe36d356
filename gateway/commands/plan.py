"""`sitegate plan`."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gateway.commands.outputs import check_output
from gateway.forecast.quantities import learned
from gateway.operators.study import study
from gateway.sitefile.load import load_site
from gateway.sitefile.offline import with_price_file
from gateway.sitefile.problem_file import is_saved_problem, read_problem
from gateway.sitefile.series import read_prices, read_series
from gateway.sitefile.sessions import read_sessions
from gateway.views.plan_output import answer_line, plan_json, plan_table
from optimizer.planner import make_plan
from optimizer.problem import Problem
from optimizer.solver.highs import SolverError
from protocols.errors import InputError
from protocols.prices.curve import utc


@dataclass(frozen=True)
class Outputs:
    workbook: Path | None
    chart: Path | None
    problem: Path | None

    def check(self) -> None:
        check_output(self.workbook, [".xlsx"])
        check_output(self.chart, [".png", ".svg", ".pdf"])
        check_output(self.problem, [".json"])


@dataclass(frozen=True)
class Inputs:
    series: Path | None
    sessions: Path | None
    prices: Path | None
    area: str | None
    requests: Path | None = None


def plan_site(path: Path, inputs: Inputs, outputs: Outputs, *, as_json: bool) -> None:
    outputs.check()
    try:
        problem, answers = _problem(path, inputs)
        if outputs.problem:
            outputs.problem.write_text(problem.model_dump_json(), encoding="utf-8")
        plan = make_plan(problem)
        if as_json:
            print(json.dumps(plan_json(plan) | ({"requests": answers} if inputs.requests else {})), flush=True)
        else:
            print(plan_table(problem, plan), *map(answer_line, answers), sep="\n", flush=True)
        unmanaged = make_plan(problem.unmanaged()) if outputs.workbook or outputs.chart else plan
    except SolverError as error:
        raise SystemExit(f"sitegate: {error}") from None
    if outputs.workbook:
        from gateway.views.workbook import write_workbook

        with outputs.workbook.open("wb") as file:
            write_workbook(file, problem, plan, unmanaged)
    if outputs.chart:
        from gateway.views.chart import write_chart

        write_chart(outputs.chart, problem, plan, unmanaged)


def _problem(path: Path, inputs: Inputs) -> tuple[Problem, list[dict[str, Any]]]:
    """With the answers to any requests."""
    if is_saved_problem(path):
        if any(vars(inputs).values()):
            raise InputError.at(path, None, "a saved problem holds its own series, sessions, prices and requests")
        return read_problem(path), []
    loaded = load_site(path)
    loaded.refuse((q.keys, "is missing; only a running site can learn it") for q in learned(loaded.site) if q.device)
    site, series_path = with_price_file(loaded, inputs.prices, inputs.area), inputs.series or loaded.series_path
    prices = read_prices(site.prices.file, site) if site.prices and site.prices.file else None
    if series_path:
        series = replace(read_series(series_path, site), prices=prices)
    elif prices and not site.series_signals:
        series = prices
    else:
        raise InputError.at(path, None, "names no series; give one with --series")
    grid = series.whole_grid(site, series_path or path)
    if prices and site.prices and not prices.start_s <= grid.edges_s[0] < grid.edges_s[-1] <= prices.end_s:
        has, needs = (
            f"{utc(a)} to {utc(b)}" for a, b in ((prices.start_s, prices.end_s), grid.edges_s[:: grid.periods])
        )
        raise InputError.at(site.prices.file, None, f"covers {has}, but the series covers {needs}")
    sessions = read_sessions(inputs.sessions, site) if inputs.sessions else ()
    problem = Problem.of(site, grid=grid, series=series.on(grid), sessions=sessions)
    return study(inputs.requests, site, problem, make_plan) if inputs.requests else (problem, [])
