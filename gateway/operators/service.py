"""Gathers the limits and requests of grid operators and buyers, in the form that control and planning need."""

import json
from collections.abc import Callable, Mapping

from gateway.operators.backend import Backend
from gateway.operators.capacity import Capacity
from gateway.operators.commitments import targets
from gateway.operators.dispatcher import RequestDispatcher
from gateway.operators.exchange import Exchange
from gateway.operators.flexibility import Answer, FlexibilityService
from gateway.operators.http_endpoint import HttpEndpoint
from gateway.operators.limits import OscpLimits
from gateway.operators.measurements import Measurements
from gateway.operators.mqtt_endpoint import MqttEndpoint
from gateway.operators.open_requests import OpenRequests
from gateway.operators.reports import Reports
from gateway.planning.board import Board
from gateway.planning.service import PlanningService
from gateway.runtime.context import Context
from gateway.runtime.supervisor import Job
from gateway.runtime.topic_names import level, prefix
from gateway.sitefile.load import LoadedSite
from optimizer.electrical import Channel
from optimizer.obligations import Obligations
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.timegrid import TimeGrid
from optimizer.wiring import CONNECTION
from protocols.mqtt.link import MqttLink


class Operators:
    """Builds the OSCP and flexibility services that the site file asks for, and is the daemon's interface to them."""

    def __init__(
        self,
        context: Context,
        loaded: LoadedSite,
        link: MqttLink,
        planning: PlanningService,
        board: Board,
        changed: Callable[[str], None],
    ) -> None:
        self._context, self._link, self._planning, site = context, link, planning, context.site
        # The stored limits are published first, so that they hold even if the rest cannot be built.
        self._limits = OscpLimits(context, board, changed) if site.oscp else None
        self._open = OpenRequests(context, board)
        self._flexibility_service = FlexibilityService(context, self._open, planning, changed, self._report_delivery)
        self._flexibility: Answer | None = None
        self._jobs = [Job("flexibility", "closing requests", self._flexibility_service.run)]
        exchange = self._reports = None
        if self._limits:
            backend = Backend(context, board.connectors, planning.has_advised) if site.advise_only else None
            exchange = Exchange(context, loaded, link, self._limits, backend, changed)
            self._reports = Reports(context, exchange, planning)
            self._jobs += [
                *exchange.jobs(),
                Job("oscp", "reporting on plans", self._reports.run, planning.hung_s),
                Job("oscp", "handling measurements", (backend or Measurements(context, exchange)).run),
            ]
        dispatcher = RequestDispatcher(context, exchange, self._flexibility_service)
        self.routes, self.close = HttpEndpoint(dispatcher, loaded, self._current_flexibility).routes(), dispatcher.close
        MqttEndpoint(dispatcher, link)

    def jobs(self) -> list[Job]:
        return self._jobs

    async def _current_flexibility(self) -> Answer | None:
        await self._planning.catch_up()
        return self._flexibility

    def _capacity(self, now_s: float) -> Capacity:
        return self._limits.capacity(now_s) if self._limits else Capacity(self._context.site, [], silent=False)

    def obligations(self, now_s: float) -> Callable[[TimeGrid], Obligations]:
        """Return a function that lays the present limits and commitments on a time grid.

        It may run in another thread.
        """
        capacity, curtailments, commitments = (
            self._capacity(now_s),
            self._open.curtailments,
            self._open.settled_commitments,
        )
        return lambda grid: capacity.on(grid, curtailments).model_copy(update={"targets": targets(commitments, grid)})

    def observe(self, metered: Mapping[tuple[str, Channel], float], now_s: float) -> None:
        """Update the alarms, and pass on what the meters show. It is called after each control step."""
        if self._limits:
            self._limits.check(now_s)
        self._open.check(now_s)
        grid_kw = metered.get((CONNECTION, Channel.POWER))
        self._flexibility_service.observe(grid_kw, now_s)
        if self._reports:
            self._reports.observe(
                self._capacity(now_s), {**metered, (CONNECTION, Channel.EXPORT): -(grid_kw or 0)}, now_s
            )

    def planned(self, problem: Problem, plan: Plan) -> None:
        """Pass a new plan on to the commitments and the OSCP reports, and publish its available flexibility."""
        self._open.planned(plan)
        if self._reports:
            self._reports.planned(problem, plan)
        if plan.flexibility_kw and not self._context.site.read_only:
            rows = zip(plan.grid.starts, plan.grid_kw, *plan.flexibility_kw, strict=True)
            periods = [
                {"start": s.isoformat(), "baseline_kw": round(kw, 2), "up_kw": u, "down_kw": d} for s, kw, u, d in rows
            ]
            self._flexibility = {"step_minutes": plan.grid.step_minutes, "periods": periods}
            self._link.retain(f"{prefix(self._context.site)}/flexibility/available", json.dumps(self._flexibility))

    def _report_delivery(self, sender: str, report: Answer) -> None:
        """Publish the final report of a request or an order, if its buyer uses MQTT."""
        if any(buyer.name == sender and buyer.mqtt for buyer in self._context.site.buyers):
            self._link.retain(f"{prefix(self._context.site)}/flexibility/{level(sender)}/delivery", json.dumps(report))
