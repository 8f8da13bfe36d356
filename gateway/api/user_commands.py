"""Carries out the commands of users and drivers, which arrive over MQTT or HTTP. Each gets a reply."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import AliasChoices, AwareDatetime, Field, TypeAdapter, ValidationError

from gateway.api.state import kinds_of
from gateway.base.logs import log
from gateway.base.times import iso
from gateway.base.validation import causes
from gateway.devices.chargers.central_system import CentralSystem
from gateway.devices.chargers.charger import ChargerDriver
from gateway.devices.chargers.connector import Connector
from gateway.planning.overrides import NO_CONNECTOR, Kind, UserOverride
from gateway.planning.rolling import RollingPlan
from gateway.runtime.context import Context
from gateway.runtime.topic_names import prefix
from optimizer.spec import MinuteOfDay, NonNegative, Spec
from protocols import charging
from protocols.errors import DeviceError, excerpt, suggestion
from protocols.mqtt.link import MqttLink
from protocols.mqtt.payloads import read_object

MAX_WAITING = 100  # commands, on each transport
_ANSWER_S = 5  # how long a charger may take to answer
_LONGEST_STAY_S = 14 * 86400
_Minutes = Annotated[float, Field(gt=0, le=24 * 60)]
Reply = dict[str, Any]


class _ToCharger(Spec):
    charger: str = Field(validation_alias=AliasChoices("charger", "device"))


class _ToConnector(_ToCharger):
    connector: int = Field(default=1, ge=1)


class _Session(_ToConnector):
    departure: str | None = None
    energy_kwh: NonNegative | None = None
    priority: bool | None = None
    forget: tuple[Literal["departure", "energy_kwh"], ...] = ()


class _ChargeNow(_ToConnector):
    minutes: _Minutes = 24 * 60


class _Pause(_ToConnector):
    minutes: _Minutes = 60


class _ToDevice(Spec):
    device: str = Field(validation_alias=AliasChoices("device", "charger"))


class _ForAWhile(_ToDevice):
    minutes: _Minutes = 60


class _Resume(_ToDevice):
    connector: int = Field(default=1, ge=1)


class _Trace(_ToDevice):
    minutes: float = Field(default=10, ge=0, le=24 * 60)


class _Start(_ToConnector):
    tag: str = Field(default="sitegate", min_length=1, max_length=20)


class _Reset(_ToCharger):
    hard: bool = False


# Each command's body and its summary, which the OpenAPI description and the manual show.
COMMANDS: dict[str, tuple[type[Spec], str]] = {
    "session": (_Session, "State a driver's departure, energy or priority, until the session ends"),
    "charge_now": (_ChargeNow, "Charge a car as fast as the limits allow, whatever the price"),
    "pause": (_Pause, "Pause a car"),
    "boost": (_ForAWhile, "Switch a heater on, at the top of its band if it has one"),
    "hold": (_ForAWhile, "Keep a battery at rest, unless a limit needs it"),
    "resume": (_Resume, "End a device's override, and go back to the plan"),
    "replan": (Spec, "Plan again"),
    "trace": (_Trace, "Log a device's frames; 0 minutes ends it"),
    "start": (_Start, "Ask a charger to start a session"),
    "stop": (_ToConnector, "Ask a charger to end the session"),
    "unlock": (_ToConnector, "Ask a charger to release the cable"),
    "reset": (_Reset, "Restart a charger"),
}


class UserCommands:
    """Validates each command against its body in `COMMANDS`, carries it out and builds the reply.

    Commands from MQTT are queued and served in order by `run`. The HTTP route calls `answer` directly.
    """

    def __init__(self, context: Context, link: MqttLink, chargers: CentralSystem, rolling: RollingPlan) -> None:
        self._context, self._link, self._chargers, self._kinds = context, link, chargers, kinds_of(context.site)
        self._cars, self._overrides = rolling.cars, rolling.overrides
        self._waiting: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue(MAX_WAITING)
        self._handlers: dict[str, Callable[[Any], Awaitable[Reply]]] = {
            "session": self._state_session,
            "charge_now": partial(self._override_car, "charge_now"),
            "pause": partial(self._override_car, "pause"),
            "boost": partial(self._override_device, "boost", "heater"),
            "hold": partial(self._override_device, "hold", "battery"),
            "resume": self._resume,
            "replan": self._replan,
            "trace": self._trace,
            "start": self._start,
            "stop": self._stop,
            "unlock": lambda request: self._call_charger(request, charging.Unlock(self._connector(request).id)),
            "reset": lambda request: self._call_charger(request, charging.Reset(hard=request.hard)),
        }
        link.subscribe_below(f"{prefix(context.site)}/command", self._enqueue)

    def _enqueue(self, name: str, payload: bytes) -> None:
        try:
            self._waiting.put_nowait((name, payload))
        except asyncio.QueueFull:
            self._context.event_log.fault("mqtt", "requests", f"dropped a request: {MAX_WAITING} are waiting")

    async def run(self) -> None:
        """Answer the commands that arrive over MQTT, until cancelled."""
        while True:
            name, payload = await self._waiting.get()
            with self._context.clock.busy(), suppress(DeviceError):
                reply = await self.answer("mqtt", name, payload)
                await self._link.send(f"{prefix(self._context.site)}/reply/{name}", json.dumps(reply))

    async def answer(self, via: str, name: str, payload: bytes) -> Reply:
        """Carry out one command and return its reply. A refusal is a reply with an `error`, not an exception.

        `via` names the transport for the event log. Success is reported only after an attempt to write the ledger, so
        that the reply can warn if the change will not survive a restart.
        """
        reply: Reply = {"id": None, "ok": False}
        if name not in COMMANDS:
            error = f"there is no command {excerpt(name)}{suggestion(name, COMMANDS)}"
            self._context.event_log.fault(via, "command", error)
            return reply | {"error": error}
        body, _ = COMMANDS[name]
        try:
            fields = read_object(payload) if payload.strip() else {}
            reply["id"] = given if isinstance(given := fields.pop("id", None), str | int) else None
            reply |= {"ok": True} | await self._handlers[name](body.model_validate(fields))
            if not await self._context.store.flush():
                reply["warning"] = "it applies, but the ledger cannot be written, so a restart will undo it"
        except ValidationError as cause:
            reply["error"] = causes(cause, body)
        except (DeviceError, ValueError) as cause:
            reply["error"] = str(cause)
        if "error" in reply:
            self._context.event_log.fault(via, name, f"refused the command {name}: {reply['error']}")
        return reply

    def expire(self, now_s: float) -> None:
        """End the overrides whose time or session is over."""
        for override in self._overrides.expire(now_s):
            self._ended(override, "has ended")

    def _ended(self, override: UserOverride, how: str) -> None:
        log.info("%s: %s %s", self._name(override), override.kind.replace("_", " "), how)
        self._changed(override)

    def _name(self, override: UserOverride) -> str:
        return self._chargers.connectors[override[1:3]].name if override.connector else override.device

    def _changed(self, override: UserOverride) -> None:
        self._context.plan_soon(f"an override of {self._name(override)} has changed")
        self._context.control_soon()

    def _override(self, kind: Kind, device: str, connector: int, session: int | None, minutes: float) -> Reply:
        """Start an override, and return the reply that says when it ends."""
        context = self._context
        if context.site.read_only:
            raise ValueError("the gateway is read-only")
        override = UserOverride(kind, device, connector, session, context.clock.now() + 60 * minutes)
        self._overrides.begin(override)
        until = datetime.fromtimestamp(override.until_s, context.site.zone)
        log.info("%s: %s, on request, until %s", self._name(override), kind.replace("_", " "), f"{until:%a %H:%M}")
        self._changed(override)
        return {"until": iso(override.until_s, context.site.zone)}

    async def _override_car(self, kind: Kind, request: _ChargeNow | _Pause) -> Reply:
        connector = self._occupied_connector(request)
        if self._charger(request).spec.control == "none":
            raise ValueError(f"{request.charger} is not controlled")
        if not connector.authorised:
            raise ValueError(f"the RFID tag at {connector.name} is not on the list")
        return self._override(kind, *connector.state.key, connector.state.session, request.minutes)

    async def _override_device(self, kind: Kind, wanted: str, request: _ForAWhile) -> Reply:
        if (found := self._kind(request.device)) != wanted:
            raise ValueError(f"{request.device} is a {found}, not a {wanted}")
        return self._override(kind, request.device, NO_CONNECTOR, None, request.minutes)

    async def _resume(self, request: _Resume) -> Reply:
        connector = request.connector if self._kind(request.device) == "charger" else NO_CONNECTOR
        if connector and connector not in self._chargers.by_id[request.device].connectors:
            raise ValueError(f"{request.device} has no connector {connector}")
        if ended := self._overrides.end(request.device, connector):
            self._ended(ended, "was ended on request")
        return {"ended": ended.kind if ended else None}

    async def _replan(self, _: Spec) -> Reply:
        self._context.plan_soon("someone has asked for one")
        return {}

    async def _trace(self, request: _Trace) -> Reply:
        self._kind(request.device)  # refuses an unknown device
        self._context.event_log.trace(request.device, 60 * request.minutes)
        return {}

    def _kind(self, device: str) -> str:
        """Return a device's kind, or raise `ValueError` if there is no such device."""
        if device not in self._kinds:
            raise ValueError(f"no device is called {excerpt(device)}{suggestion(device, self._kinds)}")
        return self._kinds[device]

    def _occupied_connector(self, request: _ToConnector) -> Connector:
        """Return the connector that a request names, or raise `ValueError` if it has no session."""
        if (connector := self._connector(request)).state.session is None:
            raise ValueError(f"{connector.name} has no session")
        return connector

    def _charger(self, request: _ToCharger) -> ChargerDriver:
        known = self._chargers.by_id
        if request.charger not in known:
            raise ValueError(f"no charger is called {excerpt(request.charger)}{suggestion(request.charger, known)}")
        return known[request.charger]

    def _connector(self, request: _ToConnector) -> Connector:
        if (connector := self._charger(request).connectors.get(request.connector)) is None:
            raise ValueError(f"{request.charger} has no connector {request.connector}")
        return connector

    async def _call_charger(self, request: _ToCharger, command: charging.ChargerCommand) -> Reply:
        """Send a command to a charger, and raise `DeviceError` unless the charger accepts it."""
        reply = await self._charger(request).sender.caller.call(command, _ANSWER_S)
        if not reply.accepted:
            raise DeviceError(reply.detail)
        log.info("%s: %s: %s", request.charger, type(command).__name__, reply.detail)
        return {}

    async def _start(self, request: _Start) -> Reply:
        if not self._charger(request).accepts(request.tag):
            raise ValueError("tag: is not in ocpp.rfid_tags")
        return await self._call_charger(request, charging.RemoteStart(self._connector(request).id, request.tag))

    async def _stop(self, request: _ToConnector) -> Reply:
        if (session := (connector := self._connector(request)).session) is None:
            raise ValueError(f"{connector.name} has no session")
        if not session.transaction_id:
            raise ValueError(f"{connector.name} charges without a transaction, so it can only be paused")
        return await self._call_charger(request, charging.RemoteStop(session.transaction_id))

    async def _state_session(self, request: _Session) -> Reply:
        """Store what a driver states, and reply with the departure and energy that then apply."""
        connector, zone = self._occupied_connector(request), self._context.site.zone
        stated_s = None if request.departure is None else self._departure_s(request.departure)
        priority = self._cars.state(connector, stated_s, request.energy_kwh, request.priority, request.forget).priority
        departure_s, energy_kwh = self._cars.believed(connector)
        departure = iso(departure_s, zone)
        log.info("%s: wants %g kWh by %s%s", connector.name, energy_kwh, departure, ", with priority" * priority)
        self._context.plan_soon(f"the driver at {connector.name} has spoken")
        return {"departure": departure, "energy_kwh": round(energy_kwh, 3), "priority": priority}

    def _departure_s(self, written: str) -> float:
        """Parse a departure, which is a time of day (its next occurrence) or a full time with a UTC offset."""
        now_s = self._context.clock.now()
        try:
            if len(written) <= len("07:30:00"):
                return self._cars.next_time_s(TypeAdapter(MinuteOfDay).validate_python(written), now_s)
            departure_s = float(TypeAdapter(AwareDatetime).validate_python(written).timestamp())
        except ValidationError:
            raise ValueError("departure: write it like 07:30, or 2027-01-05T07:30:00+01:00") from None
        if not 0 < departure_s - now_s <= _LONGEST_STAY_S:
            raise ValueError("departure: must lie within the next 14 days")
        return departure_s
