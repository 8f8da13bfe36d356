"""The limits that chargers fall back to when no lease is renewed. Together they fit every limit."""

from collections.abc import Iterable, Mapping

from gateway.control.layout import Layout, add_load, max_within
from gateway.control.state import ExternalLimit


def fallback_limits_a(
    layout: Layout,
    lowest_limits_kw: Mapping[str, float],
    highest_load_kw: float,
    external_limits: Iterable[ExternalLimit] = (),
) -> dict[str, int]:
    """For each connector of each charger that can be controlled. Chargers listed first are served first."""
    others = layout.unmetered_loads(highest_load_kw, layout.site.heaters)
    headroom = [
        limit - other for limit, other in zip(layout.limits(lowest_limits_kw, external_limits), others, strict=True)
    ]
    fallbacks: dict[str, int] = {}
    chargers = sorted(layout.chargers.values(), key=lambda c: (c.spec.control != "none", not c.spec.ocpp.needs_floor))
    # Everyone who can gets the least current before anyone gets more.
    for topping_up in (False, True):
        for charger in chargers:
            spec, coefficients = charger.spec, layout.coefficients(charger, charger.all_phases)
            has_a = fallbacks.get(spec.id, 0)
            wanted_a = charger.min_a if spec.floor_a is None else min(spec.floor_a, charger.max_a)
            fits_a = int(min(charger.max_a, has_a + max(0.0, max_within(headroom, coefficients)[0]) / spec.connectors))
            if spec.control == "none":
                fallback_a = charger.max_a
            elif topping_up:
                fallback_a = has_a and max(has_a, min(wanted_a, fits_a))
            else:
                fallback_a = charger.min_a if spec.ocpp.needs_floor or (wanted_a and fits_a >= charger.min_a) else 0
            add_load(headroom, coefficients, (has_a - fallback_a) * spec.connectors)
            fallbacks[spec.id] = fallback_a
    return fallbacks


def overloads(
    layout: Layout, fallbacks: Mapping[str, int], lowest_limits_kw: Mapping[str, float], highest_load_kw: float
) -> list[str]:
    """The bounds that cannot be kept without the gateway, in words."""
    loads = layout.unmetered_loads(highest_load_kw, layout.site.heaters)
    for name, charger in layout.chargers.items():
        add_load(loads, layout.coefficients(charger, charger.all_phases), fallbacks[name] * charger.spec.connectors)
    return [
        f"{constraint.name} ({limit:g} {constraint.unit}) may carry {load:.1f} {constraint.unit}"
        for constraint, limit, load in zip(layout.constraints, layout.limits(lowest_limits_kw), loads, strict=True)
        if load > limit + 1e-6
    ]
