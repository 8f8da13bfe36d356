"""Writes the equations of `BatteryModel` as a matrix, for many batteries and periods.

A battery is at `initial_soc` at the end of each day. Cycles are counted as if that day repeated, and calendar ageing is
counted at that state of charge. Network files have no keys for tapers or an inverter curve.
"""

from typing import NamedTuple

import numpy as np

from optimizer.assets.battery import Cells
from optimizer.network.arrays import Model
from optimizer.network.grid import Array

_BOTH_WAYS_KW = 0.01  # charging and discharging at once is ignored below this


class BatteryColumns(NamedTuple):
    """The column numbers of some batteries' variables, by battery first and by period last."""

    power: Array
    charge: Array  # this and the next three have the depth segment as their middle axis
    discharge: Array
    before: Array  # the energy above min_soc
    after: Array
    final: Array  # all segments' energy at the end; listed so that its bounds grow with the size too

    def wasting(self, values: Array) -> Array:
        """Return the columns to close where a battery wastes energy by going both ways at once, as no real one can."""
        charge_kw, discharge_kw = values[self.charge].sum(1), values[self.discharge].sum(1)
        both = np.minimum(charge_kw, discharge_kw) > _BOTH_WAYS_KW
        # Waste makes the net power look like charging even while the unit empties.
        charges = (values[self.after] - values[self.before]).sum(1) > -_BOTH_WAYS_KW
        by_segment = (
            self.discharge.transpose(1, 0, 2)[:, both & charges],
            self.charge.transpose(1, 0, 2)[:, both & ~charges],
        )
        return np.concatenate(by_segment, 1).ravel()


def wear_prices(cells: Cells) -> Array:
    """Return the cycle ageing of one kWh that is delivered from each depth segment."""
    equations = cells.equations
    return equations.drained_by(np.array(equations.segment_prices()))


def wear_cost(cells: Cells, charged_kwh: Array, discharged_kwh: Array) -> float:
    """Return the cycle ageing and the throughput cost of energies that are given by depth segment and period."""
    throughput_kwh = charged_kwh.sum() + discharged_kwh.sum()
    return float(wear_prices(cells) @ discharged_kwh.sum(1) + cells.equations.throughput_price * throughput_kwh)


def add_batteries(model: Model, cells: Cells, sizes: Array, hours: float, buy: Array, sell: Array) -> BatteryColumns:
    """Add batteries to a model, and return their columns. `sizes` has each one's kWh, kW in and kW out.

    Every row is free of constants, so the columns' bounds alone set the size.
    """
    equations = cells.equations
    wear, (capacity_kwh, in_kw, out_kw) = wear_prices(cells), sizes.T[:, :, None, None]
    shape = len(sizes), len(wear), len(buy)
    shares = np.array(equations.usable_shares())
    after = model.columns(shape, 0, capacity_kwh * shares[:, None])
    # The day repeats, and which segments hold the charge at its end is free: a cycle then costs what its depth does.
    before, final_kwh = np.roll(after, 1, -1), capacity_kwh[:, 0] * (cells.initial_soc - equations.min_soc)
    final, rows = model.columns(final_kwh.shape, final_kwh, final_kwh), model.rows(final_kwh.shape)
    model.put(rows, -1, final)
    model.put(rows, 1, after[..., -1])
    charge = model.columns(shape, 0, in_kw, hours * (buy + equations.throughput_price))
    discharge = model.columns(shape, 0, out_kw, hours * (wear[:, None] + equations.throughput_price - sell))
    rows = model.rows(shape)
    model.put(rows, 1, after)
    model.put(rows, -1, before)
    model.put(rows, -equations.stored_by(hours), charge)
    model.put(rows, equations.drained_by(hours), discharge)
    power, rows = model.columns(shape[::2], -out_kw[:, 0], in_kw[:, 0]), model.rows(shape[::2])
    model.put(rows, -1, power)
    model.put(rows[:, None], 1, charge)
    model.put(rows[:, None], -1, discharge)
    return BatteryColumns(power, charge, discharge, before, after, final)


def calendar_price(cells: Cells) -> float:
    """Return the calendar ageing of one kWh of capacity in one hour, with the battery resting at `initial_soc`."""
    capacity_price, stored_price = cells.equations.calendar_prices(1.0)
    return capacity_price + stored_price * cells.initial_soc
