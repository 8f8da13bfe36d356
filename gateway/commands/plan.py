"""`sitegate plan`."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gateway.sitefile.load import LoadedSite, load_site
from gateway.sitefile.problem_file import is_saved_problem, read_problem
from gateway.sitefile.schema import Prices, SiteFile
from gateway.sitefile.series import read_prices, read_series
from gateway.sitefile.sessions import read_sessions
from gateway.views.plan_output import plan_json, plan_table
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


@dataclass(frozen=True)
class Inputs:
    series: Path | None
    sessions: Path | None
    prices: Path | None
    area: str | None


def plan_site(path: Path, inputs: Inputs, outputs: Outputs, *, as_json: bool) -> None:
    outputs.check()
    problem = _problem(path, inputs)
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


def _problem(path: Path, inputs: Inputs) -> Problem:
    if is_saved_problem(path):
        if any(vars(inputs).values()):
            raise InputError.at(path, None, "a saved problem holds its own series, sessions and prices")
        return read_problem(path)
    loaded = load_site(path)
    site, series_path = _with_prices(loaded, inputs), inputs.series or loaded.series_path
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
    return Problem.of(site, grid=grid, series=series.on(grid), sessions=sessions)


def _with_prices(loaded: LoadedSite, inputs: Inputs) -> SiteFile:
    """Here prices come from a file, or else from the series: `plan` asks no API."""
    site, stated = loaded.site, loaded.site.prices
    file = inputs.prices or (stated and stated.file and loaded.folder / stated.file)
    columns = [stated.column] if stated else site.tariff.buy.columns
    if file and not columns:
        raise InputError.at(loaded.tree.path, None, "tariff.buy names no column for the prices: write `buy: price`")
    area = inputs.area or (stated.area if stated and not stated.api else None)
    prices = Prices.model_construct(column=columns[0], file=file, area=area) if file else None
    parts: dict[str, Any] = {key: getattr(site, key) for key in SiteFile.model_fields} | {"prices": prices}
    return SiteFile.model_construct(**parts)
