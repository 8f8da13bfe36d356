"""Estimates the peak import that the rest of the billing period will bring, however well it is planned.

The estimate is not taken from measured peaks. Those follow from earlier plans, so a high one would justify itself for
ever.
"""

from collections.abc import Mapping

import numpy as np

from gateway.forecast.arrivals import mean_while
from gateway.forecast.local_time import Days
from gateway.forecast.visits import PastSessions
from gateway.sitefile.quantities import quantities
from gateway.sitefile.schema import SiteFile
from optimizer.aliases import Array
from optimizer.timegrid import QUARTER_S

_BISECTIONS = 12


def daily_peaks_kw(
    site: SiteFile, visits: PastSessions, past_kw: Mapping[str, Array], from_s: int, days: Days
) -> Array:
    """Return the peak that good planning would have left on each whole past day that has any import.

    This is the day's highest hour or quarter-hour, had every car charged evenly over its stay and the batteries shaved
    the top. The level to which they can shave it is found by bisection. `days` gives the local day of each quarter-hour
    from `from_s`.
    """
    edges_s = from_s + QUARTER_S * np.arange(len(days) + 1.0)
    departure_s = visits.arrival_s + 3600 * visits.stay_hours
    net_kw = mean_while(edges_s, visits.arrival_s, departure_s, visits.need_kwh / visits.efficiency / visits.stay_hours)
    for quantity in quantities(site):
        net_kw += quantity.sign * np.nan_to_num(past_kw[quantity.column])
    stored_kwh = sum(b.equations.delivered_from(b.equations.usable_kwh) for b in site.batteries)
    per_slot, peaks_kw = site.tariff.peak_minutes // 15, []
    for day in np.unique(days)[1:-1]:
        quarters_kw = net_kw[days == day]
        slots_kw = quarters_kw[: len(quarters_kw) // per_slot * per_slot].reshape(-1, per_slot).mean(axis=1)
        if (high_kw := slots_kw.max()) <= 0:
            continue
        low_kw = max(slots_kw.mean(), high_kw - sum(battery.discharge_kw for battery in site.batteries))
        for _ in range(_BISECTIONS):
            level_kw = (low_kw + high_kw) / 2
            enough = np.maximum(0, slots_kw - level_kw).sum() * per_slot / 4 <= stored_kwh
            low_kw, high_kw = (low_kw, level_kw) if enough else (level_kw, high_kw)
        peaks_kw.append(high_kw)
    return np.array(peaks_kw)


def expected_kw(peaks_kw: Array, days_left: float) -> float:
    """Return the median of the highest daily peak among `days_left` days that are drawn from `peaks_kw`."""
    return float(np.quantile(peaks_kw, 0.5 ** (1 / max(1.0, days_left)))) if len(peaks_kw) else 0.0
