"""A charger that says exactly what a test tells it to, and checks all that it hears against the 1.6 schemas."""

import json

from ocpp.messages import MessageType, get_validator

from gateway.studies.simulation.charge_point import ChargePoint
from protocols.ocpp.times import timestamp
from tests.support.rig import START_S

ENERGY = "Energy.Active.Import.Register"


def ago(minute):
    """That minute of the hour from 08:00, two hours before the rig's clock starts."""
    return timestamp(START_S - 7200 + 60 * minute)


def amps(*values, suffix=""):
    return [{"value": a, "measurand": "Current.Import", "phase": f"L{i + 1}{suffix}"} for i, a in enumerate(values)]


class Scripted(ChargePoint):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.heard, self.replies = [], {}

    def answer(self, action, payload):
        get_validator(MessageType.Call, action, "1.6").validate(payload)
        self.heard.append((action, payload))
        if action not in self.replies:
            return super().answer(action, payload)
        reply = self.replies[action]
        return reply(payload) if callable(reply) else reply

    async def call(self, action, payload):
        reply = await super().call(action, payload)
        if isinstance(reply, dict):
            get_validator(MessageType.CallResult, action, "1.6").validate(reply)
        return reply

    def actions(self):
        return [action for action, _ in self.heard]

    def sent(self, purpose):
        profiles = (payload["csChargingProfiles"] for action, payload in self.heard if action == "SetChargingProfile")
        return [profile for profile in profiles if profile["chargingProfilePurpose"] == purpose]

    def periods(self):
        """Return the periods of the last expiring limit (TxProfile), as (start, limit)."""
        periods = self.sent("TxProfile")[-1]["chargingSchedule"]["chargingSchedulePeriod"]
        return [(period["startPeriod"], period["limit"]) for period in periods]

    def _at(self, at):
        return timestamp(self._clock.now()) if at is None else at if isinstance(at, str) else ago(at)

    async def start(self, meter_wh, at=None, connector=1, tag="TAG"):
        payload = {"connectorId": connector, "idTag": tag, "meterStart": meter_wh, "timestamp": self._at(at)}
        reply = await self.call("StartTransaction", payload)
        self.transaction_id = reply["transactionId"]
        return reply

    async def values(self, at, *sampled, connector=1, **keys):
        """A bare number is the energy register in Wh."""
        sampled = [value if isinstance(value, dict) else {"value": str(value)} for value in sampled]
        payload = {"connectorId": connector, "transactionId": self.transaction_id} | keys
        payload = {key: value for key, value in payload.items() if value is not None}
        entry = {"timestamp": self._at(at), "sampledValue": sampled}
        assert await self.call("MeterValues", {"meterValue": [entry]} | payload) == {}

    async def stop(self, meter_wh, at=None, **keys):
        payload = {"transactionId": self.transaction_id, "meterStop": meter_wh, "timestamp": self._at(at)} | keys
        assert await self.call("StopTransaction", payload) == {}

    async def status(self, status, at=None, connector=1):
        payload = {"connectorId": connector, "errorCode": "NoError", "status": status, "timestamp": self._at(at)}
        assert await self.call("StatusNotification", payload) == {}


class Withholding(Scripted):
    """While `withholding` is set, it neither applies nor answers a profile until the test calls `release`."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.withholding, self.withheld = False, []

    async def _listen(self, socket):
        await super()._listen(_Filtered(socket, self._withholds))

    def _withholds(self, frame):
        if withholds := self.withholding and frame[2] == "SetChargingProfile":
            self.withheld.append(frame)
        return withholds

    async def release(self):
        self.withholding = False
        while self.withheld:
            _, call_id, action, payload = self.withheld.pop(0)
            await self.socket.send(json.dumps([3, call_id, self.answer(action, payload)]))


class _Filtered:
    """A socket without the incoming frames for which `hides` is true."""

    def __init__(self, socket, hides):
        self.send, self._socket, self._hides = socket.send, socket, hides

    async def __aiter__(self):
        async for text in self._socket:
            if not self._hides(json.loads(text)):
                yield text
