"""One charger's socket: answers its calls, and sends ours one at a time."""

import asyncio
import time
import uuid
from contextlib import suppress
from typing import Protocol

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from protocols.errors import DeviceError
from protocols.ocpp.frames import Call, CallError, Payload, Reply, call_frame, error_frame, read_frame, result_frame
from protocols.ocpp.requests import OcppRequest

# A charger that sends more is slowed down, not refused. A frame counts once, plus once for each KiB.
FRAMES_PER_SECOND = 500
_BURST = 100
_MAX_UNANSWERED = 8


class NoReply(DeviceError):
    """The request may or may not have taken effect."""


class Handler(Protocol):
    async def answer(self, call: Call) -> Payload: ...

    def answered(self, call: Call) -> None:
        """The reply is on the wire."""

    def unreadable(self, error: CallError) -> None: ...

    def passed(self, direction: str, frame: str) -> None:
        """A frame has come "in" or gone "out"."""


class OcppLink:
    def __init__(self, socket: ServerConnection) -> None:
        self._socket = socket
        self._turn = asyncio.Lock()
        self._waiting: tuple[str, asyncio.Future[Reply | None]] | None = None
        self._answers: set[asyncio.Task[None]] = set()
        self._handler: Handler | None = None

    async def serve(self, handler: Handler) -> None:
        """Until the socket closes. Calls are answered aside, so that replies to ours are never held up."""
        free_s, self._handler = time.monotonic(), handler
        try:
            while True:
                data = await self._socket.recv(decode=False)  # or one letter in Latin-1 would close the socket
                await self._take(data.decode(errors="replace"), handler)
                now_s = time.monotonic()
                free_s = max(free_s, now_s) + (1 + len(data) // 1024) / FRAMES_PER_SECOND
                if (wait_s := free_s - now_s - _BURST / FRAMES_PER_SECOND) > 0:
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

    async def _take(self, text: str, handler: Handler) -> None:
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

    async def _answer(self, call: Call, handler: Handler) -> None:
        with suppress(ConnectionClosed):
            try:
                payload = await handler.answer(call)
            except CallError as error:
                await self._send(error_frame(call.id, error))
            else:
                await self._send(result_frame(call.id, payload))
                handler.answered(call)

    async def call(self, request: OcppRequest, timeout_s: float) -> Payload:
        """Raises NoReply, or DeviceError if the charger answers with an error."""
        async with self._turn:
            self._waiting = uuid.uuid4().hex, asyncio.get_running_loop().create_future()
            try:
                async with asyncio.timeout(timeout_s):
                    await self._send(call_frame(self._waiting[0], request.action, request.payload))
                    reply = await self._waiting[1]
            except TimeoutError:
                raise NoReply(f"no answer to {request.action} within {timeout_s:g} s") from None
            except ConnectionClosed:
                reply = None
            finally:
                self._waiting = None
        if reply is None:
            raise NoReply(f"the connection closed during {request.action}")
        if reply.error:
            raise DeviceError(f"{request.action} was answered with the error {reply.error}")
        return reply.payload

    def drop(self) -> None:
        """Close at once: a half-open socket would never finish a closing handshake."""
        self._socket.transport.abort()
