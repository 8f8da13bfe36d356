"""Plans the fleet as one model (INVADE D5.4, 11.4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from optimizer.fleet.coupling import Coupling, Worth, typical_price
from optimizer.fleet.member import Member, net_terms, require_at_most
from optimizer.model import TYPICAL_KWH
from optimizer.plan import Plan
from optimizer.planner import collector_paused, cost_of
from optimizer.readback import read_plan
from optimizer.solver.program import Objective, Program, Term, column
from optimizer.solver.search import solve


class FleetRound(NamedTuple):
    """The residuals and the duration of one round of ADMM."""

    primal_kw: float  # the most by which a constraint is passed that could still be met
    dual: float  # the most by which a price is off, per kWh, since the sites still move
    seconds: float


@dataclass(frozen=True)
class FleetOutcome:
    """Each site's plan, and how good they are known to be together."""

    plans: list[Plan]
    gap: float | None  # the most by which the cost could be lower
    rounds: list[FleetRound] = field(default_factory=list)


class FleetModel:
    """All sites' models in one program, with a soft row for each shared constraint in each period."""

    def __init__(self, members: Sequence[Member], couplings: Sequence[Coupling]) -> None:
        program = self.program = Program()
        with collector_paused():
            built = [member.build(program) for member in members]
        self.sites, self._missing = [model for model, _ in built], [term for _, terms in built for term in terms]
        self._typical, hours = typical_price([member.problem for member in members]), self.sites[0].hours
        for coupling in couplings:
            for t in np.flatnonzero(np.isfinite(coupling.most_kw)).tolist():
                terms = [term for index in coupling.members for term in net_terms(self.sites[index], t, coupling.sign)]
                self._missing.append((coupling.worth * hours[t], require_at_most(program, terms, coupling.most_kw[t])))
        program.slacks += [column(variable) for _, variable in self._missing]

    def before_cost(self, terms: Sequence[Term]) -> None:
        """Add a goal in kWh that ranks above cost, and below the goals added before it."""
        if terms:
            self.program.minimise([(TYPICAL_KWH * factor, variable) for factor, variable in terms])

    def solve(self, seconds: float) -> FleetOutcome:
        """Minimise what cannot be had, weighted by its `Worth` (11.3), then any goals, and then the cost."""
        program, scale, costs = self.program, TYPICAL_KWH / self._typical, [cost_of(site) for site in self.sites]
        terms = [term for site, cost in zip(self.sites, costs, strict=True) for term in (*cost.terms, *site.ties)]
        program.minimise(
            [(scale * price, variable) for price, variable in terms], scale * sum(c.constant for c in costs)
        )
        shortfall = Objective(
            [(TYPICAL_KWH * worth / Worth.BALANCE_PARTY, variable) for worth, variable in self._missing]
        )
        with collector_paused():
            solution = solve(program, shortfall, seconds, seconds / 10)
        program.set_values(solution.values)
        plans = [read_plan(site, solution.values, solution.optimal, None) for site in self.sites]
        return FleetOutcome(plans, solution.gap / scale if math.isfinite(solution.gap) else None)
