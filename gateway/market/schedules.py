"""Level 1 in the daemon: fixes each day's schedule before the gate closes, stores it and publishes it."""

import json
from datetime import date, datetime, timedelta
from sqlite3 import Connection
from typing import Any

import numpy as np

from gateway.devices.context import Context
from gateway.forecast.local_time import day_of, midnight_s
from gateway.ledger import trades
from gateway.ledger.energy import QUARTER_S
from gateway.logs import log
from gateway.planning.service import Planning
from gateway.topic_names import prefix
from optimizer.market.day import Day
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.timegrid import TimeGrid
from protocols.mqtt.link import Link

_LEAD_S = 900  # before the gate closes, for whoever passes the schedule on
_STORED_AS = "market/days"


class Schedules:
    def __init__(self, context: Context, planning: Planning, link: Link) -> None:
        assert context.site.market and context.site.traded_battery
        self._context, self._planning, self._link, self._zone = context, planning, link, context.site.zone
        self._battery, self._closure_minute = context.site.traded_battery, context.site.market.gate_closure
        self._days: list[dict[str, Any]] = context.store.recall(_STORED_AS) or []
        self._load()

    def _load(self) -> None:
        now_s = self._context.clock.now()
        rows = trades.between(self._context.store.reader, now_s - QUARTER_S, now_s + 3 * 86400)
        # For the connection and for the battery, by the quarter's start.
        self.power_kw = {t.start_s: (t.scheduled_kw, t.battery_kw or 0.0) for t in rows if t.scheduled_kw is not None}
        if self._days:
            self._link.retain(f"{prefix(self._context.site)}/market/schedule", json.dumps({"days": self._days}))

    def battery_kw(self, grid: TimeGrid) -> dict[str, list[float]]:
        """For the plan of everything else."""
        powers_kw = (self.power_kw.get(int(start.timestamp()), (0.0, 0.0))[1] for start in grid.starts)
        return {self._battery.id: list(powers_kw)}

    def day_from(self, from_s: int, problem: Problem, plan: Plan) -> Day | None:
        """Up to the next midnight, as a plan sees it; None if the plan does not reach that far."""
        end_s = midnight_s(day_of(from_s, self._zone) + timedelta(days=1), self._zone)
        first, last = plan.grid.period_at(from_s), plan.grid.period_at(end_s - 1)
        if first is None or last is None:
            return None
        rest_kw = np.subtract(plan.grid_kw, plan.assets[self._battery.id]["power_kw"])[first : last + 1]
        return Day.within(problem, slice(first, last + 1), self._battery, rest_kw)

    def _closes_s(self, day: date) -> float:
        eve = datetime.fromtimestamp(midnight_s(day - timedelta(days=1), self._zone), self._zone)
        return (eve + timedelta(minutes=self._closure_minute)).timestamp()

    async def fix_what_is_due(self, problem: Problem, plan: Plan) -> bool:
        """Raises PlanningFailed or NotStored."""
        now_s, fixed = self._context.clock.now(), False
        for day in (today := day_of(now_s, self._zone), today + timedelta(days=1)):
            from_s = max(midnight_s(day, self._zone), int(now_s // QUARTER_S) * QUARTER_S)
            due = now_s >= self._closes_s(day) - _LEAD_S and from_s not in self.power_kw
            if due and (ahead := self.day_from(from_s, problem, plan)):
                await self._fix(ahead, problem.state.soc.get(self._battery.id) if day == today else None)
                fixed = True
        return fixed

    async def _fix(self, day: Day, soc: float | None) -> None:
        context, count = self._context, len(day.price)
        hourly = count % 4 == 0 and not np.ptp(day.price.reshape(-1, 4), axis=1).any()
        size = 4 if hourly else 1
        plan = await self._planning.study(day.schedule_problem(15 * size, soc))
        now_s, battery_kw, first = context.clock.now(), plan.assets[self._battery.id]["power_kw"], day.grid.starts[0]
        document = {
            "date": first.date().isoformat(),
            "fixed": day.grid.local(now_s).isoformat(timespec="seconds"),
            "late": now_s > self._closes_s(first.date()),
            "start": first.isoformat(),
            "step_minutes": 15 * size,
            "grid_kw": [round(kw, 3) for kw in plan.grid_kw],
            "battery_kw": [round(kw, 3) for kw in battery_kw],
        }
        days = [*self._days, document][-2:]
        rows = [
            (
                int(start_s),
                {"scheduled_kw": round(plan.grid_kw[t // size], 3), "battery_kw": round(battery_kw[t // size], 3)},
            )
            for t, start_s in enumerate(day.grid.edges_s[:-1])
        ]

        def change(db: Connection) -> None:
            trades.note(db, rows)
            db.execute("REPLACE INTO state VALUES (?, ?)", (_STORED_AS, json.dumps(days)))

        await context.store.commit(change)
        self._days = days
        self._load()
        late = ", after the gate has closed" * bool(document["late"])
        log.info("market: fixed the schedule for %s%s: %.1f kWh net", first.date(), late, sum(plan.grid_kw) * size / 4)
