"""Level 2 (chapter 4), by dynamic programming: the cost to midnight of each charge, under each lean of the prices."""

from typing import NamedTuple

import numpy as np

from optimizer.aliases import Array
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.market.day import TradingDay
from optimizer.market.settlement import imbalance_cost
from optimizer.market.spreads import SpreadForecast
from optimizer.timegrid import QUARTER_HOURS

_SHARES = np.array([0.25, 0.5, 0.75, 1.0])  # of the rated power
_AWAY = 50  # typical prices, for each kWh that the battery is away from home at midnight
_HARM = 10  # the same, for each kWh that works against a state that is known


class Now(NamedTuple):
    quarter: int
    stored_kwh: float
    rest_kw: float
    prices: Array  # as expected for this quarter
    hours: float = QUARTER_HOURS  # that are left of it
    taken_kwh: float = 0.0  # in it so far
    state: int | None = None


class Policy:
    def __init__(
        self,
        day: TradingDay,
        scheduled_kw: Array,
        outlook: SpreadForecast,
        stated: Array | None = None,
        away: float = _AWAY,
    ) -> None:
        """`stated` has prices that stand in for our own forecast, and NaN elsewhere."""
        self._day, self._scheduled_kw, self._outlook = day, scheduled_kw, outlook
        storage = self.storage = BatteryStepper(day.battery)
        self._typical = float(np.abs(outlook.usual).mean() + np.abs(outlook.leans).mean()) or 0.1
        self._steps_kw = np.concatenate([[0], day.battery.charge_kw * _SHARES, -day.battery.discharge_kw * _SHARES])
        slowest_kwh = max(1e-6, QUARTER_HOURS * min(day.battery.charge_kw, day.battery.discharge_kw))
        # A slow battery needs fine levels, but only where it can get to in a day.
        near_kwh = storage.initial_kwh + slowest_kwh / 2 * np.arange(-60, 61)
        coarse = (storage.max_kwh - storage.min_kwh) / 40 > slowest_kwh / 2
        levels_kwh = np.concatenate(
            [np.linspace(storage.min_kwh, storage.max_kwh, 41), near_kwh if coarse else [storage.initial_kwh]]
        )
        levels_kwh = levels_kwh.clip(storage.min_kwh, storage.max_kwh)
        self._levels_kwh = np.unique(levels_kwh.round(9))
        later = np.tile(away * self._typical * np.abs(self._levels_kwh - storage.initial_kwh), (len(outlook.leans), 1))
        self._costs_after = [later]
        for t in range(len(scheduled_kw) - 1, 0, -1):
            given = stated is not None and not np.isnan(stated[t]).any()
            prices = outlook.usual[t] + outlook.leans if stated is None or not given else stated[t] + 0 * outlook.leans
            now = Now(t, 0.0, day.rest_kw[t], prices.T[:, :, None, None])
            _, costs, after_kwh = self._options(now, self._levels_kwh[:, None], self._steps_kw)
            later = outlook.moves @ (costs + self._at(later, after_kwh)).min(2)
            self._costs_after.append(later)
        self._costs_after.reverse()

    def battery_kw(self, now: Now) -> float:
        """The best power for the rest of the quarter."""
        outlook, storage = self._outlook, self.storage
        leans = outlook.leans.mean(1)
        place = np.interp((now.prices - outlook.usual[now.quarter]).mean(), leans, np.arange(len(leans)))
        later = np.maximum(0, 1 - np.abs(place - np.arange(len(leans)))) @ self._costs_after[now.quarter]
        if now.state is not None:
            harm = _HARM * self._typical * np.array([now.state != -1, -1 * (now.state != 1)])
            now = now._replace(prices=now.prices + harm)
        to_each_level_kw = storage.power_kw(self._levels_kwh - now.stored_kwh, now.hours)
        steps_kw = np.concatenate([self._steps_kw, to_each_level_kw])
        power_kw, costs, after_kwh = self._options(now, np.array([[now.stored_kwh]]), steps_kw)
        return float(power_kw[0, np.argmin(costs[0] + np.interp(after_kwh[0], self._levels_kwh, later))])

    def _options(self, now: Now, stored_kwh: Array, steps_kw: Array) -> tuple[Array, Array, Array]:
        """For each charge and each power worth trying: that power, the quarter's cost, and the charge afterwards."""
        day, storage, t, hours = self._day, self.storage, now.quarter, now.hours
        due_kwh = self._scheduled_kw[t] * QUARTER_HOURS - now.taken_kwh
        wanted_kw = np.empty((len(stored_kwh), len(steps_kw) + 3))
        # The schedule comes first, and so wins a tie.
        wanted_kw[:, :2], wanted_kw[:, 3:] = (due_kwh / hours - now.rest_kw, -now.rest_kw), steps_kw
        wanted_kw[:, 2:3] = storage.power_kw(storage.initial_kwh - stored_kwh, hours)
        allowed_kw = wanted_kw.clip(-day.export_kw[t] - now.rest_kw, day.import_kw[t] - now.rest_kw)
        power_kw = storage.possible_kw(allowed_kw, stored_kwh, hours)
        gain_kwh, net_kwh = storage.gain_kwh(power_kw, hours), (power_kw + now.rest_kw) * hours
        costs = day.fee[t] * np.maximum(0, net_kwh) + storage.expected_wear(power_kw, gain_kwh, hours)
        shortage, surplus = np.maximum(now.prices[0], now.prices[1]), now.prices[1]
        return power_kw, costs + imbalance_cost(net_kwh - due_kwh, shortage, surplus), stored_kwh + gain_kwh

    def _at(self, costs: Array, stored_kwh: Array) -> Array:
        """Between the levels, for each lean."""
        place = np.interp(stored_kwh, self._levels_kwh, np.arange(len(self._levels_kwh)))
        below = place.astype(int)
        above, share = np.minimum(below + 1, len(self._levels_kwh) - 1), place - below
        return np.asarray(costs[:, below] * (1 - share) + costs[:, above] * share)
