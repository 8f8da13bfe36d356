"""Stands in for a charger's socket, so that frames can be handed to its driver directly."""

import asyncio

from protocols.ocpp.frames import Call, CallError
from protocols.ocpp.times import timestamp
from protocols.ocpp.v16.connection import V16Connection
from tests.support.rig import START_S


class UnwiredCharger:
    """Plays the link under a real `V16Connection`. Every call gets `reply`, and is kept in `asked`."""

    async def attach(self, charger):
        self.charger, self.reply, self.asked = charger, {"status": "Accepted"}, []
        self._connection = charger.sender.caller.connection = V16Connection(self)
        charger._make_headroom = lambda: asyncio.sleep(0)
        await self._connection.serve(charger)
        start = {"connectorId": 1, "idTag": "04A1", "meterStart": 1000, "timestamp": timestamp(START_S - 7200)}
        await self.hand_in(Call("1", "StartTransaction", start))

    async def serve(self, handler):
        pass

    async def call(self, action, payload, timeout_s, late=None):
        self.asked.append((action, payload))
        return self.reply

    async def hand_in(self, call):
        """Return the reply to a call, or raise its error."""
        replies = []

        async def respond(reply):
            replies.append(reply)

        await self._connection.answer(call, respond)
        if isinstance(replies[0], CallError):
            raise replies[0]
        return replies[0]
