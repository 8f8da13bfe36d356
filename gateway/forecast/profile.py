"""Forecasts one quantity as its usual day, corrected by its recent readings."""

import math
from dataclasses import dataclass

import numpy as np

from gateway.forecast.local_time import Days, likeness
from gateway.sitefile.quantities import Quantity
from optimizer.aliases import Array
from optimizer.timegrid import DAY_QUARTERS

_FAST_S, _SLOW_S = 600, 4 * 3600  # the time constants of the two moving averages


class DailyProfile:
    """Gives a quantity's usual power at each time of day.

    That is a weighted mean of the last four weeks' quarter-hours, by the local clock, in which recent days count more.
    Only load and hot water tell weekdays apart.
    """

    def __init__(self, quantity: Quantity, days: Days, hours: Array, past_kw: Array) -> None:
        self._quantity, known = quantity, ~np.isnan(past_kw)
        self._days, self._quarters, self._past_kw = days[known], (4 * hours[known]).astype(int), past_kw[known]
        self._by_day: dict[int, Array] = {}

    def usual_kw(self, days: Days, hours: Array) -> Array:
        """Return the usual power at each local day and hour, or NaN at a time of day that was never measured."""
        for day in set(days.tolist()) - self._by_day.keys():
            self._by_day[day] = self._day_kw(day)
        return np.array([self._by_day[day][int(4 * hour)] for day, hour in zip(days.tolist(), hours, strict=True)])

    def _day_kw(self, day: int) -> Array:
        """Return the usual power in each quarter-hour of one day."""
        kind = self._quantity.kind
        if kind in ("load", "hot water"):
            weights = likeness(self._days, day, half_life_days=10, other_kind=0.03)
        else:  # these follow the weather, which does not depend on the weekday
            weights = 0.5 ** (np.abs(day - self._days) / (5 if kind == "sun" else 2))
        sums_kw, counts = (np.bincount(self._quarters, w, DAY_QUARTERS) for w in (weights * self._past_kw, weights))
        day_kw: Array = np.divide(sums_kw, counts, out=np.full(DAY_QUARTERS, np.nan), where=counts > 0)
        if kind == "hot water" and (total_kw := np.nansum(day_kw)):
            # The planner would treat every small value as a heating run, so their energy goes to the main runs.
            day_kw[day_kw < min(0.1 * (self._quantity.most_kw or 0), np.nanmax(day_kw))] = 0
            day_kw *= total_kw / np.nansum(day_kw)
        return day_kw


@dataclass(frozen=True)
class _Mean:
    """Holds exponential moving averages of the readings and of the usual power at the same moments."""

    seconds: float = 0.0  # the total weight of the readings so far
    live_kw: float = 0.0
    usual_kw: float = 0.0

    def after(self, live_kw: float, usual_kw: float, seconds: float, memory_s: float) -> "_Mean":
        """Return the averages with one more reading, `seconds` after the last. `memory_s` is the time constant."""
        total_s = self.seconds * math.exp(-seconds / memory_s) + min(seconds, _FAST_S)
        share = min(seconds, _FAST_S) / total_s
        return _Mean(
            total_s, self.live_kw + share * (live_kw - self.live_kw), self.usual_kw + share * (usual_kw - self.usual_kw)
        )


@dataclass(frozen=True)
class RecentReadings:
    """Tracks how the latest readings deviate from the usual day, and corrects the forecast by that.

    The last ten minutes (`fast`) correct about the next hour, and the last four hours (`slow`) the rest of the day.
    """

    time_s: float | None = None
    fast: _Mean = _Mean()
    slow: _Mean = _Mean()

    def after(self, live_kw: float, usual_kw: float, now_s: float) -> "RecentReadings":
        """Return a copy that includes one more reading."""
        seconds = 1.0 if self.time_s is None else max(1.0, now_s - self.time_s)
        usual_kw = live_kw if math.isnan(usual_kw) else usual_kw
        return RecentReadings(
            now_s,
            self.fast.after(live_kw, usual_kw, seconds, _FAST_S),
            self.slow.after(live_kw, usual_kw, seconds, _SLOW_S),
        )

    def corrected_kw(self, quantity: Quantity, usual_kw: Array, times_s: Array) -> Array:
        """Return the forecast for `times_s`, given the usual power at those times.

        PV is corrected by the ratio of the readings to the usual power, and other quantities by the difference. Where
        the usual power is unknown, the readings alone make the forecast.
        """
        if self.time_s is None:
            return np.where(np.isnan(usual_kw), 0.0, usual_kw)
        hours, fast, slow = np.maximum(0, times_s - self.time_s) / 3600, self.fast, self.slow
        fast_weight = np.exp(-hours / 0.75)
        slow_weight = (1 - fast_weight) * np.exp(-hours / 8)
        ahead_kw: Array
        if quantity.kind == "sun":  # clouds scale the output; `dim_kw` damps the ratio near dawn and dusk
            highest_kw = max(np.nanmax(usual_kw, initial=0), fast.live_kw)
            dim_kw = 0.03 * highest_kw + 1e-6
            fast_error, slow_error = ((mean.live_kw + dim_kw) / (mean.usual_kw + dim_kw) - 1 for mean in (fast, slow))
            ahead_kw = np.minimum(
                usual_kw * (1 + fast_weight * fast_error + 0.8 * slow_weight * slow_error), 1.5 * highest_kw
            )
            readings_only_kw = fast_weight * fast.live_kw
        else:
            fast_error, slow_error = (mean.live_kw - mean.usual_kw for mean in (fast, slow))
            lowest_kw = min(np.nanmin(usual_kw, initial=0.0), fast.live_kw)  # predict no more export than has been seen
            ahead_kw = np.maximum(usual_kw + fast_weight * fast_error + 0.6 * slow_weight * slow_error, lowest_kw)
            readings_only_kw = fast_weight * fast.live_kw + (1 - fast_weight) * slow.live_kw
        ahead_kw = np.where(np.isnan(usual_kw), readings_only_kw, ahead_kw)
        return ahead_kw
