"""The part of `sitegate check` that shows the supply and the chargers' currents, and warns of unlikely combinations."""

from collections.abc import Iterator, Mapping
from math import inf

from gateway.base.validation import ValidationIssue
from gateway.control.layout import ChargerLayout, Layout
from gateway.sitefile.schema import SiteFile
from gateway.sitefile.supply import outlet_kw, supply_text, wiring_text
from gateway.sitefile.supply_mistakes import supply_mistakes
from optimizer.assets.car import LEAST_CURRENT_A
from optimizer.electrical import GridType
from optimizer.spec import KeyPath

_HIGHEST_AC_A = 80  # of any AC connector
_HIGHEST_LEVEL_1_A = 24  # of a charger on 120 V
_LEVEL_1_BELOW_V = 150
_HIGHEST_USUAL_DELTA_V = 250
_HIGHEST_SINGLE_PHASE_V = 300
_SINGLE_PHASE_KW = 6.6, 7.7  # 32 A at 208 to 240 V
_AMPS_AT_400_V = {11: 16, 22: 32}  # by the rating in kW


def show_supply(layout: Layout) -> None:
    """Print the supply with its limits, and the current and lines of each charger."""
    site, connection = layout.site, layout.site.site
    print(f"\nSupply: {supply_text(layout.supply)}.")
    if connection.fuse_a:
        usable = f", of which {connection.usable_a:g} A may be used" * (connection.continuous_factor < 1)
        print(f"Main fuse: {connection.fuse_a:g} A per line{usable}.")
    if connection.max_imbalance_a:
        print(f"Imbalance: at most {connection.max_imbalance_a:g} A between lines.")
    for meter in site.meters:
        if meter.unmeasured:
            print(f"The meter {meter.id} does not measure {meter.unmeasured}.")
    width = max(map(len, layout.chargers), default=0)
    for name, charger in layout.chargers.items():
        print(f"  {name:{width}}  {_charger_text(charger)}")


def _charger_text(charger: ChargerLayout) -> str:
    spec = charger.spec
    amps = f"{charger.min_a} to {charger.max_a}" if charger.min_a < charger.max_a else charger.max_a
    power = f"{outlet_kw(charger.spec, charger.max_a):.1f} kW{' DC' * (spec.current_type == 'dc')}"
    each = f" on each of {spec.connectors} connectors" * (spec.connectors > 1)
    return f"{amps} A {wiring_text(charger.wiring)}, up to {power}{each}{', or on one phase' * spec.phase_switching}"


def supply_warnings(layout: Layout) -> Iterator[ValidationIssue]:
    """Yield a warning for each key that is possible on this supply, but probably a mistake."""
    site, connection = layout.site, layout.site.site
    yield from ((keys, cause) for keys, cause, refused in supply_mistakes(site) if not refused)
    if connection.grid is GridType.DELTA and connection.voltage_v > _HIGHEST_USUAL_DELTA_V:
        yield ("site", "grid"), f"a {connection.voltage_v:g} V supply usually has a neutral, and is then a `wye`"
    for index, circuit in enumerate(site.circuits):
        if circuit.fuse_a and connection.continuous_factor < 1 and "continuous_factor" not in circuit.model_fields_set:
            yield ("circuits", index), "the site's continuous_factor does not apply to this fuse: give it its own"
    for index, charger in enumerate(layout.chargers.values()):
        if cause := _unlikely_rating(charger) or _beyond_fuse(layout, charger):
            yield ("chargers", index, "max_kw"), cause
    for index, meter in enumerate(site.meters):
        if meter.unmeasured and meter.role != "other" and connection.grid is not GridType.DELTA:
            yield (
                ("meters", index, "unmeasured"),
                "only on `grid: delta` does a line follow from the others, so reserve_a guards this one",
            )
    yield from _missing_wiring(site)
    yield from _imbalance_warnings(site)


def _unlikely_rating(charger: ChargerLayout) -> str | None:
    """Describe an AC charger's power if it suggests other phases, or another voltage, than the file gives it."""
    spec, wiring = charger.spec, charger.wiring
    if spec.current_type == "dc":
        return None
    draws = f"{spec.max_kw:g} kW is {charger.max_a} A {wiring_text(wiring)}"
    phases_stated = bool(spec.model_fields_set & {"phases", "wiring"})
    if spec.phases == 3 and not phases_stated and _SINGLE_PHASE_KW[0] <= spec.max_kw <= _SINGLE_PHASE_KW[1]:
        return f"{spec.max_kw:g} kW is usual for one phase, but counts as {charger.max_a} A on three: set `phases`"
    if spec.phases == 1 and wiring.voltage_v < _LEVEL_1_BELOW_V and charger.max_a > _HIGHEST_LEVEL_1_A:
        return f"{draws}: if it lies between two lines, name both in `wiring`"
    if spec.phases == 1 and wiring.voltage_v > _HIGHEST_SINGLE_PHASE_V:
        return f"{draws}, more than a car takes on one phase: check `site.grid` and `wiring`"
    if spec.phases == 3 and wiring.grid is GridType.DELTA and wiring.voltage_v <= _HIGHEST_USUAL_DELTA_V:
        for rating_kw, amps in _AMPS_AT_400_V.items():
            if abs(spec.max_kw - rating_kw) < 0.2:
                return f"{draws}: if it is a {amps} A charger, write {wiring.power_kw(amps):.2f}"
    if charger.max_a > _HIGHEST_AC_A:
        return f"{draws}, more than any AC charger gives: check `phases`, or set `current_type: dc`"
    return None


def _beyond_fuse(layout: Layout, charger: ChargerLayout) -> str | None:
    """Describe a fuse that is too small for a charger to start, or for a single-phase charger's rating."""
    above = (layout.constraints[index] for index in layout.constraints_of(charger.nodes))
    fuse = min((c for c in above if c.rating < inf), key=lambda c: c.limit, default=None)
    if fuse is None:
        return None
    allows = f"{f'the fuse of {fuse.node}' if fuse.node else 'the main fuse'} allows {fuse.limit:g} A"
    if charger.min_a > fuse.limit:
        return f"it needs at least {charger.min_a} A, but {allows}"
    if charger.spec.phases == 1 and charger.max_a > fuse.rating:
        gets = f"so a car gets {outlet_kw(charger.spec, fuse.limit):.1f} kW at most"
        return f"{charger.spec.max_kw:g} kW on one phase is {charger.max_a} A, but {allows}, {gets}"
    return None


def _missing_wiring(site: SiteFile) -> Iterator[ValidationIssue]:
    """Yield a warning for each charger or battery that counts on more lines than it loads."""
    connection = site.site
    if not (connection.fuse_a or connection.max_imbalance_a):
        return
    for index, charger in enumerate(site.chargers):
        if charger.supply.lines is None and (
            charger.phase_switching or not charger.supply.is_balanced_on(connection.supply)
        ):
            yield ("chargers", index), f"{charger.id} has no `wiring`, so it counts on every phase"
    for index, battery in enumerate(site.batteries):
        if battery.supply.lines is None and not battery.supply.is_balanced_on(connection.supply):
            yield ("batteries", index), f"{battery.id} has no `wiring`, so it counts on every phase and relieves none"


def _imbalance_warnings(site: SiteFile) -> Iterator[ValidationIssue]:
    keys, limit_a = ("site", "max_imbalance_a"), site.site.max_imbalance_a
    if limit_a is None:
        return
    if site.grid_meter is None:
        yield keys, "with no grid meter, the building's own imbalance is unknown"
    on_ac = [c for c in site.chargers if c.current_type == "ac" and site.site.grid is not GridType.SPLIT_PHASE]
    if unwired := [charger.id for charger in on_ac if charger.supply.lines is None]:
        yield keys, f"single-phase cars share this limit where `wiring` is missing, as at {unwired[0]}"
    for generator in site.generators:
        if generator.supply.lines is None and not generator.supply.is_balanced_on(site.site.supply):
            yield keys, f"{generator.id} has no `wiring`, so its feed-in on one line may pass for load"
    if on_ac and limit_a < LEAST_CURRENT_A:
        yield keys, f"is below the {LEAST_CURRENT_A} A that a car needs to start"


def fallback_warnings(layout: Layout, fallbacks: Mapping[str, int]) -> Iterator[ValidationIssue]:
    """Yield a warning for each charger whose fallback limit is less than it asks for or needs."""
    for index, (name, charger) in enumerate(layout.chargers.items()):
        spec, fallback_a = charger.spec, fallbacks[name]
        keys: KeyPath = ("chargers", index, "floor_a")
        if spec.current_type == "dc" and not spec.allow_pause and not fallback_a:
            needs = (
                f"its minimum of {spec.least_kw:g} kW needs {charger.min_a} A, which does not fit without the gateway"
            )
            cause = "its fallback limit is 0" if spec.floor_a == 0 else needs
            yield keys if spec.floor_a == 0 else (*keys[:2], "min_kw"), f"{cause}, and 0 kW may end a DC session"
        elif spec.floor_a and fallback_a < min(spec.floor_a, charger.max_a):
            yield keys, f"{spec.floor_a} A does not fit without the gateway, so the fallback limit is {fallback_a} A"
