"""The limit of each node in each period. Apart from the model, so that the daemon can ask without loading Pyomo."""

import math

from optimizer.problem import Problem
from optimizer.signal import Signal
from optimizer.wiring import CONNECTION


def lowest_kw(problem: Problem, fuse_a: float | None, *signals: Signal | None) -> list[float]:
    """Fuses count as balanced here; the control step holds each phase."""
    fuse_kw = math.inf if fuse_a is None else problem.site.supply.power_kw(fuse_a)
    limits = [[fuse_kw] * problem.grid.periods, *(problem.values(s) for s in signals if s is not None)]
    return [min(values) for values in zip(*limits, strict=True)]


def _under(own_kw: list[float], imposed_kw: list[float] | None) -> list[float]:
    return list(map(min, own_kw, imposed_kw)) if imposed_kw else own_kw


def consumption_limits_kw(problem: Problem) -> dict[str, list[float]]:
    """The limit in each period of the connection, each circuit and each station with one."""
    site, periods = problem.site, problem.grid.periods
    import_kw = lowest_kw(problem, site.fuse_a, site.import_limit_kw)
    if dynamic := problem.tariff.dynamic_capacity:
        peaks = problem.values(dynamic.peak_hours)
        import_kw = [min(kw, dynamic.limit_kw) if peak else kw for kw, peak in zip(import_kw, peaks, strict=True)]
    limits_kw = {
        CONNECTION: import_kw,
        **{c.id: lowest_kw(problem, c.fuse_a, c.limit_kw) for c in problem.circuits},
        **{c.id: [c.station_kw] * periods for c in problem.chargers if c.station_kw is not None},
    }
    return {node: _under(values, problem.obligations.capacity_kw.get(node)) for node, values in limits_kw.items()}


def export_limits_kw(problem: Problem) -> list[float]:
    own_kw = lowest_kw(problem, problem.site.fuse_a, problem.site.export_limit_kw)
    return _under(own_kw, problem.obligations.export_capacity_kw)
