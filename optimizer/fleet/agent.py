"""A site's side of ADMM. It is told a price and a penalty for moving, and answers with its power.

The penalty is a square that keeps the site near its last answer. It is written as piecewise linear, because HiGHS
cannot mix squares and binaries, and its simplex method restarts from a basis in a few steps.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optimizer.aliases import Array
from optimizer.errors import SolverError
from optimizer.fleet.member import Member, net_terms, require_at_most
from optimizer.model import TYPICAL_KWH, SiteModel
from optimizer.plan import Plan
from optimizer.planner import collector_paused, cost_of
from optimizer.problem import Problem
from optimizer.readback import read_plan
from optimizer.solver.highs import Highs
from optimizer.solver.program import INFINITY, TOLERANCE, Objective, Program, Term, Var, column
from optimizer.solver.search import solve

# Where each linear piece of the penalty starts, as a share of the site's size, and its slope. The last has no end.
_EDGES = np.array([0, *(0.4 / 4.0 ** np.arange(6, -1, -1))])
_SLOPES = 0.8 * np.append(_EDGES[1:], 3 * _EDGES[-1])
_IMPROVE_S = 1  # how long a site goes on improving a plan that is in hand


class PriceSignal(NamedTuple):
    """The coordinator's prices for each period, per kWh and on top of the site's own tariff."""

    price: Array
    steepness: Array  # how far the price turns against the site, for a move of its whole size


class PowerCap(NamedTuple):
    """A soft limit: `sign` times the site's power costs `price` for each kWh above `most_kw`."""

    sign: int
    most_kw: Array
    price: Array


class SiteBaseline(NamedTuple):
    """A site's plan on its own, and its size: the mean range of its power."""

    baseline: Plan
    size_kw: float


class _Built(NamedTuple):
    program: Program
    site: SiteModel
    cost_terms: list[Term]  # the cost, with what cars miss
    constant: float
    moves: list[list[list[Var]]]  # by period, direction and line


class Agent:
    """Plans one site in answer to the coordinator's prices and caps.

    Between solves it keeps the model only as arrays. No method changes those in place, so a shallow copy is a snapshot.
    """

    def __init__(self, problem: Problem, typical_price: float) -> None:
        self._member, self._typical, self._hours = Member.alone(problem), typical_price, np.array(problem.grid.hours)
        self._power_kw, self._plan = np.array(self._member.baseline.grid_kw), self._member.baseline
        built = self._build(size_kw=None)
        self._matrix = self._relaxation = Highs(built.program, INFINITY).matrix()
        count, site = len(built.program.variables), built.site
        self._own_costs, self._ties, self._constant = (
            _vector(built.cost_terms, count),
            _vector(site.ties, count),
            built.constant,
        )
        self._exchange = np.array([[column(v) for v in side] for side in (site.bought, site.sold)])
        self._moves = np.array([[[column(v) for v in lines] for lines in period] for period in built.moves])
        self._values: Array | None = None  # of a solution that is newer than the plan
        self._basis: Any = None

    def __copy__(self) -> "Agent":
        copy = object.__new__(Agent)
        vars(copy).update(vars(self))
        return copy

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_basis": None}

    def __sizeof__(self) -> int:
        """Estimate the memory in use, so that Dask leaves the agent on its worker."""
        return 40 * len(self._matrix.values)

    def _build(self, size_kw: float | None) -> _Built:
        """Build the site's model, with variables for its moves from the last answer. None works out the size."""
        with collector_paused():
            site, missing = self._member.build(program := Program())
            if size_kw is None:
                reach_kw = [b.ub + s.ub for b, s in zip(site.bought, site.sold, strict=True)]
                size_kw = self._size_kw = max(0.1, float(np.mean(reach_kw)))
            widths_kw, moves = [*np.diff(_EDGES) * size_kw, INFINITY], []
            for t, kw in enumerate(self._power_kw):  # these are the last rows
                moves.append([[program.variable(0, width) for width in widths_kw] for _ in range(2)])
                program.require_sum(
                    [*net_terms(site, t), *((-1, v) for v in moves[t][0]), *((1, v) for v in moves[t][1])], kw
                )
        cost = cost_of(site)
        cost_terms = [*cost.terms, *((worth * self._typical, variable) for worth, variable in missing)]
        return _Built(program, site, cost_terms, cost.constant, moves)

    def _costs(self, signal: PriceSignal) -> Array:
        """Return each column's cost: the site's own, the coordinator's price, and the penalty for moving."""
        costs = self._own_costs + self._ties
        costs[self._exchange] += np.outer([1, -1], signal.price * self._hours)
        costs[self._moves] = np.outer(signal.steepness * self._hours, _SLOPES)[:, None, :]
        return costs

    def introduce(self) -> SiteBaseline:
        return SiteBaseline(self._member.baseline, self._size_kw)

    def answer(self, signal: PriceSignal) -> Array:
        """Return the best power at these prices, with the on/off choices relaxed or, once they are made, held."""
        rows = self._matrix.row_bounds.copy()
        rows[:, -len(self._hours) :] = self._power_kw
        found = replace(self._matrix, row_bounds=rows).solve(
            self._costs(signal) * TYPICAL_KWH / self._typical, self._basis
        )
        if found:
            self._values, self._basis = found
            self._power_kw = np.subtract(*self._values[self._exchange])
        return self._power_kw

    def bound(self, price: Array) -> float:
        """Return a cost that no plan of this site can beat at that price."""
        costs = self._costs(PriceSignal(price, 0 * price)) - self._ties
        found = self._relaxation.solve(costs * TYPICAL_KWH / self._typical, self._basis)
        return float(costs @ found[0]) + self._constant if found else -INFINITY

    def choose(self, signal: PriceSignal) -> Array:
        """Make every on/off choice near the last answer, and return the power."""
        built = self._build(self._size_kw)
        if self._values is not None and not self._adopt(built, self._values.tolist()):
            costs = self._costs(signal)
            self._solve(built, [(costs[index], built.program.variables[index]) for index in np.flatnonzero(costs)])
        return self._power_kw

    def fit(self, caps: Sequence[PowerCap]) -> Array:
        """Make the cheapest valid plan under caps that stand for what the other sites leave, and return its power."""
        built = self._build(self._size_kw)
        terms = [*built.cost_terms, *built.site.ties]
        for sign, most_kw, price in caps:
            for t in np.flatnonzero(np.isfinite(most_kw)).tolist():
                excess = require_at_most(built.program, net_terms(built.site, t, sign), most_kw[t])
                terms.append((price[t] * self._hours[t], excess))
        self._solve(built, terms)
        return self._power_kw

    def plan(self) -> Plan:
        """Return the last plan that keeps every rule."""
        return self._plan

    def _solve(self, built: _Built, terms: list[Term]) -> None:
        scale, seconds = TYPICAL_KWH / self._typical, self._member.problem.planning.time_limit_seconds
        built.program.minimise([(scale * price, variable) for price, variable in terms], scale * built.constant)
        try:
            with collector_paused():
                values = solve(built.program, Objective([]), seconds, _IMPROVE_S).values
        except SolverError:  # its last plan stands, and the others work around that
            self._power_kw, self._values = np.array(self._plan.grid_kw), None
        else:
            self._adopt(built, values, is_valid=True)

    def _adopt(self, built: _Built, values: list[float], *, is_valid: bool = False) -> bool:
        """Take a solution as the plan and hold its on/off choices, or return False if it breaks a rule."""
        program, bounds = built.program, self._relaxation.column_bounds.copy()
        if not is_valid and (
            any(TOLERANCE < values[index] < 1 - TOLERANCE for index in program.binaries)
            or any(next(rule.breaches(values), None) for rule in program.rules)
        ):
            return False
        for index, low, high in program.choices(values):
            if index < bounds.shape[1]:  # not a binary that the search has added
                bounds[1, index] = min(high, bounds[1, index])
                bounds[0, index] = min(max(low, bounds[0, index]), bounds[1, index])
        program.set_values(values)
        self._matrix, self._plan = (
            replace(self._relaxation, column_bounds=bounds),
            read_plan(built.site, values, False, None),
        )
        self._power_kw, self._values = np.array(self._plan.grid_kw), None
        return True


def _vector(terms: Sequence[Term], count: int) -> Array:
    return np.bincount([column(variable) for _, variable in terms], [factor for factor, _ in terms], count).astype(
        float
    )
