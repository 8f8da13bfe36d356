"""Holds the recent peak of the building's load on one constraint, so that the cars' limits do not follow every dip.

The peak rises at once. It falls once holding it has cost the cars enough energy to be worth a write to their chargers:
within seconds after a large load, and after minutes for noise. It is held for longer while a load switches on and off
faster than cars can usefully follow.

Values are in the constraint's unit, A or kW.
"""

import math
from typing import NamedTuple

from gateway.control.state import Timed

_SHORTEST_HOLD_S = 3
_LONGEST_HOLD_S = 120
_WORTH_S = 0.5  # the peak falls once holding it has cost as much energy as the whole headroom gives in this time
_SHORT_DIP_S = 20  # a load that is back this soon was not worth following, so its next dip is held this long


class Peak(NamedTuple):
    """The loads that may yet become the peak, and how the last dip went."""

    loads: tuple[Timed, ...]  # each is lower and later than the one before, and the first is the peak
    released: Timed | None = None  # the peak from which the present dip began, and when that load was last seen
    hold_s: float = _SHORTEST_HOLD_S

    @property
    def value(self) -> float:
        return self.loads[0].value


def first(load: float, now_s: float) -> Peak:
    return Peak((Timed(load, now_s),))


def observed(peak: Peak, load: float, now_s: float, *, corrects: bool) -> Peak:
    """Return the peak with the load of a new reading added. If that `corrects` the last load, it replaces it."""
    earlier_loads = peak.loads[:-1] if corrects else peak.loads
    loads = (*(earlier for earlier in earlier_loads if earlier.value > load), Timed(load, now_s))
    if peak.released and now_s - peak.released.time_s > _SHORT_DIP_S:
        return Peak(loads)
    if peak.released and load > (peak.released.value + peak.value) / 2:
        return Peak(loads, None, _SHORT_DIP_S)
    return Peak(loads, peak.released, peak.hold_s)


def released(peak: Peak, limit: float, now_s: float) -> Peak:
    """Return the peak, lowered to the highest load since some moment if that gains enough."""
    loads, highest, hold_s = peak.loads, peak.loads[0], peak.hold_s
    for index in range(len(loads) - 1, 0, -1):
        lower, lower_for_s = loads[index].value, abs(now_s - loads[index - 1].time_s)
        gain, headroom = highest.value - lower, limit - lower if limit < math.inf else 0.0
        if lower_for_s > _LONGEST_HOLD_S or (lower_for_s > hold_s and gain * lower_for_s >= _WORTH_S * headroom):
            is_dip = gain * _SHORT_DIP_S >= _WORTH_S * headroom and peak.released is None
            return Peak(loads[index:], Timed(highest.value, now_s - lower_for_s) if is_dip else peak.released, hold_s)
    return peak
