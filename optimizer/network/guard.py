"""Keeps a linear program within a grid's limits. A limit becomes a row only once a solution breaks it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from optimizer.network.arrays import Linear
from optimizer.network.grid import Array, Grid, Limits
from optimizer.network.tangent import Tangent

_MOST_ROUNDS = 30  # of linearising and solving
_FIRST_ROWS = 2  # for each period; doubled with each solve that still breaks a limit


class Units(NamedTuple):
    """The columns of the power that the program may change, by unit and period, and each unit's node."""

    nodes: Array
    active: Array
    reactive: Array | None = None


class LimitGuard:
    """Adds a grid's limits to a linear program, as rows from the linearised power flow.

    The limits hold in each of several cases of load. They are soft, so there is always a solution.
    """

    def __init__(
        self, linear: Linear, units: Units, grid: Grid, cases_kva: Sequence[Array], limits: Limits, excess_price: float
    ) -> None:
        """`excess_price` is for a limit that is missed by what 1 kW in the best place would mend, for one period."""
        self._linear, self._units, self._grid, self._price = linear, units, grid, excess_price
        self._cases_kva, self.limits = cases_kva, limits
        self._slacks = np.full(limits.low.shape, -1)
        self._rows = np.zeros((4, 0), int)  # case, gauge, period, and 1 for an upper or -1 for a lower limit
        self._directions = np.zeros(0, complex)
        self.values = np.zeros(0)
        self.change_kva = np.zeros(cases_kva[0].shape, complex)
        self.linearise(self.change_kva)

    def linearise(self, change_kva: Array) -> None:
        """Linearise the power flow around a change of load, and rewrite the rows added so far."""
        self._tangents = [Tangent(self._grid, load_kva, change_kva) for load_kva in self._cases_kva]
        if len(self._directions):
            self._linear.replace_last_rows(*self._matrix_of(self._rows, self._directions))

    def readings(self) -> Array:
        """Return the gauges' readings at the last solution in each case, as the linear model has them."""
        return np.array([abs(tangent.values(self.change_kva)) for tangent in self._tangents])

    @property
    def excess_kw(self) -> Array:
        """By how much the last solution misses each gauge's limit in each period, in kW at the best node."""
        return np.where(self._slacks < 0, 0, self.values[self._slacks])

    @property
    def penalty(self) -> float:
        return self._price * float(self.excess_kw.sum())

    def solve(self, tolerance: float) -> None:
        """Solve on the last linearisation, adding rows for broken limits until none is broken by over `tolerance`."""
        units, count = self._units, _FIRST_ROWS
        while True:
            values = self.values = self._linear.solve()
            power_kva = values[units.active] + (0 if units.reactive is None else 1j * values[units.reactive])
            self.change_kva = self._grid.spread(units.nodes, power_kva)
            if not self._add_broken(tolerance, count):
                return
            count = min(2 * count, len(self._slacks))

    def converge(self, tolerance: float, low: Array, high: Array, mend: Callable[[Array], bool] | None = None) -> int:
        """Solve and linearise in turn until the AC flow agrees with the linear model, and return the rounds taken.

        From the third round on, a trust region limits each period's step. It shrinks where the model was wrong, and
        grows where it keeps an excess from being removed. `low` and `high` bound the columns. `mend` may change the
        program after a solution, and says whether it has.
        """
        columns = np.array([part for part in self._units[1:] if part is not None])
        before, radius = np.zeros(columns.shape), np.full(columns.shape[2], np.inf)
        for rounds in range(1, _MOST_ROUNDS + 1):
            self.solve(tolerance / 4)
            mended = bool(mend and mend(self.values))
            real = np.array([self._grid.readings(load_kva + self.change_kva) for load_kva in self._cases_kva])
            # A reading matters if it is at a limit, in the model or in truth.
            modelled, power = self.readings(), self.values[columns]
            near = np.maximum(self.limits.excess(real), self.limits.excess(modelled)) > -tolerance
            wrong = ~(abs(real - modelled) <= np.where(near, tolerance, self._far_tolerance))
            wrong = wrong.any((0, 1))
            held = (abs(power - before) > 0.99 * radius).any((0, 1)) & (self.excess_kw.sum(0) > 1e-6)
            if not (mended or wrong.any() or held.any()) or rounds == _MOST_ROUNDS:
                break
            # Many solutions cost the same, and the solver would hop between them for ever.
            if rounds > 2:
                step = abs(power - before).max((0, 1))
                radius = np.where(held, 3 * radius, np.where(wrong, np.minimum(radius, step / 3 + 1e-3), radius))
                allowed_step = np.inf if mended else radius
                sides = np.maximum(low[columns], power - allowed_step), np.minimum(high[columns], power + allowed_step)
                self._linear.bound(columns, np.minimum(*sides), sides[1])
            before = power
            self.linearise(self.change_kva)
        self._linear.bound(columns, low[columns], high[columns])
        return rounds

    @property
    def _far_tolerance(self) -> Array:
        """The error allowed in a reading that is far from its limit. Only voltages need to be right there."""
        return np.where(np.arange(len(self._slacks)) < self._grid.nodes, 2e-3, np.inf)[:, None]

    def _add_broken(self, tolerance: float, most: int) -> bool:
        """Add rows for the `most` worst broken limits of each case and period, and return whether there were any."""
        allowed, found, directions = self.excess_kw / self._grid.gauge_kw[:, None] + tolerance, [], []
        for case, tangent in enumerate(self._tangents):
            values = tangent.values(self.change_kva)
            readings = abs(values)
            voltages = slice(self._grid.nodes)  # the linear model can take one below zero
            readings[voltages] *= np.sign((values * tangent.own.conj())[voltages].real)
            excess = self.limits.excess(readings) - allowed
            worst = np.argsort(-excess * self._grid.gauge_kw[:, None], 0)[:most]
            places, periods = np.nonzero(np.take_along_axis(excess, worst, 0) > 0)
            index = worst[places, periods], periods
            found.append(
                [np.full(len(periods), case), *index, np.where(readings[index] > self.limits.high[index], 1, -1)]
            )
            directions.append(values[index] / np.where(readings[index], readings[index], 1))
        rows, direction = np.concatenate(found, 1), np.concatenate(directions)
        if not len(direction):
            return False
        new = np.zeros(self._slacks.shape, bool)
        new[rows[1], rows[2]] = self._slacks[rows[1], rows[2]] < 0
        ones = np.ones(new.sum())
        self._slacks[new] = self._linear.add_columns(0 * ones, np.inf * ones, self._price * ones)
        matrix, high = self._matrix_of(rows, direction)
        self._linear.add_rows(matrix, np.full(len(high), -np.inf), high)
        self._rows, self._directions = np.concatenate([self._rows, rows], 1), np.append(self._directions, direction)
        return True

    def _matrix_of(self, rows: Array, directions: Array) -> tuple[sparse.csr_array, Array]:
        """Return the matrix and upper bounds of some rows, in kW at the best node so that all are of one size."""
        (cases, gauges, periods, sides), units = rows, self._units
        slopes, constants = np.zeros((len(units.nodes), len(cases)), complex), np.zeros(len(cases))
        for case, tangent in enumerate(self._tangents):
            in_case = cases == case
            own = tangent.own[gauges[in_case], periods[in_case]]
            along = np.where(gauges[in_case] < self._grid.nodes, np.sign(own), directions[in_case])
            by_node, constants[in_case] = tangent.rows(gauges[in_case], periods[in_case], along)
            slopes[:, in_case] = by_node[units.nodes]
        scale = sides * self._grid.gauge_kw[gauges]
        factors = [-np.ones((1, len(cases))), scale * slopes.real]
        columns = [self._slacks[None, gauges, periods], units.active[:, periods]]
        if units.reactive is not None:
            factors, columns = [*factors, scale * slopes.imag], [*columns, units.reactive[:, periods]]
        data, indices = np.concatenate(factors).T, np.concatenate(columns).T
        matrix = sparse.csr_array((data.ravel(), indices.ravel(), np.arange(0, data.size + 1, data.shape[1])))
        limits = np.where(sides > 0, self.limits.high[gauges, periods], self.limits.low[gauges, periods])
        return matrix, scale * (limits - constants)
