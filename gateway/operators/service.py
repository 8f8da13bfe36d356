"""Gathers the limits and requests of grid operators and buyers, in the form that control and planning need."""

import json
from collections.abc import Awaitable, Callable, Mapping

from gateway.control.connector_state import ConnectorKey
from gateway.control.state import ExternalLimit
from gateway.devices.chargers.connector import Connector
from gateway.operators.backend import Backend
from gateway.operators.capacity import Capacity
from gateway.operators.commitments import targets
from gateway.operators.dispatcher import RequestDispatcher
from gateway.operators.exchange import Exchange
from gateway.operators.flexibility import Answer, FlexibilityService
from gateway.operators.http_endpoint import HttpEndpoint
from gateway.operators.measurements import Measurements
from gateway.operators.mqtt_endpoint import MqttEndpoint
from gateway.operators.reports import Reports
from gateway.planning.service import PlanningService
from gateway.runtime.context import Context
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
        connectors: Mapping[ConnectorKey, Connector],
        changed: Callable[[str], None],
    ) -> None:
        self._context, self._link, site = context, link, context.site
        self._flexibility_service = FlexibilityService(context, planning, changed, self._report_delivery)
        self._flexibility: Answer | None = None
        self._planning = planning
        self._jobs: list[Callable[[], Awaitable[None]]] = [self._flexibility_service.run]
        self._exchange = self._reports = None
        if oscp := site.oscp:
            backend = Backend(context, connectors, planning.has_advised) if oscp.advise_only else None
            self._exchange = Exchange(context, loaded, link, backend, changed)
            self._reports = Reports(context, self._exchange, planning)
            self._jobs += [
                self._exchange.run,
                self._reports.run,
                (backend or Measurements(context, self._exchange)).run,
            ]
        dispatcher = RequestDispatcher(context, self._exchange, self._flexibility_service)
        self.routes, self.close = HttpEndpoint(dispatcher, loaded, self._current_flexibility).routes(), dispatcher.close
        MqttEndpoint(dispatcher, link)
        self._no_capacity = Capacity(site, [], silent=False)

    def jobs(self) -> list[Awaitable[None]]:
        return [job() for job in self._jobs]

    async def _current_flexibility(self) -> Answer | None:
        await self._planning.catch_up()
        return self._flexibility

    def _capacity(self, now_s: float) -> Capacity:
        return self._exchange.capacity(now_s) if self._exchange else self._no_capacity

    def external_limits(self, now_s: float) -> list[ExternalLimit]:
        """Return the limits that the control step must keep now."""
        return self._capacity(now_s).external_limits(now_s) + self._flexibility_service.external_limits(now_s)

    def to_come(self, now_s: float) -> list[ExternalLimit]:
        """Return every limit of the grid operator that may yet hold, for sizing the chargers' fallback limits."""
        return self._capacity(now_s).to_come(now_s)

    def obligations(self, now_s: float) -> Callable[[TimeGrid], Obligations]:
        """Return a function that lays the present limits and commitments on a time grid.

        It may run in another thread.
        """
        capacity, curtailments, commitments = (
            self._capacity(now_s),
            self._flexibility_service.curtailments,
            self._flexibility_service.settled_commitments,
        )
        return lambda grid: capacity.on(grid, curtailments).model_copy(update={"targets": targets(commitments, grid)})

    def observe(self, metered: Mapping[tuple[str, Channel], float], now_s: float) -> None:
        """Pass on what the meters show. It is called after each control step."""
        grid_kw = metered.get((CONNECTION, Channel.POWER))
        self._flexibility_service.observe(grid_kw, now_s)
        if self._reports:
            self._reports.observe(
                self._capacity(now_s), {**metered, (CONNECTION, Channel.EXPORT): -(grid_kw or 0)}, now_s
            )

    def planned(self, problem: Problem, plan: Plan) -> None:
        """Pass a new plan on to the OSCP reports, and publish its available flexibility."""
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
