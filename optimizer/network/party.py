"""One party's part of a radial grid as a cone program. A party is the grid operator or an energy community.

It is the branch flow model, equal to (11) to (25) of J. K. Pedersen's thesis. With P and Q the flow into a branch of
impedance r + jx, l its squared current and v the squared voltage, the branch loses r * l and x * l, and v_end = v_start
- 2 * (r * P + x * Q) + (r^2 + x^2) * l. The equation l * v_start = P^2 + Q^2 is relaxed to >=, which is a second-order
cone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from optimizer.assets.battery import Cells
from optimizer.network.arrays import Model
from optimizer.network.grid import Array, Grid, Limits
from optimizer.network.storage import BatteryColumns, add_batteries

Kind = Literal["generation", "curtailment", "shedding"]
_EXCESS_WORTH = 20  # a kWh over a limit costs this many times the dearest offer
_OUT_OF_REACH = 30  # in a branch's unit: such a limit cannot bind, and would cost the solver its precision


class NodeOffer(NamedTuple):
    """Generation, curtailment or load shedding that can be bought at a node, by period."""

    kind: Kind
    node: int
    most_kw: Array
    price: Array
    effect_kva: Array  # of 1 kW, on the node's load


class NodeBattery(NamedTuple):
    """A battery at a node."""

    node: int
    cells: Cells
    size: tuple[float, float, float]  # kWh, kW in and kW out


class Area(NamedTuple):
    """The nodes and branches that belong to one party."""

    nodes: Array
    branches: Array
    gate: int | None = None  # for a community: the grid operator's node that feeds it


@dataclass(frozen=True)
class LocalMarket:
    """The inputs of a market between a grid operator and energy communities. The first area is the grid operator's."""

    grid: Grid
    areas: Sequence[Area]
    load_kva: Array
    limits: Limits
    hours: float
    price: Array  # at the sources
    tariff: Array  # on what a community imports
    offers: Sequence[NodeOffer]
    stores: Sequence[NodeBattery]

    @property
    def typical_price(self) -> float:
        return float(abs(self.price).mean()) or 0.1


class BranchFlows(NamedTuple):
    """The flows by branch and period, each in its branch's own unit. The voltage and the current are squared."""

    active: Array
    reactive: Array
    current: Array
    voltage: Array  # behind the ideal transformer at its start

    @property
    def slack(self) -> Array:
        """The current that the relaxation has made up, or that a linearisation has missed."""
        return np.asarray(self.current - (self.active**2 + self.reactive**2) / self.voltage)


class Tightening(NamedTuple):
    """The corrections to a party's relaxed model that earlier solutions have shown to be needed."""

    periods: Array  # true where the cone gives way to its tangent
    around: BranchFlows | None = None  # the point of the tangent
    stiffness: float = 1.0  # multiplies the cost of moving away from that point
    closed: Array = np.zeros(0, int)  # batteries' columns that are held at zero, counted from the party's first


class Party:
    """Adds one party's area, offers and batteries to a model. Of the other parties it knows only `boundary`."""

    def __init__(self, model: Model, market: LocalMarket, index: int, units_kva: Array, tightening: Tightening) -> None:
        """`units_kva` has each branch's usual flow: cones of very different sizes cost the solver its precision."""
        self._model, self._market, self.area, self._first = model, market, market.areas[index], len(model.low)
        self._units_kva = units_kva[self.area.branches, None]
        nodes, gate, periods = self.area.nodes, self.area.gate, len(market.price)
        seen = nodes if gate is None else np.append(nodes, gate)
        self._place = np.zeros(market.grid.nodes, int)
        self._place[seen] = np.arange(len(seen))
        load_kva = np.where((seen != gate)[:, None], market.load_kva[seen], 0)
        # What enters a node equals its load.
        self.balance, self._reactive = (model.rows(load_kva.shape, part) for part in (load_kva.real, load_kva.imag))
        self.voltage = model.columns(load_kva.shape, 0.04, 4)
        self._draw(nodes, market.grid.node_shunt[nodes, None].conj(), self.voltage[: len(nodes)])
        self._add_branches(tightening)
        self.offers = {
            i: model.columns(periods, 0, offer.most_kw, market.hours * offer.price)
            for i, offer in enumerate(market.offers)
            if offer.node in nodes
        }
        for i, columns in self.offers.items():
            self._draw(market.offers[i].node, market.offers[i].effect_kva, columns)
        self.stores = {i: self._add_store(store) for i, store in enumerate(market.stores) if store.node in nodes}
        model.high[self._first + tightening.closed] = 0
        self.boundary = self._as_grid_operator() if gate is None else self._as_community(gate)
        self._add_limits()

    def _draw(self, nodes: Array | int, kva: Array | complex, columns: Array) -> None:
        """Add a load of `kva` times the columns to the nodes' active and reactive balances."""
        self._model.put(self.balance[self._place[nodes]], -kva.real, columns)
        self._model.put(self._reactive[self._place[nodes]], -kva.imag, columns)

    def _add_store(self, store: NodeBattery) -> BatteryColumns:
        free = 0 * self._market.price  # the energy is paid for through the node's balance
        columns = add_batteries(self._model, store.cells, np.array([store.size]), self._market.hours, free, free)
        self._draw(store.node, 1, columns.power[0])
        return columns

    def _add_branches(self, tightening: Tightening) -> None:
        """Add each branch's flows, losses and voltage drop, with a cone or, where it is tightened, a tangent."""
        model, branches, unit = self._model, self.area.branches, self._units_kva
        start, end, impedance, shunt, ratio, _ = (part[..., branches] for part in self._market.grid.branches)
        impedance, half, step = impedance[:, None], shunt[:, None].conj() / 2, abs(ratio[:, None]) ** -2.0
        active, reactive, current = model.columns((3, len(branches), len(tightening.periods)), -np.inf)
        before, after = self.voltage[self._place[start]], self.voltage[self._place[end]]
        self._flows, self._step = BranchFlows(active, reactive, current, before), step
        for nodes, sign in ((start, 1), (end, -1)):
            self._draw(nodes, sign * unit, active)
            self._draw(nodes, 1j * sign * unit, reactive)
        self._draw(end, impedance * unit**2, current)
        self._draw(start, half * step, before)
        self._draw(end, half, after)
        rows, drop = model.rows(active.shape), impedance * unit
        model.put(rows, 1, after)
        for factor, columns in zip((2 * drop.real, 2 * drop.imag, -(abs(drop) ** 2), -step), self._flows, strict=True):
            model.put(rows, factor, columns)

        loose = ~tightening.periods
        total, first, second, difference = model.cone_rows(len(branches) * loose.sum()).reshape(
            4, len(branches), loose.sum()
        )
        model.put(first, 2, active[:, loose])
        model.put(second, 2, reactive[:, loose])
        for rows, sign in ((total, 1), (difference, -1)):
            model.put(rows, 1, current[:, loose])
            model.put(rows, sign * step, before[:, loose])

        self.pull = np.zeros(0, int), np.zeros(0), np.zeros(0)  # columns, weights and centres of a quadratic cost
        if tightening.around:
            p, q, _, v = (part[:, tightening.periods] for part in tightening.around)
            rows = model.rows(p.shape)
            for factor, columns in zip(
                (2 * p / v, 2 * q / v, -1, -step * (p**2 + q**2) / v**2), self._flows, strict=True
            ):
                model.put(rows, factor, columns[:, tightening.periods])
            # The curvature that the tangent lacks. Without it, the solutions would hop from corner to corner.
            weights = (
                2
                * tightening.stiffness
                * self._market.typical_price
                * self._market.hours
                * abs(impedance)
                * unit**2
                / v
            )
            pulled = np.array([active[:, tightening.periods], reactive[:, tightening.periods]])
            self.pull = pulled.ravel(), np.tile(weights.ravel(), 2), np.ravel([p, q])

    def _exchange(self, node: int, sign: int) -> Array:
        """Add an exchange of power at a node, and return the columns of its P, its Q and the squared voltage."""
        active, reactive = self._model.columns((2, len(self._market.price)), -np.inf)
        self._draw(node, sign, active)
        self._draw(node, 1j * sign, reactive)
        return np.array([active, reactive, self.voltage[self._place[node]]])

    def _as_grid_operator(self) -> Array:
        """Add the purchase of energy at the sources, and return the boundary with each community."""
        model, market = self._model, self._market
        for node, pu in zip(market.grid.sources, market.grid.source_pu, strict=True):
            active, _, voltage = self._exchange(node, -1)
            model.cost[active], model.low[voltage], model.high[voltage] = (
                market.hours * market.price,
                *[abs(pu) ** 2] * 2,
            )
        return np.array([self._exchange(area.gate, 1) for area in market.areas if area.gate is not None])

    def _as_community(self, gate: int) -> Array:
        """Add the tariff on import, and return the boundary with the grid operator."""
        model, market, boundary = self._model, self._market, self._exchange(gate, -1)
        charged = market.tariff > 0
        rows = model.rows(charged.sum(), 0, np.inf)
        model.put(rows, 1, model.columns(charged.sum(), 0, np.inf, market.hours * market.tariff[charged]))
        model.put(rows, -1, boundary[0, charged])
        return boundary[None]

    def _add_limits(self) -> None:
        """Add the limits on voltage and current. They are soft, and priced by the kW that would remove the excess."""
        market, grid, nodes, branches = self._market, self._market.grid, self.area.nodes, self.area.branches
        dearest = max([market.typical_price, *(float(offer.price.max()) for offer in market.offers)])
        price = _EXCESS_WORTH * dearest * market.hours

        def at_most(sign: int, columns: Array, bounds: Array, per_kw: Array) -> None:
            given = np.isfinite(bounds)
            rows = self._model.rows(given.sum(), -np.inf, sign * bounds[given])
            self._model.put(rows, sign, columns[given])
            self._model.put(
                rows, -np.broadcast_to(per_kw, given.shape)[given], self._model.columns(len(rows), cost=price)
            )

        for sign, side in ((-1, market.limits.low), (1, market.limits.high)):
            at_most(sign, self.voltage[: len(nodes)], side[nodes] ** 2, 2 / grid.gauge_kw[nodes, None])
        loading = np.full((len(grid.branches.start), len(market.price)), np.inf)
        np.minimum.at(loading, grid.gauge_branches, market.limits.high[grid.nodes :])
        rating = grid.branches.rating_kva[1, branches, None] / self._units_kva
        most = loading[branches] * rating
        at_most(1, self._flows.current, np.where(most < _OUT_OF_REACH, most**2, np.inf), 2 * rating / self._units_kva)

    def flows(self, values: Array) -> BranchFlows:
        active, reactive, current, voltage = (values[columns] for columns in self._flows)
        return BranchFlows(active, reactive, current, voltage * self._step)

    def gap_kva(self, values: Array) -> Array:
        """Return, for each period, the losses in the model that no real current accounts for."""
        impedance = abs(self._market.grid.branches.impedance[self.area.branches, None])
        return np.asarray((impedance * self._units_kva**2 * abs(self.flows(values).slack)).sum(0))

    def tightened(self, tightening: Tightening, values: Array, inexact: Array) -> Tightening | None:
        """Return the next tightening, or None if the grid and the batteries can follow the solution.

        `inexact` is true for each period in which any party has made up losses.
        """
        # While losses are made up, a battery's direction cannot be trusted either.
        closed = [] if inexact.any() else [columns.wasting(values) - self._first for columns in self.stores.values()]
        if not inexact.any() and not any(map(len, closed)):
            return None
        stiffness = tightening.stiffness * (2 if (inexact & tightening.periods).any() else 1)
        # Made-up losses distort the flows, so a period's first tangent is that of an idle grid.
        idle = zip(self.flows(values), (0, 0, 0, 1), strict=True)
        around = BranchFlows(*(np.where(tightening.periods, part, value) for part, value in idle))
        return Tightening(tightening.periods | inexact, around, stiffness, np.concatenate([tightening.closed, *closed]))
