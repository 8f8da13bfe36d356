"""Benders decomposition for battery sizes (INVADE D5.4 B, chapter 3).

A master problem chooses the sizes. Each day is then operated at those sizes, and returns a cut: its cost and that
cost's slope in each size. The cuts bound the days' costs from below, so the master's optimum is a lower bound, and the
best sizes tried give an upper bound.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from optimizer.network.arrays import Linear, Model
from optimizer.network.grid import Array

CutsAt = Callable[[Array], Sequence[tuple[float, Array]]]  # from sizes to each day's cost and slopes
_MOST_ITERATIONS = 400
_TINY_SHARE = 0.01  # a battery below this share of the largest is not worth building


class Bounds(NamedTuple):
    """The range in which the least cost is known to lie."""

    lower: float
    upper: float


class _Master:
    """The linear program over the sizes and one cost for each day, which gains cuts with each step."""

    def __init__(self, cuts_at: CutsAt, capacity_price: float, most_kwh: float, start_kwh: Array) -> None:
        self._cuts_at, self._price, model, found = cuts_at, capacity_price, Model(), cuts_at(start_kwh)
        self._sizes = model.columns(len(start_kwh), 0, most_kwh, capacity_price)
        model.columns(len(found), -np.inf, np.inf, 1)
        self._linear, self.bounds, self.best_kwh = Linear(model), Bounds(-np.inf, np.inf), start_kwh
        self._learn(start_kwh, found)

    def _learn(self, tried_kwh: Array, found: Sequence[tuple[float, Array]]) -> None:
        """Add the cuts found at some sizes, solve again, and update the bounds."""
        costs, slopes = (np.array(part) for part in zip(*found, strict=True))
        lower, upper = self.bounds
        if (cost := float(self._price * tried_kwh.sum() + costs.sum())) < upper:
            upper, self.best_kwh = cost, tried_kwh
        rows = sparse.csr_array(sparse.hstack([sparse.csr_array(-slopes), sparse.eye_array(len(found))]))
        self._linear.add_rows(rows, costs - slopes @ tried_kwh, np.full(len(found), np.inf))
        self._proposed_kwh = self._linear.solve()[self._sizes].clip(0)
        self._stalled = self._linear.cost <= lower + 1e-9 * abs(upper)
        self.bounds = Bounds(min(self._linear.cost, upper), upper)

    def step(self) -> None:
        """Try the sizes halfway from the best so far to the master's optimum, which by itself swings wildly.

        The optimum is tried in full only when the last step has not raised the lower bound.
        """
        tried_kwh = self.best_kwh + (1.0 if self._stalled else 0.5) * (self._proposed_kwh - self.best_kwh)
        self._learn(tried_kwh, self._cuts_at(tried_kwh))

    def without(self, places: Array) -> None:
        """Rule out a battery at some places, and start the bounds afresh."""
        self._linear.bound(self._sizes[places], 0, 0)
        self.bounds, tried_kwh = Bounds(-np.inf, np.inf), np.where(places, 0, self.best_kwh)
        self._learn(tried_kwh, self._cuts_at(tried_kwh))


def decompose(
    cuts_at: CutsAt,
    capacity_price: float,
    most_kwh: float,
    start_kwh: Array,
    finished: Callable[[Bounds, Array], bool],
    *,
    tidy: bool = False,
) -> tuple[Array, list[Bounds]]:
    """Return the best sizes, and the bounds after each iteration. `finished` gets the bounds and the best sizes so far.

    Limits are soft, so every day is feasible at any size, and no feasibility cut is needed. Half steps leave tiny
    batteries on many buses; `tidy` removes them if the result is then still good enough.
    """
    master = _Master(cuts_at, capacity_price, most_kwh, start_kwh)
    history = [master.bounds]
    while not finished(master.bounds, master.best_kwh) and len(history) < _MOST_ITERATIONS:
        master.step()
        history.append(master.bounds)
    best_kwh, lower = master.best_kwh, master.bounds.lower
    if tidy and best_kwh[tiny := best_kwh < _TINY_SHARE * best_kwh.max()].any():
        master.without(tiny)
        for _ in range(_MOST_ITERATIONS // 10):
            if finished(bounds := Bounds(lower, master.bounds.upper), master.best_kwh):
                return master.best_kwh, [*history, bounds]
            if not finished(Bounds(lower, master.bounds.lower), best_kwh):
                break
            master.step()
    return best_kwh, history
