"""Fixes, stores and publishes each day's day-ahead schedule before gate closure. This is level 1 of trading."""

import json
from collections.abc import Callable
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from gateway.base.logs import log
from gateway.base.series import Series
from gateway.base.times import iso
from gateway.ledger import trades
from gateway.ledger.database import LedgerConnection
from gateway.ledger.state import put_state
from gateway.planning.service import PlanningService
from gateway.runtime.context import Context
from gateway.runtime.stored import restored
from gateway.runtime.topic_names import prefix
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.market.day import TradingDay
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.timegrid import QUARTER_S, TimeGrid, day_of, midnight_s, quarter_start_s
from protocols.mqtt.link import MqttLink

_LEAD_S = 900  # a schedule is fixed this long before gate closure, so that it can be passed on in time
_STORED_AS = "market/days"
_DAYS = TypeAdapter(list[dict[str, Any]])


class Schedules:
    """The day-ahead schedules of today and tomorrow. Once a day's schedule is fixed, it never changes."""

    def __init__(
        self, context: Context, planning: PlanningService, link: MqttLink, series: Callable[[], Series]
    ) -> None:
        assert context.site.market and context.site.traded_battery
        self._context, self._planning, self._link, self._zone = context, planning, link, context.site.zone
        self._battery, self._closure_minute = context.site.traded_battery, context.site.market.gate_closure
        self._series = series
        self._days = restored(context.store, _STORED_AS, _DAYS) or []
        self._load()

    def _load(self) -> None:
        """Read the schedules from the ledger, and publish them."""
        now_s = self._context.clock.now()
        rows = trades.between(self._context.store.reader, now_s - QUARTER_S, now_s + 3 * 86400)
        # The scheduled power of the grid connection and of the battery, by the quarter-hour's start.
        self.power_kw = {t.start_s: (t.scheduled_kw, t.battery_kw or 0.0) for t in rows if t.scheduled_kw is not None}
        if self._days:
            self._link.retain(f"{prefix(self._context.site)}/market/schedule", json.dumps({"days": self._days}))

    def battery_kw(self, grid: TimeGrid) -> dict[str, list[float]]:
        """Return the battery's scheduled power in each period, which the planner takes as given."""
        powers_kw = (self.power_kw.get(int(start.timestamp()), (0.0, 0.0))[1] for start in grid.starts)
        return {self._battery.id: list(powers_kw)}

    def day_from(self, from_s: int, problem: Problem, plan: Plan) -> TradingDay | None:
        """Return the trading day from a moment to the next midnight as a plan sees it, or None if the plan is too
        short.
        """
        end_s = midnight_s(day_of(from_s, self._zone) + timedelta(days=1), self._zone)
        first, last = plan.grid.period_at(from_s), plan.grid.period_at(end_s - 1)
        if first is None or last is None:
            return None
        rest_kw = np.subtract(plan.grid_kw, plan.assets[self._battery.id]["power_kw"])[first : last + 1]
        return TradingDay.within(problem, slice(first, last + 1), self._battery, rest_kw)

    def _closes_s(self, day: date) -> float:
        """Return the moment of gate closure for a day, which lies on the day before."""
        eve = datetime.fromtimestamp(midnight_s(day - timedelta(days=1), self._zone), self._zone)
        return (eve + timedelta(minutes=self._closure_minute)).timestamp()

    def drift_kwh(self, day: TradingDay, soc: float) -> float:
        """Return how far above its usual charge the battery would end the day, if it kept to its schedule from now."""
        storage = BatteryStepper(day.battery)
        battery_kw = np.array([self.power_kw.get(int(start_s), (0.0, 0.0))[1] for start_s in day.grid.edges_s[:-1]])
        gains_kwh = storage.gain_kwh(battery_kw, 1.0) * day.grid.hours
        gains_kwh[0] *= max(0.0, day.grid.edges_s[1] - self._context.clock.now()) / QUARTER_S
        return soc * day.battery.capacity_kwh + float(gains_kwh.sum()) - storage.initial_kwh

    async def fix_what_is_due(self, problem: Problem, plan: Plan, soc: float | None, *, is_balancing: bool) -> None:
        """Fix the rest of today if it has no schedule, and tomorrow if gate closure is near.

        Tomorrow starts from the charge that today's schedule will leave, unless `is_balancing` says that balancing will
        make up for any drift. Raise PlanningFailed or NotStored.
        """
        now_s, zone = self._context.clock.now(), self._zone
        today, quarter_s = day_of(now_s, zone), quarter_start_s(now_s)
        if (rest := self.day_from(quarter_s, problem, plan)) and quarter_s not in self.power_kw:
            await self._fix(rest, soc)
        from_s = midnight_s(tomorrow := today + timedelta(days=1), zone)
        due = now_s >= self._closes_s(tomorrow) - _LEAD_S and from_s not in self.power_kw
        if due and (day := self.day_from(from_s, problem, plan)):
            drift_kwh, battery = (
                self.drift_kwh(rest, soc) if rest and soc is not None and not is_balancing else 0,
                day.battery,
            )
            await self._fix(
                day, min(max(battery.initial_soc + drift_kwh / battery.capacity_kwh, battery.min_soc), battery.max_soc)
            )

    async def _fix(self, day: TradingDay, soc: float | None) -> None:
        """Solve, store and publish a day's schedule. It is hourly if the day's prices are."""
        context, count = self._context, len(day.price)
        hourly = count % 4 == 0 and not np.ptp(day.price.reshape(-1, 4), axis=1).any()
        quarters_per_step = 4 if hourly else 1
        plan = await self._planning.study(day.schedule_problem(15 * quarters_per_step, soc))
        now_s, first = context.clock.now(), day.grid.starts[0]
        battery_kw = np.array(plan.assets[self._battery.id]["power_kw"]).round(3)
        grid_kw = day.scheduled_kw(battery_kw, 15 * quarters_per_step).round(3)
        document = {
            "date": first.date().isoformat(),
            "fixed": iso(now_s, day.grid.zone),
            "late": now_s > self._closes_s(first.date()),
            "prices_estimated": not self._series().covers(context.site.tariff.buy, day.grid.edges_s[-2]),
            "start": first.isoformat(),
            "step_minutes": 15 * quarters_per_step,
            "grid_kw": grid_kw[::quarters_per_step].tolist(),
            "battery_kw": battery_kw[::quarters_per_step].tolist(),
        }
        days, quarters = (
            [*self._days, document][-2:],
            zip(day.grid.edges_s, grid_kw.tolist(), battery_kw.tolist(), strict=False),
        )
        rows = [
            (int(start_s), {"scheduled_kw": site_kw, "battery_kw": own_kw}) for start_s, site_kw, own_kw in quarters
        ]

        def change(db: LedgerConnection) -> None:
            trades.note(db, rows)
            put_state(db, _STORED_AS, days)

        await context.store.commit(change)
        self._days = days
        self._load()
        late = ", after the gate has closed" * bool(document["late"])
        log.info("market: fixed the schedule for %s%s: %.1f kWh net", first.date(), late, grid_kw.sum() / 4)
        context.plan_soon("there is a new day-ahead schedule")
