"""Keeps the open flexibility requests and orders, and publishes the limits that enforce them."""

import math
from collections.abc import Iterator
from functools import partial

from pydantic import TypeAdapter

from gateway.control.state import ExternalLimit
from gateway.ledger import operator_requests
from gateway.ledger.operator_requests import OperatorRequest
from gateway.operators.capacity import LEAD_S, Cap, checked_cap
from gateway.operators.commitments import Commitment, settled
from gateway.planning.board import Board, LimitSchedule, ScheduledLimit
from gateway.runtime.context import Context
from gateway.runtime.stored import UNREADABLE
from optimizer.electrical import Channel
from optimizer.plan import Plan
from optimizer.wiring import CONNECTION

_AMPERE_KW = 0.7  # about 1 A on three phases: cars move in such steps, and must be able to reach the target
_TERMS, _COMMITMENTS = TypeAdapter(dict[str, list[object]]), TypeAdapter(list[Commitment])


def _terms_of(request: OperatorRequest) -> tuple[list[Commitment], list[Cap]]:
    """Return a request's commitments and curtailments. Raise ValueError if what is stored has another form."""
    terms = _TERMS.validate_python(request.terms)
    return _COMMITMENTS.validate_python(terms.get("claims", [])), [checked_cap(row) for row in terms.get("caps", [])]


class OpenRequests:
    """Holds the requests and orders whose delivery has not been reported yet, in order of arrival.

    A stored one that cannot be read is left out, with an alarm that lasts until it would have ended.
    """

    def __init__(self, context: Context, board: Board) -> None:
        self._context, self._board = context, board
        self._plan: Plan | None = None
        self._unreadable_until_s = -math.inf
        self.requests = list(self._restore())
        self._derive_terms()
        self.check(context.clock.now())

    def _restore(self) -> Iterator[OperatorRequest]:
        try:
            stored = operator_requests.still_open(self._context.store.reader)
        except UNREADABLE:
            stored, self._unreadable_until_s = [], math.inf
        for request in stored:
            try:
                _terms_of(request)
            except ValueError:
                self._unreadable_until_s = max(self._unreadable_until_s, request.open_until_s or 0)
            else:
                yield request

    def check(self, now_s: float) -> None:
        """Raise or clear the alarm for stored requests that cannot be read."""
        text = "a stored request or order cannot be read, and is not carried out"
        self._context.event_log.alarm("flexibility", "void_limits", text if now_s < self._unreadable_until_s else None)

    async def save(self, request: OperatorRequest) -> None:
        """Store a new or changed request, and then put its terms in force. Raise NotStored."""
        await self._context.store.commit(partial(operator_requests.save, request=request))
        by_id = {known[:2]: known for known in (*self.requests, request)}
        self.requests = [known for known in by_id.values() if known.open_until_s is not None]
        self._derive_terms()

    def planned(self, plan: Plan) -> None:
        """Take a new plan, which may draw more than a commitment to raise the load requires."""
        self._plan = plan
        self._publish()

    def _derive_terms(self) -> None:
        terms = [_terms_of(request) for request in self.requests]
        self.commitments = [commitment for commitments, _ in terms for commitment in commitments]
        self.settled_commitments = settled(self.commitments)
        self.curtailments = [cap for _, caps in terms for cap in caps]
        self._publish()

    def _publish(self) -> None:
        limits = [
            ScheduledLimit(
                -math.inf, c.end_s, ExternalLimit(CONNECTION, Channel.EXPORT, c.value, "an order to curtail")
            )
            for c in self.curtailments
        ]
        free_s = -math.inf
        for commitment in self.settled_commitments:  # each begins early, unless the one before is still running
            limits += self._limits_of(commitment, max(free_s, commitment.start_s - LEAD_S))
            free_s = commitment.end_s
        self._board.publish_limits("flexibility", LimitSchedule(tuple(limits)))

    def _limits_of(self, commitment: Commitment, from_s: float) -> Iterator[ScheduledLimit]:
        """Yield the limits that enforce a commitment. One to draw more also keeps the site from going far beyond it."""
        until_s, target_kw = commitment.end_s, commitment.target_kw
        limit = partial(ExternalLimit, CONNECTION, name=f"a promise to {commitment.sender}", firm=False)
        if commitment.direction == "up":
            yield ScheduledLimit(from_s, until_s, limit(Channel.POWER, target_kw))
            return
        yield ScheduledLimit(from_s, until_s, limit(Channel.EXPORT, -target_kw))
        plan = self._plan
        for end_s in (*(s for s in (plan.grid.edges_s if plan else ()) if from_s < s < until_s), until_s):
            t = plan.grid.period_at(from_s) if plan else None
            most_kw = max(target_kw, plan.grid_kw[t]) if plan and t is not None else target_kw
            yield ScheduledLimit(from_s, end_s, limit(Channel.POWER, most_kw + _AMPERE_KW))
            from_s = end_s
