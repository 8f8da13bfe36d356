"""Tells the grid operator the planned power, asks it for more capacity, and reports limits that cannot be met."""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import suppress

from pydantic import TypeAdapter

from gateway.base.logs import log
from gateway.operators.capacity import Cap, Capacity, groups
from gateway.operators.exchange import Exchange
from gateway.operators.outbox import new_message
from gateway.planning.service import PlanningService
from gateway.planning.solver import PlanningFailed
from gateway.runtime.context import Context
from gateway.runtime.stored import restored
from optimizer.ceilings import consumption_limits_kw
from optimizer.electrical import Channel
from optimizer.obligations import Obligations
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.wiring import CONNECTION
from protocols.oscp import messages

_SAME_KW = 0.1  # a plan that differs by no more than this is not sent again
_OVER_KW = 0.05  # a plan may exceed a limit by this much without being reported
_WORTH_ASKING_KWH = 1.0  # more capacity is requested only if drivers would miss this much
_ASK_AGAIN_S = 900
_BREACH_S = 60  # a measured excess is reported once it has lasted this long
_REPORTED = TypeAdapter(set[tuple[str, float]])  # the request id and the start of each cap that has been reported


def _power_kw(plan: Plan, node: str) -> list[float]:
    return plan.grid_kw if node == CONNECTION else plan.circuit_kw[node]


class Reports:
    """Sends the OSCP messages that follow from plans and meter readings. Each breach of a cap is reported only once."""

    def __init__(self, context: Context, exchange: Exchange, planning: PlanningService) -> None:
        self._context, self._exchange, self._planning = context, exchange, planning
        self._groups = groups(context.site)
        self._wake = asyncio.Event()
        self._latest: tuple[Problem, Plan] | None = None
        self._sent_kw: dict[str, dict[float, float]] = {}
        self._sent_to: object = None
        self._asked_s = -float("inf")
        self._reported = restored(context.store, "oscp/owned up", _REPORTED) or set()
        self._over_since: dict[tuple[str, int], float] = {}
        self._breaches: list[tuple[Cap, str]] = []

    def planned(self, problem: Problem, plan: Plan) -> None:
        """Take a new plan, which `run` then reports on."""
        self._latest = problem, plan
        self._wake.set()

    def observe(self, capacity: Capacity, loads: Mapping[tuple[str, Channel], float], now_s: float) -> None:
        """Note each cap that the meters have shown to be exceeded for a minute.

        It is called after each control step.
        """
        before, self._over_since = self._over_since, {}
        for cap in capacity.at(now_s):
            if (load := loads.get(key := (cap.node, Channel(cap.channel)), 0.0)) > 1.02 * cap.value + 0.2:
                since_s = self._over_since[key] = before.get(key, now_s)
                if now_s - since_s >= _BREACH_S and (cap.request_id, cap.start_s) not in self._reported:
                    self._reported.add((cap.request_id, cap.start_s))
                    self._breaches.append((cap, f"the meter has shown {load:.1f} against {cap.value:g} for a minute"))
                    self._wake.set()

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            with self._context.clock.busy():
                latest, self._latest = self._latest, None
                capacity = self._exchange.limits.capacity(self._context.clock.now())
                if latest:
                    await self._send_optimum(latest[1])
                if latest and not self._context.site.advise_only:
                    self._foresee_breaches(capacity, latest[1])
                await self._report_breaches(capacity)
                if latest and not self._context.site.advise_only:
                    with suppress(PlanningFailed):
                        await self._ask_for_more(*latest)

    async def _send_optimum(self, plan: Plan) -> None:
        """Send each group's planned power as an OPTIMUM forecast, if it differs from the one last sent."""
        if self._sent_to != (address := self._exchange.peer.address):
            self._sent_to, self._sent_kw = address, {}
        for group_id, node in self._groups.items():
            by_end_s, sent_kw = (
                dict(zip(plan.grid.edges_s[1:], _power_kw(plan, node), strict=True)),
                self._sent_kw.get(node),
            )
            # The end of the horizon is new in each plan, so only the first half is compared.
            near = list(by_end_s.items())[: plan.grid.periods // 2]
            if not sent_kw or any(abs(kw - sent_kw.get(end_s, float("inf"))) > _SAME_KW for end_s, kw in near):
                self._sent_kw[node] = by_end_s
                body = messages.forecast(group_id, "OPTIMUM", plan.grid.runs(_power_kw(plan, node)))
                await self._exchange.outbox.put(
                    new_message("update_group_capacity_forecast", body), replaces=f"optimum {node}"
                )

    def _foresee_breaches(self, capacity: Capacity, plan: Plan) -> None:
        """Note each cap that even the best plan exceeds."""
        for cap in capacity.caps if plan.shortfalls else ():
            sign, limit_kw = -1 if cap.channel == Channel.EXPORT else 1, capacity.kw(cap)
            powers_kw = [sign * _power_kw(plan, cap.node)[t] for t in plan.grid.shares(cap.start_s, cap.end_s)]
            if max(powers_kw, default=0) > limit_kw + _OVER_KW and (cap.request_id, cap.start_s) not in self._reported:
                self._reported.add((cap.request_id, cap.start_s))
                self._breaches.append((cap, f"the best plan needs {max(powers_kw):.1f} kW against {limit_kw:.1f}"))
        self._reported &= {(cap.request_id, cap.start_s) for cap in capacity.caps}

    async def _report_breaches(self, capacity: Capacity) -> None:
        """Send a compliance error for each forecast whose caps have newly been breached, except in advise-only mode."""
        breaches, self._breaches = self._breaches, []
        if breaches:
            self._context.store.remember("oscp/owned up", sorted(self._reported))
        for request_id in (
            () if self._context.site.advise_only else dict.fromkeys(cap.request_id for cap, _ in breaches)
        ):
            of_request = [(cap, why) for cap, why in breaches if cap.request_id == request_id]
            spans = {
                (c.start_s, c.end_s, capacity.kw(c) * (-1 if c.channel == Channel.EXPORT else 1)) for c, _ in of_request
            }
            text = f"the limit cannot be met: {of_request[0][1]}"
            log.warning("oscp: %s", text)
            body = {"message": text, "forecasted_blocks": messages.blocks(sorted(spans))}
            await self._exchange.outbox.put(new_message("group_capacity_compliance_error", body, request_id))

    async def _ask_for_more(self, problem: Problem, plan: Plan) -> None:
        """Request as much more capacity as the caps cost drivers in energy, which is found by planning without them."""
        now_s, binding = self._context.clock.now(), dict(_binding(problem, plan))
        if not binding or _unserved_kwh(plan) < _WORTH_ASKING_KWH or abs(now_s - self._asked_s) < _ASK_AGAIN_S:
            return
        self._asked_s = now_s
        unlimited = problem.replaced(obligations=Obligations(targets=problem.obligations.targets))
        if (lost_kwh := _unserved_kwh(plan) - _unserved_kwh(await self._planning.study(unlimited))) < _WORTH_ASKING_KWH:
            return
        edges_s, site_limits_kw = plan.grid.edges_s, consumption_limits_kw(unlimited)
        for group_id, node in self._groups.items():
            if periods := binding.get(node):
                more_kw, caps_kw = (
                    lost_kwh / sum(plan.grid.hours[t] for t in periods),
                    problem.obligations.capacity_kw[node],
                )
                wanted = [
                    (edges_s[t], edges_s[t + 1], round(min(caps_kw[t] + more_kw, site_limits_kw[node][t]), 1))
                    for t in periods
                ]
                log.warning(
                    "oscp: asks for %.1f kW more for %s: drivers would miss %.1f kWh", more_kw, group_id, lost_kwh
                )
                body = messages.forecast(group_id, "CONSUMPTION", wanted)
                await self._exchange.outbox.put(
                    new_message("adjust_group_capacity_forecast", body), replaces=f"adjust {node}"
                )


def _unserved_kwh(plan: Plan) -> float:
    return sum(session.unserved_kwh for session in plan.sessions)


def _binding(problem: Problem, plan: Plan) -> Iterator[tuple[str, list[int]]]:
    """Yield each node with the periods, up to the last departure, in which its cap has no headroom for another car."""
    until = max((session.first_period + len(session.power_kw) for session in plan.sessions), default=0)
    least_kw = max((charger.least_kw for charger in problem.chargers), default=0.0)
    for node, caps_kw in problem.obligations.capacity_kw.items():
        if periods := [t for t in range(until) if caps_kw[t] - _power_kw(plan, node)[t] <= least_kw]:
            yield node, periods
