"""Trading in the daemon. Runs the three levels, and turns the outcome into the battery's wish."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

from gateway.control.state import BatteryWish, DeviceState, Wishes
from gateway.devices.context import Context
from gateway.forecast.local_time import day_of, midnight_s
from gateway.ledger import trades
from gateway.ledger.energy import QUARTER_S
from gateway.ledger.store import NotStored
from gateway.market.balancing import Balancing
from gateway.market.feed import ImbalanceFeed
from gateway.market.holding import RunningQuarter
from gateway.market.schedules import Schedules
from gateway.planning.service import Planning
from gateway.planning.solver import PlanningFailed
from gateway.sitefile.series import Series
from gateway.topic_names import prefix
from optimizer.market.day import HOURS
from optimizer.plan import Plan
from optimizer.problem import Problem
from protocols.mqtt.link import Link

_RETRY_S = 60
_TOO_LATE_S = 30  # in a quarter, for a new target
_RECOUNTED_S = 2 * 86400


class Market:
    def __init__(
        self,
        context: Context,
        folder: Path,
        link: Link,
        planning: Planning,
        series: Callable[[], Series],
        devices: Mapping[str, DeviceState],
    ) -> None:
        site = context.site
        assert site.market and site.traded_battery and site.grid_meter
        self._context, self._settings, self._link, self._series = context, site.market, link, series
        self._name, self._meter = site.traded_battery.id, site.grid_meter.id
        self._battery, self.schedules = devices[self._name], Schedules(context, planning, link)
        self._feed = ImbalanceFeed(context, folder, link, self._day_ahead_price, self._decide_soon)
        self._planned: tuple[Problem, Plan] | None = None
        self._balancing = Balancing(context)
        self._wake, self._due, self._awaits_readings = asyncio.Event(), True, False
        self.quarter = self._resumed(context.clock.now())

    def jobs(self) -> list[Awaitable[None]]:
        return [self._run(), self._feed.follow()]

    def _resumed(self, now_s: float) -> RunningQuarter:
        """After a restart, the part of the quarter that has passed is taken to have been on course."""
        quarter = self._begun(int(now_s // QUARTER_S) * QUARTER_S)
        for trade in trades.between(self._context.store.reader, quarter.start_s, quarter.end_s):
            quarter.target_kwh = quarter.target_kwh if trade.target_kwh is None else trade.target_kwh
        quarter.count(now_s)
        return quarter

    def _scheduled(self, start_s: int) -> tuple[float, BatteryWish] | None:
        power_kw = self.schedules.power_kw.get(start_s)
        return (
            None
            if power_kw is None
            else (power_kw[0] * HOURS, BatteryWish(power_kw[1], None, "the day-ahead schedule"))
        )

    def _begun(self, start_s: int) -> RunningQuarter:
        quarter = RunningQuarter(start_s, start_s)
        if scheduled := self._scheduled(start_s):
            quarter.target_kwh, quarter.wish = scheduled
        return quarter

    def observe(self, grid_kw: float | None, now_s: float) -> None:
        """Called after each control step."""
        self.quarter.count(now_s)
        if now_s >= (ended := self.quarter).end_s:
            if ended.measured and ended.target_kwh is not None:
                fields = {"metered_kwh": round(ended.taken_kwh, 6)}
                self._context.store.commit_later(partial(trades.note, changes=[(ended.start_s, fields)]))
            self.quarter = self._begun(int(now_s // QUARTER_S) * QUARTER_S)
            self.quarter.grid_kw = ended.grid_kw if ended.end_s == self.quarter.start_s else None
            self.quarter.count(now_s)
            self._decide_soon()
            self._context.control_soon()
        self.quarter.grid_kw = grid_kw
        if self._awaits_readings and self._measured(now_s):
            self._awaits_readings = False
            self._decide_soon()

    def laid_over(self, wishes: Wishes, now_s: float) -> Wishes:
        self.quarter.count(now_s)
        if (grid_kw := self.quarter.wanted_kw()) is None:
            return wishes
        # Only one battery can hold the connection.
        others = {
            b.id: wishes.batteries.get(b.id, BatteryWish())._replace(grid_kw=None) for b in self._context.site.batteries
        }
        return replace(wishes, batteries=others | {self._name: self.quarter.wish._replace(grid_kw=grid_kw)})

    def planned(self, problem: Problem, plan: Plan) -> None:
        self._due |= self._planned is None
        self._planned = problem, plan
        self._wake.set()

    def _decide_soon(self) -> None:
        self._due = True
        self._wake.set()

    def _day_ahead_price(self, start_s: int) -> float | None:
        series, signal = self._series(), self._context.site.tariff.buy
        return series.value(signal, start_s) if series.covers(signal, start_s) else None

    async def _run(self) -> None:
        context = self._context
        while True:
            self._wake.clear()
            try:
                with context.clock.busy():
                    await self._work()
                context.journal.alarm("market", "no schedule", None)
            except (PlanningFailed, NotStored, ValueError) as error:
                context.journal.alarm("market", "no schedule", f"a schedule or target could not be made: {error}")
            await context.clock.wait(_RETRY_S, self._wake)

    async def _work(self) -> None:
        context, series = self._context, self._series()
        has_prices = series.prices is None or series.prices.rows > 0
        if self._planned and has_prices and await self.schedules.fix_what_is_due(*self._planned):
            if self.quarter.target_kwh is None:
                grid_kw, self.quarter, self._due = self.quarter.grid_kw, self._resumed(context.clock.now()), True
                self.quarter.grid_kw = grid_kw
            context.plan_soon("there is a new day-ahead schedule")
        if self._due and self._planned:
            self._due = False
            await self._settle()
            await self._decide(self.quarter, *self._planned)

    async def _settle(self) -> None:
        store, start_s = self._context.store, self.quarter.start_s
        from_s, today_s = (
            start_s - _RECOUNTED_S,
            midnight_s(day_of(start_s, self._context.site.zone), self._context.site.zone),
        )
        quarters = range(today_s - 86400, start_s + QUARTER_S, QUARTER_S)
        prices = [(s, {"price": price}) for s in quarters if (price := self._day_ahead_price(s)) is not None]
        store.commit_later(partial(trades.note, changes=prices))
        await store.commit(partial(trades.take_counters, meter=self._meter, from_s=from_s, to_s=start_s))
        if settled := [t for t in trades.between(store.reader, from_s, start_s) if t.imbalance_cost is not None]:
            self._publish("settlement", trades.as_record(settled[-1]))

    def _measured(self, now_s: float) -> tuple[float, float] | None:
        """The battery's charge, and the power of all else."""
        soc, power = (self._battery.fresh(timed, now_s) for timed in (self._battery.soc, self._battery.power_kw))
        return (
            (soc.value, self.quarter.grid_kw - power.value)
            if soc and power and self.quarter.grid_kw is not None
            else None
        )

    def _running_if_fresh(self) -> trades.Trade | None:
        """What is known of the running quarter; None where no deviation is to be made."""
        context, minutes, start_s = self._context, self._settings.stale_minutes, self.quarter.start_s
        known = trades.between(context.store.reader, context.clock.now() - 60 * minutes - QUARTER_S, start_s + 1)
        fresh, balances = any(trade.shortage_price is not None for trade in known), self._settings.balances
        stale = f"there has been no imbalance price for {minutes:g} minutes, so the schedule is followed"
        context.journal.alarm("market", "stale", stale if balances and not fresh else None)
        return next((t for t in known if t.start_s == start_s), None) if balances and fresh else None

    async def _decide(self, quarter: RunningQuarter, problem: Problem, plan: Plan) -> None:
        context, running, prospect = self._context, self._running_if_fresh(), None
        if (scheduled := self._scheduled(quarter.start_s)) is None:
            return
        if running and (day := self.schedules.day_from(quarter.start_s, problem, plan)):
            prospect = await asyncio.to_thread(self._balancing.prospect, day, self.schedules.power_kw, running)
        quarter.count(now_s := context.clock.now())
        if quarter is not self.quarter or quarter.end_s - now_s < _TOO_LATE_S:
            return
        measured = self._measured(now_s)
        self._awaits_readings = measured is None and prospect is not None
        deviation = prospect.deviation(quarter, *measured) if prospect and measured else None
        quarter.target_kwh, quarter.wish = deviation or scheduled
        changes = [(quarter.start_s, {"target_kwh": round(quarter.target_kwh, 6)})]
        context.store.commit_later(partial(trades.note, changes=changes))
        amounts = {"scheduled_kwh": round(scheduled[0], 3), "target_kwh": round(quarter.target_kwh, 3)}
        self._publish("quarter", {"start": quarter.start_s, **amounts, "reason": quarter.wish.reason})
        context.control_soon()

    def _publish(self, topic: str, record: Mapping[str, object]) -> None:
        site, start_s = self._context.site, record["start"]
        assert isinstance(start_s, int)
        start = datetime.fromtimestamp(start_s, site.zone).isoformat()
        self._link.retain(f"{prefix(site)}/market/{topic}", json.dumps({**record, "start": start}))
