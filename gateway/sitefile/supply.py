"""Describes a supply, and how a device is wired to it, in an electrician's words."""

from collections.abc import Sequence

from optimizer.assets.car import Charger
from optimizer.electrical import GridType, Wiring

BETWEEN_LINES_V = (208, 380, 400, 415, 440, 480, 600)  # nominal voltages of three-phase supplies with a neutral


def nominal_v(voltage_v: float) -> int:
    """Return the nominal voltage that a calculated one stands for, such as 400 for 398."""
    nominal = (120, 127, 220, 230, 240, 277, 347, *BETWEEN_LINES_V)
    return next((volts for volts in nominal if abs(volts - voltage_v) <= 2.5), round(voltage_v))


def supply_text(supply: Wiring) -> str:
    """Describe a site's supply, as in "230/400 V three-phase wye, with neutral"."""
    grid, stated_v = supply.grid, supply.voltage_v
    if grid is GridType.DELTA:
        return f"{stated_v:g} V three-phase delta or IT, no neutral"
    if grid is GridType.SPLIT_PHASE:
        return f"{grid.to_neutral_v(stated_v):.0f}/{stated_v:g} V split phase"
    if supply.phases == 1:
        return f"{stated_v:g} V single-phase"
    both = f"{stated_v:g}/{nominal_v(grid.between_lines_v(stated_v))} V"
    return f"{both} three-phase wye, with neutral" if supply.phases == 3 else f"two lines of a {both} wye, with neutral"


def wiring_text(wiring: Wiring) -> str:
    """Describe a device's connection, as in "between L1 and L2 at 208 V"."""
    names, at = [line.name for line in wiring.lines or ()], f"at {wiring.voltage_v:.0f} V"
    if wiring.between_lines:
        return f"between {listed(names) or 'two unknown lines'} {at}"
    if wiring.phases == 1:
        return f"between {listed(names) or 'an unknown line'} and neutral {at}"
    return f"on {listed(names) or f'{wiring.phases} phases in unknown order'}"


def outlet_kw(charger: Charger, current_a: float) -> float:
    """Return the power that a car can get from a current on each of the charger's lines."""
    return min(charger.max_kw, charger.supply.power_kw(current_a) * charger.efficiency)


def listed(names: Sequence[str]) -> str:
    """Join names as in "L1, L2 and L3"."""
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))
