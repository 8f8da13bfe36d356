"""Chooses the fallback limits: the permanent TxDefaultProfile that each charger applies without the gateway.

Nothing reacts to a meter then, so the limits are chosen to fit every constraint with a car on every connector, the
building at its reserve or highest forecast, and each limit at the lowest value that it will have.
"""

from collections.abc import Collection, Iterable, Mapping

from gateway.control.layout import CarWiring, ChargerLayout, Coefficients, Layout, add_load, max_within
from gateway.control.state import ExternalLimit
from optimizer.electrical import Channel

_BUILDING_IMBALANCE = 0.1


def fallback_limits_a(
    layout: Layout,
    lowest_limits_kw: Mapping[str, float],
    highest_load_kw: float,
    external_limits: Iterable[ExternalLimit] = (),
    unlimited: Collection[str] = (),
    observed: Mapping[str, tuple[Channel, ...]] | None = None,
) -> dict[str, int]:
    """Return each charger's fallback limit, which applies to each of its connectors.

    Chargers with `control: none` count at their maximum, and those with `needs_floor` get their minimum, whether or
    not that fits. Those that may not be paused come next. The others are served in the order of the site file, and get
    0 A once nothing is left.

    The `unlimited` chargers do not hold their fallback limit, so the others leave room for their maximum. They keep
    the value that they would have had, which the gateway goes on trying to install. `observed` has the lines of
    chargers that the meter shows to be wired otherwise than stated.
    """
    limits = layout.limits(lowest_limits_kw, external_limits)
    headroom = [limit - load for limit, load in zip(limits, _building(layout, highest_load_kw), strict=True)]
    chargers = [
        (charger, layout.coefficients(charger, CarWiring(charger.all_phases, observed=(observed or {}).get(name))))
        for name, charger in layout.chargers.items()
    ]
    chargers.sort(key=lambda c: (c[0].spec.control != "none", not c[0].spec.ocpp.needs_floor, c[0].spec.allow_pause))
    fallbacks = _share(chargers, list(headroom))
    for charger, coefficients in chargers:
        add_load(headroom, coefficients, -charger.max_a * charger.spec.connectors * (charger.spec.id in unlimited))
    others = [pair for pair in chargers if pair[0].spec.id not in unlimited]
    return fallbacks | _share(others, headroom) if unlimited else fallbacks


def _building(layout: Layout, highest_load_kw: float) -> list[float]:
    """Return the building's load without the gateway. Its imbalance is unknown, so it gets a share of that limit."""
    loads = layout.unmetered_loads(highest_load_kw, layout.site.heaters)
    for index in layout.imbalance:
        loads[index] = max(loads[index], _BUILDING_IMBALANCE * layout.constraints[index].limit)
    return loads


def _share(chargers: list[tuple[ChargerLayout, Coefficients]], headroom: list[float]) -> dict[str, int]:
    """Return fallback limits for these chargers, which are served in order, and subtract them from `headroom`."""
    fallbacks: dict[str, int] = {}
    # The first pass hands out minimum currents, and the second tops them up to `floor_a`.
    for topping_up in (False, True):
        for charger, coefficients in chargers:
            spec = charger.spec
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
    """Describe each constraint that may be exceeded while all chargers are on their fallback limits."""
    loads = _building(layout, highest_load_kw)
    for name, charger in layout.chargers.items():
        add_load(loads, layout.coefficients(charger), fallbacks[name] * charger.spec.connectors)
    rows = zip(layout.constraints, layout.limits(lowest_limits_kw), loads, strict=True)
    texts = {  # of a line's two facets, the higher comes last
        constraint.name: f"{constraint.name} ({limit:g} {constraint.unit}) may carry {load:.1f} {constraint.unit}"
        for constraint, limit, load in sorted(rows, key=lambda row: row[2])
        if load > limit + 1e-6
    }
    return [texts[name] for name in dict.fromkeys(c.name for c in layout.constraints) if name in texts]
