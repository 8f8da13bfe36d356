"""What each quantity was, from the ledger and from live readings, with our own control taken out."""

from collections.abc import Mapping

import numpy as np

from gateway.base.series import Series
from gateway.control.state import DeviceState
from gateway.ledger import past
from gateway.ledger.database import LedgerConnection
from gateway.sitefile.quantities import Quantity, quantities
from gateway.sitefile.schema import SiteFile
from optimizer.aliases import Array
from optimizer.timegrid import QUARTER_S


def past_kw(db: LedgerConnection, site: SiteFile, series: Series, from_s: int, quarters: int) -> dict[str, Array]:
    """By column, for each quarter; NaN where it was not measured."""
    load, *others = quantities(site)
    rest = [asset.id for asset in (*site.batteries, *site.heat_pumps)]
    grid_kw = past.power_kw(db, [site.grid_meter.id] if site.grid_meter else [], from_s, quarters)
    found = {load.column: grid_kw}
    cars_kw = past.power_kw(db, [charger.id for charger in site.chargers] if site.grid_meter else [], from_s, quarters)
    grid_kw -= np.nan_to_num(cars_kw) + np.nan_to_num(past.power_kw(db, rest, from_s, quarters))
    for quantity in others:
        assert quantity.device
        own_kw = quantity.sign * past.power_kw(db, [quantity.device], from_s, quarters)
        counted_kw = np.nan_to_num(own_kw)
        # A device with no counter of its own is in the plan already, and must not count in the building's load too.
        for q in np.flatnonzero(np.isnan(own_kw) & ~np.isnan(grid_kw)) if quantity.signal.stated else ():
            counted_kw[q] = series.value(quantity.signal, from_s + QUARTER_S * int(q))
        grid_kw -= quantity.sign * counted_kw
        if quantity.kind == "hot water":
            _undo_holds(own_kw, past.held_off(db, quantity.device, from_s, quarters), quantity.most_kw or 0.0)
        elif quantity.sign < 0:
            _undo_curtailing(own_kw, past.held_off(db, quantity.device, from_s, quarters))
        found[quantity.column] = np.maximum(0.0, _demand_kw(quantity, own_kw))
    if (unmetered := np.isnan(cars_kw) & ~np.isnan(grid_kw)).any():
        _take_out_cars(grid_kw, unmetered, from_s, past.imported_stays(db, from_s, from_s + QUARTER_S * quarters))
    return found


def _take_out_cars(load_kw: Array, unmetered: np.ndarray, from_s: int, stays: list[tuple[float, float, float]]) -> None:
    """Imported sessions do not say when they charged. It was where the meter shows more than its base load."""
    above_kw = np.where(unmetered, np.maximum(0, load_kw - np.nanquantile(load_kw, 0.05)), 0.0)
    for arrival_s, departure_s, energy_kwh in stays:
        stay = slice(int(arrival_s - from_s) // QUARTER_S, int(departure_s - from_s) // QUARTER_S + 1)
        if (room_kwh := above_kw[stay].sum() / 4) > 0:
            taken_kw = above_kw[stay] * min(1.0, energy_kwh / room_kwh)
            above_kw[stay] -= taken_kw
            load_kw[stay] -= taken_kw


def _undo_curtailing(output_kw: Array, held: list[int]) -> None:
    """There was more: as much as on free days, and enough for a plan to try for it and so to find out."""
    free = ~np.isnan(output_kw)
    free[held] = False
    of_day = np.arange(len(output_kw)) % 96
    usual_kw = np.bincount(of_day[free], output_kw[free], 96) / np.maximum(1, np.bincount(of_day[free], minlength=96))
    output_kw[held] = np.maximum(1.25 * output_kw[held], usual_kw[of_day[held]])


def _undo_holds(power_kw: Array, held: list[int], max_kw: float) -> None:
    """Move what a tank took after a pause back to where the pause began, or each day's delay would add to the last."""
    off, done = set(held), -1
    for first in held:
        if first <= done:
            continue
        end = first
        while end < len(power_kw) and (end in off or power_kw[end] > max_kw / 2):
            end += 1
        stretch, done = power_kw[first : end + 1], end
        if not np.isnan(stretch).any():
            stretch[:] = (stretch.sum() - max_kw * np.arange(len(stretch))).clip(0, max_kw)


def _demand_kw(quantity: Quantity, power_kw: Array) -> Array:
    """When heat is bought says little of when it is needed, so it is spread out."""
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
    """By column, of the building and the generators. A heater's power of the moment says nothing."""

    def power_kw(name: str) -> float | None:
        reading = devices[name].fresh(devices[name].power_kw, now_s)
        return None if reading is None else reading.value

    load, *others = quantities(site)
    found, assets_kw = {}, cars_kw + sum(power_kw(asset.id) or 0.0 for asset in (*site.batteries, *site.heat_pumps))
    for quantity in others:
        assert quantity.device
        if (own_kw := power_kw(quantity.device)) is None:
            own_kw = quantity.sign * series.value(quantity.signal, now_s)
        elif quantity.sign < 0:
            found[quantity.column] = max(0.0, -own_kw)
        assets_kw += own_kw
    if grid_kw is not None:
        found[load.column] = grid_kw - assets_kw
    return found
