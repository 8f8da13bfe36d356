"""`sitegate plan`."""

import json
from pathlib import Path

from gateway.sitefile.load import load_site
from gateway.sitefile.series import read_series
from gateway.sitefile.sessions import read_sessions
from gateway.views.plan_output import plan_json, plan_table
from optimizer.planner import make_plan
from optimizer.problem import Problem
from optimizer.solver.highs import SolverError
from protocols.errors import InputError


def plan_site(path: Path, series_path: Path | None, sessions_path: Path | None, *, as_json: bool) -> None:
    problem = _problem(path, series_path, sessions_path)
    try:
        plan = make_plan(problem)
    except SolverError as error:
        raise SystemExit(f"sitegate: {error}") from None
    print(json.dumps(plan_json(plan)) if as_json else plan_table(problem, plan))


def _problem(path: Path, series_path: Path | None, sessions_path: Path | None) -> Problem:
    loaded = load_site(path)
    site, series_path = loaded.site, series_path or loaded.series_path
    if series_path is None:
        raise InputError.at(path, None, "names no series; give one with --series")
    series = read_series(series_path, site)
    grid = series.whole_grid(site, series_path)
    sessions = read_sessions(sessions_path, site) if sessions_path else ()
    return Problem.of(site, grid=grid, series=series.on(grid), sessions=sessions)
