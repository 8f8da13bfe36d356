"""A connection to an OCPP 1.6 charger, seen as events and commands."""

from protocols import charging
from protocols.charging import ChargerCommand, ChargerHandler, CommandReply, CommandStatus, EventAnswer, NotHandled
from protocols.errors import DeviceError
from protocols.ocpp.frames import Call, CallError, Payload
from protocols.ocpp.link import NoReply, OcppLink, Respond
from protocols.ocpp.v16.commands import call_for
from protocols.ocpp.v16.events import read_event, reply_to
from protocols.ocpp.v16.replies import read_capabilities, read_reply


class V16Connection:
    """Implements `ChargerConnection` on an OCPP-J link."""

    def __init__(self, link: OcppLink) -> None:
        self._link = link

    async def serve(self, handler: ChargerHandler) -> None:
        self._handler = handler
        await self._link.serve(self)

    def drop(self) -> None:
        self._link.drop()

    async def execute(self, command: ChargerCommand, timeout_s: float) -> CommandReply:
        action, payload = call_for(command)
        reads_capabilities = isinstance(command, charging.ReadCapabilities)
        try:
            # Listing all settings takes some chargers longer than a reduction can wait, so a late reply is used too.
            reply = await self._link.call(action, payload, timeout_s, self._configured if reads_capabilities else None)
        except NoReply as error:
            return CommandReply(CommandStatus.UNKNOWN, str(error), answered=False)
        except DeviceError as error:
            return CommandReply(CommandStatus.REJECTED, str(error), unsupported=True)
        if reads_capabilities:
            await self._configured(reply)
        return read_reply(command, reply, self._handler.quirks)

    async def _configured(self, reply: Payload) -> None:
        await self._handler.handle(read_capabilities(reply))

    async def answer(self, call: Call, respond: Respond) -> None:
        """Hand a call's event to the handler, and send the reply or the error."""
        handler, event = self._handler, None
        now_s, behind_s = handler.heard()
        reply: Payload | CallError
        try:
            event = read_event(call, handler.quirks, now_s, behind_s)
            reply = reply_to(call.action, EventAnswer() if event is None else await handler.handle(event), now_s)
        except CallError as error:
            handler.unreadable(str(reply := error))
        except NotHandled as error:
            reply = CallError("InternalError", str(error))
        await respond(reply)
        handler.replied(event, handled=not isinstance(reply, CallError))

    def unreadable(self, error: CallError) -> None:
        self._handler.heard()
        self._handler.unreadable(str(error))

    def passed(self, direction: str, frame: str) -> None:
        self._handler.passed(direction, frame)
