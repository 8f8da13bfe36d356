"""Requests from operators and drivers over MQTT. Each gets a reply."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

from pydantic import AwareDatetime, Field, TypeAdapter, ValidationError

from gateway.devices.charger import Charger
from gateway.devices.chargers import Chargers
from gateway.devices.context import Context
from gateway.devices.outlet import Outlet
from gateway.journal import log
from gateway.planning.cars import Cars
from gateway.sitefile.load import causes
from gateway.views.topics import prefix
from optimizer.spec import MinuteOfDay, NonNegative, Spec
from protocols.errors import DeviceError, excerpt, suggestion
from protocols.mqtt.link import Link
from protocols.mqtt.payloads import read_object
from protocols.ocpp import requests as ocpp

MAX_WAITING = 100
_ANSWER_S = 5
_LONGEST_STAY_S = 14 * 86400


class _ToCharger(Spec):
    charger: str


class _ToConnector(_ToCharger):
    connector: int = Field(default=1, ge=1)


class _Session(_ToConnector):
    departure: str | None = None
    energy_kwh: NonNegative | None = None
    priority: bool | None = None


class _Start(_ToConnector):
    tag: str = Field(default="sitegate", min_length=1, max_length=20)


class _Reset(_ToCharger):
    hard: bool = False


_Body = TypeVar("_Body", bound=Spec)


class Requests:
    def __init__(self, context: Context, link: Link, chargers: Chargers, cars: Cars) -> None:
        self._context, self._link, self._chargers, self._cars = context, link, chargers, cars
        self._waiting: asyncio.Queue[Callable[[], Awaitable[None]]] = asyncio.Queue(MAX_WAITING)
        self._offer("session", _Session, self._state_session)
        self._offer("start", _Start, self._start)
        self._offer("stop", _ToConnector, self._stop)
        self._offer("unlock", _ToConnector, lambda r: self._ask(r, ocpp.unlock(self._outlet(r).connector)))
        self._offer("reset", _Reset, lambda r: self._ask(r, ocpp.reset(hard=r.hard)))

    def _offer(self, name: str, body: type[_Body], act: Callable[[_Body], Awaitable[dict[str, Any]]]) -> None:
        def take(payload: bytes) -> None:
            try:
                self._waiting.put_nowait(partial(self._answer, name, body, act, payload))
            except asyncio.QueueFull:
                self._context.journal.fault("mqtt", "requests", f"dropped a request: {MAX_WAITING} are waiting")

        self._link.subscribe(f"{prefix(self._context.site)}/command/{name}", take)

    async def run(self) -> None:
        while True:
            answer = await self._waiting.get()
            with self._context.clock.busy():
                await answer()

    async def _answer(
        self, name: str, body: type[_Body], act: Callable[[_Body], Awaitable[dict[str, Any]]], payload: bytes
    ) -> None:
        reply: dict[str, Any] = {"id": None, "ok": False}
        try:
            fields = read_object(payload)
            reply["id"] = given if isinstance(given := fields.pop("id", None), str | int) else None
            reply |= {"ok": True} | await act(body.model_validate(fields))
        except ValidationError as error:
            reply["error"] = causes(error, body)
        except (DeviceError, ValueError) as error:
            reply["error"] = str(error)
        if "error" in reply:
            self._context.journal.fault("mqtt", name, f"refused the command {name}: {reply['error']}")
        with suppress(DeviceError):
            await self._link.send(f"{prefix(self._context.site)}/reply/{name}", json.dumps(reply))

    def _charger(self, request: _ToCharger) -> Charger:
        known = self._chargers.by_id
        if request.charger not in known:
            raise ValueError(f"no charger is called {excerpt(request.charger)}{suggestion(request.charger, known)}")
        return known[request.charger]

    def _outlet(self, request: _ToConnector) -> Outlet:
        if (outlet := self._charger(request).outlets.get(request.connector)) is None:
            raise ValueError(f"{request.charger} has no connector {request.connector}")
        return outlet

    async def _ask(self, request: _ToCharger, call: ocpp.Request) -> dict[str, Any]:
        status = str((await self._charger(request).sender.call(call, _ANSWER_S)).get("status"))[:40]
        log.info("%s: %s was answered with %s", request.charger, call.action, excerpt(status))
        if status not in ("Accepted", "Unlocked"):
            raise DeviceError(f"the charger answered {excerpt(status)}")
        return {}

    async def _start(self, request: _Start) -> dict[str, Any]:
        if not self._charger(request).accepts(request.tag):
            raise ValueError("tag: is not in ocpp.rfid_tags")
        return await self._ask(request, ocpp.remote_start(self._outlet(request).connector, request.tag))

    async def _stop(self, request: _ToConnector) -> dict[str, Any]:
        if (session := (outlet := self._outlet(request)).session) is None:
            raise ValueError(f"{outlet.name} has no session")
        return await self._ask(request, ocpp.remote_stop(session.transaction_id))

    async def _state_session(self, request: _Session) -> dict[str, Any]:
        outlet, zone = self._outlet(request), self._context.site.zone
        if outlet.state.session is None:
            raise ValueError(f"{outlet.name} has no session")
        stated_s = None if request.departure is None else self._departure_s(request.departure)
        priority = self._cars.state(outlet, stated_s, request.energy_kwh, request.priority).priority
        departure_s, energy_kwh = self._cars.believed(outlet)
        departure = datetime.fromtimestamp(departure_s, zone).isoformat(timespec="seconds")
        log.info("%s: wants %g kWh by %s%s", outlet.name, energy_kwh, departure, ", with priority" * priority)
        self._context.plan_soon(f"the driver at {outlet.name} has spoken")
        return {"departure": departure, "energy_kwh": round(energy_kwh, 3), "priority": priority}

    def _departure_s(self, written: str) -> float:
        now_s = self._context.clock.now()
        try:
            if len(written) <= 5:
                return self._cars.next_time_s(TypeAdapter(MinuteOfDay).validate_python(written), now_s)
            departure_s = float(TypeAdapter(AwareDatetime).validate_python(written).timestamp())
        except ValidationError:
            raise ValueError("departure: write it like 07:30, or 2027-01-05T07:30:00+01:00") from None
        if not 0 < departure_s - now_s <= _LONGEST_STAY_S:
            raise ValueError("departure: must lie within the next 14 days")
        return departure_s
