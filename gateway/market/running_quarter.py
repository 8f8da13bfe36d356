"""Computes the grid power that brings a quarter-hour's energy to its target.

This is level 3 of trading (Garoufalos, chapter 5).
"""

from dataclasses import dataclass, field

from gateway.control.state import BatteryTarget
from optimizer.timegrid import QUARTER_S

_LEAST_S = 20  # an error is spread over at least this long, since its last bit is not worth the battery's full power


@dataclass
class RunningQuarter:
    """The running quarter-hour's target, and the grid energy that has been counted towards it."""

    start_s: int
    counted_s: float  # the moment up to which `taken_kwh` has been counted
    taken_kwh: float = 0.0
    grid_kw: float | None = None  # the last reading
    target_kwh: float | None = None
    target: BatteryTarget = field(default_factory=BatteryTarget)  # what the battery does while the meter is silent
    silent_s: float = 0.0  # for how long the meter has been silent in all

    @property
    def end_s(self) -> int:
        return self.start_s + QUARTER_S

    def count(self, until_s: float) -> None:
        """Count the grid energy up to a moment. While the meter is silent, the site is taken to be on course."""
        seconds = max(0.0, min(until_s, self.end_s) - self.counted_s)
        power_kw = self.wanted_kw() if self.grid_kw is None else self.grid_kw
        self.silent_s += seconds * (self.grid_kw is None)
        self.taken_kwh, self.counted_s = self.taken_kwh + (power_kw or 0.0) * seconds / 3600, self.counted_s + seconds

    def wanted_kw(self) -> float | None:
        """Return the grid power that reaches the target by the quarter-hour's end, or None if there is no target."""
        if self.target_kwh is None:
            return None
        left_s, steady_kw = self.end_s - self.counted_s, self.target_kwh * 3600 / QUARTER_S
        behind_kwh = self.target_kwh - self.taken_kwh - steady_kw * left_s / 3600
        return steady_kw + behind_kwh * 3600 / max(left_s, _LEAST_S)
