"""Finds the keys in a site file that contradict its supply."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from gateway.sitefile.schema import ChargerEntry, ConnectionEntry, SiteFile
from gateway.sitefile.supply import BETWEEN_LINES_V, listed, nominal_v, wiring_text
from optimizer.electrical import Channel, GridType
from optimizer.spec import KeyPath

_VOLTAGE_TOLERANCE = 0.09  # 220 V passes for 240 V, but 230 V does not pass for 208 V
_LOWEST_BETWEEN_LINES_V = 180


class Mistake(NamedTuple):
    """A key that contradicts the supply.

    It is only warned of if the file uses no key that describes the supply, because released versions ran such files.
    """

    keys: KeyPath
    cause: str
    refused: bool


def supply_mistakes(site: SiteFile) -> Iterator[Mistake]:
    """Yield each mistake. Chargers are not compared with a supply whose own voltage is wrong."""
    connection = site.site
    if cause := _wrong_supply_voltage(connection):
        yield Mistake(("site", "voltage_v"), cause, refused=connection.grid is not None)
    else:
        for index, charger in enumerate(site.chargers):
            if cause := _wrong_charger_voltage(connection, charger):
                described = bool(connection.grid) or charger.supply.between_lines or charger.current_type == "dc"
                yield Mistake(("chargers", index, "voltage_v"), cause, refused=described)
    for index, charger in enumerate(site.chargers):
        if charger.current_type == "dc" and charger.ocpp.rate_unit == "A":
            cause = "a DC charger's amperes are those at its outlet, so its limits are in W: leave this key out"
            yield Mistake(("chargers", index, "ocpp", "rate_unit"), cause, refused=True)
    lines = connection.supply.loaded_lines
    for index, meter in enumerate(site.meters):
        if meter.unmeasured and Channel[meter.unmeasured] not in lines:
            cause = f"the supply has no {meter.unmeasured}, only {listed([line.name for line in lines])}"
            yield Mistake(("meters", index, "unmeasured"), cause, refused=True)


def _wrong_supply_voltage(connection: ConnectionEntry) -> str | None:
    grid, stated_v = connection.supply.grid, connection.voltage_v
    if grid is GridType.WYE and connection.phases > 1 and stated_v in BETWEEN_LINES_V:
        to_neutral_v = nominal_v(GridType.DELTA.to_neutral_v(stated_v))
        return f"{stated_v:g} V lies between lines, but a wye's voltage is from line to neutral: write {to_neutral_v}"
    if grid is not GridType.WYE and stated_v < _LOWEST_BETWEEN_LINES_V:
        usual_v = 240 if grid is GridType.SPLIT_PHASE else 230
        return f"{stated_v:g} V is too low: a {grid} supply's voltage is that between lines, such as {usual_v}"
    return None


def _wrong_charger_voltage(connection: ConnectionEntry, charger: ChargerEntry) -> str | None:
    own = charger.supply
    wired = connection.supply.branch(own.phases, own.lines)
    if math.isclose(own.voltage_v, wired.voltage_v, rel_tol=_VOLTAGE_TOLERANCE):
        return None
    if charger.voltage_v is None:
        return f"is {own.voltage_v:g} V by default, but the site has {connection.voltage_v:g} V: set site.grid"
    if own.phases > 1:
        where = "between lines" if wired.grid is GridType.DELTA else "from line to neutral"
        return f"is {charger.voltage_v:g} V, but the supply has {wired.voltage_v:.0f} V {where}: leave this key out"
    return f"is {charger.voltage_v:g} V, but the charger lies {wiring_text(wired)}: check this key and `wiring`"
