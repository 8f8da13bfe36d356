"""The one place that converts between current and power, and knows which lines of the supply a device loads.

Currents are in amperes per conductor, and the power factor is taken to be 1. Nothing else multiplies by a voltage,
except the simulator, which must stay independent to be a check.

Currents to neutral add up on their line. A current between two of three lines is 30 degrees ahead of one line's voltage
and 30 degrees behind the other's. So the currents a and b of the two pairs that share a line give it

    sqrt(a^2 + b^2 + a * b)

which is up to 13% less than their sum. Planning and control need linear limits, so such a line gets two, its `Facet`s:

    a + 0.732 * b <= fuse        0.732 * a + b <= fuse

They are exact if either current is 0 or both are equal, and at most 3.5% too cautious in between. Loads to neutral and
balanced loads count in full on both.
"""

import cmath
import math
from collections.abc import Sequence
from enum import IntEnum, StrEnum
from typing import NamedTuple

OTHER_PAIR = math.sqrt(3) - 1  # the weight, on a facet, of a current between the line and its other neighbour


class Channel(IntEnum):
    """What a limit or a reading applies to. The ledger stores these numbers, so they must not change."""

    L1 = 0  # the three line currents, in A; their numbers also index lists of currents
    L2 = 1
    L3 = 2
    POWER = 3  # the power drawn, in kW
    EXPORT = 4  # the power fed back, in kW


LINES = (Channel.L1, Channel.L2, Channel.L3)


class GridType(StrEnum):
    """How a supply's conductors are arranged."""

    WYE = "wye"  # up to three lines and a neutral; its voltage is stated from line to neutral
    DELTA = "delta"  # three lines and no neutral; its voltage is stated between lines
    SPLIT_PHASE = "split_phase"  # two opposite lines and a neutral; its voltage is stated between the lines

    def to_neutral_v(self, stated_v: float) -> float:
        """Return the voltage from a line to the neutral, or to the star point where there is none."""
        return stated_v / {GridType.WYE: 1, GridType.DELTA: math.sqrt(3), GridType.SPLIT_PHASE: 2}[self]

    def between_lines_v(self, stated_v: float) -> float:
        return stated_v * math.sqrt(3) if self is GridType.WYE else stated_v


class Facet(NamedTuple):
    """One linear limit on a line's current. With `toward`, it is exact for loads between the line and that other."""

    line: Channel
    toward: Channel | None = None


def facets(lines: Sequence[Channel], *, between_lines: bool) -> list[Facet]:
    """Return the facets of a fuse on these lines. `between_lines` says whether it feeds loads between two of three."""
    if not between_lines or len(lines) < len(LINES):
        return [Facet(line) for line in lines]
    return [Facet(line, other) for line in lines for other in lines if other != line]


class Wiring(NamedTuple):
    """How a device, or the site as a whole, is connected to the supply.

    A single phase that lies `between_lines` has two `lines`, and `voltage_v` is the voltage between them. With several
    phases, each has one line, and `voltage_v` is stated as the grid's type says.
    """

    phases: int
    voltage_v: float
    lines: tuple[Channel, ...] | None = None  # the supply's lines, in the order of the device's phases, where known
    grid: GridType = GridType.WYE
    between_lines: bool = False

    @classmethod
    def three_phase(cls, line_to_line_v: float) -> "Wiring":
        """Return a balanced three-phase connection whose voltage is stated between lines, as grid operators do."""
        return cls(3, line_to_line_v / math.sqrt(3))

    @property
    def _watts_per_phase_a(self) -> float:
        return (
            self.voltage_v if self.phases == 1 or self.grid is GridType.WYE else self.grid.to_neutral_v(self.voltage_v)
        )

    @property
    def watts_per_a(self) -> float:
        """The power of one ampere on each of its phases."""
        return self.phases * self._watts_per_phase_a

    def power_kw(self, current_a: float) -> float:
        """Return the power of the same current on each of its phases."""
        return current_a * self.watts_per_a / 1000

    def current_a(self, power_kw: float) -> float:
        """Return the current on each of its phases, for a power that is spread evenly over them."""
        return power_kw * 1000 / self.watts_per_a

    def summed_power_kw(self, sum_a: float) -> float:
        """Return the power of phase currents that may differ, from their sum."""
        return sum_a * self._watts_per_phase_a / 1000

    def summed_current_a(self, power_kw: float) -> float:
        """Return the sum of the phase currents that carry a power. It is also the most that one phase can carry."""
        return power_kw * 1000 / self._watts_per_phase_a

    @property
    def loaded_lines(self) -> tuple[Channel, ...]:
        """The lines that may carry its current. Where they are not known, it is safe only to count it on all."""
        return self.lines or LINES

    def is_balanced_on(self, supply: "Wiring") -> bool:
        """Return whether it loads every line of a supply equally."""
        return self.phases + self.between_lines >= supply.phases

    def line_currents_a(self, power_kw: float) -> dict[Channel, float]:
        """Return the current that a power may put on each line that the device loads."""
        return dict.fromkeys(self.loaded_lines, self.current_a(power_kw))

    def load_on(self, facet: Facet) -> float:
        """Return the most that one ampere which it draws adds to a facet."""
        if facet.line not in self.loaded_lines:
            return 0.0
        other_pair = self.between_lines and self.lines and facet.toward is not None and facet.toward not in self.lines
        return OTHER_PAIR if other_pair else 1.0

    def relief_on(self, facet: Facet, supply: "Wiring") -> float:
        """Return the least that one ampere which it feeds in takes off a facet.

        That is nothing if its lines are unknown. It is less than the whole ampere where the loads may be out of phase
        with it, and nothing where they may be 60 degrees apart.
        """
        if facet.line not in (self.lines or (LINES if self.is_balanced_on(supply) else ())):
            return 0.0
        if facet.toward is None:
            return 1.0
        return OTHER_PAIR if not self.between_lines or facet.toward in self.loaded_lines else 0.0

    def using(self, phases: Sequence[int]) -> "Wiring":
        """Return the wiring of a load on some of these phases only (counted from 0), such as a single-phase car.

        Without a neutral, such a load lies between two lines. If only one of them is given, the other could be either.
        """
        if len(phases) >= self.phases:
            return self
        lines = self.lines and tuple(self.lines[phase] for phase in phases)
        if self.grid is GridType.DELTA:
            return Wiring(1, self.voltage_v, lines if len(phases) == 2 else None, self.grid, between_lines=True)
        return Wiring(len(phases), self._watts_per_phase_a, lines, self.grid)

    def branch(self, phases: int, lines: tuple[Channel, ...] | None, voltage_v: float | None = None) -> "Wiring":
        """Return the wiring of a device on this supply. Without `voltage_v`, it has the voltage across its lines.

        One phase lies between two lines if two are named or, with none named, if the supply is not a wye.
        """
        grid = self.grid
        between_lines = phases == 1 and (len(lines) == 2 if lines else grid is not GridType.WYE)
        if between_lines:
            across_v = grid.between_lines_v(self.voltage_v)
        else:
            across_v = grid.to_neutral_v(self.voltage_v) if phases == 1 else self.voltage_v
        if voltage_v and phases > 1 and grid is GridType.DELTA and voltage_v < 0.75 * across_v:
            voltage_v *= math.sqrt(3)  # so low a figure can only be the voltage to the star point
        if lines is None and phases == 1 and self.phases == 1 + between_lines:
            lines = self.lines  # it takes all the lines that there are, and their order does not matter
        return Wiring(phases, voltage_v or across_v, lines, grid, between_lines)


def lagging_load_a(line_a: float, near_facet_a: float, far_facet_a: float, power_factor: float) -> float:
    """Return the largest load between a line and one neighbour that the line's current allows, on a delta supply.

    The facets are those of the known loads, for that neighbour and for the other. The further a load is out of phase
    with them, the less of it shows in the line's current.
    """
    scale = 1 - OTHER_PAIR**2
    near_a = max(0.0, near_facet_a - OTHER_PAIR * far_facet_a) / scale
    far_a = max(0.0, far_facet_a - OTHER_PAIR * near_facet_a) / scale
    known_a = (near_a + cmath.rect(far_a, math.pi / 3)) * cmath.rect(1, math.acos(power_factor))
    return max(0.0, math.sqrt(max(0.0, line_a**2 - known_a.imag**2)) - known_a.real)
