"""Keeps the daemon's plan current: it plans at the start of each period, and whenever an input changes."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from gateway.base.logs import log
from gateway.forecast.feeds.series_file import SeriesFile
from gateway.planning.rolling import HORIZON_HOURS, LiveState, Obliged, PlanningJob, RollingPlan
from gateway.planning.solver import PlanningFailed, SolverProcess
from gateway.runtime.context import Context
from gateway.runtime.notifications import Notification
from gateway.runtime.supervisor import HUNG_S
from gateway.runtime.tasks import WorkerThread
from optimizer.plan import Plan
from optimizer.problem import Problem
from protocols.retry import Backoff

TICK = "a new period has begun"
_CATCH_UP_S = 20
_IMPROVE_S = 5  # the default time for improving a plan; short, since a car that arrives meanwhile has to wait


class PlanningService:
    """Makes a plan whenever one is requested, and then sends the notification `planned`.

    It solves one problem at a time. After a failure it raises an alarm and tries again with a backoff.
    """

    def __init__(
        self,
        context: Context,
        series: SeriesFile,
        rolling: RollingPlan,
        solver: SolverProcess,
        obligations: Callable[[float], Obliged],
    ) -> None:
        self._site, self._clock = context.site, context.clock
        self._event_log, self._store = context.event_log, context.store
        self._series, self._rolling, self._control_soon = series, rolling, context.control_soon
        self.planned, self._thread = Notification(), WorkerThread("forecast")
        self._latest: tuple[Problem, Plan] | None = None
        # Work that needs the solver may have to wait for several other problems first.
        self.hung_s = HUNG_S + 5 * context.site.planning.time_limit_seconds
        self._obligations, self.has_advised = obligations, rolling.has_advised
        self.solver, self._solving = solver, asyncio.Lock()
        self.problem: Problem | None = None
        self._reason: str | None = None
        self._wake, self._caught_up = asyncio.Event(), asyncio.Event()

    @property
    def plan(self) -> Plan | None:
        return self._rolling.plan

    @property
    def latest(self) -> tuple[Problem, Plan]:
        """The last plan and its problem, for followers of `planned`."""
        assert self._latest
        return self._latest

    def request(self, reason: str) -> None:
        """Ask for a new plan. Waiting requests are merged, and the first reason other than `TICK` is logged."""
        self._reason = reason if self._reason in (None, TICK) else self._reason
        self._wake.set()
        self._caught_up.clear()

    async def catch_up(self) -> None:
        """Wait, though not for long, until every change so far has been planned for."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._caught_up.wait(), _CATCH_UP_S)

    async def run(self) -> None:
        """Serve the requests for plans until cancelled."""
        backoff = Backoff(first_s=5, longest_s=300)
        self._wake.set()  # after a restart, the request that was being served is still owed
        while True:
            if not self._wake.is_set():
                self._caught_up.set()
            await (self._clock.wait(wait_s, self._wake) if (wait_s := backoff.wait_s) else self._wake.wait())
            self._wake.clear()
            reason, self._reason = self._reason or "trying again", None
            try:
                with self._clock.busy():
                    await self.plan_now(reason)
            except (PlanningFailed, ValueError) as error:
                backoff.failed()
                goes_on = self._rolling.period_at(self._clock.now())
                meanwhile = "the last plan goes on" if goes_on else "capacity is shared equally"
                self._event_log.alarm("planner", "no_plan", f"no new plan, so {meanwhile}: {error}")
            else:
                backoff.succeeded()

    def _build_job(self, live: LiveState, obligations: Obliged) -> tuple[PlanningJob, str]:
        """Return the planning job, and its problem as JSON."""
        try:
            job = self._rolling.brief(live, _IMPROVE_S, obligations)
        except Exception as error:  # whatever the ledger holds, the control step goes on
            raise PlanningFailed(f"the forecast failed: {error!r}") from error
        return job, job.problem.model_dump_json()

    async def study(self, problem: Problem) -> Plan:
        """Solve a what-if problem. The site does not follow the resulting plan."""
        async with self._solving:
            return await self.solver.solve(problem.model_dump_json(), self._site.planning.time_limit_seconds)

    async def plan_now(self, reason: str) -> tuple[Problem, Plan]:
        async with self._solving:
            return await self._make_plan(reason)

    async def _make_plan(self, reason: str) -> tuple[Problem, Plan]:
        """Build, save and solve the problem, and adopt the plan. Raise `PlanningFailed` if there is none."""
        await self._store.flush()
        rolling, site, now_s = self._rolling, self._site, self._clock.now()
        live = rolling.facts(self._series.current, now_s)
        # On a large site, forecasting takes longer than the control step may wait.
        job, problem_json = await self._thread.run(self._build_job, live, self._obligations(now_s))
        self.problem = job.problem
        self._store.remember_json("problem", problem_json, lazily=True)
        try:
            plan = await self.solver.solve(problem_json, site.planning.time_limit_seconds)
        except PlanningFailed:
            self._store.remember_json("failed-problem", problem_json)
            raise
        known_shortfalls = {(s.kind, s.subject) for s in rolling.plan.shortfalls} if rolling.plan else set()
        rolling.adopt(job, plan)
        proof = "" if plan.optimal else ", not proven optimal"
        log.log(
            logging.DEBUG if reason == TICK else logging.INFO,
            "planner: new plan, since %s: energy costs %.2f over %d h%s, in %.2f s",
            reason,
            sum(sum(plan.costs.get(item, ())) for item in ("energy", "grid_fee", "tax", "sales")),
            HORIZON_HOURS,
            proof,
            plan.plan_seconds,
        )
        for shortfall in [s for s in plan.shortfalls if (s.kind, s.subject) not in known_shortfalls][:10]:
            log.warning("planner: expects a shortfall: %s", shortfall)
        self._latest = job.problem, plan
        self.solver.plan_count += 1
        self._event_log.alarm("planner", "no_plan", None)
        self.planned.send()
        self._control_soon()
        return self._latest
