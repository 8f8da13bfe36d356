"""Runs the three levels of trading in the daemon, and turns their outcome into the battery's target."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path

from gateway.base.alarms import AlarmKind
from gateway.base.series import Series
from gateway.control.state import BatteryTarget, DeviceState, Targets
from gateway.ledger import trades
from gateway.ledger.store import NotStored
from gateway.market.balancing import Balancing, RestOfDay
from gateway.market.feed import ImbalanceFeed
from gateway.market.running_quarter import RunningQuarter
from gateway.market.schedules import Schedules
from gateway.planning.service import PlanningService
from gateway.planning.solver import PlanningFailed
from gateway.runtime.context import Context
from gateway.runtime.supervisor import Job
from gateway.runtime.tasks import WorkerThread
from gateway.runtime.topic_names import prefix
from optimizer.market.day import TradingDay
from optimizer.market.spreads import LEARNED_DAYS
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.timegrid import QUARTER_HOURS, QUARTER_S, day_of, midnight_s, quarter_start_s
from protocols.mqtt.link import MqttLink

_RETRY_S = 60
_START_UP_S = 120  # how long the first schedule waits for readings from the meter and the battery
_BRIDGED_S = 30  # if the meter is silent for longer in a quarter-hour, its energy is marked as estimated
_MOST_DRIFT = 0.25  # the share of the battery's range that may be used to make up for load forecast errors
_TOO_LATE_S = 30  # no new target is set this close to a quarter-hour's end
_RECOUNTED_S = 2 * 86400  # how far back the meter's counters still correct the metered energy


class MarketService:
    """Trades with one battery: it fixes schedules, sets a target for each quarter-hour, and records the settlement."""

    def __init__(
        self,
        context: Context,
        folder: Path,
        link: MqttLink,
        planning: PlanningService,
        series: Callable[[], Series],
        devices: Mapping[str, DeviceState],
    ) -> None:
        site = context.site
        assert site.market and site.traded_battery and site.grid_meter
        self._context, self._settings, self._link, self._series = context, site.market, link, series
        self._name, self._meter = site.traded_battery.id, site.grid_meter.id
        self._battery, self.schedules = devices[self._name], Schedules(context, planning, link, series)
        self._feed = ImbalanceFeed(context, folder, link, self._decide_soon)
        self._planned: tuple[Problem, Plan] | None = None
        self._balancing, self._thread, self._hung_s = Balancing(context), WorkerThread("balancing"), planning.hung_s
        self._wake, self._due, self._awaits_readings = asyncio.Event(), True, False
        self._started_s, self._heard, self._is_balancing = context.clock.now(), False, False
        self.quarter = self._resumed(context.clock.now())

    def jobs(self) -> list[Job]:
        return [Job("market", "trading", self._run, self._hung_s), *self._feed.jobs()]

    def _resumed(self, now_s: float) -> RunningQuarter:
        """Rebuild the running quarter-hour after a restart.

        The part that has passed is taken to have been on course.
        """
        quarter = self._begun(quarter_start_s(now_s))
        for trade in trades.between(self._context.store.reader, quarter.start_s, quarter.end_s):
            quarter.target_kwh = quarter.target_kwh if trade.target_kwh is None else trade.target_kwh
        quarter.count(now_s)
        return quarter

    def _scheduled(self, start_s: int) -> tuple[float, BatteryTarget] | None:
        """Return a quarter-hour's scheduled grid energy in kWh and the battery's part, if it has a schedule."""
        power_kw = self.schedules.power_kw.get(start_s)
        return (
            None
            if power_kw is None
            else (power_kw[0] * QUARTER_HOURS, BatteryTarget(power_kw[1], None, "the day-ahead schedule"))
        )

    def _begun(self, start_s: int) -> RunningQuarter:
        """Return a new quarter-hour whose target is its schedule."""
        quarter = RunningQuarter(start_s, start_s)
        if scheduled := self._scheduled(start_s):
            quarter.target_kwh, quarter.target = scheduled
        return quarter

    def observe(self, grid_kw: float | None, now_s: float) -> None:
        """Count the grid power after a control step. At a quarter-hour's end, record it and begin the next."""
        self.quarter.count(now_s)
        if now_s >= (ended := self.quarter).end_s:
            if ended.silent_s < QUARTER_S and ended.target_kwh is not None:
                fields = {"metered_kwh": round(ended.taken_kwh, 6), "estimated": ended.silent_s > _BRIDGED_S}
                self._context.store.commit_later(partial(trades.note, changes=[(ended.start_s, fields)]))
            self.quarter = self._begun(quarter_start_s(now_s))
            self.quarter.grid_kw = ended.grid_kw if ended.end_s == self.quarter.start_s else None
            self.quarter.count(now_s)
            self._decide_soon()
            self._context.control_soon()
        self.quarter.grid_kw = grid_kw
        if not self._heard and self._measured(now_s):
            self._heard, self._planned = True, None
            self._context.plan_soon("the battery and the meter have been heard")
        if self._awaits_readings and self._measured(now_s):
            self._awaits_readings = False
            self._decide_soon()

    def targets(self, planned: Targets, now_s: float) -> Targets:
        """Return the batteries' targets, with the traded one set to hold the grid power that the quarter-hour needs.

        The others keep their `planned` power. There are no targets while the quarter-hour has no schedule.
        """
        self.quarter.count(now_s)
        if (grid_kw := self.quarter.wanted_kw()) is None:
            return Targets()
        # Only one battery can regulate the grid power.
        others = {
            b.id: planned.batteries.get(b.id, BatteryTarget())._replace(grid_kw=None)
            for b in self._context.site.batteries
        }
        return Targets(batteries=others | {self._name: self.quarter.target._replace(grid_kw=grid_kw)})

    def planned(self, problem: Problem, plan: Plan) -> None:
        """Take a new plan, which supplies the forecast of everything but the battery."""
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
        jobs: dict[AlarmKind, Callable[[], Awaitable[None]]]
        jobs = {"no_schedule": self._fix_schedules, "no_target": self._trade}
        while True:
            self._wake.clear()
            for kind, work in jobs.items():
                try:
                    with context.clock.busy():
                        await work()
                    context.event_log.alarm("market", kind, None)
                except (PlanningFailed, NotStored, ValueError) as error:
                    context.event_log.alarm("market", kind, f"{kind.replace('_', ' ')} could be made: {error}")
            await context.clock.wait(_RETRY_S, self._wake)

    async def _fix_schedules(self) -> None:
        """Fix the schedules that are due, once there are a plan, prices and first readings."""
        now_s, prices = self._context.clock.now(), self._series().prices
        if self._planned and (self._heard or now_s - self._started_s > _START_UP_S) and (prices is None or prices.rows):
            soc = self._battery.fresh(self._battery.soc, now_s)
            try:
                await self.schedules.fix_what_is_due(
                    *self._planned, soc.value if soc else None, is_balancing=self._is_balancing
                )
            finally:
                if self.quarter.target_kwh is None and self._scheduled(self.quarter.start_s):
                    grid_kw, self.quarter, self._due = (
                        self.quarter.grid_kw,
                        self._resumed(self._context.clock.now()),
                        True,
                    )
                    self.quarter.grid_kw = grid_kw

    async def _trade(self) -> None:
        if self._due:
            self._due = False
            try:
                await self._settle()
                await self._decide(self.quarter)
            except BaseException:
                self._due = True  # its alarm must last until a target has been set
                raise

    async def _settle(self) -> None:
        """Complete recent quarter-hours with day-ahead prices and meter counters, and publish the last settled one."""
        store, start_s = self._context.store, self.quarter.start_s
        from_s, today_s = (
            start_s - _RECOUNTED_S,
            midnight_s(day_of(start_s, self._context.site.zone), self._context.site.zone),
        )
        await store.flush()
        quarters = {
            *range(today_s, start_s + QUARTER_S, QUARTER_S),
            *trades.unpriced(store.reader, start_s - 86400 * LEARNED_DAYS),
        }
        prices = [(s, {"price": price}) for s in quarters if (price := self._day_ahead_price(s)) is not None]
        store.commit_later(partial(trades.note, changes=prices))
        await store.commit(partial(trades.take_counters, meter=self._meter, from_s=from_s, to_s=start_s))
        if settled := [t for t in trades.between(store.reader, from_s, start_s) if t.imbalance_cost is not None]:
            self._publish("settlement", trades.as_record(settled[-1]))

    def _measured(self, now_s: float) -> tuple[float, float] | None:
        """Return the battery's state of charge and the power of everything else, or None without fresh readings."""
        soc, power = (self._battery.fresh(timed, now_s) for timed in (self._battery.soc, self._battery.power_kw))
        return (
            (soc.value, self.quarter.grid_kw - power.value)
            if soc and power and self.quarter.grid_kw is not None
            else None
        )

    def _running_if_fresh(self) -> trades.Trade | None:
        """Return the ledger's row for the running quarter-hour, or None if balancing is off or its prices are stale."""
        context, minutes, start_s = self._context, self._settings.stale_minutes, self.quarter.start_s
        known = trades.between(context.store.reader, context.clock.now() - 60 * minutes - QUARTER_S, start_s + 1)
        fresh, balances = any(trade.shortage_price is not None for trade in known), self._settings.balances
        stale = f"there has been no imbalance price for {minutes:g} minutes, so the schedule is followed"
        context.event_log.alarm("market", "stale", stale if balances and not fresh else None)
        return next((t for t in known if t.start_s == start_s), None) if balances and fresh else None

    async def _decide(self, quarter: RunningQuarter) -> None:
        """Set, record and publish the running quarter-hour's target."""
        context, running, rest_of_day = self._context, self._running_if_fresh(), None
        if (scheduled := self._scheduled(quarter.start_s)) is None:
            return
        day = self.schedules.day_from(quarter.start_s, *self._planned) if self._planned else None
        if running and day:
            rest_of_day = await self._thread.run(self._balancing.rest_of_day, day, self.schedules.power_kw, running)
        quarter.count(now_s := context.clock.now())
        if quarter is not self.quarter or quarter.end_s - now_s < _TOO_LATE_S:
            return
        measured = self._measured(now_s)
        self._awaits_readings, self._is_balancing = measured is None, rest_of_day is not None
        decided = self._deviation(quarter, scheduled, day, rest_of_day, *measured) if measured else None
        if running and day and not rest_of_day and not decided:
            decided = (
                scheduled[0],
                scheduled[1]._replace(reason="the day-ahead schedule, with too little history to balance on"),
            )
        quarter.target_kwh, quarter.target = decided or scheduled
        self._announce_target(quarter, scheduled[0])
        context.control_soon()

    def _announce_target(self, quarter: RunningQuarter, scheduled_kwh: float) -> None:
        """Record a quarter-hour's target in the ledger, and publish it."""
        assert quarter.target_kwh is not None
        changes = [(quarter.start_s, {"target_kwh": round(quarter.target_kwh, 6)})]
        self._context.store.commit_later(partial(trades.note, changes=changes))
        amounts = {"scheduled_kwh": round(scheduled_kwh, 3), "target_kwh": round(quarter.target_kwh, 3)}
        self._publish("quarter", {"start": quarter.start_s, **amounts, "reason": quarter.target.reason})

    def _deviation(
        self,
        quarter: RunningQuarter,
        scheduled: tuple[float, BatteryTarget],
        day: TradingDay | None,
        rest_of_day: RestOfDay | None,
        soc: float,
        rest_kw: float,
    ) -> tuple[float, BatteryTarget] | None:
        """Return a target other than the schedule, if balancing or else the battery's drift calls for one."""
        if rest_of_day:
            return rest_of_day.deviation(quarter, soc, rest_kw)
        return self._limit_drift(quarter, day, scheduled, soc, rest_kw) if day else None

    def _limit_drift(
        self,
        quarter: RunningQuarter,
        day: TradingDay,
        scheduled: tuple[float, BatteryTarget],
        soc: float,
        rest_kw: float,
    ) -> tuple[float, BatteryTarget] | None:
        """Return a target that keeps the battery on its own schedule, if holding the site's would make it drift
        further.

        A load forecast that stays wrong must not drain or fill the battery. Its error then goes to the imbalance.
        """
        (scheduled_kwh, target), battery = scheduled, day.battery
        own_kwh = quarter.taken_kwh + (rest_kw + target.power_kw) * (quarter.end_s - quarter.counted_s) / 3600
        drift = self.schedules.drift_kwh(day, soc) / battery.capacity_kwh
        if abs(drift) > _MOST_DRIFT * (battery.max_soc - battery.min_soc) and drift * (scheduled_kwh - own_kwh) > 0:
            return own_kwh, target._replace(
                reason="the battery's own schedule, since the load is far from its forecast"
            )
        return None

    def _publish(self, topic: str, record: Mapping[str, object]) -> None:
        site, start_s = self._context.site, record["start"]
        assert isinstance(start_s, int)
        start = datetime.fromtimestamp(start_s, site.zone).isoformat()
        self._link.retain(f"{prefix(site)}/market/{topic}", json.dumps({**record, "start": start}))
