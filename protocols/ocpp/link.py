"""Exchanges OCPP calls and replies with one charger over its WebSocket."""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from protocols.errors import DeviceError
from protocols.ocpp.frames import Call, CallError, Payload, Reply, call_frame, error_frame, read_frame, result_frame

# A charger that sends more is slowed down, not refused. A frame counts once, plus once for each KiB.
FRAMES_PER_SECOND = 500
_BURST_FRAMES = 100  # frames that may come at once before the rate applies
_MAX_UNANSWERED = 8  # calls in progress; with more, reading waits
Respond = Callable[[Payload | CallError], Awaitable[None]]
LateReply = Callable[[Payload], Awaitable[None]]


class NoReply(DeviceError):
    """The charger did not answer, so the request may or may not have taken effect."""


class Handler(Protocol):
    """The callbacks through which a link delivers what the charger sends."""

    async def answer(self, call: Call, respond: Respond) -> None:
        """Handle a call, and pass its reply or its error to `respond`."""

    def unreadable(self, error: CallError) -> None:
        """Note a frame that is malformed or too large."""

    def passed(self, direction: str, frame: str) -> None:
        """Note a raw frame, whose direction is "in" or "out"."""


class OcppLink:
    """One charger's connection. It answers the charger's calls, and sends the central system's one at a time."""

    def __init__(self, socket: ServerConnection) -> None:
        self._socket = socket
        self._call_lock = asyncio.Lock()
        self._waiting: tuple[str, asyncio.Future[Reply | None]] | None = None
        self._answers: set[asyncio.Task[None]] = set()
        self._handler: Handler | None = None
        self._overdue: tuple[str, LateReply] | None = None  # the last call that timed out and still wants its reply

    async def serve(self, handler: Handler) -> None:
        """Receive frames until the socket closes.

        Each call is answered in its own task, so that it does not hold up the replies to the central system's calls.
        """
        budget_used_until_s, self._handler = time.monotonic(), handler
        try:
            while True:
                data = await self._socket.recv(decode=False)  # or invalid UTF-8 would close the socket
                await self._dispatch(data.decode(errors="replace"), handler)
                now_s = time.monotonic()
                budget_used_until_s = max(budget_used_until_s, now_s) + (1 + len(data) // 1024) / FRAMES_PER_SECOND
                if (wait_s := budget_used_until_s - now_s - _BURST_FRAMES / FRAMES_PER_SECOND) > 0:
                    await asyncio.sleep(wait_s)
        except ConnectionClosed as closed:
            if closed.sent and closed.sent.code == CloseCode.MESSAGE_TOO_BIG:
                handler.unreadable(CallError("FormationViolation", closed.sent.reason))
        finally:
            if self._waiting and not self._waiting[1].done():
                self._waiting[1].set_result(None)

    async def _send(self, frame: str) -> None:
        if self._handler:
            self._handler.passed("out", frame)
        await self._socket.send(frame)

    async def _dispatch(self, text: str, handler: Handler) -> None:
        """Start answering a call, or hand a reply to the request that waits for it. Other replies are ignored."""
        handler.passed("in", text)
        try:
            frame = read_frame(text)
        except CallError as error:
            handler.unreadable(error)
            if error.call_id is not None:
                await self._send(error_frame(error.call_id, error))
            return
        if isinstance(frame, Call):
            if len(self._answers) >= _MAX_UNANSWERED:
                await asyncio.wait(self._answers, return_when=asyncio.FIRST_COMPLETED)
            task = asyncio.create_task(self._answer(frame, handler))
            self._answers.add(task)
            task.add_done_callback(self._answers.discard)
        elif self._waiting and self._waiting[0] == frame.id and not self._waiting[1].done():
            self._waiting[1].set_result(frame)
        elif self._overdue and self._overdue[0] == frame.id and not frame.error:
            (_, late), self._overdue = self._overdue, None
            await late(frame.payload)

    async def _answer(self, call: Call, handler: Handler) -> None:
        async def respond(reply: Payload | CallError) -> None:
            await self._send(
                error_frame(call.id, reply) if isinstance(reply, CallError) else result_frame(call.id, reply)
            )

        with suppress(ConnectionClosed):
            await handler.answer(call, respond)

    async def call(self, action: str, payload: Payload, timeout_s: float, late: LateReply | None = None) -> Payload:
        """Send a call and return its reply. Raise NoReply, or DeviceError if the charger answers with an error.

        A reply that comes after the time-out goes to `late`.
        """
        async with self._call_lock:
            self._waiting = uuid.uuid4().hex, asyncio.get_running_loop().create_future()
            try:
                async with asyncio.timeout(timeout_s):
                    await self._send(call_frame(self._waiting[0], action, payload))
                    reply = await self._waiting[1]
            except TimeoutError:
                self._overdue = (self._waiting[0], late) if late else self._overdue
                raise NoReply(f"no answer to {action} within {timeout_s:g} s") from None
            except ConnectionClosed:
                reply = None
            finally:
                self._waiting = None
        if reply is None:
            raise NoReply(f"the connection closed during {action}")
        if reply.error:
            raise DeviceError(f"{action} was answered with the error {reply.error}")
        return reply.payload

    def drop(self) -> None:
        """Abort the connection. A half-open socket would never finish a closing handshake."""
        self._socket.transport.abort()
