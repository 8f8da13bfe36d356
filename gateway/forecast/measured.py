"""Derives the past and present value of each forecast quantity from the ledger and from live readings.

The effects of the gateway's own control are taken out. Otherwise the forecasts would learn earlier plans rather than
the site's demand.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gateway.base.series import Series
from gateway.control.state import DeviceState
from gateway.ledger import past
from gateway.ledger.database import LedgerConnection
from gateway.sitefile.quantities import Quantity, quantities
from gateway.sitefile.schema import SiteFile
from optimizer.aliases import Array
from optimizer.assets.car import Charger
from optimizer.timegrid import QUARTER_S


def past_kw(db: LedgerConnection, site: SiteFile, series: Series, from_s: int, quarters: int) -> dict[str, Array]:
    """Return each quantity's power in each quarter-hour from `from_s`, by column, with NaN where it is unknown.

    The building's load is the grid meter's power less that of the chargers, with their losses, and all other devices.
    """
    load, *others = quantities(site)
    not_forecast = [asset.id for asset in (*site.batteries, *site.heat_pumps)]
    grid_kw = past.power_kw(db, [site.grid_meter.id] if site.grid_meter else [], from_s, quarters)
    by_column = {load.column: grid_kw}
    cars_kw = _chargers_kw(db, site.chargers if site.grid_meter else (), from_s, quarters)
    grid_kw -= np.nan_to_num(cars_kw) + np.nan_to_num(past.power_kw(db, not_forecast, from_s, quarters))
    for quantity in others:
        assert quantity.device
        device_kw = quantity.sign * past.power_kw(db, [quantity.device], from_s, quarters)
        counted_kw = np.nan_to_num(device_kw)
        # A device with no counter of its own is in the plan already, and must not count in the building's load too.
        for q in np.flatnonzero(np.isnan(device_kw) & ~np.isnan(grid_kw)) if quantity.signal.stated else ():
            counted_kw[q] = series.value(quantity.signal, from_s + QUARTER_S * int(q))
        grid_kw -= quantity.sign * counted_kw
        if quantity.kind == "hot water":
            _undo_holds(device_kw, past.held_off(db, quantity.device, from_s, quarters), quantity.most_kw or 0.0)
        elif quantity.sign < 0:
            _undo_curtailing(device_kw, past.held_off(db, quantity.device, from_s, quarters))
        by_column[quantity.column] = np.maximum(0.0, _demand_kw(quantity, device_kw))
    if (unmetered := np.isnan(cars_kw) & ~np.isnan(grid_kw)).any():
        # These stays do not name their charger, so they get the site's mean losses.
        rated_kw = sum(charger.max_kw for charger in site.chargers)
        losses = sum(c.max_kw / rated_kw * (1 / c.efficiency - 1) for c in site.chargers)
        stays = past.imported_stays(db, from_s, from_s + QUARTER_S * quarters)
        _take_out_cars(grid_kw, unmetered, from_s, [(start, end, kwh * (1 + losses)) for start, end, kwh in stays])
    return by_column


def _chargers_kw(db: LedgerConnection, chargers: Sequence[Charger], from_s: int, quarters: int) -> Array:
    """Return the power that the chargers took from the grid, or NaN where none has a record."""
    total_kw = np.full(quarters, np.nan)
    for efficiency in sorted({charger.efficiency for charger in chargers}):
        names = [charger.id for charger in chargers if charger.efficiency == efficiency]
        part_kw = past.power_kw(db, names, from_s, quarters) / efficiency  # the ledger has the outlets' energy
        total_kw = np.where(np.isnan(total_kw), part_kw, total_kw + np.nan_to_num(part_kw))
    return total_kw


def _take_out_cars(load_kw: Array, unmetered: np.ndarray, from_s: int, stays: list[tuple[float, float, float]]) -> None:
    """Subtract the energy of imported sessions from `load_kw`, in place.

    An imported session does not say when it charged, so its energy is taken from the quarter-hours of its stay in which
    the meter shows more than its base load. `unmetered` marks the quarter-hours with no record from a charger.
    """
    above_kw = np.where(unmetered, np.maximum(0, load_kw - np.nanquantile(load_kw, 0.05)), 0.0)
    for arrival_s, departure_s, energy_kwh in stays:
        stay = slice(int(arrival_s - from_s) // QUARTER_S, int(departure_s - from_s) // QUARTER_S + 1)
        if (above_kwh := above_kw[stay].sum() / 4) > 0:
            taken_kw = above_kw[stay] * min(1.0, energy_kwh / above_kwh)
            above_kw[stay] -= taken_kw
            load_kw[stay] -= taken_kw


def _undo_curtailing(output_kw: Array, curtailed: list[int]) -> None:
    """Replace the output of curtailed quarter-hours with an estimate of what was available, in place.

    The estimate is the mean at that time of day without curtailment, and at least 25% more than was delivered, so that
    a later plan tries for more and the true output is found.
    """
    uncurtailed = ~np.isnan(output_kw)
    uncurtailed[curtailed] = False
    of_day = np.arange(len(output_kw)) % 96
    usual_kw = np.bincount(of_day[uncurtailed], output_kw[uncurtailed], 96) / np.maximum(
        1, np.bincount(of_day[uncurtailed], minlength=96)
    )
    output_kw[curtailed] = np.maximum(1.25 * output_kw[curtailed], usual_kw[of_day[curtailed]])


def _undo_holds(power_kw: Array, held: list[int], max_kw: float) -> None:
    """Move the energy that a water heater took after being held off back to the start of the hold, in place.

    Otherwise each day's delay would be learned as demand, and the next day's delay would add to it.
    """
    off, done_until = set(held), -1
    for first in held:
        if first <= done_until:
            continue
        end = first
        while end < len(power_kw) and (end in off or power_kw[end] > max_kw / 2):
            end += 1
        stretch, done_until = power_kw[first : end + 1], end
        if not np.isnan(stretch).any():
            stretch[:] = (stretch.sum() - max_kw * np.arange(len(stretch))).clip(0, max_kw)


def _demand_kw(quantity: Quantity, power_kw: Array) -> Array:
    """Estimate a heater's heat demand as a moving average of its power. Other quantities are returned as they are.

    When a heater draws power says little about when the heat is needed. A room's demand is spread over about three
    hours, and a storage heater's over a day.
    """
    quarters = {"heat": 13, "stored heat": 96}.get(quantity.kind, 1)
    if quarters == 1 or len(power_kw) < quarters:
        return power_kw
    known, window = ~np.isnan(power_kw), np.ones(quarters)
    sums_kw, counts = (np.convolve(values, window, "same") for values in (np.nan_to_num(power_kw), known))
    return np.where(counts == quarters, sums_kw / quarters, np.nan)


def live_kw(
    site: SiteFile,
    series: Series,
    devices: Mapping[str, DeviceState],
    grid_kw: float | None,
    cars_kw: float,
    now_s: float,
) -> dict[str, float]:
    """Return the present load of the building and output of each generator, by column, where they are measured.

    Heaters are left out, because their momentary power says nothing about their demand.
    """

    def power_kw(name: str) -> float | None:
        reading = devices[name].fresh(devices[name].power_kw, now_s)
        return None if reading is None else reading.value

    load, *others = quantities(site)
    by_column, assets_kw = {}, cars_kw + sum(power_kw(asset.id) or 0.0 for asset in (*site.batteries, *site.heat_pumps))
    for quantity in others:
        assert quantity.device
        if (device_kw := power_kw(quantity.device)) is None:
            device_kw = quantity.sign * series.value(quantity.signal, now_s)
        elif quantity.sign < 0:
            by_column[quantity.column] = max(0.0, -device_kw)
        assets_kw += device_kw
    if grid_kw is not None:
        # A car's sample may be newer than the meter's reading. That must not look like a building that generates.
        by_column[load.column] = max(grid_kw - assets_kw, min(0.0, grid_kw - assets_kw + cars_kw))
    return by_column
