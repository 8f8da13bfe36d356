"""Chooses the running quarter-hour's energy target from expected imbalance prices. This is level 2 of trading."""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from gateway.control.state import BatteryTarget
from gateway.forecast.local_time import day_and_hour
from gateway.ledger import trades
from gateway.market.running_quarter import RunningQuarter
from gateway.runtime.context import Context
from optimizer.aliases import Array
from optimizer.market.day import TradingDay
from optimizer.market.policy import Now, Policy
from optimizer.market.spreads import LEARNED_DAYS, PriceHistory, SpreadForecast, Spreads
from optimizer.timegrid import QUARTER_HOURS, QUARTER_S, day_of, midnight_s

_SAME_KWH = 0.01  # a smaller deviation from the schedule is not made
# The penalty, in typical prices, for each kWh by which the battery misses its usual charge at midnight. It is low
# because that can be made up the next day.
_MIDNIGHT_PENALTY = 3


class RestOfDay(NamedTuple):
    """The balancing policy from the running quarter-hour to midnight, with what is known of that quarter-hour."""

    day: TradingDay
    policy: Policy
    scheduled_kwh: float
    prices: Array  # the expected shortage and surplus price
    state: int | None  # the regulation state

    def deviation(self, quarter: RunningQuarter, soc: float, rest_kw: float) -> tuple[float, BatteryTarget] | None:
        """Return the quarter-hour's target in kWh and the battery's part in it, or None if the schedule is best.

        `rest_kw` is the power of everything but the battery.
        """
        hours, stored_kwh = (quarter.end_s - quarter.counted_s) / 3600, soc * self.day.battery.capacity_kwh
        battery_kw = self.policy.battery_kw(
            Now(0, stored_kwh, rest_kw, self.prices, hours, quarter.taken_kwh, self.state)
        )
        target_kwh = quarter.taken_kwh + (rest_kw + battery_kw) * hours
        if abs(more_kwh := target_kwh - self.scheduled_kwh) <= _SAME_KWH:
            return None
        amount = f"{abs(more_kwh):.1f} kWh {'more' if more_kwh > 0 else 'less'} than scheduled"
        price = f"an expected price of {self.prices[int(more_kwh < 0)]:.3g} (day-ahead {self.day.price[0]:.3g})"
        return target_kwh, BatteryTarget(battery_kw, None, f"balancing, with {amount} at {price}")


class Balancing:
    """Learns imbalance price spreads from the ledger once a day, and builds the policy for the rest of a day.

    It runs in a thread, so it reads through a connection of its own.
    """

    def __init__(self, context: Context) -> None:
        self._store, self._zone = context.store, context.site.zone
        self._learned: tuple[date, Spreads | None] | None = None

    def rest_of_day(
        self, day: TradingDay, scheduled: Mapping[int, tuple[float, float]], running: trades.Trade
    ) -> RestOfDay | None:
        """Build the policy, or return None while neither history nor a message says what prices to expect."""
        zone, count, today = self._zone, len(day.price), day_of(running.start_s, self._zone)
        if self._learned is None or self._learned[0] != today or self._learned[1] is None:
            past = self._price_history(midnight_s(today - timedelta(days=LEARNED_DAYS), zone), midnight_s(today, zone))
            self._learned = today, Spreads.learned(past)
        spreads, is_stated = self._learned[1], running.shortage_price is not None
        if not spreads and not is_stated:
            return None
        recent = self._price_history(midnight_s(today - timedelta(days=2), zone), int(day.grid.edges_s[-1]))
        recent.price[-count:] = day.price
        outlook = spreads.outlook(recent, count) if spreads else SpreadForecast.flat(day.price)
        stated = np.column_stack([recent.shortage, recent.surplus])[-count:]
        scheduled_kw = np.array([scheduled.get(int(s), (0.0, 0.0))[0] for s in day.grid.edges_s[:-1]])
        policy, prices = (
            Policy(day.under(scheduled_kw), scheduled_kw, outlook, stated, _MIDNIGHT_PENALTY),
            stated[0] if is_stated else outlook.expected[0],
        )
        return RestOfDay(day, policy, scheduled_kw[0] * QUARTER_HOURS, prices, running.regulation_state)

    def _price_history(self, from_s: int, to_s: int) -> PriceHistory:
        """Read the day-ahead and imbalance prices of a span of quarter-hours, with NaN where one is unknown."""
        prices = np.full((3, (to_s - from_s) // QUARTER_S), np.nan)
        with self._store.reading() as db:
            for t in trades.between(db, from_s, to_s):
                prices[:, (t.start_s - from_s) // QUARTER_S] = np.array(
                    [t.price, t.shortage_price, t.surplus_price], float
                )
        return PriceHistory(*day_and_hour(range(from_s, to_s, QUARTER_S), self._zone), *prices)
