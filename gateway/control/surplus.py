"""Lets cars follow the site's real surplus, where the plan charges them from its own generation.

The plan is made from a forecast for a quarter-hour, and clouds pass in minutes. A car whose target has a `Surplus`
therefore gets less than planned while the site would import more than planned, and more while the site would export.
Only the cars' targets change here, so every limit is enforced as before.

A battery that holds the grid's power hides both from the meter. So the surplus is worked out from the building's
estimate, with each battery at its planned power. Such a battery gives up charging before a car is reduced, but it
covers a car's shortfall only during the delays below.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gateway.control.connector_state import ConnectorKey
from gateway.control.connectors import CarStatus
from gateway.control.memory import SurplusMemory
from gateway.control.situation import Situation
from gateway.control.state import BatteryTarget, CarTarget, Surplus
from optimizer.wiring import CONNECTION

# For how long the surplus must call for a change before it is made.
_DOWN_S = 10
_UP_S = 30
_START_S = 60
_STOP_S = 120
_PROBE_S = 300  # for an increase while generators are curtailed, which may turn out to come from the grid
_SHORTEST_STATE_S = 180  # the minimum on time and off time
_STOP_SHARE = 0.75  # a car starts when the surplus covers its minimum power, and stops below this part of it
_DEADBAND_A = 0.7


@dataclass(slots=True)
class _Follower:
    """A car that follows the surplus, and the power that it would get at this moment."""

    car: CarStatus
    surplus: Surplus
    before: SurplusMemory | None
    kw_per_a: float
    wanted_kw: float

    @property
    def running(self) -> bool:
        return bool(self.before.power_kw if self.before else self.car.memory.limit_a)

    @property
    def min_kw(self) -> float:
        """The least power at which it can charge, or the planned power if that is less."""
        return min(self.car.least_kw, self.surplus.planned_kw or math.inf)


def followed(situation: Situation, targets: Mapping[ConnectorKey, CarTarget]) -> Mapping[ConnectorKey, CarTarget]:
    """Return the targets with the real surplus applied. Without a sound grid meter, they stay as planned."""
    if not situation.layout.site.generators or not situation.grid_reading:
        return targets
    followers, others_kw = [], 0.0
    for car in situation.cars:
        key, kw_per_a = car.state.key, car.charger.wiring_on(car.memory.phases).power_kw(1)
        if (target := targets.get(key)) and target.surplus and not car.uncontrollable:
            before = situation.old_memory.surplus.get(key)
            before = before if before and before.session == car.memory.session else None
            followers.append(_Follower(car, target.surplus, before, kw_per_a, target.surplus.least_kw))
        else:
            others_kw += kw_per_a * min(car.ceiling_a, math.inf if car.measured_a is None else car.measured_a)
    if not followers or (situation.layout.meters[CONNECTION], "implausible") in situation.commands.alarms:
        return targets
    planned_kw = sum(follower.surplus.planned_kw for follower in followers)
    available_kw = _available_kw(situation, followers[0].surplus.import_kw, planned_kw, others_kw)
    probing = available_kw < planned_kw and _is_curtailed(situation)
    _divide(followers, planned_kw if probing else available_kw)
    changed = dict(targets)
    for follower in followers:
        key = follower.car.state.key
        memory = situation.new_memory.surplus[key] = _delayed(follower, situation.now_s, probing)
        changed[key] = _target(targets[key], follower, memory.power_kw)
    return changed


def _available_kw(situation: Situation, import_kw: float, planned_kw: float, other_cars_kw: float) -> float:
    """Return the power for all followers: what the planned import allows, or more where that would be exported."""
    spare_kw = -situation.uncontrolled[situation.layout.grid_power] - other_cars_kw
    within_plan_kw, exported_kw = spare_kw + import_kw, spare_kw
    for battery in situation.batteries:
        target = situation.targets.batteries.get(battery.spec.id, BatteryTarget())
        battery_kw = battery.target_kw(target, None)
        within_plan_kw -= battery_kw if target.grid_kw is None else min(0.0, battery_kw)
        exported_kw -= max(0.0, battery_kw)
    return max(exported_kw, min(planned_kw, within_plan_kw))


def _is_curtailed(situation: Situation) -> bool:
    """Return whether the export limit is holding generators back, so that the meter cannot show the surplus."""
    export, devices = situation.old_memory.export, situation.snapshot.devices
    if export is None or not export.binding:
        return False
    readings = (devices[g.id].power_kw for g in situation.layout.site.generators if g.curtail_price is not None)
    return -sum(reading.value for reading in readings if reading) > export.allowed_kw - 0.3


def _divide(followers: Sequence[_Follower], available_kw: float) -> None:
    """Set each follower's `wanted_kw`: first up to the planned power, and then beyond it.

    Cars are served one after the other, those that are running first, so that a change affects few of them.
    """
    queue = sorted(followers, key=lambda follower: (not follower.running, follower.car.memory.since_s))
    left_kw = available_kw - sum(follower.wanted_kw for follower in queue)
    for beyond_plan in (False, True):
        for follower in queue:
            surplus, usable_kw = follower.surplus, follower.car.demand_kw
            goal_kw = min(usable_kw, surplus.most_kw if beyond_plan else surplus.planned_kw)
            needed_kw = follower.min_kw * (_STOP_SHARE if follower.running else 1)
            if goal_kw > follower.wanted_kw and (follower.wanted_kw or left_kw >= needed_kw - 0.05):
                power_kw = max(follower.min_kw, follower.wanted_kw, min(goal_kw, follower.wanted_kw + left_kw))
                left_kw -= power_kw - follower.wanted_kw
                follower.wanted_kw = power_kw


def _delayed(follower: _Follower, now_s: float, probing: bool) -> SurplusMemory:
    """Return a follower's new power, which becomes the wanted one once that has been called for long enough."""
    before, surplus, wanted_kw, running = follower.before, follower.surplus, follower.wanted_kw, follower.running
    session, switch_since_s = follower.car.memory.session, None
    if running != bool(wanted_kw):
        switch_since_s = before.switch_since_s if before and before.switch_since_s is not None else now_s
    if before is None or before.surplus != surplus:  # a new plan applies at once, as it does to any other car
        power_kw = wanted_kw or (follower.min_kw if running and surplus.planned_kw else 0.0)
        return SurplusMemory(session, surplus, power_kw, switch_since_s if power_kw != wanted_kw else None)
    if switch_since_s is not None:
        delay_s = _STOP_S if running else _PROBE_S if probing else _START_S
        if now_s - switch_since_s >= delay_s and now_s - follower.car.memory.since_s >= _SHORTEST_STATE_S:
            return SurplusMemory(session, surplus, wanted_kw)
    level_kw = (wanted_kw or follower.min_kw) if running else 0.0
    if abs(level_kw - before.power_kw) < _DEADBAND_A * follower.kw_per_a:
        return SurplusMemory(session, surplus, before.power_kw, switch_since_s)
    rising = level_kw > before.power_kw
    since_s = before.change_since_s if before.change_since_s is not None and rising == before.rising else now_s
    if now_s - since_s >= ((_PROBE_S if probing else _UP_S) if rising else _DOWN_S):
        return SurplusMemory(session, surplus, level_kw, switch_since_s)
    return SurplusMemory(session, surplus, before.power_kw, switch_since_s, since_s, rising)


def _target(planned: CarTarget, follower: _Follower, power_kw: float) -> CarTarget:
    """Return the target for a follower's power. That is the plan's own while the two agree."""
    planned_kw = follower.surplus.planned_kw
    if abs(power_kw - planned_kw) < 0.01 and planned.max_kw < math.inf:
        return planned
    doing = f"it follows the surplus with {power_kw:.1f} kW" if power_kw else "it waits for a surplus"
    reason = f"{doing}, where the plan has {planned_kw:.1f} kW"
    return planned._replace(max_kw=power_kw, reserved_kw=min(planned.reserved_kw, power_kw), reason=reason)
