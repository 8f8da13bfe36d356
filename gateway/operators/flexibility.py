"""Answers requests for flexibility and immediate orders, keeps what was promised, and reports its delivery."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from gateway.base.logs import log
from gateway.base.times import iso, seconds_of
from gateway.control.state import ExternalLimit
from gateway.ledger import operator_requests
from gateway.ledger.energy import SETTLE_S
from gateway.ledger.operator_requests import OperatorRequest
from gateway.ledger.store import NotStored
from gateway.operators.capacity import LEAD_S, Cap
from gateway.operators.commitments import Commitment, FlexibilityRequest, Order, RequestEvaluation, planned_kw, settled
from gateway.operators.delivery import delivered
from gateway.planning.service import PlanningService
from gateway.planning.solver import PlanningFailed
from gateway.runtime.context import Context
from gateway.runtime.refusal import Refusal, read
from gateway.sitefile.operators import Role
from optimizer.electrical import Channel
from optimizer.wiring import CONNECTION

MAX_OPEN = 200
_AMPERE_KW = 0.7  # cars move in steps of this, and must be able to reach the target
KINDS = ("request", "order")
Answer = dict[str, Any]


class FlexibilityService:
    def __init__(
        self,
        context: Context,
        planning: PlanningService,
        changed: Callable[[str], None],
        ended: Callable[[str, Answer], None],
    ) -> None:
        self._context, self._planning, self._changed, self._ended = context, planning, changed, ended
        self._open = operator_requests.still_open(context.store.reader)
        self._turns = {kind: asyncio.Lock() for kind in KINDS}  # an order never waits for a request's plans
        self._grid_kw: float | None = None
        # For each order: kW seconds, and seconds.
        self._metered = {(sender, key): sums for sender, key, sums in context.store.recall("orders") or ()}
        self._observed_s = context.clock.now()
        self._gather()

    def _gather(self) -> None:
        self._commitments = [Commitment(*row) for dealing in self._open for row in dealing.terms.get("claims", ())]
        self.promises = settled(self._commitments)
        self.curtailments = [Cap(*row) for dealing in self._open for row in dealing.terms.get("caps", ())]

    def external_limits(self, now_s: float) -> list[ExternalLimit]:
        found = [
            ExternalLimit(CONNECTION, Channel.EXPORT, c.value, "an order to curtail")
            for c in self.curtailments
            if now_s < c.end_s
        ]
        if commitment := next((c for c in self.promises if c.start_s - LEAD_S <= now_s < c.end_s), None):
            name, most_kw, plan = f"a promise to {commitment.sender}", commitment.target_kw, self._planning.plan
            if commitment.direction == "down":
                found.append(ExternalLimit(CONNECTION, Channel.EXPORT, -commitment.target_kw, name, False))
                t = plan.grid.period_at(now_s) if plan else None
                most_kw = max(most_kw, plan.grid_kw[t] if plan and t is not None else most_kw) + _AMPERE_KW
            found.append(ExternalLimit(CONNECTION, Channel.POWER, most_kw, name, False))
        return found

    def observe(self, grid_kw: float | None, now_s: float) -> None:
        """Called after each control step."""
        for dealing in self._open:
            seconds = min(now_s, dealing.open_until_s or 0) - max(self._observed_s, dealing.received_s)
            if dealing.kind == "order" and self._grid_kw is not None and seconds > 0:
                sums = self._metered.setdefault(dealing[:2], [0.0, 0.0])
                sums[:] = sums[0] + self._grid_kw * seconds, sums[1] + seconds
        ended = any(self._observed_s < (d.open_until_s or 0) <= now_s for d in self._open if d.kind == "order")
        if self._metered and (ended or now_s // 10 != self._observed_s // 10):
            self._context.store.remember("orders", [[*key, sums] for key, sums in self._metered.items()])
        self._grid_kw, self._observed_s = grid_kw, now_s
        if ended:
            self._changed("an order has ended")

    def status(self, sender: str, request_id: str) -> Answer:
        if (dealing := operator_requests.find(self._context.store.reader, sender, request_id, *KINDS)) is None:
            raise Refusal("there is no request or order with that id", 404)
        return self._report(dealing)

    def _report(self, dealing: OperatorRequest) -> Answer:
        context = self._context
        return delivered(context.store.reader, context.site, dealing, self._commitments, self._metered.get(dealing[:2]))

    async def take(self, kind: str, sender: str, role: Role, fields: object) -> Answer:
        body = read(FlexibilityRequest, fields) if kind == "request" else read(Order, fields)
        async with self._turns[kind]:
            if known := operator_requests.find(self._context.store.reader, sender, body.id, *KINDS):
                return self._report(known)
            if len(self._open) >= MAX_OPEN:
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
            await self._save(OperatorRequest(sender, body.id, kind, now_s, sent, answer, terms, until_s))
        size = f": {answer['available_kwh']:g} of {answer['requested_kwh']:g} kWh" if kind == "request" else ""
        log.info("flexibility: %s %s of %s is %s%s", kind, body.id, sender, answer["status"].replace("_", " "), size)
        if until_s:
            self._changed(f"{sender} has been promised flexibility")
        return answer

    async def _request(
        self, request: FlexibilityRequest, sender: str, role: Role
    ) -> tuple[Answer, dict[str, list[Any]]]:
        try:
            base = await self._planning.plan_now("a request needs its baseline")
            enquiry = RequestEvaluation(request, sender, role, self._commitments, *base)
            answer, commitments = enquiry.answer(await self._planning.study(enquiry.problem))
        except (PlanningFailed, ValueError) as error:
            raise Refusal(f"no plan could be made: {error}", 503) from None
        return answer, {"claims": commitments}

    def _order(self, order: Order, sender: str, role: Role, now_s: float) -> tuple[Answer, dict[str, list[Any]]]:
        site, plan, end_s = self._context.site, self._planning.plan, now_s + 60 * order.minutes
        start, end = (iso(s, site.zone) for s in (now_s, end_s))
        answer: Answer = {"id": order.id, "status": "accepted", "action": order.action, "start": start, "end": end}
        if order.step is not None:
            if role != "grid_operator":
                raise Refusal("only a grid operator can curtail feed-in", 403)
            if order.step and not all(generator.rated_kw for generator in site.generators):
                raise Refusal("the site file gives no rated_kw for a generator, so only step 0 has a meaning", 409)
            limit_kw = order.step * sum(generator.rated_kw or 0 for generator in site.generators)
            cap = Cap(now_s, end_s, CONNECTION, Channel.EXPORT, limit_kw, False, order.id)
            return answer | {"export_limit_kw": limit_kw}, {"caps": [cap]}
        if self._grid_kw is not None:
            baseline_kw = self._grid_kw
        elif plan and plan.grid.period_at(now_s) is not None:
            baseline_kw = planned_kw(plan, now_s, now_s + 1)
        else:
            raise Refusal("neither a meter nor a plan says what the site draws", 503)
        up_kw = math.copysign(order.power_kw or 0, 1 if order.action == "reduce_load" else -1)
        commitment = Commitment(now_s, end_s, round(baseline_kw, 3), up_kw, role, sender, order.id, now_s)
        if any(
            c.start_s == now_s and c.direction != commitment.direction
            for c in settled([*self._commitments, commitment])
        ):
            return answer | {"status": "declined", "message": "a request in the other direction comes first"}, {}
        return answer | {"baseline_kw": commitment.baseline_kw, "target_kw": round(commitment.target_kw, 3)}, {
            "claims": [commitment]
        }

    async def cancel(self, sender: str, request_id: str) -> Answer:
        """What has not begun is dropped; an order ends now."""
        now_s = self._context.clock.now()
        if dealing := next((d for d in self._open if d[:2] == (sender, request_id)), None):
            end_s = now_s if dealing.kind == "order" else math.inf
            terms = {
                key: [[row[0], min(row[1], end_s), *row[2:]] for row in rows if row[0] <= now_s]
                for key, rows in dealing.terms.items()
            }
            until_s = max((row[1] for rows in terms.values() for row in rows), default=now_s)
            answer = dealing.answer | {"status": "cancelled"}
            await self._save(dealing._replace(answer=answer, terms=terms, open_until_s=until_s))
            self._changed(f"{sender} has cancelled")
        return self.status(sender, request_id)

    async def _save(self, dealing: OperatorRequest) -> None:
        await self._context.store.commit(partial(operator_requests.save, dealing=dealing))
        self._open = operator_requests.still_open(self._context.store.reader)
        self._gather()

    async def _note_overruled(self, now_s: float) -> None:
        """For good, before whatever overruled them is closed and forgotten."""
        for dealing in [dealing for dealing in self._open if dealing.kind == "request"]:
            periods = [
                was | {"overruled": now["overruled"]} if seconds_of(was["start"]) < now_s else was
                for was, now in zip(dealing.answer["periods"], self._report(dealing)["periods"], strict=True)
            ]
            if periods != dealing.answer["periods"]:
                await self._save(dealing._replace(answer=dealing.answer | {"periods": periods}))

    async def run(self) -> None:
        clock = self._context.clock
        while True:
            await clock.wait(30)
            for key in [d[:2] for d in self._open if clock.now() >= (d.open_until_s or 0) + SETTLE_S]:
                with suppress(NotStored), clock.busy():
                    await self._note_overruled(clock.now())
                    dealing = next(d for d in self._open if d[:2] == key)
                    report = self._report(dealing)
                    await self._save(dealing._replace(answer=report, open_until_s=None))
                    self._metered.pop(key, None)
                    log.info(
                        "flexibility: %s of %s has ended: %s kWh delivered",
                        dealing.id,
                        dealing.sender,
                        report.get("delivered_kwh"),
                    )
                    self._ended(dealing.sender, report)
