"""Hands a Pyomo program to HiGHS as a matrix, and keeps it there between solves.

Pyomo's own HiGHS interface takes three times as long as the solve itself on a large depot.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray
from pyomo.repn import generate_standard_repn

from optimizer.solver.instance import check_status, finite_costs, integers, new_highs, run
from optimizer.solver.program import INFINITY, Bounds, Expr, Objective, Program

_Status = highspy.HighsModelStatus
_NO_SOLUTION = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
_BOUNDED = (_Status.kOptimal, _Status.kTimeLimit, _Status.kSolutionLimit)  # the last is also the limit on nodes
_QUICK_NODES = 300  # the size of a quick search's tree
# The options of HiGHS that a quick search turns off.
_THOROUGH = (
    "mip_allow_restart",
    "mip_detect_symmetry",
    "mip_find_analytic_centre",
    *(f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rens", "rins", "root_reduced_cost")),
)


class OutOfTime(Exception):
    """The deadline has passed."""


@dataclass(frozen=True)
class Point:
    """A value for each variable, and the objective's value there."""

    values: list[float]
    cost: float


def _linear(expression: Expr) -> tuple[list[int], list[float], float]:
    form = generate_standard_repn(expression, quadratic=False)
    return [variable.index() for variable in form.linear_vars], form.linear_coefs, form.constant


@dataclass(frozen=True)
class Matrix:
    """A program's linear relaxation as bare arrays: a twentieth of the memory, for when thousands are kept."""

    layout: int
    starts: NDArray[np.int32]
    indices: NDArray[np.int32]
    values: NDArray[np.float64]
    column_bounds: NDArray[np.float64]  # the lowest, and the highest
    row_bounds: NDArray[np.float64]

    def solve(self, costs: NDArray[np.float64], basis: Any) -> tuple[NDArray[np.float64], Any] | None:
        """Return the optimum and its basis, from which the next solve can start, or None if there is no optimum."""
        highs, count = new_highs(), len(costs)
        sizes = count, self.row_bounds.shape[1], len(self.values), self.layout, 1, 0.0
        arrays = finite_costs(costs), *self.column_bounds, *self.row_bounds, self.starts, self.indices, self.values
        highs.passModel(*sizes, *arrays, np.zeros(count, np.int32))
        if basis is not None:
            highs.setBasis(basis)
            highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # exact weights take longer than the solve
        if run(highs) != _Status.kOptimal:
            return None if basis is None else self.solve(costs, None)
        return np.array(highs.getSolution().col_value), highs.getBasis()


class Highs:
    """A program loaded into HiGHS, with bounds that can be narrowed and restored between solves."""

    def __init__(self, program: Program, deadline_s: float) -> None:
        self._program, self.deadline_s = program, deadline_s
        self._highs: highspy.Highs = new_highs()
        # The tie-breaking costs already make the optimum unique; disturbing them triples the time on a large depot.
        self._highs.setOptionValue("dual_simplex_cost_perturbation_multiplier", 0.0)
        self._low: list[float] = []
        self._high: list[float] = []
        self._rows_sent = self._sums_sent = 0
        self._objective = np.zeros(0), 0.0
        self._undo: Bounds = []
        self.sync()

    @property
    def size(self) -> int:
        return len(self._low)

    def sync(self) -> None:
        """Send the variables and constraints that the program has gained."""
        model, known = self._program.model, self.size
        for variable in self._program.variables[known:]:
            low, high = variable.bounds
            self._low.append(-INFINITY if low is None else low)
            self._high.append(INFINITY if high is None else high)
        check_status(self._highs.addVars(self.size - known, np.array(self._low[known:]), np.array(self._high[known:])))
        lows, highs, starts = [], [], []
        columns: list[int] = []
        coefficients: list[float] = []
        for index in range(self._rows_sent, len(model.rows)):
            low, body, high = model.rows[index].to_bounded_expression(evaluate_bounds=True)
            row_columns, row_coefficients, constant = _linear(body)
            starts.append(len(columns))
            columns += row_columns
            coefficients += row_coefficients
            lows.append(-INFINITY if low is None else low - constant)
            highs.append(INFINITY if high is None else high - constant)
        for terms, low, high in self._program.sums[self._sums_sent :]:
            starts.append(len(columns))
            columns += [variable.index() for _, variable in terms]
            coefficients += [factor for factor, _ in terms]
            lows.append(low)
            highs.append(high)
        self._rows_sent, self._sums_sent = len(model.rows), len(self._program.sums)
        status = self._highs.addRows(
            len(starts),
            np.array(lows, dtype=float),
            np.array(highs, dtype=float),
            len(columns),
            integers(starts),
            integers(columns),
            np.array(coefficients, dtype=float),
        )
        check_status(status)

    def matrix(self) -> "Matrix":
        """Return the linear relaxation as it stands, as arrays."""
        lp = self._highs.getLp()
        rows, columns = (lp.row_lower_, lp.row_upper_), (lp.col_lower_, lp.col_upper_)
        entries = lp.a_matrix_
        shape = integers(entries.start_), integers(entries.index_), np.array(entries.value_)
        return Matrix(int(entries.format_), *shape, np.array(columns), np.array(rows))

    def set_objective(self, objective: Objective) -> None:
        """Set the objective of the solves that follow."""
        terms, constant = objective
        columns = integers([variable.index() for _, variable in terms])
        costs = np.bincount(columns, [factor for factor, _ in terms], self.size).astype(float)
        self._highs.changeColsCost(self.size, integers(range(self.size)), finite_costs(costs))
        self._highs.changeObjectiveOffset(constant)
        self._objective = costs, constant

    def priced(self, values: list[float]) -> Point:
        """Return an earlier solution with its cost under the present objective, ignoring variables added since."""
        costs, constant = self._objective
        known = min(len(costs), len(values))
        return Point(values, float(costs[:known] @ np.array(values[:known])) + constant)

    @property
    def mark(self) -> int:
        """The present place in the history of bounds, to which `undo` can go back."""
        return len(self._undo)

    def narrow(self, bounds: Bounds) -> bool:
        """Tighten bounds. Return False if that leaves a variable no value; the caller must then undo it."""
        mark, lows, highs = self.mark, self._low, self._high
        possible = True
        for index, low, high in bounds:
            low, high = max(low, lows[index]), min(high, highs[index])
            if low > high:
                possible = False
            elif (low, high) != (lows[index], highs[index]):
                self._undo.append((index, lows[index], highs[index]))
                lows[index], highs[index] = low, high
        self._send_bounds(self._undo[mark:])
        return possible

    def replace(self, bounds: Bounds) -> None:
        """Set bounds, which unlike in `narrow` may be wider than before."""
        mark = self.mark
        for index, low, high in bounds:
            self._undo.append((index, self._low[index], self._high[index]))
            self._low[index], self._high[index] = low, high
        self._send_bounds(self._undo[mark:])

    def undo(self, mark: int) -> None:
        """Restore the bounds that held at a `mark`."""
        undone, self._undo[mark:] = self._undo[mark:], []
        for index, low, high in reversed(undone):
            self._low[index], self._high[index] = low, high
        self._send_bounds(undone)

    def _send_bounds(self, changed: Bounds) -> None:
        if columns := sorted({index for index, _, _ in changed}):
            lows, highs = (np.array([side[i] for i in columns], dtype=float) for side in (self._low, self._high))
            check_status(self._highs.changeColsBounds(len(columns), integers(columns), lows, highs))

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Restore, at the end of the block, all bounds that were changed in it."""
        mark = self.mark
        try:
            yield
        finally:
            self.undo(mark)

    def relaxed(self) -> Point | None:
        """Solve the linear relaxation, starting from the last basis. Return None if it has no solution."""
        # For a linear program HiGHS counts the time of all runs so far.
        status = self._run(self._highs.getRunTime())
        if status not in (_Status.kOptimal, _Status.kTimeLimit, *_NO_SOLUTION):
            self._highs.clearSolver()  # a stale basis can leave the simplex method without an answer
            status = self._run(self._highs.getRunTime())
        if status == _Status.kTimeLimit:
            raise OutOfTime
        # What HiGHS cannot decide is at the very edge of being possible, and of no use as a plan.
        return self._point() if status == _Status.kOptimal else None

    def branch_and_bound(self, gap: float, start: Point | None, *, quick: bool) -> tuple[Point | None, float]:
        """Run branch and bound, and return the best point found and a lower bound on the cost.

        `quick` tries a small tree without HiGHS's heuristics, which halves the time when `start` is nearly optimal.
        """
        if not self._program.binaries:  # HiGHS would run no search, and give 0 as its bound
            point = self.relaxed()
            return point, point.cost if point else -INFINITY
        for option in _THOROUGH:
            self._highs.setOptionValue(option, not quick)
        self._highs.setOptionValue("mip_max_nodes", _QUICK_NODES if quick else highspy.kHighsIInf)
        binaries = integers(self._program.binaries)
        self._highs.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), dtype=np.uint8))
        self._highs.setOptionValue("mip_rel_gap", 0.0)
        self._highs.setOptionValue("mip_abs_gap", gap)
        if start:
            known = len(start.values)
            self._highs.setSolution(known, integers(range(known)), np.array(start.values))
        try:
            # HiGHS first completes a start that lacks the newest binaries, and gives that the whole time limit too.
            status = self._run(0.0, share=0.5 if start and len(start.values) < self.size else 1.0)
            if status in _NO_SOLUTION:
                return None, INFINITY
            info = self._highs.getInfo()
            found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
            # After an error the bound reads 0, which would prove any plan that earns money optimal.
            return self._point() if found else None, info.mip_dual_bound if status in _BOUNDED else -INFINITY
        finally:
            self._highs.changeColsIntegrality(len(binaries), binaries, np.zeros(len(binaries), np.uint8))

    def _run(self, counted_s: float, share: float = 1.0) -> highspy.HighsModelStatus:
        """Run HiGHS for at most a share of the time that is left. `counted_s` is what its clock already shows."""
        left_s = self.deadline_s - time.monotonic()
        if left_s <= 0:
            raise OutOfTime
        self._highs.setOptionValue("time_limit", counted_s + share * left_s)
        return run(self._highs)

    def _point(self) -> Point:
        return Point(self._highs.getSolution().col_value, self._highs.getObjectiveValue())
