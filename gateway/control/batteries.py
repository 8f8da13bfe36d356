"""Chooses the batteries' setpoints.

A battery follows its target, but cars come first: it charges only with the headroom that they leave, and in an
overload it discharges before any car is reduced. The step calls `targets_kw`, then `headroom_for_cars` before the
cars' shares are decided, and then `command`. Power is positive for charging.
"""

import math

from gateway.control import battery_status, building
from gateway.control.battery_status import BatteryStatus
from gateway.control.controlled import ControlledRange
from gateway.control.layout import add_load, max_within
from gateway.control.sharing import Share
from gateway.control.situation import Situation
from gateway.control.state import BatteryTarget, Timed


def targets_kw(situation: Situation) -> dict[str, float]:
    """Return the power that each battery would have if cars needed nothing of it.

    That is its target, with any discharge reduced to keep within the export limit and the fuses. A battery also
    charges to keep the export limit, if no generator can be curtailed or if the limit asks for import.
    """
    if not situation.batteries:
        return {}
    layout, grid, export_limit_kw = situation.layout, situation.grid_reading, situation.export_limit_kw
    rest_kw = _rest_of_site_kw(situation, grid) if grid else situation.assumed_load_kw
    can_curtail = any(
        generator.curtail_price is not None and situation.snapshot.devices[generator.id].controllable
        for generator in layout.site.generators
    )
    target_kw = {}
    for battery in situation.batteries:
        name = battery.spec.id
        power_kw = battery.target_kw(situation.targets.batteries.get(name, BatteryTarget()), rest_kw if grid else None)
        least_kw = -export_limit_kw - rest_kw  # with less, the site would exceed its export limit
        power_kw = max(power_kw, min(least_kw, 0.0 if can_curtail and export_limit_kw >= 0 else battery.highest_kw))
        target_kw[name] = max(power_kw, _discharge_bound_kw(situation, battery))
        rest_kw += target_kw[name]
    return target_kw


def _rest_of_site_kw(situation: Situation, grid: Timed) -> float:
    """Return what the site takes from the grid apart from the batteries.

    It is estimated as the building's load is. The reading less the batteries' present power would make them oscillate
    behind a late or slow meter, which does not yet show their last change.
    """
    index, span, now_s = situation.layout.grid_power, ControlledRange(), situation.now_s
    for battery in situation.batteries:
        battery_status.add_to_ranges({index: span}, battery, now_s)
    first_kw = grid.value - sum(battery.measured_kw for battery in situation.batteries)
    rest = building.update(situation.old_memory.rest_of_site, grid, span, situation.scale(index), first_kw, now_s)
    situation.new_memory.rest_of_site = rest
    return rest.value


def _discharge_bound_kw(situation: Situation, battery: BatteryStatus) -> float:
    """Return the most negative setpoint that the fuses and circuits above a battery can carry.

    Feeding back loads them as much as drawing does. Load behind a fuse takes up some of the discharge, but is counted
    on only where a meter shows it, and only for a balanced battery: a meter may not show the sign of a single line. The
    connection's limit in kW is for import, and so does not apply.
    """
    layout = situation.layout
    metered = situation.readings if battery.spec.supply.is_balanced_on(layout.supply) else {}
    loads = enumerate(zip(layout.limits(situation.snapshot.limits_kw), situation.uncontrolled, strict=True))
    feed_back = [limit + max(0.0, load) * (index in metered) for index, (limit, load) in loads]
    feed_back[layout.grid_power] = math.inf
    return -max_within(feed_back, battery.coefficients)[0]


def headroom_for_cars(situation: Situation, headroom: list[float], target_kw: dict[str, float]) -> list[float]:
    """Return the headroom that cars may share, with the batteries' help.

    Planned discharge adds to the headroom. The rest of a battery's power only keeps cars at their present limits,
    and never increases them. A battery that is not trusted counts at no more help than it is measured to give.
    """
    planned, utmost, present = list(headroom), list(headroom), [0.0] * len(headroom)
    for battery in situation.batteries:
        discharge_kw = min(0.0, target_kw[battery.spec.id])
        counted_kw = discharge_kw if battery.trusted else max(battery.measured_kw, discharge_kw)
        utmost_kw = battery.lowest_kw if battery.trusted and situation.grid_reading else counted_kw
        if battery.unbalancing:  # the limit on imbalance may cut its discharge at any moment
            counted_kw = utmost_kw = 0.0
        battery.add_to(planned, counted_kw, -1)
        battery.add_to(utmost, utmost_kw, -1)
    if situation.batteries:
        for car in situation.controllable_cars:
            add_load(present, car.coefficients, car.memory.limit_a)
    return [max(least, min(most, limits)) for least, most, limits in zip(planned, utmost, present, strict=True)]


def command(
    situation: Situation, headroom: list[float], shares: list[Share], target_kw: dict[str, float]
) -> list[float]:
    """Command every battery, and return their load on each constraint, less what they only borrow from cars.

    A battery counts at the higher of its measured power and its new setpoint, because it may not have followed yet.
    One that gives no usable readings is handed back to its own control.
    """
    borrowable, drawn = _unused_by_cars(situation, shares), [0.0] * len(headroom)
    _choose_setpoints(
        situation, [free + lent for free, lent in zip(headroom, borrowable, strict=True)], shares, target_kw
    )
    commanded, commands = situation.new_memory.batteries, situation.commands
    for battery in situation.batteries:
        setpoint_kw = commanded[battery.spec.id].setpoint_kw
        battery.add_to(drawn, max(battery.measured_kw, setpoint_kw))
        add_load(drawn, battery.unbalancing, -min(0.0, battery.measured_kw, setpoint_kw))
    for spec in situation.layout.site.batteries:
        if spec.id not in commanded and situation.snapshot.devices[spec.id].controllable:
            commands.batteries[spec.id] = None, "its power or state of charge is unknown"
            commands.alarms[spec.id, "unreadable"] = "gives no power or state of charge, so it is not used"
    return [min(amount, max(0.0, amount - lent)) for amount, lent in zip(drawn, borrowable, strict=True)]


def _unused_by_cars(situation: Situation, shares: list[Share]) -> list[float]:
    """Return what steady cars leave unused of their reserved current, on the constraints that have a meter.

    A battery may borrow this, because it gives way faster than a car ramps up.
    """
    unused = [0.0] * len(situation.limits)
    for share in shares if situation.batteries else ():
        car = share.car
        if car.memory.steady_a is not None:
            add_load(unused, car.coefficients, max(0.0, car.reserved_a - (car.measured_a or car.memory.steady_a)))
    return [amount if index in situation.readings else 0.0 for index, amount in enumerate(unused)]


def _choose_setpoints(
    situation: Situation, headroom: list[float], shares: list[Share], target_kw: dict[str, float]
) -> None:
    """Give each battery in turn its target, or less where the cars leave too little, down to a full discharge."""
    left = list(headroom)
    for share in shares if situation.batteries else ():
        add_load(left, share.car.coefficients, -max(share.allocated_a, share.car.reserved_a))
    for battery in situation.batteries:  # until its turn, each battery counts at its planned discharge
        battery.add_to(left, min(0.0, target_kw[battery.spec.id]), -1)
    for battery in situation.batteries:
        name, target = battery.spec.id, situation.targets.batteries.get(battery.spec.id, BatteryTarget())
        battery.add_to(left, min(0.0, target_kw[name]))
        fits_kw, constraint = max_within(left, battery.coefficients)
        if fits_kw < 0:
            fits_kw = _relieving_power_kw(situation, battery, left)
        power_kw = battery.apply_deadband(max(battery.lowest_kw, min(target_kw[name], fits_kw)), fits_kw)
        reason = situation.limited_by(constraint) if fits_kw < target_kw[name] else target.reason
        if battery.unbalancing and power_kw < 0:  # cars come first here too
            most_kw, constraint = max_within(left, battery.unbalancing)
            if -power_kw > most_kw:
                power_kw, reason = min(0.0, math.ceil(-10 * most_kw) / 10), situation.limited_by(constraint)
            add_load(left, battery.unbalancing, power_kw)
        situation.commands.batteries[name] = power_kw, reason
        situation.new_memory.batteries[name] = battery.memory._replace(setpoint_kw=power_kw)
        battery.add_to(left, power_kw if battery.trusted else max(power_kw, battery.measured_kw), -1)
        if not battery.trusted:
            situation.commands.alarms[name, "lags"] = "does not reach its setpoint, so cars do not count on it"


def _relieving_power_kw(situation: Situation, battery: BatteryStatus, left: list[float]) -> float:
    """Return the power, 0 or negative, with which a battery makes up for the lack of headroom in `left`.

    It discharges against the building's present load and not against a past peak, and only with a grid meter.
    """
    if not situation.grid_reading:
        return 0.0
    loads = zip(left, situation.uncontrolled_peaks, situation.uncontrolled, strict=True)
    left_now = [free + peak - load for free, peak, load in loads]
    return max(_discharge_bound_kw(situation, battery), min(0.0, max_within(left_now, battery.relief)[0]))
