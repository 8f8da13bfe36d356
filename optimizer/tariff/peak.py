"""A fee on the highest hour or quarter-hour of a billing period (INVADE D5.4, 10.2.1).

The fee is peak_price * (1 + vat) * max(0, peak - max(peak so far, expected peak)), once in each `peak_period`. A new
billing period starts with no peak so far.
"""

from collections.abc import Hashable
from datetime import datetime

from optimizer.model import SiteModel


def build(model: SiteModel) -> None:
    """Add a priced variable for the rise of each billing period's peak, and keep every slot's mean import under it."""
    tariff, state, grid = model.problem.tariff, model.problem.state, model.grid
    if not tariff.peak_price:
        return

    def billing_period(start: datetime) -> Hashable:
        return {"month": (start.year, start.month), "year": start.year, None: None}[tariff.peak_period]

    slot_hours = max(tariff.peak_minutes, grid.step_minutes) / 60
    so_far_kwh = state.hour_import_kwh if slot_hours == 1 else state.quarter_import_kwh
    rises = {}
    for periods in grid.grouped(billing_period):
        rise_kw = model.variable()
        model.pay("peak_fee", periods[-1], tariff.peak_price * (1 + tariff.vat), rise_kw)
        paid_kw = max(tariff.expected_peak_kw, model.problem.peak_so_far_kw if periods[0] == 0 else 0.0)
        rises[billing_period(grid.starts[periods[0]])] = rise_kw, paid_kw
    for slot in grid.slots(tariff.peak_minutes):
        rise_kw, paid_kw = rises[billing_period(grid.starts[slot[0]])]
        mean_kw = model.total([(model.hours[t] / slot_hours, model.bought[t]) for t in slot])
        model.require(mean_kw - rise_kw <= paid_kw - (so_far_kwh / slot_hours if slot[0] == 0 else 0.0))
