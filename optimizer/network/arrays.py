"""A program written as arrays, and its two solvers. For a year of a grid, Pyomo would need millions of objects."""

from typing import Any, NamedTuple

import clarabel
import highspy
import numpy as np
from scipy import sparse

from optimizer.errors import SolverError
from optimizer.network.grid import Array
from optimizer.solver.instance import check_status, finite_costs, integers, new_highs, run

Values = Array | float
Shape = int | tuple[int, ...]


class ArraySolution(NamedTuple):
    """The optimum of a cone program, with the dual value of each row."""

    values: Array
    prices: Array  # of each row: what raising its bound by 1 adds to the cost
    cost: float


class Model:
    """Builds a linear or cone program from arrays. Columns and rows are handed out as arrays of their numbers."""

    def __init__(self) -> None:
        self.low, self.high, self.cost, self.row_low, self.row_high = (np.zeros(0) for _ in range(5))
        self.cones = np.zeros((0, 4), int)
        self._entries: list[Array] = [np.zeros((3, 0))]

    def columns(self, shape: Shape, low: Values = 0.0, high: Values = np.inf, cost: Values = 0.0) -> Array:
        """Add variables with bounds and costs, and return their numbers in that shape."""
        first = len(self.low)
        self.low, self.high, self.cost = (
            np.append(old, np.broadcast_to(new, shape))
            for old, new in ((self.low, low), (self.high, high), (self.cost, cost))
        )
        return np.arange(first, len(self.low)).reshape(shape)

    def rows(self, shape: Shape, low: Values = 0.0, high: Values | None = None) -> Array:
        """Add empty rows and return their numbers. They equal `low`, or lie between `low` and `high`."""
        first = len(self.row_low)
        self.row_low = np.append(self.row_low, np.broadcast_to(low, shape))
        self.row_high = np.append(self.row_high, np.broadcast_to(low if high is None else high, shape))
        return np.arange(first, len(self.row_low)).reshape(shape)

    def cone_rows(self, count: int) -> Array:
        """Add second-order cones of four rows each, in which the first is at least the length of the other three."""
        rows = self.rows((count, 4), -np.inf, np.inf)
        self.cones = np.concatenate([self.cones, rows])
        return rows.T

    def put(self, rows: Array, factors: Values, columns: Array) -> None:
        """Add factor times column to rows. The three broadcast, so one row with many columns is a sum."""
        self._entries.append(np.array([part.ravel() for part in np.broadcast_arrays(factors, rows, columns)]))

    def matrix(self) -> Any:
        factors, rows, columns = np.concatenate(self._entries, 1)
        places = rows.astype(np.int32), columns.astype(np.int32)
        return sparse.csr_array((factors, places), shape=(len(self.row_low), len(self.low)))


class Linear:
    """A linear program that stays in HiGHS between solves, so that each starts from the last basis."""

    def __init__(self, model: Model) -> None:
        self._highs = new_highs()
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # exact weights take longer than a re-solve
        self.add_columns(model.low, model.high, model.cost)
        self.add_rows(model.matrix(), model.row_low, model.row_high)

    def add_columns(self, low: Array, high: Array, cost: Array) -> Array:
        first, none = self._highs.getNumCol(), np.zeros(0, np.int32)
        starts = np.zeros(len(low), np.int32)
        check_status(self._highs.addCols(len(low), finite_costs(cost), low, high, 0, starts, none, np.zeros(0)))
        return np.arange(first, first + len(low))

    def add_rows(self, rows: Any, low: Array, high: Array) -> None:
        shape = rows.nnz, integers(rows.indptr[:-1]), integers(rows.indices), rows.data
        check_status(self._highs.addRows(len(low), low, high, *shape))

    def replace_last_rows(self, rows: Any, high: Array) -> None:
        """Replace the last rows by as many new upper limits, and keep the basis."""
        basis, count = self._highs.getBasis(), self._highs.getNumRow()
        self._highs.deleteRows(len(high), integers(np.arange(count - len(high), count)))
        self.add_rows(rows, np.full(len(high), -np.inf), high)
        if basis.valid:
            self._highs.setBasis(basis)

    def bound(self, columns: Array, low: Values, high: Values) -> None:
        sides = (np.broadcast_to(side, columns.shape).astype(float).ravel() for side in (low, high))
        check_status(self._highs.changeColsBounds(columns.size, integers(columns), *sides))

    def solve(self) -> Array:
        """Return the optimal value of each column, or raise SolverError."""
        for _ in range(2):
            if (status := run(self._highs)) == highspy.HighsModelStatus.kOptimal:
                return np.array(self._highs.getSolution().col_value)
            self._highs.clearSolver()  # a stale basis can leave the simplex method without an answer
        raise SolverError(f"HiGHS found no solution: {self._highs.modelStatusToString(status)}")

    @property
    def cost(self) -> float:
        return float(self._highs.getObjectiveValue())

    @property
    def reduced_costs(self) -> Array:
        return np.array(self._highs.getSolution().col_dual)


class Conic:
    """A cone program for Clarabel. The constraints are fixed, and each solve brings its own costs."""

    def __init__(self, model: Model) -> None:
        count, self._rows = len(model.low), len(model.row_low)
        matrix = sparse.csr_array(sparse.vstack([model.matrix(), sparse.eye_array(count)]))
        low, high = np.append(model.row_low, model.low), np.append(model.row_high, model.high)
        self._equal = np.flatnonzero(low == high)
        under, over = (np.flatnonzero(np.isfinite(side) & (low != high)) for side in (high, low))
        parts = matrix[self._equal], matrix[under], -matrix[over], -matrix[model.cones.ravel()]
        self._matrix = sparse.csc_matrix(sparse.vstack(parts))
        self._matrix.eliminate_zeros()
        self._sides = np.concatenate([low[self._equal], high[under], -low[over], np.zeros(model.cones.size)])
        self._cones = [
            clarabel.ZeroConeT(len(self._equal)),
            clarabel.NonnegativeConeT(len(under) + len(over)),
            *[clarabel.SecondOrderConeT(4)] * len(model.cones),
        ]

    def solve(self, cost: Array, squares: Array) -> ArraySolution:
        """Minimise cost·x + squares·x²/2, or raise SolverError. Only equations get a price."""
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method, settings.max_threads = False, "qdldl", 1
        quadratic = sparse.csc_matrix(sparse.diags_array(squares))
        for settings.iterative_refinement_enable in (False, True):  # it doubles the time, and is seldom needed
            found = clarabel.DefaultSolver(quadratic, cost, self._matrix, self._sides, self._cones, settings).solve()
            if found.status == clarabel.SolverStatus.Solved:
                break
        if found.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            raise SolverError(f"Clarabel found no solution: {found.status}")
        prices = np.zeros(self._rows + len(cost))
        prices[self._equal] = -np.array(found.z[: len(self._equal)])
        return ArraySolution(np.array(found.x), prices[: self._rows], found.obj_val)
