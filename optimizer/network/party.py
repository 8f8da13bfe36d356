"""One party's part of a radial grid as a cone program: the branch flow model, equal to the thesis's (11) to (25)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from optimizer.assets.battery import Cells
from optimizer.network.arrays import Model
from optimizer.network.grid import Array, Grid, Limits
from optimizer.network.storage import Stores, add_stores

Kind = Literal["generation", "curtailment", "shedding"]
_EXCESS_WORTH = 20  # in the dearest offer
_OUT_OF_REACH = 30  # in a branch's unit: such a limit cannot bind, and would cost the solver its precision


class NodeOffer(NamedTuple):
    kind: Kind
    node: int
    most_kw: Array
    price: Array
    effect_kva: Array  # of 1 kW, on the node's load


class NodeBattery(NamedTuple):
    node: int
    cells: Cells
    size: tuple[float, float, float]  # kWh, kW in and kW out


class Area(NamedTuple):
    nodes: Array
    branches: Array
    gate: int | None = None  # for a community: the operator's node that it hangs on


@dataclass(frozen=True)
class LocalMarket:
    """The first area is the grid operator's."""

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
    """By branch and period, in each branch's own unit. A voltage and a current are squared."""

    active: Array
    reactive: Array
    current: Array
    voltage: Array  # behind the ideal transformer at its start

    @property
    def slack(self) -> Array:
        """The current that the relaxation has made up, or that a linearisation has missed."""
        return np.asarray(self.current - (self.active**2 + self.reactive**2) / self.voltage)


class Tightening(NamedTuple):
    """What earlier solutions have shown a party."""

    periods: Array  # true where the cone gives way to its tangent
    around: BranchFlows | None = None
    stiffness: float = 1.0
    closed: Array = np.zeros(0, int)  # batteries' columns, counted from the party's first


class Party:
    """Adds itself to a model. It knows its own area, and of the others only `boundary`."""

    def __init__(self, model: Model, market: LocalMarket, index: int, units_kva: Array, tight: Tightening) -> None:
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
        self._add_branches(tight)
        self.offers = {
            i: model.columns(periods, 0, offer.most_kw, market.hours * offer.price)
            for i, offer in enumerate(market.offers)
            if offer.node in nodes
        }
        for i, columns in self.offers.items():
            self._draw(market.offers[i].node, market.offers[i].effect_kva, columns)
        self.stores = {i: self._add_store(store) for i, store in enumerate(market.stores) if store.node in nodes}
        model.high[self._first + tight.closed] = 0
        self.boundary = self._as_operator() if gate is None else self._as_community(gate)
        self._add_limits()

    def _draw(self, nodes: Array | int, kva: Array | complex, columns: Array) -> None:
        self._model.put(self.balance[self._place[nodes]], -kva.real, columns)
        self._model.put(self._reactive[self._place[nodes]], -kva.imag, columns)

    def _add_store(self, store: NodeBattery) -> Stores:
        free = 0 * self._market.price  # the energy is paid for through the node's balance
        columns = add_stores(self._model, store.cells, np.array([store.size]), self._market.hours, free, free)
        self._draw(store.node, 1, columns.power[0])
        return columns

    def _add_branches(self, tight: Tightening) -> None:
        model, mine, unit = self._model, self.area.branches, self._units_kva
        start, end, impedance, shunt, ratio, _ = (part[..., mine] for part in self._market.grid.branches)
        impedance, half, step = impedance[:, None], shunt[:, None].conj() / 2, abs(ratio[:, None]) ** -2.0
        active, reactive, current = model.columns((3, len(mine), len(tight.periods)), -np.inf)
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

        loose = ~tight.periods
        total, first, second, difference = model.cone_rows(len(mine) * loose.sum()).reshape(4, len(mine), loose.sum())
        model.put(first, 2, active[:, loose])
        model.put(second, 2, reactive[:, loose])
        for rows, sign in ((total, 1), (difference, -1)):
            model.put(rows, 1, current[:, loose])
            model.put(rows, sign * step, before[:, loose])

        self.pull = np.zeros(0, int), np.zeros(0), np.zeros(0)  # columns, weights and centres of a quadratic cost
        if tight.around:
            p, q, _, v = (part[:, tight.periods] for part in tight.around)
            rows = model.rows(p.shape)
            for factor, columns in zip(
                (2 * p / v, 2 * q / v, -1, -step * (p**2 + q**2) / v**2), self._flows, strict=True
            ):
                model.put(rows, factor, columns[:, tight.periods])
            # The bend that the tangent has lost. Without it, the solutions would hop from corner to corner.
            weights = (
                2 * tight.stiffness * self._market.typical_price * self._market.hours * abs(impedance) * unit**2 / v
            )
            pulled = np.array([active[:, tight.periods], reactive[:, tight.periods]])
            self.pull = pulled.ravel(), np.tile(weights.ravel(), 2), np.ravel([p, q])

    def _exchange(self, node: int, sign: int) -> Array:
        """Active and reactive power, and the squared voltage, where a community meets the operator."""
        active, reactive = self._model.columns((2, len(self._market.price)), -np.inf)
        self._draw(node, sign, active)
        self._draw(node, 1j * sign, reactive)
        return np.array([active, reactive, self.voltage[self._place[node]]])

    def _as_operator(self) -> Array:
        model, market = self._model, self._market
        for node, pu in zip(market.grid.sources, market.grid.source_pu, strict=True):
            active, _, voltage = self._exchange(node, -1)
            model.cost[active], model.low[voltage], model.high[voltage] = (
                market.hours * market.price,
                *[abs(pu) ** 2] * 2,
            )
        return np.array([self._exchange(area.gate, 1) for area in market.areas if area.gate is not None])

    def _as_community(self, gate: int) -> Array:
        model, market, boundary = self._model, self._market, self._exchange(gate, -1)
        charged = market.tariff > 0
        rows = model.rows(charged.sum(), 0, np.inf)
        model.put(rows, 1, model.columns(charged.sum(), 0, np.inf, market.hours * market.tariff[charged]))
        model.put(rows, -1, boundary[0, charged])
        return boundary[None]

    def _add_limits(self) -> None:
        """Soft, and priced by the kW that would mend them."""
        market, grid, nodes, mine = self._market, self._market.grid, self.area.nodes, self.area.branches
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
        rating = grid.branches.rating_kva[1, mine, None] / self._units_kva
        most = loading[mine] * rating
        at_most(1, self._flows.current, np.where(most < _OUT_OF_REACH, most**2, np.inf), 2 * rating / self._units_kva)

    def flows(self, values: Array) -> BranchFlows:
        active, reactive, current, voltage = (values[columns] for columns in self._flows)
        return BranchFlows(active, reactive, current, voltage * self._step)

    def gap_kva(self, values: Array) -> Array:
        """By period: the losses in the model that no current accounts for."""
        impedance = abs(self._market.grid.branches.impedance[self.area.branches, None])
        return np.asarray((impedance * self._units_kva**2 * abs(self.flows(values).slack)).sum(0))

    def tightened(self, tight: Tightening, values: Array, inexact: Array) -> Tightening | None:
        """`inexact` is by period. None if the solution is one that the grid and the batteries can follow."""
        # While losses are made up, so is the way that a battery goes.
        closed = [] if inexact.any() else [columns.burning(values) - self._first for columns in self.stores.values()]
        if not inexact.any() and not any(map(len, closed)):
            return None
        stiffness = tight.stiffness * (2 if (inexact & tight.periods).any() else 1)
        # Made-up losses distort the flows, so a period's first tangent is that of an idle grid.
        idle = zip(self.flows(values), (0, 0, 0, 1), strict=True)
        around = BranchFlows(*(np.where(tight.periods, part, value) for part, value in idle))
        return Tightening(tight.periods | inexact, around, stiffness, np.concatenate([tight.closed, *closed]))
