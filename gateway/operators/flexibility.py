"""Answers flexibility requests and immediate orders, and reports their delivery."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pydantic import TypeAdapter

from gateway.base.logs import log
from gateway.base.times import iso, seconds_of
from gateway.ledger import operator_requests
from gateway.ledger.energy import SETTLE_S
from gateway.ledger.operator_requests import OperatorRequest
from gateway.ledger.store import NotStored
from gateway.operators.capacity import Cap
from gateway.operators.commitments import Commitment, FlexibilityRequest, Order, RequestEvaluation, planned_kw, settled
from gateway.operators.delivery import delivered
from gateway.operators.open_requests import OpenRequests
from gateway.planning.service import PlanningService
from gateway.planning.solver import PlanningFailed
from gateway.runtime.context import Context
from gateway.runtime.refusal import Refusal, read
from gateway.runtime.stored import restored
from gateway.sitefile.operators import Role
from optimizer.electrical import Channel
from optimizer.wiring import CONNECTION

MAX_OPEN = 200  # requests and orders at a time
_METERED = TypeAdapter(list[tuple[str, str, tuple[float, float]]])
KINDS = ("request", "order")
Answer = dict[str, Any]


class FlexibilityService:
    """Decides on requests and orders, measures their delivery, and closes them when they have ended.

    `changed` is called with a reason whenever the open ones change. `ended` is called with the sender and the final
    report of each request or order.
    """

    def __init__(
        self,
        context: Context,
        open_requests: OpenRequests,
        planning: PlanningService,
        changed: Callable[[str], None],
        ended: Callable[[str, Answer], None],
    ) -> None:
        self._context, self._planning, self._changed, self._ended = context, planning, changed, ended
        self._open = open_requests
        self._locks = {kind: asyncio.Lock() for kind in KINDS}  # an order never waits for a request's plans
        self._grid_kw: float | None = None
        # For each order, by sender and id: the grid energy in kW seconds, and the seconds that were measured.
        self._metered = {row[:2]: list(row[2]) for row in restored(context.store, "orders", _METERED) or ()}
        self._observed_s = context.clock.now()

    def observe(self, grid_kw: float | None, now_s: float) -> None:
        """Add the grid power since the last control step to each running order, and notice when one has ended."""
        for request in self._open.requests:
            seconds = min(now_s, request.open_until_s or 0) - max(self._observed_s, request.received_s)
            if request.kind == "order" and self._grid_kw is not None and seconds > 0:
                sums = self._metered.setdefault(request[:2], [0.0, 0.0])
                sums[:] = sums[0] + self._grid_kw * seconds, sums[1] + seconds
        ended = any(self._observed_s < (r.open_until_s or 0) <= now_s for r in self._open.requests if r.kind == "order")
        if self._metered and (ended or now_s // 10 != self._observed_s // 10):
            self._context.store.remember("orders", [[*key, sums] for key, sums in self._metered.items()])
        self._grid_kw, self._observed_s = grid_kw, now_s
        if ended:
            self._changed("an order has ended")

    def status(self, sender: str, request_id: str) -> Answer:
        """Return the answer to a sender's request or order, with its delivery so far.

        Raise Refusal if it is unknown.
        """
        if (request := operator_requests.find(self._context.store.reader, sender, request_id, *KINDS)) is None:
            raise Refusal("there is no request or order with that id", 404)
        return self._report(request)

    def _report(self, request: OperatorRequest) -> Answer:
        context = self._context
        return delivered(
            context.store.reader, context.site, request, self._open.commitments, self._metered.get(request[:2])
        )

    async def take(self, kind: str, sender: str, role: Role, fields: object) -> Answer:
        """Decide on a request or an order, store it, and return the answer. Raise Refusal or NotStored.

        An id that the sender has used before changes nothing, and returns the status of that earlier one.
        """
        body = read(FlexibilityRequest, fields) if kind == "request" else read(Order, fields)
        async with self._locks[kind]:
            if known := operator_requests.find(self._context.store.reader, sender, body.id, *KINDS):
                return self._report(known)
            if len(self._open.requests) >= MAX_OPEN:
                raise Refusal(f"at most {MAX_OPEN} requests and orders can be open at a time", 429)
            if self._context.site.read_only:
                raise Refusal("this gateway is read-only, and moves nothing", 409)
            now_s = self._context.clock.now()
            if isinstance(body, FlexibilityRequest):
                answer, terms = await self._request(body, sender, role)
            else:
                answer, terms = self._order(body, sender, role, now_s)
            until_s = max((row[1] for rows in terms.values() for row in rows), default=None)
            sent = body.model_dump(mode="json", exclude_none=True)
            await self._open.save(OperatorRequest(sender, body.id, kind, now_s, sent, answer, terms, until_s))
        size = f": {answer['available_kwh']:g} of {answer['requested_kwh']:g} kWh" if kind == "request" else ""
        log.info("flexibility: %s %s of %s is %s%s", kind, body.id, sender, answer["status"].replace("_", " "), size)
        if until_s:
            self._changed(f"{sender} has been promised flexibility")
        return answer

    async def _request(
        self, request: FlexibilityRequest, sender: str, role: Role
    ) -> tuple[Answer, dict[str, list[Any]]]:
        """Plan with and without a request, and return the answer and the terms to store."""
        try:
            base = await self._planning.plan_now("a request needs its baseline")
            evaluation = RequestEvaluation(request, sender, role, self._open.commitments, *base)
            answer, commitments = evaluation.answer(await self._planning.study(evaluation.problem))
        except (PlanningFailed, ValueError) as error:
            raise Refusal(f"no plan could be made: {error}", 503) from None
        return answer, {"claims": commitments}

    def _order(self, order: Order, sender: str, role: Role, now_s: float) -> tuple[Answer, dict[str, list[Any]]]:
        """Decide on an order without planning, and return the answer and the terms to store."""
        site, end_s = self._context.site, now_s + 60 * order.minutes
        start, end = (iso(s, site.zone) for s in (now_s, end_s))
        answer: Answer = {"id": order.id, "status": "accepted", "action": order.action, "start": start, "end": end}
        if order.step is not None:
            limit_kw = self._export_limit_kw(order.step, role)
            cap = Cap(now_s, end_s, CONNECTION, Channel.EXPORT, limit_kw, False, order.id)
            return answer | {"export_limit_kw": limit_kw}, {"caps": [cap]}
        baseline_kw = self._present_grid_kw(now_s)
        up_kw = math.copysign(order.power_kw or 0, 1 if order.action == "reduce_load" else -1)
        commitment = Commitment(now_s, end_s, round(baseline_kw, 3), up_kw, role, sender, order.id, now_s)
        if any(
            c.start_s == now_s and c.direction != commitment.direction
            for c in settled([*self._open.commitments, commitment])
        ):
            return answer | {"status": "declined", "message": "a request in the other direction comes first"}, {}
        powers_kw = {"baseline_kw": commitment.baseline_kw, "target_kw": round(commitment.target_kw, 3)}
        return answer | powers_kw, {"claims": [commitment]}

    def _export_limit_kw(self, step: float, role: Role) -> float:
        """Convert a curtailment step, a share of the generators' rated power, to kW. Raise Refusal if it is invalid."""
        generators = self._context.site.generators
        if role != "grid_operator":
            raise Refusal("only a grid operator can curtail feed-in", 403)
        if step and not all(generator.rated_kw for generator in generators):
            raise Refusal("the site file gives no rated_kw for a generator, so only step 0 has a meaning", 409)
        return step * sum(generator.rated_kw or 0 for generator in generators)

    def _present_grid_kw(self, now_s: float) -> float:
        """Return the metered grid power, or else the planned one. Raise Refusal if there is neither."""
        if self._grid_kw is not None:
            return self._grid_kw
        if (plan := self._planning.plan) and plan.grid.period_at(now_s) is not None:
            return planned_kw(plan, now_s, now_s + 1)
        raise Refusal("neither a meter nor a plan says what the site draws", 503)

    async def cancel(self, sender: str, request_id: str) -> Answer:
        """Cancel a request or an order. A request's running quarter-hour is completed, while an order ends now."""
        now_s = self._context.clock.now()
        if request := next((r for r in self._open.requests if r[:2] == (sender, request_id)), None):
            end_s = now_s if request.kind == "order" else math.inf
            terms = {
                key: [[row[0], min(row[1], end_s), *row[2:]] for row in rows if row[0] <= now_s]
                for key, rows in request.terms.items()
            }
            until_s = max((row[1] for rows in terms.values() for row in rows), default=now_s)
            answer = request.answer | {"status": "cancelled"}
            await self._open.save(request._replace(answer=answer, terms=terms, open_until_s=until_s))
            self._changed(f"{sender} has cancelled")
        return self.status(sender, request_id)

    async def _note_overruled(self, now_s: float) -> None:
        """Store which quarter-hours have been overruled so far, before what overruled them is closed and forgotten."""
        for request in [request for request in self._open.requests if request.kind == "request"]:
            periods = [
                old | {"overruled": new["overruled"]} if seconds_of(old["start"]) < now_s else old
                for old, new in zip(request.answer["periods"], self._report(request)["periods"], strict=True)
            ]
            if periods != request.answer["periods"]:
                await self._open.save(request._replace(answer=request.answer | {"periods": periods}))

    async def run(self) -> None:
        """Close each request or order once it has ended and its readings are in, and report its delivery."""
        clock = self._context.clock
        while True:
            await clock.wait(30)
            for key in [r[:2] for r in self._open.requests if clock.now() >= (r.open_until_s or 0) + SETTLE_S]:
                with suppress(NotStored), clock.busy():
                    await self._note_overruled(clock.now())
                    request = next(r for r in self._open.requests if r[:2] == key)
                    report = self._report(request)
                    await self._open.save(request._replace(answer=report, open_until_s=None))
                    self._metered.pop(key, None)
                    log.info(
                        "flexibility: %s of %s has ended: %s kWh delivered",
                        request.id,
                        request.sender,
                        report.get("delivered_kwh"),
                    )
                    self._ended(request.sender, report)
