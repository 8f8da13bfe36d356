"""One quantity's usual day, corrected by what it has been doing lately."""

import math
from dataclasses import dataclass

import numpy as np

from gateway.forecast.local_time import Days, likeness
from gateway.sitefile.quantities import Quantity
from optimizer.aliases import Array
from optimizer.timegrid import DAY_QUARTERS

_FAST_S, _SLOW_S = 600, 4 * 3600


class DailyProfile:
    def __init__(self, quantity: Quantity, days: Days, hours: Array, past_kw: Array) -> None:
        self._quantity, known = quantity, ~np.isnan(past_kw)
        self._days, self._quarters, self._past_kw = days[known], (4 * hours[known]).astype(int), past_kw[known]
        self._by_day: dict[int, Array] = {}

    def usual_kw(self, days: Days, hours: Array) -> Array:
        """NaN at a time of day that has never been measured."""
        for day in set(days.tolist()) - self._by_day.keys():
            self._by_day[day] = self._day_kw(day)
        return np.array([self._by_day[day][int(4 * hour)] for day, hour in zip(days.tolist(), hours, strict=True)])

    def _day_kw(self, day: int) -> Array:
        kind = self._quantity.kind
        if kind in ("load", "hot water"):
            weights = likeness(self._days, day, 10, 0.03)
        else:  # the weather knows no weekdays
            weights = 0.5 ** (np.abs(day - self._days) / (5 if kind == "sun" else 2))
        sums_kw, counts = (np.bincount(self._quarters, w, DAY_QUARTERS) for w in (weights * self._past_kw, weights))
        day_kw: Array = np.divide(sums_kw, counts, out=np.full(DAY_QUARTERS, np.nan), where=counts > 0)
        if kind == "hot water" and (total_kw := np.nansum(day_kw)):
            # The planner would make a run of every trickle. The usual runs stand for those too.
            day_kw[day_kw < min(0.1 * (self._quantity.most_kw or 0), np.nanmax(day_kw))] = 0
            day_kw *= total_kw / np.nansum(day_kw)
        return day_kw


@dataclass(frozen=True)
class _Mean:
    """Of the readings, and of what was usual at the same moments. Older ones fade."""

    seconds: float = 0.0
    live_kw: float = 0.0
    usual_kw: float = 0.0

    def after(self, live_kw: float, usual_kw: float, seconds: float, memory_s: float) -> "_Mean":
        total_s = self.seconds * math.exp(-seconds / memory_s) + min(seconds, _FAST_S)
        share = min(seconds, _FAST_S) / total_s
        return _Mean(
            total_s, self.live_kw + share * (live_kw - self.live_kw), self.usual_kw + share * (usual_kw - self.usual_kw)
        )


@dataclass(frozen=True)
class Lately:
    time_s: float | None = None
    fast: _Mean = _Mean()
    slow: _Mean = _Mean()

    def after(self, live_kw: float, usual_kw: float, now_s: float) -> "Lately":
        seconds = 1.0 if self.time_s is None else max(1.0, now_s - self.time_s)
        usual_kw = live_kw if math.isnan(usual_kw) else usual_kw
        return Lately(
            now_s,
            self.fast.after(live_kw, usual_kw, seconds, _FAST_S),
            self.slow.after(live_kw, usual_kw, seconds, _SLOW_S),
        )

    def corrected_kw(self, quantity: Quantity, usual_kw: Array, times_s: Array) -> Array:
        if self.time_s is None:
            return np.where(np.isnan(usual_kw), 0.0, usual_kw)
        hours, fast, slow = np.maximum(0, times_s - self.time_s) / 3600, self.fast, self.slow
        soon = np.exp(-hours / 0.75)
        later = (1 - soon) * np.exp(-hours / 8)
        ahead_kw: Array
        if quantity.kind == "sun":  # clouds scale it; near dawn and dusk the ratio says little
            best_kw = max(np.nanmax(usual_kw, initial=0), fast.live_kw)
            dim_kw = 0.03 * best_kw + 1e-6
            now, today = ((mean.live_kw + dim_kw) / (mean.usual_kw + dim_kw) - 1 for mean in (fast, slow))
            ahead_kw = np.minimum(usual_kw * (1 + soon * now + 0.8 * later * today), 1.5 * best_kw)
            unseen_kw = soon * fast.live_kw
        else:
            now, today = (mean.live_kw - mean.usual_kw for mean in (fast, slow))
            least_kw = min(np.nanmin(usual_kw, initial=0.0), fast.live_kw)  # no feed-in that was never seen
            ahead_kw = np.maximum(usual_kw + soon * now + 0.6 * later * today, least_kw)
            unseen_kw = soon * fast.live_kw + (1 - soon) * slow.live_kw
        ahead_kw = np.where(np.isnan(usual_kw), unseen_kw, ahead_kw)
        return ahead_kw
