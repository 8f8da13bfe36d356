"""Builds the model of a problem, solves it, and reads the plan back."""

import gc
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from optimizer import line_rows, nodes, obligations
from optimizer.flexibility import flexibility_kw
from optimizer.goals import exchange, iterative
from optimizer.market import terms as trading
from optimizer.model import TYPICAL_KWH, SiteModel
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.readback import read_plan
from optimizer.solver.program import Objective, Program, Term
from optimizer.solver.search import solve
from optimizer.tariff import energy, peak, subscription


def make_plan(problem: Problem, *, exact: bool = False) -> Plan:
    """Return the best plan for a problem. `exact` solves the full mixed-integer model instead, for comparison."""
    return solve_site(problem, exact=exact)[1]


def build_site(problem: Problem, program: Program) -> SiteModel:
    """Add a site's variables and constraints to a program, but no objective. Several sites can share one program."""
    model = SiteModel(problem, program)
    for asset in problem.assets:
        asset.build(model)
    obligations.draw_scheduled(model)
    line_rows.build(model)
    net = nodes.build(model)
    energy.build(model, net)
    subscription.build(model)
    peak.build(model)
    obligations.build(model)
    trading.build(model)
    return model


def cost_of(model: SiteModel) -> Objective:
    """Return the site's real costs as an objective, without the tie-breaking prices."""
    costs = [cost for item in model.costs.values() for cost in item]
    terms = [(price, variable) for _, price, variable in costs if variable is not None]
    return Objective(terms, sum(price for _, price, variable in costs if variable is None))


def solve_site(problem: Problem, *, exact: bool = False) -> tuple[SiteModel, Plan]:
    """Return the solved model, whose variables hold the solution, and the plan.

    Shortfalls are minimised first, then the goals of `_before_cost` in turn, and last the cost.
    """
    started_s = time.perf_counter()
    with collector_paused():
        model = build_site(problem, program := Program())
        scale, cost = TYPICAL_KWH / model.typical_price, cost_of(model)
        for terms in _before_cost(model):
            if terms:
                program.minimise([(TYPICAL_KWH * factor, variable) for factor, variable in terms])
        program.minimise(
            [(scale * price, variable) for price, variable in (*cost.terms, *model.ties)], scale * cost.constant
        )

        shortfall = Objective([(TYPICAL_KWH * weight, slack) for weight, slack in model.shortfall_weights])
        limit_s, improve_s = problem.planning.time_limit_seconds, problem.planning.improve_seconds
        solution = solve(program, shortfall, limit_s, limit_s if improve_s is None else improve_s, exact=exact)
        gap = solution.gap / scale if math.isfinite(solution.gap) else None
        program.set_values(solution.values)
        plan = read_plan(model, solution.values, solution.optimal, gap)
    flexibility = flexibility_kw(problem, plan) if problem.wants_leeway else None
    return model, plan.model_copy(
        update={"flexibility_kw": flexibility, "plan_seconds": time.perf_counter() - started_s}
    )


def _before_cost(model: SiteModel) -> Iterator[list[Term]]:
    """Yield the objectives that rank above cost, the most important first."""
    problem, planning = model.problem, model.problem.planning
    yield model.priority_delay
    if planning.goal == "cost":
        return
    # Without this, a goal would be met by leaving cars empty and curtailing PV.
    yield [*model.forgone_kwh, *(term for cars in model.unserved for term in cars.terms)]
    if planning.goal == "least_import":
        yield exchange.import_in_peak_hours(model)
    elif planning.balance_method == "optimise":
        yield exchange.squared_exchange(model.program, model.hours, model.bought, model.sold)
    else:
        (schedules_kw,) = iterative.schedules_kw([(problem, make_plan(problem.unmanaged()))])
        yield exchange.distance_from(model, schedules_kw)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector. A model is a great many objects that all stay in use, so scanning them is waste."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
