"""Goals on the exchange with the grid. Each returns the terms of an objective, on a scale of about a kWh."""

from collections.abc import Sequence

from optimizer.model import SiteModel
from optimizer.solver.program import Program, Term, Var

_HALVINGS = 8  # the square is exact at 257 evenly spaced points


def import_in_peak_hours(model: SiteModel) -> list[Term]:
    """Return the energy that is imported in the peak hours (INVADE D5.4, 10.3)."""
    assert model.problem.planning.peak_hours
    shares = model.values(model.problem.planning.peak_hours)
    return [(min(1.0, share) * model.hours[t], model.bought[t]) for t, share in enumerate(shares) if share]


def squared_exchange(program: Program, lengths: Sequence[float], imports: list[Var], exports: list[Var]) -> list[Term]:
    """Return the sum of the squared exchange with the grid, over its largest possible value (InterFlex D5.6, 5.3).

    HiGHS cannot mix squares and binaries, so the square is piecewise linear. On [0, 1], x squared is x less a sum of
    sawteeth, each with twice the teeth and a quarter of the height of the one before. Minimising pushes each tooth up
    against its two flanks, so no binary is needed.
    """
    reach_kw = max(1e-3, *(max(b.ub, s.ub) for b, s in zip(imports, exports, strict=True)))
    terms = []
    for hours, bought, sold in zip(lengths, imports, exports, strict=True):
        tooth = program.variable(0, 1)
        program.require(reach_kw * tooth == bought + sold)
        terms.append((hours * reach_kw, tooth))
        for halving in range(1, _HALVINGS + 1):
            finer = program.variable(0, 1)
            program.require(finer <= 2 * tooth)
            program.require(finer + 2 * tooth <= 2)
            terms.append((-hours * reach_kw / 4**halving, tooth := finer))
    return terms


def distance_from(model: SiteModel, schedules_kw: dict[str, list[float]]) -> list[Term]:
    """Return the energy by which assets deviate from schedules. Minimising it follows them as far as is possible."""
    terms = []
    for asset_id, schedule_kw in schedules_kw.items():
        flows = model.flows[asset_id]
        for t, kw in enumerate(schedule_kw):
            above, below = model.variable(), model.variable()
            model.require(model.total([*flows.terms[t], (-1, above), (1, below)]) == kw - flows.fixed_kw[t])
            terms += [(model.hours[t], above), (model.hours[t], below)]
    return terms
