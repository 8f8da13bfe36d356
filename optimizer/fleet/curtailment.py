"""Feed-in management (InterFlex 3.3): the least curtailment that removes an overload, spread fairly."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from optimizer.aliases import Array
from optimizer.assets.generator import Generator
from optimizer.ceilings import consumption_limits_kw, export_limits_kw
from optimizer.fleet.coupling import NOTICEABLE_KW, Coupling, Worth
from optimizer.fleet.member import require_at_most
from optimizer.model import TYPICAL_KWH
from optimizer.problem import Problem
from optimizer.solver.program import Objective, Program, Term, column
from optimizer.solver.search import solve
from optimizer.wiring import CONNECTION

_UNFAIR = 0.2  # a kWh of the unit that has been curtailed most weighs this much more than one of the least
_START = 0.02  # the same, for a unit that was not curtailed in the period before
_SECONDS = 20  # the solver's time limit for one period


class Unit(NamedTuple):
    """A generator that can be curtailed, with the index of its site."""

    name: str
    site: int
    generator: Generator
    available_kw: Array


def units_of(problems: Mapping[str, Problem]) -> list[Unit]:
    """Return the generators that can be curtailed."""
    return [
        Unit(f"{name}/{generator.id}", site, generator, np.array(problem.values(generator.forecast_kw)))
        for site, (name, problem) in enumerate(problems.items())
        for generator in problem.generators
        if generator.curtail_price is not None
    ]


def own_limits(problems: Mapping[str, Problem]) -> list[Coupling]:
    """Return each site's own import and export limits as constraints.

    A site's export limit may need curtailing too, and a whole step too much may break its import limit.
    """
    return [
        Coupling(f"the {way} limit of {name}", np.array([site]), sign, np.array(most_kw), Worth.LIMIT)
        for site, (name, problem) in enumerate(problems.items())
        for way, sign, most_kw in (
            ("import", 1, consumption_limits_kw(problem)[CONNECTION]),
            ("export", -1, export_limits_kw(problem)),
        )
    ]


def activations(curtailed_kw: Array) -> Array:
    """Return true for each unit and period in which a curtailment begins."""
    return np.asarray(np.diff((curtailed_kw > NOTICEABLE_KW).astype(int), prepend=0) > 0)


def curtail(units: Sequence[Unit], profiles_kw: Array, limits: Sequence[Coupling], past: Sequence[int]) -> Array:
    """Return the power to curtail from each unit in each period.

    Each period with too much export is solved on its own, in order. Units with more activations so far weigh more, so
    that they take turns. `profiles_kw` is each site's uncurtailed power, and `past` counts earlier activations.
    """
    curtailed_kw = np.zeros((len(units), profiles_kw.shape[1]))
    excess_kw = np.array([limit.excess_kw(profiles_kw) for limit in limits]).reshape(-1, profiles_kw.shape[1])
    sites = np.array([unit.site for unit in units])
    behind = [np.flatnonzero(np.isin(sites, limit.members)) for limit in limits]
    counts = np.array(past, dtype=float)
    for t in range(profiles_kw.shape[1] if units else 0):
        if not any(limit.sign < 0 and kw > NOTICEABLE_KW for limit, kw in zip(limits, excess_kw[:, t], strict=True)):
            continue
        running = curtailed_kw[:, t - 1] > NOTICEABLE_KW
        turns = counts - running  # a curtailment that goes on is not held against its unit yet
        weights = 1 + _UNFAIR * (turns - turns.min()) / max(1.0, np.ptp(turns)) + _START * ~running
        rows = [(limit.sign, excess_kw[row, t], behind[row]) for row, limit in enumerate(limits)]
        curtailed_kw[:, t] = _least_kw(units, t, weights, rows)
        counts += (curtailed_kw[:, t] > NOTICEABLE_KW) & ~running
    return curtailed_kw


def _least_kw(
    units: Sequence[Unit], t: int, weights: Array, rows: Sequence[tuple[int, float, np.ndarray]]
) -> list[float]:
    """Return the least weighted curtailment in one period. Each row is a limit's sign, excess and units."""
    program = Program()
    reductions: list[list[Term]] = [unit.generator.curtailment_terms(program, unit.available_kw[t]) for unit in units]
    excesses = []
    for sign, excess_kw, behind in rows:
        if np.isfinite(excess_kw) and (
            terms := [(sign * kw, variable) for index in behind for kw, variable in reductions[index]]
        ):
            excesses.append((TYPICAL_KWH, require_at_most(program, terms, -excess_kw)))
    program.slacks += [column(variable) for _, variable in excesses]
    if not excesses:
        return [0.0] * len(units)
    program.minimise(
        [
            (TYPICAL_KWH * weight * kw, v)
            for weight, unit_terms in zip(weights, reductions, strict=True)
            for kw, v in unit_terms
        ]
    )
    values = solve(program, Objective(excesses), _SECONDS, _SECONDS / 10).values
    return [round(sum(kw * values[column(variable)] for kw, variable in unit_terms), 6) for unit_terms in reductions]
