"""The limits that chargers fall back to when no lease is renewed. Together they fit every limit."""

from collections.abc import Iterable, Mapping

from gateway.control.layout import Layout, fit, use
from gateway.control.state import Imposed


def floors_a(
    layout: Layout, lowest_limits_kw: Mapping[str, float], highest_load_kw: float, imposed: Iterable[Imposed] = ()
) -> dict[str, int]:
    """For each connector of each charger that can be controlled. Chargers listed first are served first."""
    others = layout.unseen_loads(highest_load_kw, layout.site.heaters)
    room = [limit - other for limit, other in zip(layout.limits(lowest_limits_kw, imposed), others, strict=True)]
    floors: dict[str, int] = {}
    chargers = sorted(layout.chargers.values(), key=lambda c: (c.spec.control != "none", not c.spec.ocpp.needs_floor))
    # Everyone who can gets the least current before anyone gets more.
    for topping_up in (False, True):
        for charger in chargers:
            spec, footprint = charger.spec, layout.footprint(charger, charger.all_phases)
            has_a = floors.get(spec.id, 0)
            wanted_a = charger.min_a if spec.floor_a is None else min(spec.floor_a, charger.max_a)
            fits_a = int(min(charger.max_a, has_a + max(0.0, fit(room, footprint)[0]) / spec.connectors))
            if spec.control == "none":
                floor_a = charger.max_a
            elif topping_up:
                floor_a = has_a and max(has_a, min(wanted_a, fits_a))
            else:
                floor_a = charger.min_a if spec.ocpp.needs_floor or (wanted_a and fits_a >= charger.min_a) else 0
            use(room, footprint, (has_a - floor_a) * spec.connectors)
            floors[spec.id] = floor_a
    return floors


def overloads(
    layout: Layout, floors: Mapping[str, int], lowest_limits_kw: Mapping[str, float], highest_load_kw: float
) -> list[str]:
    """The bounds that cannot be kept without the gateway, in words."""
    loads = layout.unseen_loads(highest_load_kw, layout.site.heaters)
    for name, charger in layout.chargers.items():
        use(loads, layout.footprint(charger, charger.all_phases), floors[name] * charger.spec.connectors)
    return [
        f"{bound.name} ({limit:g} {bound.unit}) may carry {load:.1f} {bound.unit}"
        for bound, limit, load in zip(layout.bounds, layout.limits(lowest_limits_kw), loads, strict=True)
        if load > limit + 1e-6
    ]
