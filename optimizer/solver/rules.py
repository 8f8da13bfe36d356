"""The either-or rules that the asset and tariff models need."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from optimizer.solver.program import (
    INFINITY,
    TOLERANCE,
    Bounds,
    Breach,
    EitherOrRule,
    Program,
    Var,
    column,
    total,
)


class OneOf(EitherOrRule):
    """Requires the variables above zero to lie all in one of the groups, such as charging or discharging."""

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

    def held(self, values: Sequence[float]) -> Bounds:
        """Return bounds that close the other groups, or none if no group is in use yet."""
        used = {index for index in self._variables if values[index] > TOLERANCE}
        chosen = next((group for group in self._groups if used and used <= group), self._variables)
        return [(index, 0.0, 0.0) for index in self._variables if index not in chosen]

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


class MinimumPower(EitherOrRule):
    """Requires each period's power to be zero or at least its minimum.

    With `energy_kwh`, the last period that has any power may have less: the load stops by itself.
    """

    __slots__ = ("_columns", "_energy_kwh", "_enforced", "_first", "_hours", "_minimum_kw", "_power")

    def __init__(
        self, power: Mapping[int, Var], minimum_kw: Sequence[float], hours: Sequence[float], energy_kwh: float | None
    ) -> None:
        """`power` is keyed by period, without gaps."""
        self._first, self._power = min(power, default=0), list(power.values())
        self._minimum_kw, self._hours, self._energy_kwh = minimum_kw, hours, energy_kwh
        self._columns = [column(variable) for variable in self._power]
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

    @property
    def periods(self) -> Sequence[int]:
        return range(self._first, self._first + len(self._columns))

    def decide(self, t: int, values: Sequence[float], share: float) -> Bounds:
        i = t - self._first
        index, minimum_kw, later = self._columns[i], self._minimum_kw[i], self._columns[i + 1 :]
        short = TOLERANCE < values[index] < minimum_kw - TOLERANCE
        if short and self._energy_kwh is not None and all(values[j] <= TOLERANCE for j in later):
            return [(j, 0.0, 0.0) for j in later]
        return [(index, minimum_kw, INFINITY) if values[index] >= share * minimum_kw - TOLERANCE else (index, 0.0, 0.0)]

    def enforce(self, program: Program) -> None:
        for i in range(len(self._power)):
            self._enforce_period(i, program)

    def _enforce_period(self, i: int, program: Program) -> None:
        """Add one period's binaries: `on` for at least the minimum, and `tail` for less with nothing after it."""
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


class NoPause(EitherOrRule):
    """Requires each period's power to be at least its minimum, unless no energy is left to deliver after it."""

    def __init__(
        self, power: Mapping[int, Var], minimum_kw: Sequence[float], hours: Sequence[float], left: Sequence[Var]
    ) -> None:
        """`power` is keyed by period, without gaps. `left` has the energy that is still needed after each."""
        self._first, self._power, self._left = min(power, default=0), list(power.values()), left
        self._minimum_kw, self._hours = minimum_kw, hours
        self._enforced: set[int] = set()

    def _running(self, i: int) -> Bounds:
        return [(column(self._power[i]), self._minimum_kw[i], INFINITY)]

    def _finished(self, i: int) -> Bounds:
        return [(column(self._left[i]), 0.0, 0.0)]

    def breaches(self, values: Sequence[float]) -> Iterator[Breach]:
        for i, (power, left) in enumerate(zip(self._power, self._left, strict=True)):
            if values[column(left)] > TOLERANCE and values[column(power)] < self._minimum_kw[i] - TOLERANCE:
                yield Breach([self._running(i), self._finished(i)], partial(self._enforce_period, i))

    @property
    def periods(self) -> Sequence[int]:
        return range(self._first, self._first + len(self._power))

    def decide(self, t: int, values: Sequence[float], share: float) -> Bounds:
        """Keep it running while it needs energy. With a `share` below 1, it finishes if its minimum is enough."""
        i = t - self._first
        missing_kwh = (self._minimum_kw[i] - values[column(self._power[i])]) * self._hours[i] * (share < 1)
        return self._running(i) if values[column(self._left[i])] > max(TOLERANCE, missing_kwh) else self._finished(i)

    def enforce(self, program: Program) -> None:
        for i in range(len(self._power)):
            self._enforce_period(i, program)

    def _enforce_period(self, i: int, program: Program) -> None:
        if i not in self._enforced:
            self._enforced.add(i)
            running = program.binary()
            program.require(self._power[i] >= self._minimum_kw[i] * running)
            program.require(self._left[i] <= self._left[i].ub * running)


class Departs(EitherOrRule):
    """Forbids a variable to rest near zero for `within` periods and then move again, while its binary stays on.

    Near zero means closer than `least`. This keeps two activations of a space heater from counting as one.
    """

    def __init__(self, shifts: Sequence[Var], active: Sequence[Var], least: float, within: int) -> None:
        self._shifts, self._active, self._least, self._within = shifts, active, least, within
        self._enforced: set[int] = set()

    def breaches(self, values: Sequence[float]) -> Iterator[Breach]:
        moved: int | None = None
        for t, (shift, active) in enumerate(zip(self._shifts, self._active, strict=True)):
            if values[column(active)] < 1 - TOLERANCE:
                moved = None
            elif abs(values[column(shift)]) >= self._least - TOLERANCE:
                if moved is not None and t - moved > self._within:
                    resting = moved + self._within
                    index, least = column(self._shifts[resting]), self._least
                    repairs: list[Bounds] = [
                        [(index, least, INFINITY)],
                        [(index, -INFINITY, -least)],
                        [(column(self._active[resting]), 0, 0)],
                    ]
                    yield Breach(repairs, partial(self._enforce_period, resting))
                moved = t

    def enforce(self, program: Program) -> None:
        """Do nothing. The rule is seldom broken and costly to write out, so only its breaches get binaries."""

    def _enforce_period(self, t: int, program: Program) -> None:
        """Require the variable to be at least `least` above or below zero in a period, if its binary is on."""
        if t not in self._enforced:
            self._enforced.add(t)
            shift, active, up = self._shifts[t], self._active[t], program.binary()
            program.require(up <= active)
            program.require(shift >= self._least * up + shift.lb * (active - up))
            program.require(shift <= shift.ub * up - self._least * (active - up))
