"""Computes a supply's line currents and power from its loads, with complex phasors and Kirchhoff's current law.

This is deliberately independent of `optimizer.electrical`, so that the simulation is a check on it. Voltages are ideal
and currents sinusoidal: there is no voltage drop, and there are no harmonics. Lines are numbered from 0, which is L1.
"""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

Lines = tuple[int, ...]
ALL_LINES: Lines = (0, 1, 2)


class Load(NamedTuple):
    """A current from one line to neutral, between two lines, or balanced on three."""

    lines: Lines
    current_a: float  # in each of its lines; negative for generation
    power_factor: float = 1.0  # the current lags the voltage, or leads it if this is negative


@dataclass(frozen=True)
class Supply:
    """The voltage of each line against the star point or the centre tap."""

    voltages_v: tuple[complex, ...]
    has_neutral: bool = True

    @classmethod
    def wye(cls, to_neutral_v: float) -> Self:
        return cls(tuple(cmath.rect(to_neutral_v, -math.tau * line / 3) for line in ALL_LINES))

    @classmethod
    def delta(cls, between_lines_v: float) -> Self:
        return cls(cls.wye(between_lines_v / math.sqrt(3)).voltages_v, has_neutral=False)

    @classmethod
    def split_phase(cls, between_lines_v: float) -> Self:
        return cls((complex(between_lines_v / 2), complex(-between_lines_v / 2)))

    def _across_v(self, lines: Lines) -> list[complex]:
        """Return, for each line of a load, the voltage that drives the current in that line."""
        voltages_v = [self.voltages_v[line] for line in lines]
        if len(lines) == 2:
            return [voltages_v[0] - voltages_v[1], voltages_v[1] - voltages_v[0]]
        if len(lines) == 1 and not self.has_neutral:
            raise ValueError("a supply without a neutral cannot feed a load on one line")
        return voltages_v

    def watts_per_a(self, lines: Lines) -> float:
        """Return the power of a load on these lines for each ampere, at a power factor of 1."""
        return abs(self._across_v(lines)[0]) * (3 if len(lines) == 3 else 1)

    def load(self, lines: Lines, power_kw: float, power_factor: float = 1.0) -> Load:
        """Return the load that takes this active power from these lines."""
        return Load(lines, 1000 * power_kw / (self.watts_per_a(lines) * abs(power_factor)), power_factor)

    def phasors_a(self, loads: Iterable[Load]) -> list[complex]:
        """Return the current in each line."""
        currents_a = [0j] * len(self.voltages_v)
        for lines, current_a, power_factor in loads:
            lag = math.copysign(math.acos(abs(power_factor)), power_factor)
            for line, voltage_v in zip(lines, self._across_v(lines), strict=True):
                currents_a[line] += cmath.rect(current_a, cmath.phase(voltage_v) - lag)
        return currents_a

    def currents_a(self, loads: Iterable[Load]) -> list[float]:
        """Return the magnitude of each line's current, which is what heats a fuse and what most meters report."""
        return [abs(current_a) for current_a in self.phasors_a(loads)]

    def signed_currents_a(self, loads: Iterable[Load]) -> list[float]:
        """Return the magnitude of each line's current, negative where the line feeds active power back."""
        pairs = zip(self.voltages_v, self.phasors_a(loads), strict=True)
        return [math.copysign(abs(current_a), _watts(voltage_v, current_a)) for voltage_v, current_a in pairs]

    def power_kw(self, loads: Iterable[Load]) -> float:
        """Return the active power of all lines together."""
        return sum(map(_watts, self.voltages_v, self.phasors_a(loads))) / 1000


def _watts(voltage_v: complex, current_a: complex) -> float:
    return (voltage_v * current_a.conjugate()).real
