"""Keeps a plan current: on every tick, and whenever something that it depends on changes."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import replace

from gateway.control.outlets import OutletMemory
from gateway.control.state import DeviceState, OutletKey, Wishes
from gateway.devices.context import Context
from gateway.journal import log
from gateway.planning.cars import Cars
from gateway.planning.history import History
from gateway.planning.series_file import SeriesFile
from gateway.planning.solver import PlanningFailed, SolverProcess
from gateway.planning.wishes import PlannedPeriod, car_wishes
from optimizer.plan import Plan, SessionPlan
from optimizer.problem import Problem
from optimizer.timegrid import TimeGrid
from protocols.mqtt.payloads import Switching
from protocols.retry import Backoff

HORIZON_HOURS = 48
_PLAN_LIFE_S = 4 * 3600  # how long the last plan goes on while no new one can be made
_IMPROVE_S = 5  # a car that arrives meanwhile waits for its plan
_TICK_GRACE_S = 20


class Planning:
    def __init__(
        self,
        context: Context,
        series: SeriesFile,
        cars: Cars,
        history: History,
        devices: Mapping[str, DeviceState],
        memories: Callable[[], Mapping[OutletKey, OutletMemory]],
        planned: Callable[[Plan], None],
    ) -> None:
        site, clock = self._site, self._clock = context.site, context.clock
        self._journal, self._store = context.journal, context.store
        self._series, self._cars, self._history = series, cars, history
        self._devices, self._memories, self._planned = devices, memories, planned
        self.step_minutes = site.planning.step_minutes or 15
        self.solver = SolverProcess()
        self.problem: Problem | None = None
        self._plan: Plan | None = None
        self._sessions: dict[int, SessionPlan] = {}
        self._period: PlannedPeriod | None = None
        self._reason: str | None = None
        self._wake = asyncio.Event()
        self._started_s = self._asked_s = clock.now()

    def request(self, reason: str) -> None:
        self._reason, self._asked_s = self._reason or reason, self._clock.now()
        self._wake.set()

    def wishes(self, now_s: float) -> Wishes:
        if not -1 < now_s - self._asked_s < 60 * self.step_minutes + 60:
            self.request("the clock has jumped")
        period = self._period_at(now_s)
        heaters = {}
        if period:
            for heater in self._site.heaters:
                state = self._devices[heater.id]
                heaters[heater.id] = period.heater(heater, state.fresh(state.temperature_c, now_s) is not None, now_s)
                if self._history.must_rest(heater.id, now_s):
                    heaters[heater.id] = Switching(), "it has been off for as long as it may be"
        elif abs(now_s - self._started_s) < _TICK_GRACE_S:  # a restart should not click relays
            standing = self._history.standing_commands(now_s)
            heaters = {name: (command, "as before, until there is a plan") for name, command in standing.items()}
        wishes = period.inverters if period else Wishes()
        return replace(wishes, heaters=heaters, cars=car_wishes(self._cars, period, now_s))

    def _period_at(self, now_s: float) -> PlannedPeriod | None:
        plan = self._plan
        t = plan.grid.period_at(now_s) if plan and now_s - plan.grid.edges_s[0] < _PLAN_LIFE_S else None
        if plan is None or t is None:
            return None
        # The tick's own plan is moments away. Moving on without it could switch devices twice.
        if t == 1 and now_s - plan.grid.edges_s[1] < _TICK_GRACE_S:
            t = 0
        if self._period is None or self._period.plan is not plan or self._period.t != t:
            self._period = PlannedPeriod(self._site, plan, self._sessions, t)
        return self._period

    async def run(self) -> None:
        backoff = Backoff(first_s=5, longest_s=300)
        while True:
            await (self._clock.wait(wait_s, self._wake) if (wait_s := backoff.wait_s) else self._wake.wait())
            self._wake.clear()
            reason, self._reason = self._reason or "trying again", None
            try:
                with self._clock.busy():
                    await self._make_plan(reason)
            except (PlanningFailed, ValueError) as error:
                backoff.failed()
                meanwhile = (
                    "the last plan goes on" if self._period_at(self._clock.now()) else "capacity is shared equally"
                )
                self._journal.alarm("planner", "no new plan", f"no new plan, so {meanwhile}: {error}")
            else:
                backoff.succeeded()
                self._journal.alarm("planner", "no new plan", None)

    async def _make_plan(self, reason: str) -> None:
        now_s, site = self._clock.now(), self._site
        grid = TimeGrid.ahead(now_s, HORIZON_HOURS, self.step_minutes, site.site.timezone)
        sessions = self._cars.sessions(now_s, grid.edges_s[-1], self._memories())
        # What cannot be commanded now is not planned on.
        usable = {name for name, state in self._devices.items() if state.controllable and state.fresh(state.soc, now_s)}
        batteries = tuple(b if b.id in usable else b.unmanaged() for b in site.batteries)
        tariff = site.tariff.model_copy(update={"peak_period": site.tariff.peak_period or "month"})
        improve_s = site.planning.improve_seconds
        self.problem = Problem.of(
            site,
            grid=grid,
            series=self._series.current.on(grid),
            sessions=tuple(sessions.values()),
            state=self._history.state(now_s),
            batteries=batteries,
            tariff=tariff,
            planning=site.planning.model_copy(
                update={"improve_seconds": _IMPROVE_S if improve_s is None else improve_s}
            ),
        )
        saved = self.problem.model_dump_json()
        self._store.remember_json("problem", saved)
        try:
            plan = await self.solver.solve(saved, site.planning.time_limit_seconds)
        except PlanningFailed:
            self._store.remember_json("failed-problem", saved)
            raise
        before = {(s.kind, s.subject) for s in self._plan.shortfalls} if self._plan else set()
        self._plan, self._sessions = plan, dict(zip(sessions, plan.sessions, strict=True))
        proof = "" if plan.optimal else ", not proven optimal"
        log.info(
            "planner: new plan, since %s: cost %.2f over %d h%s, in %.2f s",
            reason,
            plan.objective,
            HORIZON_HOURS,
            proof,
            plan.plan_seconds,
        )
        for shortfall in [s for s in plan.shortfalls if (s.kind, s.subject) not in before][:10]:
            log.warning("planner: expects a shortfall: %s", shortfall)
        self._planned(plan)
