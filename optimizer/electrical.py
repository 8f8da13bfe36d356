"""The one place that converts between current and power, and knows which lines of the supply a device loads.

Currents are in amperes per conductor, and the power factor is taken to be 1. Nothing else multiplies by a voltage,
except the simulator, which must stay independent to be a check.
"""

import math
from collections.abc import Sequence
from enum import IntEnum, StrEnum
from typing import NamedTuple


class Channel(IntEnum):
    """What a limit or a reading applies to. The ledger stores these numbers, so they must not change."""

    L1 = 0  # the three line currents, in A; their numbers also index lists of currents
    L2 = 1
    L3 = 2
    POWER = 3  # the power drawn, in kW
    EXPORT = 4  # the power fed back, in kW


LINES = (Channel.L1, Channel.L2, Channel.L3)


class GridType(StrEnum):
    """How a supply's conductors are arranged, which decides the power that an ampere carries."""

    WYE = "wye"  # each phase of a load lies between one line and neutral; the voltage is line to neutral

    def watts_per_a(self, phases: int, voltage_v: float) -> float:
        """Return the power of a load that draws one ampere on each of its phases."""
        return phases * voltage_v


class Wiring(NamedTuple):
    """How a device, or the site as a whole, is connected to the supply."""

    phases: int
    voltage_v: float
    lines: tuple[Channel, ...] | None = None  # the supply's line on each of the device's phases, where that is known
    grid: GridType = GridType.WYE

    @classmethod
    def three_phase(cls, line_to_line_v: float) -> "Wiring":
        """Return a balanced three-phase connection whose voltage is stated between lines, as grid operators do."""
        return cls(3, line_to_line_v / math.sqrt(3))

    @property
    def watts_per_a(self) -> float:
        """The power of one ampere on each of its phases."""
        return self.grid.watts_per_a(self.phases, self.voltage_v)

    def power_kw(self, current_a: float) -> float:
        """Return the power of the same current on each of its phases."""
        return current_a * self.watts_per_a / 1000

    def current_a(self, power_kw: float) -> float:
        """Return the current on each of its phases, for a power that is spread evenly over them."""
        return power_kw * 1000 / self.watts_per_a

    def summed_power_kw(self, sum_a: float) -> float:
        """Return the power of phase currents that may differ, from their sum."""
        return sum_a * self.grid.watts_per_a(1, self.voltage_v) / 1000

    def summed_current_a(self, power_kw: float) -> float:
        """Return the sum of the phase currents that carry a power. It is also the most that one phase can carry."""
        return power_kw * 1000 / self.grid.watts_per_a(1, self.voltage_v)

    @property
    def loaded_lines(self) -> tuple[Channel, ...]:
        """The lines that may carry its current. Where they are not known, it is safe only to count it on all."""
        return self.lines or LINES

    def line_currents_a(self, power_kw: float) -> dict[Channel, float]:
        """Return the current that a power may put on each line that the device loads."""
        return dict.fromkeys(self.loaded_lines, self.current_a(power_kw))

    def using(self, phases: Sequence[int]) -> "Wiring":
        """Return the wiring of a load on some of these phases only (counted from 0), such as a single-phase car."""
        return self._replace(phases=len(phases), lines=self.lines and tuple(self.lines[phase] for phase in phases))
