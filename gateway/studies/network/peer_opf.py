"""Solves a flexibility purchase with pandapower's optimal power flow (OPF), as an independent check on its cost."""

import numpy as np
import pandapower

from gateway.studies.network.engine import quietly
from gateway.studies.network.model import Network
from gateway.studies.network.verdict import rounded
from optimizer.aliases import Figures, Progress
from optimizer.network.grid import Array
from optimizer.network.request import FlexibilitySources


def compared(
    network: Network, names: list[str], sources: FlexibilitySources, costs: Array, count: int, report: Progress
) -> list[Figures]:
    """Return both costs for the `count` dearest periods.

    pandapower's cost is None where it finds no solution. It solves each period alone, so it ignores `energy_kwh`.
    """
    periods, comparisons = sorted(t for t in np.argsort(-costs)[:count] if costs[t] > 0), list[Figures]()
    for t in periods:
        report("pandapower's OPF", len(comparisons) / len(periods))
        pandapower_cost = _cost(network, names, sources, t)
        comparisons.append(
            {"start": network.start(t), "cost": rounded(costs[t], 5), "pandapower_cost": rounded(pandapower_cost, 5)}
        )
    return comparisons


def _cost(network: Network, names: list[str], sources: FlexibilitySources, t: int) -> float:
    """Return the cost of period `t` by pandapower's OPF, or NaN if that does not converge."""
    net, load_kva = network.engine.net(), network.load_kva[:, t]
    net.load["p_mw"], net.load["q_mvar"] = load_kva.real / 1000, load_kva.imag / 1000
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], loading_percent = network.bounds[:, t]
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = loading_percent
    net.line["max_i_ka"] = net.line.max_i_ka.fillna(1e3)
    # Its costs are polynomials, so each direction of each kind of power is a unit of its own.
    kinds = (("p", "mw", 1, sources.up_kw, sources.price), ("p", "mw", -1, sources.down_kw, sources.price))
    reactive = (("q", "mvar", sign, sources.reactive_kvar, sources.reactive_price) for sign in (1, -1))
    with quietly():
        for letter, unit, sign, available, price in (*kinds, *reactive):
            for i in np.flatnonzero(available[:, t]):
                ends = sorted((0.0, sign * available[i, t] / 1000))
                bounds = dict.fromkeys(("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"), 0.0)
                bounds |= {f"min_{letter}_{unit}": ends[0], f"max_{letter}_{unit}": ends[1]}
                index = pandapower.create_sgen(net, network.places[names[i]], 0, controllable=True, **bounds)
                prices = {"cp1_eur_per_mw": 0.0} | {f"c{letter}1_eur_per_{unit}": sign * 1000 * price[i, t]}
                pandapower.create_poly_cost(net, index, "sgen", **prices)
        # It seldom converges across a transformer's phase shift, which in a tree changes nothing.
        for start, angles in (("pf", True), ("flat", False)):
            try:
                pandapower.runopp(net, init=start, calculate_voltage_angles=angles, numba=False)
            except (pandapower.OPFNotConverged, FloatingPointError):
                continue
            return float(net.res_cost) * network.hours
    return np.nan
