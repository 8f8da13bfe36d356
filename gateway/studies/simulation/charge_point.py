"""A simulated charger on a real WebSocket. It keeps charging profiles as OCPP 1.6 section 3.13 says."""

import asyncio
import json
import math
from contextlib import suppress
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed
from websockets.headers import build_authorization_basic
from websockets.typing import Subprotocol

from gateway.base.clock import Clock
from gateway.base.times import seconds_of
from gateway.studies.simulation.physics import VOLTAGE_V, Car
from protocols.ocpp.frames import Payload
from protocols.ocpp.times import timestamp


class ChargePoint:
    """An OCPP 1.6 charging station with one connector, whose charging profiles limit a simulated car."""

    def __init__(self, name: str, car: Car, clock: Clock) -> None:
        self.name, self.car, self._clock = name, car, clock
        self.configuration = {
            "ChargingScheduleAllowedChargingRateUnit": "Current",
            "MeterValuesSampledData": "Energy.Active.Import.Register",
            "MeterValueSampleInterval": "60",
            "ChargeProfileMaxStackLevel": "3",
        }
        self.profiles: dict[tuple[str, int], Payload] = {}
        self.transaction_id: int | None = None
        self.messages = 0
        self._started_s, self._status, self._last_call_s = 0.0, "", -math.inf
        self._waiting: dict[str, asyncio.Future[Any]] = {}
        car.limit_a = self.limit_a

    async def connect(self, port: int, password: str) -> None:
        self.socket: ClientConnection = await connect(
            f"ws://127.0.0.1:{port}/ocpp/{self.name}",
            subprotocols=[Subprotocol("ocpp1.6")],
            additional_headers={"Authorization": build_authorization_basic(self.name, password)},
            proxy=None,
            compression=None,
            ping_interval=None,
        )
        self._listener = asyncio.create_task(self._listen(self.socket))

    async def close(self) -> None:
        await self.socket.close()
        await self._listener

    async def boot(self) -> None:
        await self.call("BootNotification", {"chargePointVendor": "sitegate", "chargePointModel": "simulated"})

    async def call(self, action: str, payload: Any) -> Any:
        """Send a call, and return the reply's payload or its error code."""
        self.messages += 1
        call_id, self._last_call_s = str(self.messages), self._clock.now()
        reply = self._waiting[call_id] = asyncio.get_running_loop().create_future()
        await self.socket.send(json.dumps([2, call_id, action, payload]))
        async with asyncio.timeout(30):
            return await reply

    async def report(self) -> None:
        """Send what is due: a transaction's start or stop, a status change, meter values and a heartbeat."""
        car, now_s = self.car, self._clock.now()
        stamp, meter_wh = timestamp(now_s), round(car.counters.import_kwh * 1000)
        if car.plugged and self.transaction_id is None:
            await self._set_status("Preparing")
            reply = await self.call(
                "StartTransaction", {"connectorId": 1, "idTag": "DEMO", "meterStart": meter_wh, "timestamp": stamp}
            )
            self.transaction_id, self._started_s = reply["transactionId"], now_s
        elif not car.plugged and self.transaction_id is not None:
            await self.call(
                "StopTransaction", {"transactionId": self.transaction_id, "meterStop": meter_wh, "timestamp": stamp}
            )
            self.transaction_id = None
            self.profiles = {key: p for key, p in self.profiles.items() if key[0] != "TxProfile"}
        if self.transaction_id is None:
            await self._set_status("Available")
        else:
            await self._set_status("Charging" if car.current_a else "SuspendedEVSE" if car.needs_kwh else "SuspendedEV")
            values = [
                {"value": str(meter_wh)},
                {"value": f"{car.power_kw:.2f}", "measurand": "Power.Active.Import", "unit": "kW"},
            ]
            for phase in range(3):
                values.append(
                    {
                        "value": f"{car.current_a * (phase < car.phases):.1f}",
                        "measurand": "Current.Import",
                        "phase": f"L{phase + 1}",
                    }
                )
            sample = {"timestamp": stamp, "sampledValue": values}
            await self.call(
                "MeterValues", {"connectorId": 1, "transactionId": self.transaction_id, "meterValue": [sample]}
            )
        if now_s - self._last_call_s >= 120:
            await self.call("Heartbeat", {})

    async def _set_status(self, status: str) -> None:
        if status != self._status:
            self._status = status
            await self.call("StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": status})

    def limit_a(self, time_s: float) -> float:
        """Return the limit in force: a TxProfile overrides a TxDefaultProfile, and a higher stack level a lower."""
        for purpose in ("TxProfile", "TxDefaultProfile"):
            for key in sorted((key for key in self.profiles if key[0] == purpose), reverse=True):
                if (limit_a := self._profile_a(self.profiles[key], time_s)) is not None:
                    return limit_a
        return math.inf

    def _profile_a(self, profile: Payload, time_s: float) -> float | None:
        """Return the profile's limit at this time, or None if it has not begun or has expired."""
        schedule = profile["chargingSchedule"]
        elapsed_s = time_s - (seconds_of(schedule["startSchedule"]) if "startSchedule" in schedule else self._started_s)
        begun = [period for period in schedule["chargingSchedulePeriod"] if period["startPeriod"] <= elapsed_s]
        if not begun or elapsed_s >= schedule.get("duration", math.inf):
            return None
        per_amp = 1 if schedule["chargingRateUnit"] == "A" else begun[-1]["numberPhases"] * VOLTAGE_V
        return float(begun[-1]["limit"] / per_amp)

    async def _listen(self, socket: ClientConnection) -> None:
        with suppress(ConnectionClosed):
            async for text in socket:
                kind, call_id, *rest = json.loads(text)
                if kind == 2:
                    self.messages += 1
                    if (reply := self.answer(*rest)) is not None:
                        await socket.send(json.dumps([3, call_id, reply]))
                elif (waiting := self._waiting.pop(call_id, None)) and not waiting.done():
                    waiting.set_result(rest[0])

    def _clear(self, wanted: Payload) -> bool:
        """Remove the profiles that match a ClearChargingProfile call, and return whether there were any."""
        matching = [
            (purpose, level)
            for purpose, level in self.profiles
            if wanted.get("chargingProfilePurpose", purpose) == purpose
            and wanted.get("stackLevel", level) == level
            and wanted.get("connectorId") in (None, int(purpose == "TxProfile"))
        ]
        for key in matching:
            del self.profiles[key]
        return bool(matching)

    def answer(self, action: str, payload: Payload) -> Payload | None:
        """Handle a call from the gateway, and return the reply. A subclass may return None to leave it unanswered."""
        match action:
            case "GetConfiguration":
                return {
                    "configurationKey": [
                        {"key": k, "readonly": False, "value": v} for k, v in self.configuration.items()
                    ]
                }
            case "ChangeConfiguration":
                self.configuration[payload["key"]] = payload["value"]
            case "SetChargingProfile":
                profile = payload["csChargingProfiles"]
                if profile["chargingProfilePurpose"] == "TxProfile" and profile["transactionId"] != self.transaction_id:
                    return {"status": "Rejected"}
                self.profiles[profile["chargingProfilePurpose"], profile["stackLevel"]] = profile
            case "ClearChargingProfile":
                return {"status": "Accepted" if self._clear(payload) else "Unknown"}
            case "GetCompositeSchedule":
                return {"status": "Rejected"}
            case "TriggerMessage":
                return {"status": "NotImplemented"}
        return {"status": "Accepted"}
