"""Works out what each battery is doing, what it can do, and whether it can be trusted to follow a setpoint.

Cars may draw what a trusted battery has been told to give, before a reading shows it. A battery that falls short of
its setpoint would then overload the fuse, so it loses that trust for a while.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gateway.control.controlled import ControlledRange
from gateway.control.layout import Coefficients, Layout, add_load
from gateway.control.state import BatteryTarget, Snapshot, Timed
from gateway.sitefile.schema import BatteryEntry

_FOLLOW_S = 3  # the time that a battery has to reach a new setpoint
_DISTRUST_S = 300  # for how long a battery that failed to is not trusted


class BatteryMemory(NamedTuple):
    """A battery's last setpoint and readings, and how well it has followed."""

    setpoint_kw: float
    reading: Timed
    earlier_kw: float  # the reading before that one
    lagging_s: float | None = None  # since when it has drawn more, or given less, than its setpoint
    distrusted_until_s: float = -math.inf


@dataclass
class BatteryStatus:
    """A battery that can be commanded, as assessed for one step."""

    spec: BatteryEntry
    memory: BatteryMemory
    coefficients: Coefficients  # the most that its power may load each constraint, in either direction
    relief: Coefficients  # the least that its discharge takes off them
    unbalancing: Coefficients  # what its discharge adds to the other lines' imbalance
    lowest_kw: float  # its full discharge, which is negative, or 0 when it is empty
    highest_kw: float  # its full charging power, or 0 when it is full
    trusted: bool

    @property
    def measured_kw(self) -> float:
        return self.memory.reading.value

    def add_to(self, amounts: list[float], power_kw: float, sign: int = 1) -> None:
        """Add the load of charging, or the relief of discharging, to `amounts`. A `sign` of -1 subtracts it."""
        add_load(amounts, self.coefficients if power_kw > 0 else self.relief, sign * power_kw)

    def target_kw(self, target: BatteryTarget, rest_kw: float | None) -> float:
        """Return the power that meets a target, within the battery's range.

        `rest_kw` is what the rest of the site takes from the grid, or None if no meter shows it.
        """
        power_kw = target.power_kw if target.grid_kw is None or rest_kw is None else target.grid_kw - rest_kw
        return min(max(power_kw, self.lowest_kw), self.highest_kw)

    def apply_deadband(self, power_kw: float, upper_kw: float) -> float:
        """Return the last setpoint if it is close to `power_kw` and still allowed, or else `power_kw` rounded down."""
        last_kw = self.memory.setpoint_kw
        close = power_kw and abs(power_kw - last_kw) < max(0.1, 0.01 * self.spec.charge_kw)
        return last_kw if close and self.lowest_kw <= last_kw <= upper_kw else math.floor(power_kw * 100 + 1e-6) / 100


def assess(
    layout: Layout, spec: BatteryEntry, memory: BatteryMemory | None, snapshot: Snapshot
) -> BatteryStatus | None:
    """Return a battery's status, or None if it cannot be commanded. Its power then counts as building load."""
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
    # Apply 0.5% hysteresis at the state-of-charge limits, so that a battery that has stopped there does not chatter.
    lowest_kw = -spec.discharge_kw if soc.value > spec.min_soc + 0.005 * (memory.setpoint_kw >= 0) else 0.0
    highest_kw = spec.charge_kw if soc.value < spec.max_soc - 0.005 * (memory.setpoint_kw <= 0) else 0.0
    coefficients = (table[spec.id] for table in (layout.per_kw, layout.relief_per_kw, layout.unbalancing_per_kw))
    loading, relief, unbalancing = coefficients
    trusted = now_s >= memory.distrusted_until_s
    return BatteryStatus(spec, memory, loading, relief, unbalancing, lowest_kw, highest_kw, trusted)


def add_to_ranges(ranges: dict[int, ControlledRange], battery: BatteryStatus, now_s: float) -> None:
    """Add a battery to the ranges of its metered constraints.

    A meter may catch a trusted battery anywhere between its last reading and its setpoint.
    """
    memory = battery.memory
    powers_kw = [battery.measured_kw]
    if battery.trusted:
        powers_kw.append(memory.setpoint_kw)
        if now_s - memory.reading.time_s < _FOLLOW_S and abs(memory.earlier_kw - battery.measured_kw) > 0.05:
            powers_kw.append(memory.earlier_kw)  # the meter may be a moment behind the battery
    settled_kw, relieved = memory.setpoint_kw if battery.trusted else battery.measured_kw, dict(battery.relief)
    for index, per_kw in battery.coefficients:
        if span := ranges.get(index):
            unsure = [] if index in relieved or battery.spec.wiring else [0.0]  # it may be on another line
            span.low += per_kw * min(powers_kw + unsure)
            span.high += per_kw * max(powers_kw + unsure)
            span.likely += per_kw * min(powers_kw + unsure)
            span.settled_high += per_kw * max([settled_kw, *unsure])
