"""Replays the markets day by day, with the daemon's own schedule, forecast and policy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gateway.planning.history import billing_period_s
from gateway.studies.market.history import MarketHistory, PastDay
from optimizer.aliases import Array
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.market.day import TradingDay
from optimizer.market.policy import Now, Policy
from optimizer.market.settlement import imbalance_cost
from optimizer.market.spreads import LEARNED_DAYS, SpreadForecast, Spreads
from optimizer.planner import make_plan
from optimizer.problem import Problem
from optimizer.timegrid import QUARTER_HOURS

STRATEGIES = {
    "day_ahead": "Day-ahead alone",
    "balancing_without_correction": "With balancing, not corrected",
    "balancing": "With balancing",
    "balancing_perfect_foresight": "Upper bound: perfect foresight",
}
_ERROR_MEMORY = 0.9  # of a load error, from one quarter-hour to the next


@dataclass(frozen=True)
class Errors:
    """The forecast errors that a replay adds, to show how much the revenue depends on good forecasts.

    In `state_share` of the quarter-hours, the expected spread gets the wrong sign. The load forecast's error has the
    root mean square `load_kw`, and fades by 10% each quarter-hour.
    """

    state_share: float = 0.0  # of quarter-hours in which the system is expected on the wrong side
    load_kw: float = 0.0  # root mean square
    seed: int = 1


class Traded(NamedTuple):
    """One strategy's result on one day. The revenue is after wear, against the same site with no battery."""

    battery_kw: Array
    revenue: float
    wear: float
    cycles: float
    deviated_kwh: float
    helped_kwh: float


class Replay:
    """Trades the battery through a history with each strategy. The errors are drawn once, so all runs share them."""

    def __init__(self, history: MarketHistory, errors: Errors) -> None:
        self.history, self.errors, self._forecasts = history, errors, dict[int, SpreadForecast | None]()
        count = len(history.quarters.price)
        state_rng, load_rng = np.random.default_rng(errors.seed).spawn(2)
        self._mistaken = state_rng.random(count) < errors.state_share
        self._error_kw, error_kw = np.zeros(count + 1), 0.0  # the last entry precedes the first quarter-hour
        for q, shock in enumerate(load_rng.standard_normal(count) if errors.load_kw else ()):
            self._error_kw[q] = error_kw = (
                _ERROR_MEMORY * error_kw + errors.load_kw * (1 - _ERROR_MEMORY**2) ** 0.5 * shock
            )

    @property
    def unlearned_days(self) -> int:
        """The number of days so far that had too little history for a forecast, and so followed the schedule."""
        return sum(spread_forecast is None for spread_forecast in self._forecasts.values())

    def days(
        self, change: Callable[[TradingDay], TradingDay] = lambda day: day, *, bound: bool = True
    ) -> Iterator[dict[str, Traded]]:
        """Yield each day's result by strategy.

        `change` alters each day first, as a sweep does with the battery. `bound` adds the perfect-foresight upper
        bound.
        """
        stored_kwh: dict[bool, float] = {}
        site, peaks_kw = self.history.site, dict[tuple[float, float], float]()
        for past in self.history.days:
            period = billing_period_s(site, past.day.grid.edges_s[0])
            peaks_kw.setdefault(period, 0.0 if peaks_kw else site.tariff.peak_so_far_kw)
            real = change(past.day).having_peaked(max(peaks_kw[period], site.tariff.expected_peak_kw))
            forecast = replace(real, rest_kw=real.rest_kw - self._error_kw[past.part])
            battery_kw = _planned_kw(forecast.schedule_problem(past.step_minutes))
            scheduled_kw = forecast.scheduled_kw(battery_kw, past.step_minutes)
            peaks_kw[period] = max(peaks_kw[period], scheduled_kw.max())
            real, forecast = (
                day.under(np.maximum(scheduled_kw, forecast.rest_kw + battery_kw)) for day in (real, forecast)
            )
            powers_kw = dict.fromkeys(list(STRATEGIES)[:3], battery_kw)
            if spread_forecast := self._spread_forecast(past):
                policy = Policy(forecast, scheduled_kw, spread_forecast)
                for corrected in (True, False) if self.errors.load_kw else (True,):
                    start_kwh = stored_kwh.get(corrected, policy.storage.initial_kwh)
                    power_kw, stored_kwh[corrected] = self._balance(
                        past, real, policy, spread_forecast, start_kwh, corrected
                    )
                    powers_kw |= {"balancing_without_correction": power_kw} | (
                        {"balancing": power_kw} if corrected else {}
                    )
            if bound:
                prices = self.history.quarters.part(past.part.start, past.part.stop)
                problem = real.foresight_problem(scheduled_kw, prices.shortage, prices.surplus)
                powers_kw["balancing_perfect_foresight"] = _planned_kw(problem)
            yield {name: self._settle(past, real, battery_kw, scheduled_kw, kw) for name, kw in powers_kw.items()}

    def _spread_forecast(self, past: PastDay) -> SpreadForecast | None:
        """Return the day's forecast of spreads, learned from the days before it, or None if those are too few."""
        start, end, quarters = past.part.start, past.part.stop, self.history.quarters
        if start not in self._forecasts:
            spreads = Spreads.learned(quarters.part(start - 96 * LEARNED_DAYS, start))
            self._forecasts[start] = (
                spreads.outlook(quarters.part(start - 2 * 96, end), end - start) if spreads else None
            )
        return self._forecasts[start]

    def _balance(
        self,
        past: PastDay,
        day: TradingDay,
        policy: Policy,
        spread_forecast: SpreadForecast,
        stored_kwh: float,
        corrected: bool,
    ) -> tuple[Array, float]:
        """Run the policy through a day, and return the battery's power and the energy stored at the end.

        If `corrected`, the battery also makes up for the load forecast's error within each quarter-hour.
        """
        storage, power_kw = policy.storage, np.zeros(len(day.price))
        for t, q in enumerate(range(past.part.start, past.part.stop)):
            prices, rest_kw = spread_forecast.expected[t], day.rest_kw[t]
            if self._mistaken[q]:
                prices = (2 * day.price[t] - prices)[::-1]
            surprise_kw = self._error_kw[q] - self._error_kw[q - 1]  # the meter shows the previous error
            wanted_kw = policy.battery_kw(Now(t, stored_kwh, rest_kw - surprise_kw, prices)) - surprise_kw * corrected
            allowed_kw = min(max(wanted_kw, -day.export_kw[t] - rest_kw), day.import_kw[t] - rest_kw)
            power_kw[t] = storage.possible_kw(allowed_kw, stored_kwh, QUARTER_HOURS)
            stored_kwh += float(storage.gain_kwh(power_kw[t], QUARTER_HOURS))
        return power_kw, stored_kwh

    def _settle(
        self, past: PastDay, day: TradingDay, planned_kw: Array, scheduled_kw: Array, battery_kw: Array
    ) -> Traded:
        """Settle a day at its real prices. `planned_kw` is the battery's part of the schedule `scheduled_kw`."""
        prices, storage = self.history.quarters.part(past.part.start, past.part.stop), BatteryStepper(day.battery)

        def cost(scheduled_kw: Array, net_kw: Array) -> float:
            settled = imbalance_cost(net_kw - scheduled_kw, prices.shortage, prices.surplus)
            return QUARTER_HOURS * float((day.price * scheduled_kw + settled + day.fee * np.maximum(0, net_kw)).sum())

        wear, moved_kwh = storage.wear(battery_kw, QUARTER_HOURS), QUARTER_HOURS * (battery_kw - planned_kw)
        revenue = cost(scheduled_kw - planned_kw, day.rest_kw) - cost(scheduled_kw, day.rest_kw + battery_kw) - wear
        cycles = -np.minimum(0, storage.gain_kwh(battery_kw, QUARTER_HOURS)).sum() / day.battery.capacity_kwh
        # Not every file names the state. A single price above the day-ahead price shows a system that is short.
        helped = (prices.shortage == prices.surplus) & (moved_kwh * (prices.shortage - day.price) < 0)
        return Traded(
            battery_kw, revenue, wear, float(cycles), float(abs(moved_kwh).sum()), float(abs(moved_kwh[helped]).sum())
        )


def _planned_kw(problem: Problem) -> Array:
    return np.array(make_plan(problem).assets[problem.batteries[0].id]["power_kw"])
