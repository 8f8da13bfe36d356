"""What each battery is doing, and how far it can be counted on."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gateway.control.building import Range
from gateway.control.layout import Coefficients, Layout
from gateway.control.state import BatteryTarget, Snapshot, Timed
from gateway.sitefile.schema import BatteryEntry

_FOLLOW_S = 3
_DISTRUST_S = 300


class BatteryMemory(NamedTuple):
    setpoint_kw: float
    reading: Timed
    earlier_kw: float  # the reading before
    lagging_s: float | None = None  # since when it takes more, or gives less, than it was told
    distrusted_until_s: float = -math.inf


@dataclass
class BatteryStatus:
    """A battery that can be commanded, for the length of one step."""

    spec: BatteryEntry
    memory: BatteryMemory
    coefficients: Coefficients
    lowest_kw: float
    highest_kw: float
    trusted: bool

    @property
    def measured_kw(self) -> float:
        return self.memory.reading.value

    def target_kw(self, target: BatteryTarget, rest_kw: float | None) -> float:
        """`rest_kw` is what the rest of the site takes from the grid, if a meter shows it."""
        power_kw = target.power_kw if target.grid_kw is None or rest_kw is None else target.grid_kw - rest_kw
        return min(max(power_kw, self.lowest_kw), self.highest_kw)

    def settle(self, power_kw: float, upper_kw: float) -> float:
        """Keep the last setpoint where the new one is hardly different, and the last is still allowed."""
        last_kw = self.memory.setpoint_kw
        close = power_kw and abs(power_kw - last_kw) < max(0.1, 0.01 * self.spec.charge_kw)
        return last_kw if close and self.lowest_kw <= last_kw <= upper_kw else math.floor(power_kw * 100 + 1e-6) / 100


def assess(
    layout: Layout, spec: BatteryEntry, memory: BatteryMemory | None, snapshot: Snapshot
) -> BatteryStatus | None:
    """None for a battery that cannot be commanded now. Whatever it does then counts as building load."""
    now_s, state = snapshot.now_s, snapshot.devices[spec.id]
    reading, soc = state.fresh(state.power_kw, now_s), state.fresh(state.soc, now_s)
    if reading is None or soc is None or not state.controllable:
        return None
    if memory is None:
        memory = BatteryMemory(reading.value, reading, reading.value)
    elif reading != memory.reading:
        lagging = reading.value > memory.setpoint_kw + max(0.5, 0.1 * abs(memory.setpoint_kw))
        lagging_s = (reading.time_s if memory.lagging_s is None else memory.lagging_s) if lagging else None
        failed = lagging_s is not None and reading.time_s - lagging_s >= _FOLLOW_S
        until_s = now_s + _DISTRUST_S if failed else memory.distrusted_until_s
        memory = BatteryMemory(memory.setpoint_kw, reading, memory.reading.value, lagging_s, until_s)
    # A little past the edge stays closed to a battery that has stopped there, so that it does not chatter.
    lowest_kw = -spec.discharge_kw if soc.value > spec.min_soc + 0.005 * (memory.setpoint_kw >= 0) else 0.0
    highest_kw = spec.charge_kw if soc.value < spec.max_soc - 0.005 * (memory.setpoint_kw <= 0) else 0.0
    return BatteryStatus(
        spec, memory, layout.per_kw[spec.id], lowest_kw, highest_kw, now_s >= memory.distrusted_until_s
    )


def add_to(ranges: dict[int, Range], battery: BatteryStatus, now_s: float) -> None:
    memory = battery.memory
    powers_kw = [battery.measured_kw]
    if battery.trusted:
        powers_kw.append(memory.setpoint_kw)
        if now_s - memory.reading.time_s < _FOLLOW_S and abs(memory.earlier_kw - battery.measured_kw) > 0.05:
            powers_kw.append(memory.earlier_kw)  # the meter may be a moment behind
    for index, per_kw in battery.coefficients:
        if span := ranges.get(index):
            span.low += per_kw * min(powers_kw)
            span.high += per_kw * max(powers_kw)
            span.likely += per_kw * min(powers_kw)
            span.meant += per_kw * (memory.setpoint_kw if battery.trusted else battery.measured_kw)
