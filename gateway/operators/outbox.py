"""Delivers outgoing OSCP messages. They wait on disk, and each transport sends them in order."""

import asyncio
import json
import uuid
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from gateway.base.alarms import AlarmKind
from gateway.ledger import oscp_queue
from gateway.ledger.database import LedgerConnection
from gateway.ledger.store import NotStored
from gateway.runtime.context import Context
from gateway.runtime.supervisor import Job
from protocols.errors import DeviceError
from protocols.oscp.client import OutgoingMessage
from protocols.oscp.messages import Json
from protocols.retry import Backoff

# These go first, since the grid operator accepts nothing else before them.
_URGENT_MESSAGES = ("register", "handshake", "handshake_acknowledge")
_TRY_AGAIN = (401, 403, 408, 425, 429)  # client errors after which the message is kept
Send = Callable[[OutgoingMessage], Awaitable[int]]  # sends on one transport, and returns the HTTP status


def new_message(message: str, body: Json, correlation_id: str | None = None) -> OutgoingMessage:
    """Build an outgoing message with a new request id."""
    return OutgoingMessage(message, json.dumps(body), str(uuid.uuid4()), correlation_id)


class Outbox:
    """A durable queue for each transport, which retries with backoff until a message is accepted or finally refused."""

    def __init__(self, context: Context, transports: dict[str, Send], in_use: Callable[[], Sequence[str]]) -> None:
        self._context, self._transports, self._in_use = context, transports, in_use
        self._wakes = {via: asyncio.Event() for via in transports}
        self._hurries = {via: asyncio.Event() for via in transports}

    def add(
        self, db: LedgerConnection, sent: OutgoingMessage, *, replaces: str | None = None, via: str | None = None
    ) -> None:
        """Queue a message within a change to the ledger. Call `wake` once that change is committed.

        It goes to the transport `via`, or else to all that are in use. Of the messages with the same `replaces` key,
        only the newest is kept.
        """
        for transport in [via] if via else self._in_use():
            if oscp_queue.enqueue(db, transport, sent, urgent=sent.message in _URGENT_MESSAGES, replaces=replaces):
                self._context.event_log.fault(
                    "oscp", "outbox", f"{oscp_queue.MAX_WAITING} messages wait, so the oldest are dropped"
                )

    async def put(self, sent: OutgoingMessage, *, replaces: str | None = None) -> None:
        """Queue a message in a commit of its own, and wake the transports."""
        with suppress(NotStored):  # the ledger has raised its alarm
            await self._context.store.commit(lambda db: self.add(db, sent, replaces=replaces))
        self.wake()

    def wake(self, *, hurry: bool = False) -> None:
        """Have each transport look at its queue.

        `hurry` also ends a backoff, for when the grid operator has been heard.
        """
        for via, wake in self._wakes.items():
            wake.set()
            if hurry:
                self._hurries[via].set()

    def jobs(self) -> list[Job]:
        return [Job("oscp", f"sending over {via.upper()}", partial(self._deliver, via)) for via in self._transports]

    async def _deliver(self, via: str) -> None:
        context, backoff = self._context, Backoff(first_s=2, longest_s=300)
        kind: AlarmKind = "unsent_mqtt" if via == "mqtt" else "unsent_http"
        await context.store.flush()  # messages of an old registration may be about to be removed
        while True:
            self._wakes[via].clear()
            self._hurries[via].clear()
            if (queued := oscp_queue.first(context.store.reader, via)) is None:
                context.event_log.alarm("oscp", kind, None)  # messages are also withdrawn, as when it unregisters
                backoff.succeeded()
                await self._wakes[via].wait()
                continue
            with context.clock.busy():
                problem = await self._send_once(via, queued.id, OutgoingMessage(*queued[1:]))
            context.event_log.alarm("oscp", kind, problem and f"messages wait on disk: {problem}")
            if problem:
                await context.clock.wait(backoff.failed(), self._hurries[via])
            else:
                backoff.succeeded()

    async def _send_once(self, via: str, row_id: int, sent: OutgoingMessage) -> str | None:
        """Send one message, and remove it if it is accepted or finally refused. Otherwise return why it has to wait."""
        store = self._context.store
        try:
            status = await self._transports[via](sent)
            if status == 500:  # a message that the peer fails on must not hold up the rest
                await store.commit(lambda db: oscp_queue.postpone(db, row_id))
            final = (400 <= status < 500 or status == 501) and status not in _TRY_AGAIN and sent.message != "register"
            if status >= 300 and not final:
                return f"{sent.message} got status {status}{', and redirects are not followed' * (status < 400)}"
            if status >= 400:
                self._context.event_log.fault(
                    "oscp", sent.message, f"the operator refused {sent.message} with {status}"
                )
            await store.commit(lambda db: oscp_queue.remove(db, row_id))
        except (DeviceError, NotStored) as error:
            return str(error)
        return None
