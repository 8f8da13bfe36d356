"""Notices a meter whose power and currents do not fit the supply that the site file describes."""

from collections.abc import Sequence
from typing import NamedTuple

from gateway.control.state import Timed
from optimizer.electrical import Channel, GridType, Wiring

_LEAST_A = 8  # below this mean current, a meter's rounding and a building's reactive load say too much
_TOO_HIGH = 1.25  # the voltage may be 10% above its nominal value, and the values are not read at one moment
_TOO_LOW = (
    0.64  # a 230 V delta that is taken for a wye gives 0.58 at most, and few buildings have so low a power factor
)
_PROOF_S = 120


def _ratio(supply: Wiring, power_kw: float | None, currents_a: Sequence[float | None]) -> float | None:
    """Return the measured power as a share of what the currents would carry, or None if that says nothing."""
    known = [abs(amps) for amps in currents_a[: supply.phases] if amps is not None]
    if power_kw is None or len(known) < supply.phases or sum(known) < _LEAST_A * supply.phases:
        return None
    return abs(power_kw) / supply.summed_power_kw(sum(known))


def contradiction(supply: Wiring, power_kw: float | None, currents_a: Sequence[float | None]) -> str | None:
    """Describe how one reading contradicts the supply's voltage, if it does. Lines that export can mimic a low one."""
    ratio = _ratio(supply, power_kw, currents_a)
    if ratio is None or _TOO_LOW <= ratio <= _TOO_HIGH:
        return None
    hint = "; a 230 V supply without a neutral needs `grid: delta`" * (ratio < 1 and supply.grid is GridType.WYE)
    return f"its power is {ratio:.0%} of what its currents carry on this supply: check `grid` and `voltage_v`{hint}"


class Contradiction(NamedTuple):
    """A run of readings that contradict the supply."""

    since_s: float
    last_s: float
    text: str

    @property
    def is_alarm(self) -> bool:
        return self.last_s - self.since_s >= _PROOF_S


def check(
    supply: Wiring, channels: Sequence[Timed | None], before: Contradiction | None, *, generating: bool
) -> Contradiction | None:
    """Follow a meter's readings. One that fits ends the run, and one with too little current leaves it as it is."""
    power, currents_a = channels[Channel.POWER], [timed and timed.value for timed in channels[: Channel.POWER]]
    ratio = _ratio(supply, power and power.value, currents_a)
    if power is None or ratio is None or (generating and ratio < _TOO_LOW):
        return before if before and before.is_alarm else None
    text = contradiction(supply, power.value, currents_a)
    return Contradiction(before.since_s if before else power.time_s, power.time_s, text) if text else None
