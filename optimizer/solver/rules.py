"""The two either-or rules that the asset and tariff models need."""

from collections.abc import Iterator, Sequence
from functools import partial

from optimizer.solver.program import INFINITY, TOLERANCE, Bounds, Breach, Program, Rule, Var, column, total


class OneOf(Rule):
    """The variables above zero all lie in one of the groups: charge or discharge, import or export."""

    __slots__ = ("_enforced", "_groups", "_variables")

    def __init__(self, *groups: Sequence[Var]) -> None:
        self._variables = {column(variable): variable for group in groups for variable in group}
        self._groups = [{column(variable) for variable in group} for group in groups]
        self._enforced = False

    def breaches(self, values: Sequence[float]) -> Iterator[Breach]:
        used = {index for index in self._variables if values[index] > TOLERANCE}
        if len(used) > 1 and not any(used <= group for group in self._groups):
            nearest = sorted(self._groups, key=lambda group: -sum(values[index] for index in group))
            repairs = [[(i, 0.0, 0.0) for i in self._variables if i not in group] for group in nearest]
            yield Breach(repairs, self.enforce)

    def enforce(self, program: Program) -> None:
        if self._enforced:
            return
        self._enforced = True
        chosen = [program.binary() for _ in self._groups[1:]]
        chosen.insert(0, 1 - sum(chosen))
        if len(chosen) > 2:
            program.require(chosen[0] >= 0)
        for index, variable in self._variables.items():
            allowed = sum(pick for pick, group in zip(chosen, self._groups, strict=True) if index in group)
            program.require(variable <= variable.ub * allowed)


class MinimumPower(Rule):
    """Each period's power is zero or at least its minimum.

    With `energy_kwh`, the last period that has any power may have less: the load stops by itself.
    """

    __slots__ = ("_columns", "_energy_kwh", "_enforced", "_hours", "_minimum_kw", "_power")

    def __init__(
        self,
        power: Sequence[Var],
        minimum_kw: Sequence[float],
        hours: Sequence[float] = (),
        energy_kwh: float | None = None,
    ) -> None:
        self._power, self._minimum_kw, self._hours, self._energy_kwh = power, minimum_kw, hours, energy_kwh
        self._columns = [column(variable) for variable in power]
        self._enforced: set[int] = set()

    def breaches(self, values: Sequence[float]) -> Iterator[Breach]:
        columns = self._columns
        used = [i for i, index in enumerate(columns) if values[index] > TOLERANCE]
        for i in used if self._energy_kwh is None else used[:-1]:
            index, minimum_kw = columns[i], self._minimum_kw[i]
            if values[index] < minimum_kw - TOLERANCE:
                off: Bounds = [(index, 0.0, 0.0)]
                on: Bounds = [(index, minimum_kw, INFINITY)]
                repairs = [off, on] if values[index] < minimum_kw / 2 else [on, off]
                if self._energy_kwh is not None:
                    repairs.append([(later, 0.0, 0.0) for later in columns[i + 1 :]])
                yield Breach(repairs, partial(self._enforce_period, i))

    def enforce(self, program: Program) -> None:
        for i in range(len(self._power)):
            self._enforce_period(i, program)

    def _enforce_period(self, i: int, program: Program) -> None:
        later = list(zip(self._hours[i + 1 :], self._power[i + 1 :], strict=False))
        if i in self._enforced or (self._energy_kwh is not None and not later):
            return
        self._enforced.add(i)
        power, minimum_kw, on = self._power[i], self._minimum_kw[i], program.binary()
        program.require(power >= minimum_kw * on)
        if self._energy_kwh is None:
            program.require(power <= power.ub * on)
            return
        tail = program.binary()
        most_later_kwh = min(self._energy_kwh, sum(hours * variable.ub for hours, variable in later))
        program.require(on + tail <= 1)
        program.require(power <= power.ub * on + minimum_kw * tail)
        program.require(total(later) <= most_later_kwh * (1 - tail))
