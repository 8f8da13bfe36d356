"""Works out the power limit of the connection, each circuit and each charging station in each period.

This is kept apart from the model, so that the daemon can ask for limits without loading Pyomo.
"""

import math

from optimizer.problem import Problem
from optimizer.signal import Signal
from optimizer.wiring import CONNECTION


def lowest_kw(problem: Problem, fuse_a: float | None, *signals: Signal | None) -> list[float]:
    """Return the lowest of a fuse and some limits in each period, or infinity where there is none.

    A fuse counts as evenly loaded here. `optimizer.lines` has the limits on its single lines.
    """
    fuse_kw = math.inf if fuse_a is None else problem.site.supply.power_kw(fuse_a)
    limits = [[fuse_kw] * problem.grid.periods, *(problem.values(s) for s in signals if s is not None)]
    return [min(values) for values in zip(*limits, strict=True)]


def _with_external_limit(own_kw: list[float], external_kw: list[float] | None) -> list[float]:
    return list(map(min, own_kw, external_kw)) if external_kw else own_kw


def consumption_limits_kw(problem: Problem) -> dict[str, list[float]]:
    """Return the limits on consumption of the connection, each circuit and each charging station that has one.

    They are on the grid's side, and include the tariff's dynamic capacity and the grid operator's external limits.
    """
    site, periods = problem.site, problem.grid.periods
    import_kw = lowest_kw(problem, site.usable_a, site.import_limit_kw)
    if dynamic := problem.tariff.dynamic_capacity:
        peaks = problem.values(dynamic.peak_hours)
        import_kw = [min(kw, dynamic.limit_kw) if peak else kw for kw, peak in zip(import_kw, peaks, strict=True)]
    limits_kw = {
        CONNECTION: import_kw,
        **{c.id: lowest_kw(problem, c.usable_a, c.limit_kw) for c in problem.circuits},
        **{c.id: [c.station_kw / c.efficiency] * periods for c in problem.chargers if c.station_kw is not None},
    }
    return {
        node: _with_external_limit(values, problem.obligations.capacity_kw.get(node))
        for node, values in limits_kw.items()
    }


def export_limits_kw(problem: Problem) -> list[float]:
    """Return the connection's limit on export in each period, including the grid operator's."""
    own_kw = lowest_kw(problem, problem.site.usable_a, problem.site.export_limit_kw)
    return _with_external_limit(own_kw, problem.obligations.export_capacity_kw)
