"""A site within a fleet: its own model, held to the service that its baseline gives."""

from dataclasses import dataclass

from optimizer.fleet.coupling import Worth
from optimizer.model import SiteModel
from optimizer.plan import Plan
from optimizer.planner import build_site, solve_site
from optimizer.problem import Problem
from optimizer.solver.program import INFINITY, Program, Term, Var

_SLACK = 1e-6  # allows for the solver's tolerance, so that the baseline itself stays feasible


@dataclass(frozen=True)
class Member:
    """A site's problem and its baseline, which is its best plan with no regard to the fleet."""

    problem: Problem
    baseline: Plan
    shortfalls: list[float]  # that even the baseline has, in the order in which the model names them
    cars: list[float]  # the baseline's value of each sum in `_car_terms`

    @classmethod
    def alone(cls, problem: Problem) -> "Member":
        """Plan a site on its own, and keep the result as its baseline."""
        model, plan = solve_site(problem)
        cars = [sum(factor * variable.value for factor, variable in terms) for terms in _car_terms(model)]
        return cls(problem, plan, [slack.value for _, slack in model.shortfall_weights], cars)

    def build(self, program: Program) -> tuple[SiteModel, list[Term]]:
        """Add the site to a program, with no shortfall above the baseline's.

        Return its model, and weighted terms for what its cars may be made to miss beyond the baseline.
        """
        model, missing = build_site(self.problem, program), list[Term]()
        for (_, slack), most in zip(model.shortfall_weights, self.shortfalls, strict=True):
            slack.upper = most + _SLACK if most > _SLACK else 0
        program.slacks.clear()
        program.steady.clear()  # a pause cannot be closed for nothing once its neighbours share a limit
        for terms, most in zip(_car_terms(model), self.cars, strict=True):
            if terms:
                missing.append((Worth.CARS.value, more := program.variable()))
                program.require(model.total(terms) - more <= most + _SLACK)
        return model, missing


def _car_terms(model: SiteModel) -> list[list[Term]]:
    """Return two sums that measure the service to cars: unserved energy, and the delay of priority sessions."""
    return [[term for cars in model.unserved for term in cars.terms], model.priority_delay]


def net_terms(model: SiteModel, t: int, factor: float = 1) -> list[Term]:
    """Return the terms of a site's net power in a period, times a factor."""
    return [(factor, model.bought[t]), (-factor, model.sold[t])]


def require_at_most(program: Program, terms: list[Term], most: float) -> Var:
    """Add a soft upper limit on a sum, and return the variable for its excess."""
    excess = program.variable()
    program.require_sum([*terms, (-1, excess)], -INFINITY, most)
    return excess
