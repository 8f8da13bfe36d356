"""Runs batteries of given or of free size through days, within a grid's limits (INVADE D5.4 B, (12) and (14)).

A linear model can absorb PV by charging and discharging at once. So a battery does not discharge where that worsens a
broken limit or the price is negative, unless it relieves another limit. Elsewhere, a battery that goes both ways is
held to one. A study's `estimated_profit` is the model's profit before that, on the sizing days.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optimizer.assets.battery import Cells
from optimizer.network.arrays import Linear, Model
from optimizer.network.grid import Array, Grid, Limits
from optimizer.network.guard import LimitGuard, Units
from optimizer.network.storage import BatteryColumns, add_batteries, calendar_price, wear_cost

_YEAR_H = 8760
_EXCESS_WORTH = 100  # a kWh over a limit costs this many times a kWh of battery capacity
_SLIGHT = 1 / _EXCESS_WORTH  # an effect below this share of that at the best node is not worth using


@dataclass(frozen=True)
class Horizon:
    """The inputs of a sizing study: the grid, its load and prices in every period, and the kind of battery."""

    grid: Grid
    cases_kva: Sequence[Array]  # the limits hold in each, with one schedule
    limits: Limits
    buy: Array
    sell: Array
    hours: float  # of a period
    days: Sequence[Array]  # the periods of each
    cells: Cells
    kw_per_kwh: float
    annual_price: float  # of a kWh of capacity

    @property
    def investment_price(self) -> float:
        """The investment in a kWh of capacity, for as long as the horizon lasts."""
        return self.annual_price * len(self.buy) * self.hours / _YEAR_H

    @property
    def capacity_price(self) -> float:
        """The investment and the calendar ageing of a kWh of capacity over the horizon."""
        return self.investment_price + calendar_price(self.cells) * len(self.buy) * self.hours

    @cached_property
    def excess_price(self) -> float:
        """The penalty for passing a limit by one kW for one period."""
        return _EXCESS_WORTH * self.hours * max(self.capacity_price, float(abs(self.buy).max()), 1e-3)

    @cached_property
    def excess_kw(self) -> Array:
        """The worst excess over any limit with no battery, by case and period. Headroom is negative."""
        worst = [self.limits.excess(self.grid.readings(kva)) * self.grid.gauge_kw[:, None] for kva in self.cases_kva]
        return np.asarray(np.max(worst, 1))

    def discharge_barred(self, nodes: Array, periods: Array) -> Array:
        """Return, by node and period, where wasting energy would pay and no broken limit asks for a discharge."""
        grid, (harms, helps) = self.grid, np.zeros((2, len(nodes), len(periods)), bool)
        for kva, worst_kw in zip(self.cases_kva, self.excess_kw, strict=True):
            if not (broken := worst_kw[periods] > 0).any():
                continue
            load_kva, limits = kva[:, periods[broken]], self.limits.during(periods[broken])
            excess = limits.excess(grid.readings(load_kva))
            for place, node in enumerate(nodes):
                after = limits.excess(grid.readings(load_kva - (np.arange(grid.nodes) == node)[:, None]))
                per_kw = np.where(excess > 0, after - excess, 0) * grid.gauge_kw[:, None]
                harms[place, broken] |= per_kw.max(0) > _SLIGHT / 10
                helps[place, broken] |= per_kw.min(0) < -_SLIGHT
        return np.asarray((harms | (self.sell[periods] < 0)) & ~helps)


class OperationOutcome(NamedTuple):
    """The batteries' schedule over some days, and what it costs. The first three fields are by period."""

    periods: Array
    power_kw: Array  # by battery
    voltages_pu: Array  # by case and node, as the linear model has them
    money: Array  # the cost of charging, the income from discharging, and the wear
    excess_kwh: float


class Operation:
    """The linear program that runs batteries through some days.

    For Benders decomposition it has one day, and `resize` sets the sizes. With `most_kwh`, the sizes are variables.
    """

    def __init__(
        self,
        horizon: Horizon,
        nodes: Array,
        weights: dict[int, float],
        margin: float,
        most_kwh: float | None = None,
    ) -> None:
        """Build the program for batteries of 1 kWh. `weights` has the days, and how many each stands for."""
        self._horizon, model = horizon, Model()
        self.periods = np.concatenate([horizon.days[day] for day in weights])
        unit = np.tile([1.0, horizon.kw_per_kwh, horizon.kw_per_kwh], (len(nodes), 1))
        parts = [
            add_batteries(
                model,
                horizon.cells,
                unit,
                horizon.hours,
                *(prices[horizon.days[day]] for prices in (horizon.buy, horizon.sell)),
            )
            for day in weights
        ]
        self._owners = np.zeros(len(model.low), int)
        for stores, weight in zip(parts, weights.values(), strict=True):
            for columns in stores:
                self._owners[columns.reshape(len(nodes), -1)] = np.arange(len(nodes))[:, None]
                model.cost[columns] *= weight
        self._stores = BatteryColumns(*(np.concatenate(columns, -1) for columns in zip(*parts, strict=True)))
        model.high[self._stores.discharge.swapaxes(0, 1)[:, horizon.discharge_barred(nodes, self.periods)]] = 0
        self._low, self._high, self._sizes_kwh = model.low.copy(), model.high.copy(), np.zeros(len(nodes))
        self._sizes = None if most_kwh is None else self._with_sizes(model, len(nodes), most_kwh)
        self._linear, cases_kva = Linear(model), [kva[:, self.periods] for kva in horizon.cases_kva]
        limits, units = horizon.limits.during(self.periods).inside(margin), Units(nodes, self._stores.power)
        self.guard = LimitGuard(self._linear, units, horizon.grid, cases_kva, limits, horizon.excess_price)

    def _with_sizes(self, model: Model, count: int, most_kwh: float) -> Array:
        """Add a column for each size and return them. Each bound that grows with a size becomes a row."""
        model.low[self._low != 0], model.high[self._high != 0] = -np.inf, np.inf
        sizes = model.columns(count, 0, most_kwh, self._horizon.capacity_price)
        for sign, side in ((1, self._high), (-1, self._low)):
            rows = model.rows(len(columns := np.flatnonzero(side)), -np.inf, 0)
            model.put(rows, sign, columns)
            model.put(rows, -sign * side[columns], sizes[self._owners[columns]])
        return sizes

    def _bounds(self) -> tuple[Array, Array]:
        return self._low * self._sizes_kwh[self._owners], self._high * self._sizes_kwh[self._owners]

    def resize(self, sizes_kwh: Array) -> None:
        self._sizes_kwh = sizes_kwh
        self._linear.bound(np.arange(len(self._low)), *self._bounds())

    def cut(self, tolerance: float) -> tuple[float, Array]:
        """Solve at the present sizes and return a Benders cut: the cost, and its slope in each size, from the duals."""
        self.guard.solve(tolerance)
        duals = self._linear.reduced_costs[: len(self._low)]
        slopes = np.bincount(self._owners, duals * np.where(duals > 0, self._low, self._high))
        return self._linear.cost, slopes

    def best_sizes(self, tolerance: float) -> tuple[float, Array]:
        """Solve with the sizes as variables, and return the cost and the sizes."""
        self.guard.solve(tolerance)
        return self._linear.cost, self.guard.values[self._sizes]

    def stop_waste(self, values: Array) -> bool:
        """Hold each battery that charges and discharges at once to one direction. Return whether there was any."""
        closed = self._stores.wasting(values)
        self._high[closed] = 0
        self._linear.bound(closed, 0, 0)
        return bool(len(closed))

    def run(self, tolerance: float) -> OperationOutcome:
        """Return a schedule at the present sizes that real batteries can follow, and that the AC flow confirms."""
        self.guard.converge(tolerance, *self._bounds(), self.stop_waste)
        horizon, values, stores = self._horizon, self.guard.values, self._stores
        bought_kwh, sold_kwh = (horizon.hours * values[columns].sum(0) for columns in (stores.charge, stores.discharge))
        wear = wear_cost(horizon.cells, bought_kwh, sold_kwh)
        money = [bought_kwh.sum(0) @ horizon.buy[self.periods], sold_kwh.sum(0) @ horizon.sell[self.periods], wear]
        voltages_pu, excess_kwh = (
            self.guard.readings()[:, : horizon.grid.nodes],
            horizon.hours * self.guard.excess_kw.sum(),
        )
        return OperationOutcome(self.periods, values[stores.power], voltages_pu, np.array(money), float(excess_kwh))
