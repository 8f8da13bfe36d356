"""A charging station written from OCPP 1.6 sections 3.13, 5.5, 5.7 and 5.16, with faults that can be switched on.

It shares no logic with the gateway: it has its own clock, keeps every kind of profile, and computes its own composite
schedule.
"""

import asyncio
import json
import math
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial

from gateway.studies.simulation.physics import Car, Counters
from protocols.ocpp.times import timestamp
from tests.support import frames
from tests.support.frames import Scripted

DEFAULT, MAXIMUM, TRANSACTION = "TxDefaultProfile", "ChargePointMaxProfile", "TxProfile"
VOLTS = 230


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def foreign(purpose, level, amps, connector=0, *, nightly=False):
    """A profile from an earlier backend. A nightly one applies from 22:00 to 06:00 UTC."""
    periods = [{"startPeriod": 0, "limit": amps}]
    schedule = {"chargingRateUnit": "A", "startSchedule": "2022-03-01T22:00:00Z", "chargingSchedulePeriod": periods}
    return {
        "connectorId": connector,
        "chargingProfileId": 50 + level,
        "stackLevel": level,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Recurring" if nightly else "Absolute",
        "chargingSchedule": schedule | ({"duration": 8 * 3600} if nightly else {}),
    }


@dataclass
class Faults:
    foreign: tuple = ()
    composite: str = "true"  # or "none", "full" (always the rating), "full when free", or "first period"
    units: str = "AW"
    lists: bool = True  # it names its units and its highest stack level
    configuration_s: float = 0  # how long it takes to list its settings
    first_connector_only: bool = False
    free_vend: bool = False
    ignores_defaults: bool = False
    clearing: str = "works"  # or "drops", "refuses", or "everything"
    refuses: object = None  # a function that says which profiles it rejects
    aligned_at_start: bool = False
    split_phases: bool = False
    sample_s: float = 0
    currents: bool = True  # its samples have currents, and not only the register
    statuses: bool = True
    triggers: bool = True
    switches_phases: bool = False  # otherwise it ignores numberPhases
    # These happen once each.
    next_profiles: list = field(default_factory=list)  # of transactions: "ignore", "erase", "erase and refuse", "lose"
    false_a: float | None = None


@dataclass
class Outlet:
    number: int
    car: Car
    transaction_id: int | None = None
    started_s: float = 0.0  # by the station's clock
    status: str = ""
    sampled_s: float = -math.inf

    async def close(self):
        """The rig closes all that it lists, and it lists a second outlet to run its car."""


class Station(Scripted):
    rated = 16

    def __init__(self, name, car, clock, connectors=1, **faults):
        super().__init__(name, car, clock)
        self.faults, self.clock_off_s, self.triggered, self._late = Faults(**faults), 0.0, [], []
        self.held = list(self.faults.foreign)
        self.outlets = [Outlet(n + 1, replace(car, counters=Counters()) if n else car) for n in range(connectors)]
        self._quarter, self.switched_at_a = None, []  # the car's current at each switch of phases
        for outlet in self.outlets:
            outlet.car.limit_a = partial(self.outlet_a, outlet)
        if self.faults.lists:
            units = ",".join({"A": "Current", "W": "Power"}[unit] for unit in self.faults.units)
            self.configuration["ChargingScheduleAllowedChargingRateUnit"] = units
        else:
            self.configuration = {}

    def now(self):
        return self._clock.now() + self.clock_off_s

    def power_cut(self):
        """Restart with the clock in 1970. Transactions end, and their profiles go with them."""
        self.clock_off_s = 20 - self._clock.now()
        self.held = [p for p in self.held if p["chargingProfilePurpose"] != TRANSACTION]

    # What it allows

    def _applies(self, profile, outlet):
        purpose, connector = profile["chargingProfilePurpose"], profile["connectorId"]
        if purpose != MAXIMUM and self.faults.free_vend:
            return False
        if purpose == DEFAULT and self.faults.ignores_defaults:
            return False
        if purpose == DEFAULT and self.faults.first_connector_only:
            return (connector or 1) == outlet.number
        return connector in (0, outlet.number)

    def _by_purpose(self, purpose, outlet, at_s):
        """The period that is in force, with its schedule's unit."""
        own = [p for p in self.held if p["chargingProfilePurpose"] == purpose and self._applies(p, outlet)]
        for profile in sorted(own, key=lambda p: (p["stackLevel"], p["connectorId"]), reverse=True):
            schedule = profile["chargingSchedule"]
            relative_s = outlet.started_s if outlet.car.plugged else min(at_s, self.now())
            elapsed_s = at_s - (seconds(schedule["startSchedule"]) if "startSchedule" in schedule else relative_s)
            if profile["chargingProfileKind"] == "Recurring" and elapsed_s >= 0:
                elapsed_s %= 86400
            begun = [p for p in schedule["chargingSchedulePeriod"] if p["startPeriod"] <= elapsed_s]
            expired = "validTo" in profile and at_s >= seconds(profile["validTo"])
            if begun and elapsed_s < schedule.get("duration", math.inf) and not expired:
                return begun[-1] | {"unit": schedule["chargingRateUnit"]}
        return None

    def _in_force(self, outlet, time_s):
        """The periods of the station's maximum and of the outlet's own limit. Either may be None."""
        maximum, own, default = (
            self._by_purpose(purpose, outlet, time_s + self.clock_off_s) for purpose in (MAXIMUM, TRANSACTION, DEFAULT)
        )
        return maximum, own or default

    def _per_a(self, unit, phases):
        return VOLTS * phases if unit == "W" else 1

    def phases_at(self, outlet, time_s):
        periods = filter(None, self._in_force(outlet, time_s) if self.faults.switches_phases else ())
        return min((period.get("numberPhases", 3) for period in periods), default=3)

    def outlet_a(self, outlet, time_s):
        """The limit of one outlet at a true time. The station's maximum is split evenly among the cars."""
        phases = self.phases_at(outlet, time_s)
        maximum, own = (p and p["limit"] / self._per_a(p["unit"], phases) for p in self._in_force(outlet, time_s))
        cars = max(1, sum(one.car.plugged for one in self.outlets))
        limits = self.rated, None if maximum is None else maximum / cars, own
        return min(limit for limit in limits if limit is not None)

    def limit_a(self, time_s):
        return self.outlet_a(self.outlets[0], time_s)

    def _composite(self, payload):
        outlet, kind = self.outlets[payload["connectorId"] - 1], self.faults.composite
        unit, duration_s = payload["chargingRateUnit"], payload["duration"]
        if kind == "none" or unit not in self.faults.units:
            return {"status": "Rejected"}
        lies, periods = kind == "full" or (kind == "full when free" and not outlet.car.plugged), []
        for start_s in range(0, 1 if kind == "first period" else duration_s, 10 if duration_s < 3600 else 3600):
            at_s = self._clock.now() + start_s
            limit = self.rated if lies else self.outlet_a(outlet, at_s)
            limit *= self._per_a(unit, self.phases_at(outlet, at_s))
            if not periods or periods[-1]["limit"] != limit:
                periods.append({"startPeriod": start_s, "limit": limit})
        schedule = {"chargingRateUnit": unit, "duration": duration_s, "chargingSchedulePeriod": periods}
        return {"status": "Accepted", "scheduleStart": timestamp(self.now()), "chargingSchedule": schedule}

    # What it answers

    async def _listen(self, socket):
        await super()._listen(_Delaying(socket, self))

    def answer(self, action, payload):
        handlers = {
            "SetChargingProfile": self._set,
            "ClearChargingProfile": self._clear_profiles,
            "GetCompositeSchedule": self._composite,
            "TriggerMessage": self._trigger,
        }
        self.replies = handlers | self.replies
        return super().answer(action, payload)

    def _trigger(self, payload):
        if self.faults.triggers:
            self.triggered.append((payload["requestedMessage"], payload.get("connectorId", 0)))
        return {"status": "Accepted" if self.faults.triggers else "NotImplemented"}

    def _set(self, payload):
        new, faults = payload["csChargingProfiles"] | {"connectorId": payload["connectorId"]}, self.faults
        for_transaction, outlet = new["chargingProfilePurpose"] == TRANSACTION, self.outlets[new["connectorId"] - 1]
        if (
            new["stackLevel"] > 3
            or new["chargingSchedule"]["chargingRateUnit"] not in faults.units
            or (for_transaction and not (outlet.car.plugged and new["transactionId"] == outlet.transaction_id))
            or (faults.refuses and faults.refuses(new))
        ):
            return {"status": "Rejected"}
        fate = faults.next_profiles.pop(0) if for_transaction and faults.next_profiles else "keep"

        def slot(profile):
            return profile["connectorId"], profile["stackLevel"], profile["chargingProfilePurpose"]

        if fate not in ("ignore", "lose"):
            others = [
                p for p in self.held if p["chargingProfileId"] != new["chargingProfileId"] and slot(p) != slot(new)
            ]
            self.held = others + [new] * (fate == "keep")
        return None if fate == "lose" else {"status": "Rejected" if fate == "erase and refuse" else "Accepted"}

    def _clear_profiles(self, wanted):
        how, before = self.faults.clearing, self.held
        if how == "refuses":
            return {"status": "Unknown"}
        self.held = [p for p in before if how != "everything" and any(p[key] != value for key, value in wanted.items())]
        if how == "drops":
            return self.socket.transport.abort()
        return {"status": "Accepted" if self.held != before else "Unknown"}

    # What it says

    async def call(self, action, payload):
        reply = await super().call(action, payload)
        if action in ("BootNotification", "Heartbeat") and isinstance(reply, dict):
            self.clock_off_s = 0.0
        return reply

    @property
    def connected(self):
        return not self._listener.done()

    async def report(self):
        """Send what is due. If the connection ends meanwhile, the rest waits for the next one."""
        if self.connected:
            reporting = asyncio.create_task(self._report())
            await asyncio.wait([reporting, self._listener], return_when=asyncio.FIRST_COMPLETED)
            if not reporting.cancel() and self.socket.close_code is None:
                reporting.result()
            await asyncio.gather(reporting, return_exceptions=True)

    async def _report(self):
        while self._late and self._late[0][0] <= self._clock.now():
            _, (_, call_id, action, payload) = self._late.pop(0)
            await self.socket.send(json.dumps([3, call_id, self.answer(action, payload)]))
        triggered, self.triggered = self.triggered, []
        quarter, before = self.now() // 900, self._quarter
        for outlet in self.outlets:
            if ("StatusNotification", outlet.number) in triggered:
                outlet.status = ""
            await self._report_outlet(outlet, ("MeterValues", outlet.number) in triggered)
            if self.faults.aligned_at_start and before == quarter - 1 and outlet.transaction_id:
                value = {"value": str(self._meter_wh(outlet)), "context": "Sample.Clock"}
                await self._values(outlet, [{"timestamp": timestamp(900 * before), "sampledValue": [value]}])
        self._quarter = quarter
        if ("Heartbeat", 0) in triggered or self._clock.now() - self._last_call_s >= 60:
            await self.call("Heartbeat", {})

    def _meter_wh(self, outlet):
        return round(outlet.car.counters.import_kwh * 1000)

    async def _report_outlet(self, outlet, triggered):
        car, stamp = outlet.car, {"timestamp": timestamp(self.now())}
        if car.plugged and outlet.status in ("", "Available") and outlet.transaction_id is None:
            outlet.started_s = self.now()
            await self._tell(outlet, "Preparing")
        if car.plugged and outlet.transaction_id is None and not self.faults.free_vend:
            start = {"connectorId": outlet.number, "idTag": "TAG", "meterStart": self._meter_wh(outlet)}
            if isinstance(reply := await self.call("StartTransaction", start | stamp), dict):
                outlet.transaction_id = reply["transactionId"]
        elif not car.plugged and outlet.transaction_id is not None:
            self.held = [
                p for p in self.held if (p["chargingProfilePurpose"], p["connectorId"]) != (TRANSACTION, outlet.number)
            ]
            stop = {"transactionId": outlet.transaction_id, "meterStop": self._meter_wh(outlet)}
            if await self.call("StopTransaction", stop | stamp) == {}:
                outlet.transaction_id = None
        if self.faults.switches_phases and car.phases != (phases := self.phases_at(outlet, self._clock.now())):
            car.phases = phases
            self.switched_at_a.append(car.current_a)
        idle = self._idle_status(car) or outlet.status
        await self._tell(outlet, "Available" if not car.plugged else "Charging" if car.current_a else idle)
        if triggered or (car.plugged and self._clock.now() - outlet.sampled_s >= self.faults.sample_s):
            outlet.sampled_s = self._clock.now()
            await self._values(outlet, self._entries(outlet))

    def _idle_status(self, car):
        return "SuspendedEVSE" if car.limit_a(self._clock.now()) < 6 else "SuspendedEV" if not car.needs_kwh else None

    async def _tell(self, outlet, status):
        if status and status != outlet.status:
            if self.faults.statuses:
                await self.status(status, timestamp(self.now()), outlet.number)
            outlet.status = status

    def _entries(self, outlet):
        amps, self.faults.false_a = self.faults.false_a or outlet.car.current_a, None
        currents = frames.amps(*(f"{amps * (n < outlet.car.phases):.1f}" for n in range(3)))
        total_wh = self._meter_wh(outlet)
        if not self.faults.split_phases:
            values = [{"value": str(total_wh)}, *currents * self.faults.currents]
            return [{"timestamp": timestamp(self.now()), "sampledValue": values}]
        return [
            {
                "timestamp": timestamp(self.now() - 2 + n),
                "sampledValue": [{"value": str((total_wh + n) // 3), "phase": f"L{n + 1}"}, currents[n]],
            }
            for n in range(3)
        ]

    async def _values(self, outlet, entries):
        named = {} if outlet.transaction_id is None else {"transactionId": outlet.transaction_id}
        await self.call("MeterValues", {"connectorId": outlet.number, **named, "meterValue": entries})


class _Delaying:
    """A station's socket that puts GetConfiguration aside if the station is slow to answer it."""

    def __init__(self, socket, station):
        self.send, self._socket, self._station = socket.send, socket, station

    async def __aiter__(self):
        station = self._station
        async for text in self._socket:
            if (frame := json.loads(text))[2:3] == ["GetConfiguration"] and station.faults.configuration_s:
                station._late.append((station._clock.now() + station.faults.configuration_s, frame))
            else:
                yield text
