"""Builds the model of a problem, solves it, and reads the plan back."""

import gc
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from optimizer import limits, obligations
from optimizer.goals import exchange, iterative
from optimizer.leeway import leeway_kw
from optimizer.market import terms as trading
from optimizer.model import TYPICAL_KWH, SiteModel
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.readback import read_plan
from optimizer.solver.program import Objective, Program, Term
from optimizer.solver.search import solve
from optimizer.tariff import energy, peak, subscription


def make_plan(problem: Problem, *, exact: bool = False) -> Plan:
    """The cheapest plan. `exact` solves the full mixed-integer model instead, for comparison."""
    started_s = time.perf_counter()
    with _collector_paused():
        model = SiteModel(problem, Program())
        for asset in problem.assets:
            asset.build(model)
        obligations.draw_scheduled(model)
        net = limits.build(model)
        energy.build(model, net)
        subscription.build(model)
        peak.build(model)
        obligations.build(model)
        trading.build(model)

        program, scale = model.program, TYPICAL_KWH / model.typical_price
        for terms in _before_cost(model):
            if terms:
                program.minimise([(TYPICAL_KWH * factor, variable) for factor, variable in terms])
        costs = [cost for item in model.costs.values() for cost in item]
        terms = [(price, variable) for _, price, variable in costs if variable is not None] + model.ties
        fixed = sum(price for _, price, variable in costs if variable is None)
        program.minimise([(scale * price, variable) for price, variable in terms], scale * fixed)

        shortfall = Objective([(TYPICAL_KWH * weight, slack) for weight, slack in model.shortfall_weights])
        limit_s, improve_s = problem.planning.time_limit_seconds, problem.planning.improve_seconds
        solution = solve(program, shortfall, limit_s, limit_s if improve_s is None else improve_s, exact=exact)
        gap = solution.gap / scale if math.isfinite(solution.gap) else None
        plan = read_plan(model, solution.values, solution.optimal, gap)
    leeway = leeway_kw(problem, plan) if problem.wants_leeway else None
    return plan.model_copy(update={"leeway_kw": leeway, "plan_seconds": time.perf_counter() - started_s})


def _before_cost(model: SiteModel) -> Iterator[list[Term]]:
    """What comes before money, the most important first."""
    problem, planning = model.problem, model.problem.planning
    yield model.priority_delay
    if planning.goal == "cost":
        return
    # Or a goal would be met by leaving cars empty and curtailing PV.
    yield [*model.forgone_kwh, *(term for cars in model.unserved for term in cars.terms)]
    if planning.goal == "least_import":
        yield exchange.import_in_peak_hours(model)
    elif planning.balance_method == "optimise":
        yield exchange.squared_exchange(model)
    else:
        yield exchange.distance_from(model, iterative.schedules_kw(problem, make_plan(problem.unmanaged())))


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A model is a great many small objects that all stay in use; scanning them again and again is waste."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
