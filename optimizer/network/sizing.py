"""Finds where batteries belong and how large they should be.

Sizes are chosen on some representative days, and the batteries are then run through all days. A day on which a limit is
still broken is added, and the sizes are chosen again.

Benders decomposition runs three times, each on the grid as linearised at the last solution: first until the bounds are
within 2% of the investment plus the operating result, and then twice to the options' `gap`. The command sets that to
0.02%, and to 0.5% for sweeps.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from optimizer.aliases import Progress
from optimizer.network.benders import Bounds, decompose
from optimizer.network.days import representative
from optimizer.network.grid import Array
from optimizer.network.operation import Horizon, Operation, OperationOutcome

# Shares of a gauge. Sizing aims further inside the limits than running does, so that its errors leave no violation.
_SIZING_MARGIN, _RUNNING_MARGIN = 3e-4, 1.5e-4
_TOLERANCE = 2e-5  # of a gauge: a limit that is broken by less gets no row
_LINEARISATIONS = 2  # after the first, rough solve
_MOST_REPAIRS, _DAYS_ADDED = 5, 3  # how often failed days are added, and how many at a time
_ROUGH_GAP = 0.02
_SMALLEST_KWH = 0.01  # a smaller battery is not built
_SHORT_KWH = 0.05  # a smaller excess on the sizing days counts as none


class SizingOptions(NamedTuple):
    """How a sizing study is solved."""

    method: str  # benders, or whole
    days: int | None  # how many stand for all
    gap: float  # of the investment and the operating result together
    whole_horizon: bool = True  # or run only the days that stand for it


class Siting(NamedTuple):
    """The chosen nodes and sizes, and the batteries' schedule on the days that were run."""

    nodes: Array
    sizes_kwh: Array
    weights: dict[int, float]  # the days that it was sized on
    estimate: float  # the cost on those
    iterations: list[list[Bounds]]  # for each linearisation
    periods: Array  # those that were run
    power_kw: Array
    voltages_pu: Array
    money: Array


class _Sizer:
    """Chooses the sizes at some nodes, on a set of days that can grow."""

    def __init__(
        self, horizon: Horizon, nodes: Array, most_kwh: float, options: SizingOptions, weights: dict[int, float]
    ) -> None:
        self._horizon, self._most_kwh, self._options = horizon, most_kwh, options
        self.nodes, self.weights, self.iterations = nodes, dict(weights), list[list[Bounds]]()
        self.sizes_kwh, self.cost, self.estimate = np.full(len(nodes), most_kwh / 4), np.inf, np.inf
        self._margin, self._operations = _SIZING_MARGIN, list[Operation]()
        self._add(weights)

    def _add(self, weights: dict[int, float]) -> None:
        self.weights |= weights
        if self._options.method == "whole":
            self._operations = [Operation(self._horizon, self.nodes, self.weights, self._margin, self._most_kwh)]
        else:
            self._operations += [
                Operation(self._horizon, self.nodes, dict([day]), self._margin) for day in weights.items()
            ]

    def _cuts(self, sizes_kwh: Array) -> list[tuple[float, Array]]:
        for operation in self._operations:
            operation.resize(sizes_kwh)
        return [operation.cut(_TOLERANCE) for operation in self._operations]

    def solve(self, gap: float, report: Progress, cutoff: float = np.inf) -> None:
        """Find the best sizes on the grid as it is linearised. Stop early once the cost is sure to pass `cutoff`."""

        def finished(bounds: Bounds, sizes_kwh: Array) -> bool:
            investment = self._horizon.capacity_price * sizes_kwh.sum()
            apart = (bounds.upper - bounds.lower) / (investment + abs(bounds.upper - investment) + 1e-6)
            report(f"the bounds are {min(apart, 9.99):.2%} apart", min(1, np.log(max(apart, gap)) / np.log(gap)))
            return bool(apart <= gap or bounds.lower > cutoff)

        if self._options.method == "whole":
            self.cost, self.sizes_kwh = self._operations[0].best_sizes(_TOLERANCE)
            history = [Bounds(self.cost, self.cost)]
        else:
            price = self._horizon.capacity_price
            self.sizes_kwh, history = decompose(
                self._cuts, price, self._most_kwh, self.sizes_kwh, finished, tidy=bool(self.iterations)
            )
            self.cost = price * self.sizes_kwh.sum() + sum(cost for cost, _ in self._cuts(self.sizes_kwh))
        self.iterations.append(history)
        self.estimate = self.cost - sum(operation.guard.penalty for operation in self._operations)

    @property
    def suffices(self) -> bool:
        """Whether the chosen sizes keep the limits on the days that they were chosen on."""
        return self.cost - self.estimate < _SHORT_KWH * self._horizon.excess_price

    def linearise(self) -> None:
        for operation in self._operations:
            operation.stop_waste(operation.guard.values)
            operation.guard.linearise(operation.guard.change_kva)

    def tighten(self, failed: list[int]) -> None:
        """Add the worst failed days, for their limits alone. If it has them all, aim further inside the limits."""
        if unseen := [day for day in failed if day not in self.weights][:_DAYS_ADDED]:
            self._add(dict.fromkeys(unseen, 1e-3))
        else:
            for operation in self._operations:
                operation.guard.limits = operation.guard.limits.inside(self._margin)
            self.linearise()
            self._margin *= 2


def _run(
    horizon: Horizon, nodes: Array, sizes_kwh: Array, days: Iterable[int], report: Progress
) -> dict[int, OperationOutcome]:
    """Run batteries of given sizes through each of the days."""
    outcomes: dict[int, OperationOutcome] = {}
    for day in (days := list(days)):
        report("running each day", len(outcomes) / len(days))
        operation = Operation(horizon, nodes, {day: 1.0}, _RUNNING_MARGIN)
        operation.resize(sizes_kwh)
        outcomes[day] = operation.run(_RUNNING_MARGIN / 2)
    return outcomes


def _refined(horizon: Horizon, sizer: _Sizer, options: SizingOptions, report: Progress) -> Siting:
    """Refine a rough solution, and resize until the batteries keep the limits on every day or cannot."""
    for _ in range(_LINEARISATIONS):
        sizer.linearise()
        sizer.solve(options.gap, report)
    for repairs in range(_MOST_REPAIRS + 1):
        built = sizer.sizes_kwh > _SMALLEST_KWH
        sizes_kwh = np.where(built, sizer.sizes_kwh, 0)
        built[0] |= not built.any()  # a program needs a column
        batteries = horizon, sizer.nodes[built], sizes_kwh[built]
        # The days that it was sized on are the likeliest to fail, and few.
        outcomes = _run(*batteries, sizer.weights, report)
        repairable = sizer.suffices and repairs < _MOST_REPAIRS
        if options.whole_horizon and not (repairable and _failed(outcomes)):
            outcomes |= _run(*batteries, (day for day in range(len(horizon.days)) if day not in outcomes), report)
        if not (repairable and (failed := _failed(outcomes))):
            break
        sizer.tighten(failed)
        sizer.solve(_ROUGH_GAP, report)
        sizer.linearise()
        sizer.solve(options.gap, report)
    return _siting(sizer, *batteries[1:], outcomes, options)


def _siting(
    sizer: _Sizer, nodes: Array, sizes_kwh: Array, outcomes: dict[int, OperationOutcome], options: SizingOptions
) -> Siting:
    """Join the days' outcomes in order. If only representative days were run, their money is weighted."""
    ordered = [outcomes[day] for day in sorted(outcomes)]
    periods, power_kw, voltages_pu = (np.concatenate([outcome[part] for outcome in ordered], -1) for part in range(3))
    money = sum(
        (1 if options.whole_horizon else sizer.weights[day]) * outcome.money for day, outcome in outcomes.items()
    )
    found = periods, power_kw, voltages_pu, np.asarray(money)
    return Siting(nodes, sizes_kwh, sizer.weights, sizer.estimate, sizer.iterations, *found)


def _failed(outcomes: dict[int, OperationOutcome]) -> list[int]:
    """Return the days on which a limit is broken, the worst first."""
    return sorted(
        (day for day in outcomes if outcomes[day].excess_kwh > 1e-3), key=lambda day: -outcomes[day].excess_kwh
    )


def distributed(horizon: Horizon, nodes: Array, most_kwh: float, options: SizingOptions, report: Progress) -> Siting:
    """Size a battery at each of the nodes at once."""
    sizer = _Sizer(horizon, nodes, most_kwh, options, representative(horizon, options.days))
    sizer.solve(_ROUGH_GAP, report)
    return _refined(horizon, sizer, options, report)


def central(horizon: Horizon, nodes: Array, most_kwh: float, options: SizingOptions, report: Progress) -> Siting:
    """Size one battery at the best of the nodes.

    Each node is a problem in one size, whose lower bound rules most nodes out after two or three cuts.
    """
    weights, best = representative(horizon, options.days), None
    for place, node in enumerate(nodes):
        report("trying each bus", place / len(nodes))
        sizer = _Sizer(horizon, np.array([node]), most_kwh, options, weights)
        sizer.sizes_kwh = best.sizes_kwh if best else sizer.sizes_kwh
        sizer.solve(options.gap, lambda *_: None, best.cost if best else np.inf)
        best = sizer if best is None or sizer.cost < best.cost else best
    assert best
    return _refined(horizon, best, options, report)
