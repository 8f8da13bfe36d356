"""`sitegate plan`."""

import json
from dataclasses import dataclass
from pathlib import Path

from gateway.sitefile.load import load_site
from gateway.sitefile.problem_file import is_saved_problem, read_problem
from gateway.sitefile.series import read_series
from gateway.sitefile.sessions import read_sessions
from gateway.views.plan_output import plan_json, plan_table
from optimizer.planner import make_plan
from optimizer.problem import Problem
from optimizer.solver.highs import SolverError
from protocols.errors import InputError


@dataclass(frozen=True)
class Outputs:
    workbook: Path | None
    chart: Path | None
    problem: Path | None

    def check(self) -> None:
        """Before the solve, so that a slip costs no time, and no input file is overwritten."""
        for path, suffixes in (
            (self.workbook, [".xlsx"]),
            (self.chart, [".png", ".svg", ".pdf"]),
            (self.problem, [".json"]),
        ):
            if path and path.suffix.lower() not in suffixes:
                raise InputError.at(path, None, f"its name must end in {' or '.join(suffixes)}")
            if path and not path.parent.is_dir():
                raise InputError.at(path, None, f"the folder {path.parent} does not exist")


def plan_site(path: Path, series: Path | None, sessions: Path | None, outputs: Outputs, *, as_json: bool) -> None:
    outputs.check()
    problem = _problem(path, series, sessions)
    if outputs.problem:
        outputs.problem.write_text(problem.model_dump_json(), encoding="utf-8")
    try:
        plan = make_plan(problem)
        print(json.dumps(plan_json(plan)) if as_json else plan_table(problem, plan), flush=True)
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


def _problem(path: Path, series_path: Path | None, sessions_path: Path | None) -> Problem:
    if is_saved_problem(path):
        if series_path or sessions_path:
            raise InputError.at(path, None, "a saved problem holds its own series and sessions")
        return read_problem(path)
    loaded = load_site(path)
    site, series_path = loaded.site, series_path or loaded.series_path
    if series_path is None:
        raise InputError.at(path, None, "names no series; give one with --series")
    series = read_series(series_path, site)
    grid = series.whole_grid(site, series_path)
    sessions = read_sessions(sessions_path, site) if sessions_path else ()
    return Problem.of(site, grid=grid, series=series.on(grid), sessions=sessions)
