"""Builds what shows the site to users: the status documents, the HTTP routes, the MQTT state and the ledger summary."""

from collections.abc import Iterator

from gateway.api.ledger_summary import LedgerSummary
from gateway.api.routes import Api, Health
from gateway.api.state import SiteStatus
from gateway.api.topics import Topics
from gateway.daemon.control_loop import STEP_S, ControlLoop
from gateway.daemon.drivers import Drivers
from gateway.daemon.services import STARTING, Reaction, Services
from gateway.runtime.context import Context
from gateway.runtime.failures import Failures
from gateway.runtime.supervisor import Job
from gateway.sitefile.load import LoadedSite
from protocols.mqtt.link import MqttLink


class Views:
    """Shows the results of the control loop and the planner. Nothing that controls the site depends on it."""

    def __init__(
        self,
        context: Context,
        loaded: LoadedSite,
        mqtt: MqttLink,
        drivers: Drivers,
        loop: ControlLoop,
        services: Services,
        failures: Failures,
    ) -> None:
        self._context, self._loop, self._planning, self._series = context, loop, services.planning, services.series
        self._summary = LedgerSummary(context, lambda: services.series.current)
        self._status = SiteStatus(
            drivers.layout, context.event_log, drivers.chargers, services.rolling, self._summary, lambda: loop.result
        )
        token = loaded.reveal(context.site.http.token)
        self.routes = Api(context, token, self._status, services.commands, self._health).routes()
        self._topics: Topics | None = None
        with failures.guard("status", STARTING):
            self._topics = Topics(context, mqtt, self._status, self._summary)

    def jobs(self) -> Iterator[Job]:
        yield Job("status", "summing up the ledger", self._summary.follow)

    def reactions(self) -> Iterator[Reaction]:
        yield Reaction("status", "showing a new plan", self._planning.planned, self._show_plan)
        if self._topics:
            yield Reaction("status", "publishing the state", self._loop.done, self._topics.stepped)

    def _show_plan(self) -> None:
        _, plan = self._planning.latest
        self._status.planned(plan)
        if self._topics:
            prices = self._series.current.prices
            self._topics.plan(plan, prices.end_s if prices else None)

    def _health(self) -> Health:
        context, planning, now_s = self._context, self._planning, self._context.clock.now()
        plan, age_s = planning.plan, now_s - self._loop.stepped_s
        work = {
            "control_step_seconds": self._loop.took_s,
            "control_age_seconds": age_s,
            "plan_seconds": plan.plan_seconds if plan else None,
            "plan_age_seconds": now_s - plan.grid.edges_s[0] if plan else None,
            "clock_gap_seconds": context.clock.gap_s,
            "plans": planning.solver.plan_count,
            "faults": context.event_log.fault_count,
            "ledger_commits": context.store.commits,
        }
        return Health(age_s < 5 * STEP_S, planning.solver.plan_count, work)
