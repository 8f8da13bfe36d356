"""Which meter readings can be trusted, as signed values on each bound."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gateway.control.connectors import CarStatus
from gateway.control.layout import Layout
from gateway.control.state import ConnectorKey, DeviceState, Timed
from optimizer.electrical import LINES

_LAG_S = 2  # by which a meter and a charger may see the same change apart
TELLING_A = 3
_PROOF_S, _DISTRUST_S = 10, 3600


class MeterMemory(NamedTuple):
    values: tuple[float | None, ...]
    changed_s: float
    first_a: dict[ConnectorKey, float | None]  # what each car drew when it showed these values, once that is known
    doubted_s: float | None = None
    frozen: bool = False


def watch(meter: DeviceState, cars: Sequence[CarStatus], memory: MeterMemory | None, now_s: float) -> MeterMemory:
    """A meter is frozen when it stays the same although the cars behind it have changed their current."""
    values = tuple(timed and timed.value for timed in (meter.power_kw, *meter.current_a))
    if memory is None or values != memory.values:
        return MeterMemory(values, now_s, dict.fromkeys(car.state.key for car in cars))
    if memory.frozen:
        return memory
    first_a, change_a, since_s = dict(memory.first_a), 0.0, memory.changed_s + _LAG_S
    for car in cars:
        state, first = car.state, first_a.setdefault(car.state.key, 0.0)  # a car that came later drew nothing
        # An older sample may miss a change that the meter has shown. It serves only if we move the car before the next.
        if first is None and (state.measured_s > since_s or state.granted_s > since_s):
            first_a[state.key] = car.measured_a
        elif first is not None and car.measured_a is not None and state.measured_s > since_s:
            change_a += car.measured_a - first
    present = {car.state.key for car in cars}
    change_a -= sum(first or 0.0 for key, first in first_a.items() if key not in present)
    if abs(change_a) < TELLING_A:
        return MeterMemory(values, memory.changed_s, first_a)
    doubted_s = now_s if memory.doubted_s is None else memory.doubted_s
    heard_s = max((timed.time_s for timed in (meter.power_kw, *meter.current_a) if timed), default=-math.inf)
    return MeterMemory(values, memory.changed_s, first_a, doubted_s, frozen=heard_s > doubted_s + _LAG_S)


class Doubt(NamedTuple):
    since_s: float | None = None
    until_s: float = -math.inf  # with the cars cut, the proof is gone; so it counts for long


def doubt(before: Doubt | None, too_low: bool, cars: Iterable[CarStatus], now_s: float) -> Doubt:
    """A meter that shows too little is wrong once that has lasted, and the cars' newer samples bear it out."""
    since_s, until_s = before or Doubt()
    if not too_low:
        return Doubt(None, until_s)
    since_s = now_s if since_s is None else since_s
    if now_s - since_s >= _PROOF_S and all(car.state.measured_s > since_s + _LAG_S for car in cars if car.measured_a):
        until_s = now_s + _DISTRUST_S
    return Doubt(since_s, until_s)


def channels(layout: Layout, meter: DeviceState, now_s: float) -> list[Timed | None]:
    """The three phases and the power, positive for import."""
    connection = layout.site.site
    power = meter.fresh(meter.power_kw, now_s)
    phases = [meter.fresh(timed, now_s) for timed in meter.current_a]
    known = [timed for timed in phases[: connection.phases] if timed]
    supply = connection.supply
    if len(known) == connection.phases:
        if power is None:
            power = Timed(
                supply.summed_power_kw(sum(timed.value for timed in known)), max(timed.time_s for timed in known)
            )
        elif all(timed.value >= 0 for timed in known):
            # Many meters give current no sign. A phase exports for certain only if the power leaves no other way.
            sum_a = sum(timed.value for timed in known)
            phases = [
                timed._replace(value=-timed.value)
                if timed and power.value < supply.summed_power_kw(1.5 * timed.value - sum_a) and power.value < 0
                else timed
                for timed in phases
            ]
    return [*phases[: len(LINES)], power]
