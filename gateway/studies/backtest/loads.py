"""Adds up what a backtest's devices really put on each constraint of the site.

The control step counts currents cautiously. Here they are phasors, so that the meter shows what a real one would.
"""

import cmath
import math
from collections.abc import Sequence

from gateway.control.layout import IMBALANCE, Layout
from optimizer.electrical import LINES, Channel, GridType, Wiring
from optimizer.wiring import CONNECTION

PerKw = tuple[tuple[int, complex], ...]  # pairs of a constraint's index and the load on it per kW
_AHEAD = cmath.rect(1, math.radians(30))


def per_kw(layout: Layout, wiring: Wiring, nodes: Sequence[str]) -> PerKw:
    """Return the load of one kW that is drawn through these nodes. A current's angle is from its line's voltage."""
    loads: list[tuple[int, complex]] = []
    for index in layout.constraints_of(node for node in nodes if node != IMBALANCE):
        if (channel := layout.constraints[index].channel) == Channel.POWER:
            loads.append((index, 1.0))
        elif channel in wiring.loaded_lines:
            loads.append((index, wiring.current_a(1) * _direction(wiring, channel)))
    return tuple(loads)


def _direction(wiring: Wiring, line: Channel) -> complex:
    if not wiring.between_lines or not wiring.lines or wiring.grid is GridType.SPLIT_PHASE:
        return 1.0
    return _AHEAD if LINES[(line + 1) % len(LINES)] in wiring.lines else _AHEAD.conjugate()


class Loads:
    """The load on each constraint of a `Layout` at one moment."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._sums: list[complex] = [0.0] * len(layout.constraints)

    def add(self, loads: PerKw, power_kw: float) -> None:
        sums = self._sums
        for index, load in loads:
            sums[index] += load * power_kw

    def amounts(self) -> list[float]:
        """Return each constraint's current or power, which is negative where it is fed back.

        A line's imbalance is the most by which its current differs from another line's.
        """
        layout, amounts = self._layout, [math.copysign(abs(load), load.real) for load in self._sums]
        if layout.imbalance:
            channels = {layout.constraints[index].channel: index for index in layout.constraints_of([CONNECTION])}
            lines, sums = [channels[layout.constraints[index].channel] for index in layout.imbalance], self._sums
            for index, a in zip(layout.imbalance, lines, strict=True):
                # Where one line feeds in and another draws, the sum of their sizes would overstate the difference.
                amounts[index] = max(min(abs(amounts[a] - amounts[b]), abs(sums[a] - sums[b])) for b in lines)
        return amounts
