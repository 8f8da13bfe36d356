"""Solves the linear relaxation, repairs the rules that it breaks, and branches only if that costs too much.

Minimum power and one direction at a time start as rules without binaries. Breaches in the linear relaxation are
repaired by narrowing bounds and solving again from the last basis, which is called a dive. A result within 0.15% of the
relaxation counts as optimal. Otherwise the rules that were broken get binaries, and branch and bound starts from the
repaired plan.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from optimizer.errors import SolverError
from optimizer.solver.highs import Highs, OutOfTime, Point
from optimizer.solver.pauses import with_fewer_pauses
from optimizer.solver.program import INFINITY, TOLERANCE, Bounds, Breach, EitherOrRule, Objective, Program, total

GAP_SHARE = 0.0015  # of the cost; a plan this close to the bound counts as optimal
_MOST_TRIES = 150  # linear programs in one dive, before it counts as going in circles
_MOST_BINARIES = 2000  # beyond this, branch and bound improves on nothing and overruns its time limit
_LEAST_GAP = 0.02  # in the objective's units, for costs near zero


@dataclass(frozen=True)
class Solution:
    """The best values that the search found, and how good they are known to be."""

    values: list[float]
    gap: float  # the most by which the last objective could still fall
    optimal: bool


def solve(program: Program, shortfall: Objective, seconds: float, improve_s: float, *, exact: bool = False) -> Solution:
    """Minimise the program's objectives in turn, after `shortfall` if its slacks cannot all be zero.

    It takes about `seconds` at most, of which `improve_s` may go to improving a solution that is in hand. `exact`
    writes every rule with binaries from the start, as a reference for the fast path. Raises SolverError if no solution
    is found.
    """
    end_s = time.monotonic() + seconds
    program.own_binaries = len(program.binaries)
    if exact:
        for rule in program.rules:
            rule.enforce(program)
    search = _Search(program, end_s, improve_s, exact)
    objectives = program.objectives
    with search.highs.trial():
        search.highs.narrow([(index, 0.0, 0.0) for index in program.slacks])
        solution = search.minimise_in_turn(objectives)
    solution = solution or search.minimise_in_turn([shortfall, *objectives], strict=True)
    if solution is None:
        late = time.monotonic() >= end_s
        raise SolverError(f"no plan within {seconds:g} s" if late else "the solver found no plan")
    return solution


class _Search:
    """The state of one search: the best valid point so far, and the lower bound on its cost."""

    def __init__(self, program: Program, end_s: float, improve_s: float, exact: bool) -> None:
        self.program, self.end_s, self.exact = program, end_s, exact
        self.improve_s = improve_s
        self.highs = Highs(program, end_s)
        self.best: Point | None = None
        self.bound = -INFINITY
        self.gap, self.tries = 0.0, 0
        self.to_enforce: list[Callable[[Program], None]] = []

    def minimise_in_turn(self, objectives: Sequence[Objective], *, strict: bool = False) -> Solution | None:
        """Minimise each objective while holding the earlier ones at their best. Return None if there is no solution.

        Each gets an equal share of the time that is left. `strict` solves the first to a hundredth of the usual gap.
        """
        solution: Solution | None = None
        for done, objective in enumerate(objectives):
            now_s = time.monotonic()
            self.highs.deadline_s = now_s + (self.end_s - now_s) / (len(objectives) - done)
            self.highs.set_objective(objective)
            self.best, self.bound = self.highs.priced(solution.values) if solution else None, -INFINITY
            with suppress(OutOfTime):
                self._minimise(GAP_SHARE / 100 if strict and not done else GAP_SHARE, len(objectives) - done)
            if self.best is None:
                return None
            optimal = self._proven and (solution is None or solution.optimal)
            solution = Solution(self.best.values, max(0.0, self.best.cost - self.bound), optimal)
            if done + 1 < len(objectives):
                highest_cost = self.best.cost + TOLERANCE * (1 + abs(self.best.cost) / 100)
                self.program.require(total(objective.terms) + objective.constant <= highest_cost)
                self.highs.sync()
        return solution and self._close_pauses(solution)

    def _close_pauses(self, solution: Solution) -> Solution:
        """Return the solution with the pauses closed that cost nothing to close."""

        def valid(point: Point) -> bool:
            return not any(next(rule.breaches(point.values), None) for rule in self.program.rules)

        self.highs.deadline_s = max(self.end_s, time.monotonic() + 1)
        with suppress(OutOfTime):
            for point in with_fewer_pauses(self.program, self.highs, self.highs.priced(solution.values), valid):
                solution = replace(solution, values=point.values)
        return solution

    @property
    def _proven(self) -> bool:
        return self.best is not None and self.best.cost - self.bound <= self.gap * (1 + TOLERANCE)

    def _minimise(self, gap_share: float, stages_left: int) -> None:
        """Minimise the present objective: relax, dive, and then branch until the result is proven or time is up."""
        point = self.highs.relaxed()
        if point is None:
            return
        self.bound, self.gap = point.cost, max(_LEAST_GAP, gap_share * abs(point.cost))
        if not self.exact:
            self._dive(point)
        self._enforce_breached()
        quick = self.best is not None
        last_s, improve_until_s = self.highs.deadline_s, time.monotonic() + self.improve_s / stages_left
        while not self._proven:
            if self.best and not self.exact and len(self.program.binaries) > _MOST_BINARIES:
                return
            started_s = time.monotonic()
            self.highs.deadline_s = min(last_s, improve_until_s) if self.best else last_s
            point, bound = self.highs.branch_and_bound(0.95 * self.gap, self.best, quick=quick)
            self.highs.deadline_s = last_s
            self.improve_s -= time.monotonic() - started_s
            self.bound = max(self.bound, bound)
            if point:
                self._adopt(point)
            if not self._enforce_breached():
                if not quick:
                    return
                quick = False

    def _enforce_breached(self) -> bool:
        """Give binaries to the rules that were broken, unless the search is over. Returns whether any are new."""
        size = self.highs.size
        for enforce in () if self._proven else self.to_enforce:
            enforce(self.program)
        self.to_enforce.clear()
        self.highs.sync()
        return self.highs.size > size

    def _adopt(self, point: Point) -> None:
        """Take branch and bound's binaries, and settle the rest as a linear program, ties included."""
        if not self._breaches(point):
            self._offer(point)
        with self.highs.trial():
            self.highs.narrow([(i, round(point.values[i]), round(point.values[i])) for i in self.program.binaries])
            if settled := self.highs.relaxed():
                self._dive(settled)

    def _offer(self, point: Point) -> None:
        if self.best is None or point.cost < self.best.cost + TOLERANCE:
            self.best = point

    def _breaches(self, point: Point) -> list[Breach]:
        """Return a point's broken rules and fractional binaries, and note the rules for `_enforce_breached`."""
        values = point.values
        found = [breach for rule in self.program.rules for breach in rule.breaches(values)]
        self.to_enforce += [breach.enforce for breach in found if breach.enforce]
        fractional = [index for index in self.program.binaries if TOLERANCE < values[index] < 1 - TOLERANCE]
        for index in sorted(fractional, key=lambda index: -abs(values[index] - 0.5)):
            near = round(values[index])
            found.append(Breach([[(index, near, near)], [(index, 1 - near, 1 - near)]], None))
        return found

    def _dive(self, start: Point, *, patient: bool = False) -> None:
        """Repair breaches by narrowing bounds: many at once while that is cheap, and otherwise one at a time.

        Unless it is `patient`, a dive that fails or takes too many tries falls back on `_sweep`.
        """
        point: Point | None = start
        batch, tries_before = INFINITY, self.tries
        with self.highs.trial():
            while point and (breaches := self._breaches(point)):
                if not patient and self.tries - tries_before > _MOST_TRIES:
                    point = None
                    break
                batch = min(batch, len(breaches))
                while batch > 1:
                    mark = self.highs.mark
                    after = self._try([bounds for breach in breaches[: int(batch)] for bounds in breach.repairs[0]])
                    if after and after.cost - point.cost <= self.gap / 4:
                        point, batch = after, batch * 2
                        break
                    self.highs.undo(mark)
                    batch //= 2
                else:
                    point, batch = self._cheapest(breaches[0].repairs, point), 2
        if point:
            self._offer(point)
        elif not patient:
            self._sweep(start)

    def _sweep(self, start: Point) -> None:
        """Settle the periods in order of time, for when repairs only move a breach from one period to another."""
        by_period: dict[int, list[EitherOrRule]] = {}
        for rule in self.program.rules:
            for t in rule.periods:
                by_period.setdefault(t, []).append(rule)
        point: Point | None = start
        with self.highs.trial():
            for t in sorted(by_period):
                if point:
                    ways = [[b for r in by_period[t] for b in r.decide(t, point.values, share)] for share in (0.5, 1)]
                    point = self._cheapest(ways[:1] if ways[0] == ways[1] else ways, point)
            if point:
                self._dive(point, patient=True)

    def _cheapest(self, repairs: list[Bounds], before: Point) -> Point | None:
        """Apply the cheapest of the repairs, or the first that is nearly free. Return None if none has a solution."""
        tried = []
        for repair in repairs:
            with self.highs.trial():
                after = self._try(repair)
            if after:
                tried.append((after, repair))
                if after.cost - before.cost <= self.gap / 100:
                    break
        if not tried:
            return None
        after, repair = min(tried, key=lambda pair: pair[0].cost)
        self.highs.narrow(repair)
        return after

    def _try(self, bounds: Bounds) -> Point | None:
        self.tries += 1
        return self.highs.relaxed() if self.highs.narrow(bounds) else None
