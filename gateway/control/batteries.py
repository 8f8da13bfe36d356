"""Batteries follow their wish, give way to cars, and carry the site before any car is cut."""

import math

from gateway.control import battery_status
from gateway.control.building import Range
from gateway.control.layout import add_load, max_within
from gateway.control.sharing import Share
from gateway.control.situation import Situation
from gateway.control.state import BatteryTarget


def targets_kw(at: Situation) -> dict[str, float]:
    if not at.batteries:
        return {}
    layout, target_kw = at.layout, {}
    if at.grid:
        # The meter less the batteries, whose part of it is known only as a range.
        span = {layout.grid_power: Range()}
        for battery in at.batteries:
            battery_status.add_to(span, battery, at.now_s)
        batteries_kw = at.after.estimates[layout.grid_power].controlled - at.cars_kw
        rest_kw = at.grid.value - min(max(batteries_kw, span[layout.grid_power].low), span[layout.grid_power].high)
    else:
        rest_kw = at.sure_load_kw
    can_curtail = any(
        g.curtail_price is not None and at.snapshot.devices[g.id].controllable for g in layout.site.generators
    )
    for battery in at.batteries:
        power_kw = battery.target_kw(
            at.targets.batteries.get(battery.spec.id, BatteryTarget()), rest_kw if at.grid else None
        )
        least_kw = -at.export_limit_kw - rest_kw
        power_kw = max(power_kw, min(least_kw, 0.0 if can_curtail and at.export_limit_kw >= 0 else battery.highest_kw))
        target_kw[battery.spec.id] = max(power_kw, _most_fed_back_kw(at, battery))
        rest_kw += target_kw[battery.spec.id]
    return target_kw


def _most_fed_back_kw(at: Situation, battery: battery_status.BatteryStatus) -> float:
    """Feeding back loads a fuse or circuit as much as drawing does."""
    loads = enumerate(zip(at.layout.limits(at.snapshot.limits_kw), at.others, strict=True))
    feed_back = [limit + max(0.0, other) * (index in at.readings) for index, (limit, other) in loads]
    feed_back[at.layout.grid_power] = math.inf
    return -max_within(feed_back, battery.coefficients)[0]


def headroom_for_cars(at: Situation, headroom: list[float], target_kw: dict[str, float]) -> list[float]:
    """Planned discharge makes room for more. The rest of a battery's power only keeps cars where they are."""
    planned, utmost, present = list(headroom), list(headroom), [0.0] * len(headroom)
    for battery in at.batteries:
        counted_kw = (
            min(0.0, target_kw[battery.spec.id])
            if battery.trusted
            else max(battery.measured_kw, min(0.0, target_kw[battery.spec.id]))
        )
        add_load(planned, battery.coefficients, -counted_kw)
        add_load(utmost, battery.coefficients, -(battery.lowest_kw if battery.trusted and at.grid else counted_kw))
    if at.batteries:
        for car in at.movable:
            add_load(present, car.coefficients, car.memory.limit_a)
    return [max(a, min(b, c)) for a, b, c in zip(planned, utmost, present, strict=True)]


def command(at: Situation, headroom: list[float], shares: list[Share], target_kw: dict[str, float]) -> list[float]:
    """Returns what the batteries take of each bound, leaving out what they only borrow."""
    unused, drawn = _unused_by(at, shares), [0.0] * len(headroom)
    _set_points(at, [free + lent for free, lent in zip(headroom, unused, strict=True)], shares, target_kw)
    for battery in at.batteries:
        add_load(drawn, battery.coefficients, max(battery.measured_kw, at.after.batteries[battery.spec.id].setpoint_kw))
    for spec in at.layout.site.batteries:
        if spec.id not in at.after.batteries and at.snapshot.devices[spec.id].controllable:
            at.commands.batteries[spec.id] = None, "its power or state of charge is unknown"
            at.commands.alarms[spec.id, "unreadable"] = "gives no power or state of charge, so it is not used"
    return [min(amount, max(0.0, amount - lent)) for amount, lent in zip(drawn, unused, strict=True)]


def _unused_by(at: Situation, shares: list[Share]) -> list[float]:
    """What cars steadily leave of their limits. A battery may borrow it: it gives way faster than they start."""
    unused = [0.0] * len(at.limits)
    for s in shares if at.batteries else ():
        if s.car.memory.steady_a is not None:
            add_load(unused, s.car.coefficients, max(0.0, s.car.held_a - (s.car.measured_a or s.car.memory.steady_a)))
    return [amount if index in at.readings else 0.0 for index, amount in enumerate(unused)]


def _set_points(at: Situation, headroom: list[float], shares: list[Share], target_kw: dict[str, float]) -> None:
    left = list(headroom)
    for s in shares if at.batteries else ():
        add_load(left, s.car.coefficients, -max(s.amps, s.car.held_a))
    for battery in at.batteries:  # until its turn, each battery counts at what it would give anyway
        add_load(left, battery.coefficients, -min(0.0, target_kw[battery.spec.id]))
    for battery in at.batteries:
        name, target = battery.spec.id, at.targets.batteries.get(battery.spec.id, BatteryTarget())
        add_load(left, battery.coefficients, min(0.0, target_kw[name]))
        fits_kw, constraint = max_within(left, battery.coefficients)
        if fits_kw < 0:  # it discharges against the load that is there, not against a past peak
            now = [free + peak - other for free, peak, other in zip(left, at.peaks, at.others, strict=True)]
            fits_kw = (
                max(_most_fed_back_kw(at, battery), min(0.0, max_within(now, battery.coefficients)[0]))
                if at.grid
                else 0.0
            )
        power_kw = battery.settle(max(battery.lowest_kw, min(target_kw[name], fits_kw)), fits_kw)
        reason = at.limited_by(constraint) if fits_kw < target_kw[name] else target.reason
        at.commands.batteries[name] = power_kw, reason
        at.after.batteries[name] = battery.memory._replace(setpoint_kw=power_kw)
        add_load(left, battery.coefficients, -(power_kw if battery.trusted else max(power_kw, battery.measured_kw)))
        if not battery.trusted:
            at.commands.alarms[name, "lags"] = "does not reach its setpoint, so cars do not count on it"
