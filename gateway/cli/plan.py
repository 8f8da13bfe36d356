"""`sitegate plan`: makes one plan from files, with no running gateway."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gateway.cli.outputs import check_output
from gateway.sitefile.load import load_site
from gateway.sitefile.offline import Inputs, site_problem
from gateway.sitefile.problem_file import is_saved_problem, read_problem
from gateway.studies.reports.plan_output import answer_line, plan_json, plan_table
from gateway.studies.requests import study
from optimizer.plan import Plan
from optimizer.planner import make_plan
from optimizer.problem import Problem
from protocols.errors import InputError
from protocols.files.writing import replacing, write_text


@dataclass(frozen=True)
class Outputs:
    """The files to write besides the printed plan."""

    workbook: Path | None
    chart: Path | None
    problem: Path | None

    def check(self, inputs: Sequence[object]) -> None:
        check_output(self.workbook, [".xlsx"], inputs)
        check_output(self.chart, [".png", ".svg", ".pdf"])
        check_output(self.problem, [".json"], inputs)


def plan_site(
    path: Path, inputs: Inputs, outputs: Outputs, *, as_json: bool, requests: Path | None = None, bus: str | None = None
) -> None:
    """Plan a site file or a saved problem, print the plan, and write the files that were asked for."""
    if bus and not requests:
        raise InputError("--bus goes with --requests")
    loaded = None if is_saved_problem(path) else load_site(path)
    outputs.check(
        [path, requests, *vars(inputs).values(), *((loaded.series_path, loaded.prices_path) if loaded else ())]
    )
    if loaded:
        problem = site_problem(loaded, inputs)
    elif requests or any(vars(inputs).values()):
        raise InputError.at(path, None, "a saved problem holds its own series, sessions, prices and requests")
    else:
        problem = read_problem(path)
    problem, answers = study(requests, loaded.site, problem, make_plan, bus) if loaded and requests else (problem, [])
    if outputs.problem:
        write_text(outputs.problem, problem.model_dump_json())
    plan = make_plan(problem)
    if as_json:
        print(json.dumps(plan_json(plan) | ({"requests": answers} if requests else {})), flush=True)
    else:
        print(plan_table(problem, plan), *map(answer_line, answers), sep="\n", flush=True)
    _write_comparisons(outputs, problem, plan)


def _write_comparisons(outputs: Outputs, problem: Problem, plan: Plan) -> None:
    """Write the workbook and the chart, if asked for. Both compare the plan with the unmanaged site."""
    unmanaged = make_plan(problem.unmanaged()) if outputs.workbook or outputs.chart else plan
    if outputs.workbook:
        from gateway.studies.reports.workbook import write_workbook

        with replacing(outputs.workbook) as file:
            write_workbook(file, problem, plan, unmanaged)
    if outputs.chart:
        from gateway.studies.reports.chart import write_chart

        write_chart(outputs.chart, problem, plan, unmanaged)
