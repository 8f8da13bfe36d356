"""Clears a market of a grid operator and its communities, tightening it until the AC flow agrees.

The cone relaxation can make up losses under high PV or negative prices. In those periods every party's cone is replaced
by its tangent and the model is solved again, until none are left. Shedding earns nothing, and a battery's use is paid
for in both directions.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optimizer.network.consensus import BoundaryTerms, Solved
from optimizer.network.grid import Array
from optimizer.network.party import LocalMarket, Tightening
from optimizer.network.storage import calendar_price, wear_cost

Method = Callable[[LocalMarket, Array, Sequence[Tightening]], tuple[Solved, BoundaryTerms]]
_MARGIN = 1e-4  # of a gauge: how far inside each limit the model aims
_EXACT = 1e-4  # made-up losses below this share of an area's largest flow count as none
_FURTHEST_PU = 0.2  # the most that an asset is taken to move its own voltage, however large it is
_MOST_ROUNDS = 25


class Clearing(NamedTuple):
    """A cleared market: the schedules, the price at each node, and each party's costs."""

    change_kva: Array
    voltages_pu: Array  # as the model has them
    prices: Array  # by node and period, per kWh
    terms: BoundaryTerms
    offers_kw: Array
    stores_kw: Array
    costs: list[dict[str, float]]  # of each party, by item
    relaxation_gap_kva: float  # in the worst period of the first solution
    tightenings: int

    @property
    def cost(self) -> float:
        return sum(sum(items.values()) for items in self.costs)


def _units_kva(market: LocalMarket) -> Array:
    """Return each branch's largest likely flow, by which it is scaled. Its rating is often only a huge placeholder."""
    grid, movable_kw = market.grid, np.zeros((market.grid.nodes, 1))
    for offer in market.offers:
        movable_kw[offer.node] += offer.most_kw.max()
    for store in market.stores:
        movable_kw[store.node] += max(store.size[1:])
    movable_kw = np.minimum(movable_kw, _FURTHEST_PU * grid.gauge_kw[: grid.nodes, None])
    moved_pu = grid.impedance_times((movable_kw / grid.idle_pu).conj())
    pu = np.concatenate([grid.voltages(market.load_kva), moved_pu], 1)
    start, end, impedance, _, ratio, _ = grid.branches
    peak_kva = np.nan_to_num(abs((pu[start] / ratio[:, None] - pu[end]) / impedance[:, None])).max(1)
    return np.asarray(np.maximum(peak_kva, peak_kva.max() / 1000 + 1))


def clear(market: LocalMarket, method: Method) -> Clearing:
    """Solve the market by `method`, and tighten and solve again until real grids and batteries could follow it."""
    grid, units_kva, narrowed = market.grid, _units_kva(market), replace(market, limits=market.limits.inside(_MARGIN))
    tightenings, gaps_kva = [Tightening(np.zeros(len(market.price), bool))] * len(market.areas), []
    allowed_kva = _EXACT * np.array([[units_kva[area.branches].max(initial=0)] for area in market.areas])
    last_excess = np.inf
    for _ in range(_MOST_ROUNDS):
        solved, terms = method(narrowed, units_kva, tightenings)
        gap_kva = np.array([party.gap_kva(solution.values) for party, solution in solved])
        gaps_kva.append(float(gap_kva.sum(0).max()))
        # All tighten a period together: losses that one party still makes up would distort the others' tangents.
        inexact = (gap_kva > allowed_kva).any(0)
        tighter = [
            party.tightened(tightening, solution.values, inexact)
            for (party, solution), tightening in zip(solved, tightenings, strict=True)
        ]
        clearing = _read(market, solved, terms, gaps_kva)
        if any(tighter):
            tightenings = [new or old for new, old in zip(tighter, tightenings, strict=True)]
            continue
        # What the model leaves out, such as a cable's charging current, is taken off the limits while that helps.
        excess = market.limits.excess(grid.readings(market.load_kva + clearing.change_kva))
        slight = np.where((excess > 0) & (excess < 0.02), excess + _MARGIN, 0)
        if not slight.any() or slight.sum() > 0.7 * last_excess:
            break
        narrowed, last_excess = replace(narrowed, limits=narrowed.limits.inside(slight)), slight.sum()
    return clearing


def _read(market: LocalMarket, solved: Solved, terms: BoundaryTerms, gaps_kva: list[float]) -> Clearing:
    """Read the schedules and costs from a solution.

    Energy is settled on the AC flow of the schedules, and a community pays the price of the node that feeds it.
    """
    grid, hours, periods = market.grid, market.hours, len(market.price)
    voltages_pu, prices = np.zeros((2, grid.nodes, periods))
    offers_kw, stores_kw = np.zeros((len(market.offers), periods)), np.zeros((len(market.stores), periods))
    change_kva, costs = np.zeros((grid.nodes, periods), complex), []
    for party, (values, row_prices, _) in solved:
        nodes = party.area.nodes
        voltages_pu[nodes] = np.sqrt(values[party.voltage[: len(nodes)]])
        prices[nodes] = row_prices[party.balance[: len(nodes)]] / hours
        items = dict.fromkeys(("energy", "tariff", "generation", "batteries", "curtailment", "shedding"), 0.0)
        for i, columns in party.offers.items():
            offer = market.offers[i]
            offers_kw[i] = values[columns].clip(0, offer.most_kw)
            change_kva[offer.node] += offer.effect_kva * offers_kw[i]
            items[offer.kind] += hours * float(offer.price @ offers_kw[i])
        for i, (power, charge, discharge, *_) in party.stores.items():
            node, cells, (capacity_kwh, *_) = market.stores[i]
            stores_kw[i] = values[power[0]]
            change_kva[node] += stores_kw[i]
            wear = wear_cost(cells, hours * values[charge[0]], hours * values[discharge[0]])
            items["batteries"] += wear + calendar_price(cells) * capacity_kwh * periods * hours
        if party.area.gate is not None:
            import_kw = values[party.boundary[0, 0]]
            items["energy"] = hours * float(prices[party.area.gate] @ import_kw)
            items["tariff"] = hours * float(market.tariff @ import_kw.clip(0))
        costs.append(items)
    load_kva = market.load_kva + change_kva
    bought = hours * float(market.price @ grid.supply_kw(load_kva, grid.voltages(load_kva)))
    costs[0]["energy"] = bought - sum(items["energy"] for items in costs)
    return Clearing(change_kva, voltages_pu, prices, terms, offers_kw, stores_kw, costs, gaps_kva[0], len(gaps_kva) - 1)
