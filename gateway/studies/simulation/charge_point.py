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
from gateway.studies.simulation.physics import Car
from protocols.ocpp.frames import Payload
from protocols.ocpp.times import timestamp


class ChargePoint:
    """An OCPP 1.6 charging station with one connector, whose charging profiles limit a simulated car.

    With `phase_switching`, it offers the car only as many phases as `numberPhases` says.
    """

    def __init__(self, name: str, car: Car, clock: Clock, *, phase_switching: bool = False) -> None:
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
        if phase_switching:
            car.phase_limit = self.number_phases
            self.configuration["ConnectorSwitch3to1PhaseSupported"] = "true"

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
            sample = {"timestamp": stamp, "sampledValue": [{"value": str(meter_wh)}, *self._sampled_values()]}
            await self.call(
                "MeterValues", {"connectorId": 1, "transactionId": self.transaction_id, "meterValue": [sample]}
            )
        if now_s - self._last_call_s >= 120:
            await self.call("Heartbeat", {})

    def _sampled_values(self) -> list[Payload]:
        """Return what a sample holds besides the energy register."""
        values: list[Payload] = [
            {"value": f"{self.car.power_kw:.2f}", "measurand": "Power.Active.Import", "unit": "kW"}
        ]
        for phase, current_a in enumerate(self.car.phase_currents_a, start=1):
            values.append({"value": f"{current_a:.1f}", "measurand": "Current.Import", "phase": f"L{phase}"})
        return values

    async def _set_status(self, status: str) -> None:
        if status != self._status:
            self._status = status
            await self.call("StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": status})

    def limit_a(self, time_s: float) -> float:
        """Return the limit in force, as a current in each of the car's lines."""
        unit, period = self._in_force(time_s)
        limit = float(period.get("limit", math.inf))
        return limit if unit == "A" else self.car.current_at(limit, self.number_phases(time_s))

    def number_phases(self, time_s: float) -> int:
        """Return the number of phases that the limit in force allows. OCPP's default is 3."""
        return int(self._in_force(time_s)[1].get("numberPhases", 3))

    def _in_force(self, time_s: float) -> tuple[str, Payload]:
        """Return the unit and period in force. A TxProfile overrides a TxDefaultProfile, and a higher level a lower."""
        for purpose in ("TxProfile", "TxDefaultProfile"):
            for key in sorted((key for key in self.profiles if key[0] == purpose), reverse=True):
                schedule = self.profiles[key]["chargingSchedule"]
                if period := self._period(schedule, time_s):
                    return schedule["chargingRateUnit"], period
        return "A", {}

    def _period(self, schedule: Payload, time_s: float) -> Payload | None:
        """Return the schedule's period at this time, or None if it has not begun or has expired."""
        elapsed_s = time_s - (seconds_of(schedule["startSchedule"]) if "startSchedule" in schedule else self._started_s)
        begun = [period for period in schedule["chargingSchedulePeriod"] if period["startPeriod"] <= elapsed_s]
        return begun[-1] if begun and elapsed_s < schedule.get("duration", math.inf) else None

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
