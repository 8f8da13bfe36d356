"""Stands in for a charger's socket, so that messages can be handed to its driver directly."""

import asyncio

from protocols.ocpp.frames import Call
from protocols.ocpp.times import timestamp
from tests.support.rig import START_S


class UnwiredCharger:
    async def attach(self, charger):
        self.charger, self.reply, self.asked = charger, {"status": "Accepted"}, []
        self.charger.sender._link, self.charger._make_headroom = self, lambda: asyncio.sleep(0)
        start = {"connectorId": 1, "idTag": "04A1", "meterStart": 1000, "timestamp": timestamp(START_S - 7200)}
        await self.charger.answer(Call("1", "StartTransaction", start))

    async def call(self, request, timeout_s):
        self.asked.append(request)
        return self.reply
