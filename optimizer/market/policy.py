"""Chooses a battery's deviation from its schedule in each quarter-hour, by dynamic programming (chapter 4).

The dynamic program runs over the battery's stored energy and up to nine levels of the lean (the deviation from the
usual spread), which follows a Markov chain. It uses the planner's efficiencies, tapers and wear, and the fees on
import. Its horizon is the rest of the day rather than Garoufalos's 48 quarter-hours, because every schedule counts on
`initial_soc` at midnight.
"""

from typing import NamedTuple

import numpy as np

from optimizer.aliases import Array
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.market.day import TradingDay
from optimizer.market.settlement import imbalance_cost
from optimizer.market.spreads import SpreadForecast
from optimizer.timegrid import QUARTER_HOURS

_SHARES = np.array([0.25, 0.5, 0.75, 1.0])  # of the rated power
_END_PENALTY = 50  # typical prices, for each kWh that the battery is away from `initial_soc` at midnight
_STATE_PENALTY = 10  # the same, for each kWh that works against a known regulation state


class Now(NamedTuple):
    """What is known at the moment of a decision."""

    quarter: int
    stored_kwh: float
    rest_kw: float
    prices: Array  # for a shortage and a surplus, as expected for this quarter-hour
    hours: float = QUARTER_HOURS  # that are left of it
    taken_kwh: float = 0.0  # in it so far
    state: int | None = None  # the regulation state, if it is known


class Policy:
    """Holds the expected cost until midnight of each stored energy and lean, and picks the best power from it."""

    def __init__(
        self,
        day: TradingDay,
        scheduled_kw: Array,
        forecast: SpreadForecast,
        stated: Array | None = None,
        end_penalty: float = _END_PENALTY,
    ) -> None:
        """Work out the costs backwards from midnight.

        `stated` has prices that replace the forecast, and NaN elsewhere. `end_penalty` is the cost of ending away from
        `initial_soc`, in typical prices for each kWh.
        """
        self._day, self._scheduled_kw, self._forecast = day, scheduled_kw, forecast
        storage = self.storage = BatteryStepper(day.battery)
        self._typical = float(np.abs(forecast.usual).mean() + np.abs(forecast.leans).mean()) or 0.1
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
        later = np.tile(
            end_penalty * self._typical * np.abs(self._levels_kwh - storage.initial_kwh), (len(forecast.leans), 1)
        )
        self._costs_after = [later]
        for t in range(len(scheduled_kw) - 1, 0, -1):
            given = stated is not None and not np.isnan(stated[t]).any()
            prices = (
                forecast.usual[t] + forecast.leans if stated is None or not given else stated[t] + 0 * forecast.leans
            )
            now = Now(t, 0.0, day.rest_kw[t], prices.T[:, :, None, None])
            _, costs, after_kwh = self._options(now, self._levels_kwh[:, None], self._steps_kw)
            later = forecast.moves @ (costs + self._interpolated(later, after_kwh)).min(2)
            self._costs_after.append(later)
        self._costs_after.reverse()

    def battery_kw(self, now: Now) -> float:
        """Return the power for the rest of the quarter-hour that makes its cost plus the later cost the lowest."""
        forecast, storage = self._forecast, self.storage
        leans = forecast.leans.mean(1)
        place = np.interp((now.prices - forecast.usual[now.quarter]).mean(), leans, np.arange(len(leans)))
        later = np.maximum(0, 1 - np.abs(place - np.arange(len(leans)))) @ self._costs_after[now.quarter]
        if now.state is not None:
            penalty = _STATE_PENALTY * self._typical * np.array([now.state != -1, -1 * (now.state != 1)])
            now = now._replace(prices=now.prices + penalty)
        to_each_level_kw = storage.power_kw(self._levels_kwh - now.stored_kwh, now.hours)
        steps_kw = np.concatenate([self._steps_kw, to_each_level_kw])
        power_kw, costs, after_kwh = self._options(now, np.array([[now.stored_kwh]]), steps_kw)
        return float(power_kw[0, np.argmin(costs[0] + np.interp(after_kwh[0], self._levels_kwh, later))])

    def _options(self, now: Now, stored_kwh: Array, steps_kw: Array) -> tuple[Array, Array, Array]:
        """Return the power, the cost and the energy afterwards, for each stored energy and each power worth trying.

        Besides `steps_kw`, it tries following the schedule, exchanging nothing, and returning to `initial_soc`.
        """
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

    def _interpolated(self, costs: Array, stored_kwh: Array) -> Array:
        """Interpolate each lean's costs between the levels of stored energy."""
        place = np.interp(stored_kwh, self._levels_kwh, np.arange(len(self._levels_kwh)))
        below = place.astype(int)
        above, share = np.minimum(below + 1, len(self._levels_kwh) - 1), place - below
        return np.asarray(costs[:, below] * (1 - share) + costs[:, above] * share)
