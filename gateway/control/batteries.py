"""Batteries follow their wish, give way to cars, and carry the site before any car is cut."""

import math

from gateway.control import packs
from gateway.control.building import Range
from gateway.control.layout import fit, use
from gateway.control.sharing import Share
from gateway.control.situation import Situation
from gateway.control.state import BatteryWish


def wishes_kw(at: Situation) -> dict[str, float]:
    if not at.packs:
        return {}
    layout, wished_kw = at.layout, {}
    if at.grid:
        # The meter less the batteries, whose part of it is known only as a range.
        span = {layout.grid_power: Range()}
        for pack in at.packs:
            packs.add_to(span, pack, at.now_s)
        packs_kw = at.after.estimates[layout.grid_power].controlled - at.cars_kw
        rest_kw = at.grid.value - min(max(packs_kw, span[layout.grid_power].low), span[layout.grid_power].high)
    else:
        rest_kw = at.sure_load_kw
    can_curtail = any(
        g.curtail_price is not None and at.snapshot.devices[g.id].controllable for g in layout.site.generators
    )
    for pack in at.packs:
        power_kw = pack.wished_kw(at.wishes.batteries.get(pack.spec.id, BatteryWish()), rest_kw if at.grid else None)
        least_kw = -at.export_limit_kw - rest_kw
        power_kw = max(power_kw, min(least_kw, 0.0 if can_curtail and at.export_limit_kw >= 0 else pack.highest_kw))
        wished_kw[pack.spec.id] = max(power_kw, _most_fed_back_kw(at, pack))
        rest_kw += wished_kw[pack.spec.id]
    return wished_kw


def _most_fed_back_kw(at: Situation, pack: packs.Pack) -> float:
    """Feeding back loads a fuse or circuit as much as drawing does."""
    loads = enumerate(zip(at.layout.limits(at.snapshot.limits_kw), at.others, strict=True))
    feed_back = [limit + max(0.0, other) * (index in at.readings) for index, (limit, other) in loads]
    feed_back[at.layout.grid_power] = math.inf
    return -fit(feed_back, pack.footprint)[0]


def room_for_cars(at: Situation, room: list[float], wished_kw: dict[str, float]) -> list[float]:
    """Planned discharge makes room for more. The rest of a battery's power only keeps cars where they are."""
    planned, utmost, present = list(room), list(room), [0.0] * len(room)
    for pack in at.packs:
        counted_kw = (
            min(0.0, wished_kw[pack.spec.id])
            if pack.trusted
            else max(pack.measured_kw, min(0.0, wished_kw[pack.spec.id]))
        )
        use(planned, pack.footprint, -counted_kw)
        use(utmost, pack.footprint, -(pack.lowest_kw if pack.trusted and at.grid else counted_kw))
    if at.packs:
        for car in at.movable:
            use(present, car.footprint, car.memory.limit_a)
    return [max(a, min(b, c)) for a, b, c in zip(planned, utmost, present, strict=True)]


def command(at: Situation, room: list[float], shares: list[Share], wished_kw: dict[str, float]) -> list[float]:
    """Returns what the batteries take of each bound, leaving out what they only borrow."""
    unused, drawn = _unused_by(at, shares), [0.0] * len(room)
    _set_points(at, [free + lent for free, lent in zip(room, unused, strict=True)], shares, wished_kw)
    for pack in at.packs:
        use(drawn, pack.footprint, max(pack.measured_kw, at.after.batteries[pack.spec.id].setpoint_kw))
    for spec in at.layout.site.batteries:
        if spec.id not in at.after.batteries and at.snapshot.devices[spec.id].controllable:
            at.commands.batteries[spec.id] = None, "its power or state of charge is unknown"
            at.commands.alarms[spec.id, "unreadable"] = "gives no power or state of charge, so it is not used"
    return [min(amount, max(0.0, amount - lent)) for amount, lent in zip(drawn, unused, strict=True)]


def _unused_by(at: Situation, shares: list[Share]) -> list[float]:
    """What cars steadily leave of their limits. A battery may borrow it: it gives way faster than they start."""
    unused = [0.0] * len(at.limits)
    for s in shares if at.packs else ():
        if s.car.memory.takes_a is not None:
            use(unused, s.car.footprint, max(0.0, s.car.held_a - (s.car.measured_a or s.car.memory.takes_a)))
    return [amount if index in at.readings else 0.0 for index, amount in enumerate(unused)]


def _set_points(at: Situation, room: list[float], shares: list[Share], wished_kw: dict[str, float]) -> None:
    left = list(room)
    for s in shares if at.packs else ():
        use(left, s.car.footprint, -max(s.amps, s.car.held_a))
    for pack in at.packs:  # until its turn, each battery counts at what it would give anyway
        use(left, pack.footprint, -min(0.0, wished_kw[pack.spec.id]))
    for pack in at.packs:
        name, wish = pack.spec.id, at.wishes.batteries.get(pack.spec.id, BatteryWish())
        use(left, pack.footprint, min(0.0, wished_kw[name]))
        fits_kw, bound = fit(left, pack.footprint)
        if fits_kw < 0:  # it discharges against the load that is there, not against a past peak
            now = [free + peak - other for free, peak, other in zip(left, at.peaks, at.others, strict=True)]
            fits_kw = max(_most_fed_back_kw(at, pack), min(0.0, fit(now, pack.footprint)[0])) if at.grid else 0.0
        power_kw = pack.settle(max(pack.lowest_kw, min(wished_kw[name], fits_kw)), fits_kw)
        reason = at.limited_by(bound) if fits_kw < wished_kw[name] else wish.reason
        at.commands.batteries[name] = power_kw, reason
        at.after.batteries[name] = pack.memory._replace(setpoint_kw=power_kw)
        use(left, pack.footprint, -(power_kw if pack.trusted else max(power_kw, pack.measured_kw)))
        if not pack.trusted:
            at.commands.alarms[name, "lags"] = "does not reach its setpoint, so cars do not count on it"
