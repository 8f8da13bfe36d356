"""Holds what the HTTP and MQTT endpoints share: parsing a body, rate limits, routing, and the status of an answer."""

import asyncio
import contextvars
import re
import uuid
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from gateway.base.logs import log
from gateway.ledger.store import NotStored
from gateway.operators.exchange import Exchange
from gateway.operators.flexibility import Answer, FlexibilityService
from gateway.runtime.context import Context
from gateway.runtime.http import MAX_BODY_BYTES, TOO_LARGE
from gateway.runtime.refusal import Refusal
from gateway.sitefile.operators import OSCP_SENDER, Role
from protocols.json_values import parse_json

# By kind: messages a second, and the size of a burst.
_RATES = {"oscp": (10.0, 200), "request": (0.5, 20), "other": (5.0, 50)}
_T = TypeVar("_T")


def read_fields(payload: bytes) -> dict[str, Any]:
    """Parse a body as a JSON object, where an empty body has no fields. Raise Refusal for anything else."""
    if len(payload) > MAX_BODY_BYTES:
        raise Refusal(*TOO_LARGE)
    try:
        fields = parse_json(payload.decode("utf-8-sig")) if payload.strip() else {}
    except ValueError as error:
        raise Refusal(f"the body is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise Refusal("the body is not a JSON object")
    return fields


def request_id(given: object) -> str:
    """Check the request id that a sender gave, or make one up if it gave none."""
    if given is not None and not (type(given) in (str, int) and re.fullmatch(r"[!-~]{1,128}", str(given))):
        raise Refusal("a request id has 1 to 128 characters of ASCII, and no space")
    return str(uuid.uuid4() if given is None else given)


_HUNG_S, _SOLVES = 60, 8  # a message may take this long, plus the time limit of so many plans


class RequestDispatcher:
    """Rate-limits the messages of grid operators and buyers, runs each as a task, and turns errors into statuses."""

    def __init__(self, context: Context, exchange: Exchange | None, flexibility_service: FlexibilityService) -> None:
        self.context, self.exchange, self.flexibility_service = context, exchange, flexibility_service
        self._roles: dict[str, Role] = {b.name: b.role for b in context.site.buyers} | {OSCP_SENDER: "grid_operator"}
        self._allowances: dict[tuple[str, str], tuple[float, float]] = {}
        self.working: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[None, None, _T]) -> "asyncio.Task[_T]":
        """Handle a message in a task that `close` can cancel."""
        # With a context of its own, its work does not count as that of the MQTT link, which may have called this.
        self.working.add(task := asyncio.create_task(work, context=contextvars.Context()))
        task.add_done_callback(self.working.discard)
        return task

    def close(self) -> None:
        """Cancel the messages in progress.

        The effect is that of a crash: what has reached the disk holds, and a sender that got no answer asks again.
        """
        for task in self.working:
            task.cancel()

    def count(self, sender: str, kind: str) -> None:
        """Count a message against its sender's token bucket. Raise Refusal with status 429 if that is empty."""
        kind = kind if kind in _RATES else "other"
        (per_s, at_once), now_s = _RATES[kind], self.context.clock.now()
        left, then_s = self._allowances.get((sender, kind), (at_once, now_s))
        if (left := min(at_once, left + per_s * abs(now_s - then_s))) < 1:
            raise Refusal(f"too many messages: at most {60 * per_s:g} a minute", 429)
        self._allowances[sender, kind] = left - 1, now_s

    async def attempt(self, work: Callable[[], Awaitable[Answer | None]]) -> tuple[int, Answer | None]:
        """Handle a message, and return the HTTP status and the body of its answer, also if it is refused."""
        try:
            with self.context.clock.busy():
                async with asyncio.timeout(_HUNG_S + _SOLVES * self.context.site.planning.time_limit_seconds):
                    answer = await work()
        except TimeoutError:
            self.context.event_log.fault("operators", "hung", "gave up on a message that took too long")
            return 503, {"message": "could not be handled in time; send it again"}
        except NotStored:
            return 503, {"message": "could not be stored; send it again"}
        except Refusal as refusal:
            self.context.event_log.fault("operators", str(refusal.status), f"refused a message: {refusal}")
            return refusal.status, {"message": str(refusal)}
        except Exception:
            log.exception("operators: failed on a message")
            return 500, {"message": "the gateway failed on this message"}
        return 204 if answer is None else 200, answer

    async def flexibility(self, kind: str, sender: str, fields: dict[str, Any]) -> Answer:
        """Pass a request, an order or a cancellation on to the flexibility service, with its sender's role."""
        if kind == "cancel":
            return await self.flexibility_service.cancel(sender, request_id(fields.get("id", "")))
        return await self.flexibility_service.take(kind, sender, self._roles[sender], fields)
