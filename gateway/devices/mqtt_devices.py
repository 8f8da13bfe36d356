"""Meters, heaters and generators on MQTT."""

import asyncio
import math
from contextlib import suppress
from functools import partial

from gateway.devices.context import RELEASE_S, RENEW_SHARE, Context, Recorder
from gateway.journal import log
from gateway.sitefile.wired import MqttDevice
from protocols.errors import DeviceError
from protocols.mqtt.device import Device
from protocols.mqtt.link import Link
from protocols.mqtt.payloads import Switching
from protocols.mqtt.profile import CommandName
from protocols.retry import Backoff

_POLL_S = 300
_PATIENCE = 3  # unconfirmed commands before an alarm


class MqttReader:
    def __init__(self, context: Context, link: Link, spec: MqttDevice) -> None:
        self._context, self._spec = context, spec
        self._device = Device(spec.profile, spec.address.topic, spec.address.channel)
        self._recorder = Recorder(context, spec.id, spec.stale_s, spec.rated_kw)
        self.state = self._recorder.state
        self._heard_s = context.clock.now()
        self._setpoint_c: float | None = None
        for topic in self._device.topics:
            link.subscribe(topic, partial(self._take, topic))

    def _take(self, topic: str, payload: bytes) -> None:
        context, spec = self._context, self._spec
        try:
            update = self._device.read(topic, payload, context.clock.now())
        except DeviceError as error:
            context.journal.fault(spec.id, "payload", f"skipped a message: {error}")
            return
        if update.unusable:
            context.journal.fault(spec.id, "value", f"skipped the unusable value of {', '.join(update.unusable)}")
        context.journal.alarm(spec.id, "offline", "has left the broker" if update.online is False else None)
        self._heard_s, self._setpoint_c = context.clock.now(), update.setpoint_c or self._setpoint_c
        self._recorder.take(spec.oriented(update.reading), hourly=spec.profile.hourly_counters)
        if spec.guards:
            context.control_soon()


class MqttSwitch(MqttReader):
    """A command is repeated until the device reports that it holds."""

    stop_order = 0

    def __init__(self, context: Context, link: Link, spec: MqttDevice) -> None:
        super().__init__(context, link, spec)
        self._link, self._lease_s = link, context.site.control.lease_seconds
        self._wanted: Switching | None = None
        self._sent: Switching | None = None
        self._sent_s = self._polled_s = -math.inf
        self._due: CommandName | None = None
        self._repeats, self._wake = Backoff(first_s=10, longest_s=120), asyncio.Event()
        self.state.controllable = True

    def _confirmed(self, wanted: Switching) -> bool:
        if self.state.on is None:
            return "on" not in self._spec.profile.values
        setpoint_c = wanted.setpoint_c or self._spec.own_setpoint_c
        # Thermostats round to half a degree.
        held = (
            not (wanted.on and setpoint_c and self._setpoint_c)
            or abs((self._setpoint_c or 0) - (setpoint_c or 0)) <= 0.5
        )
        return bool(self.state.on.value) == wanted.on and held

    def command(self, wanted: Switching, now_s: float) -> None:
        journal, name, age_s = self._context.journal, self._spec.id, abs(now_s - self._sent_s)
        confirmed = self._confirmed(wanted)
        if confirmed or wanted != self._wanted:
            self._repeats.succeeded()
        self._wanted = wanted
        journal.alarm(name, "command", "does not confirm its command" if self._repeats.failures > _PATIENCE else None)
        if now_s - self._heard_s > self.state.stale_s:
            journal.alarm(name, "offline", f"has said nothing for {self.state.stale_s / 60:g} minutes")
        renew = wanted != Switching() and self._spec.expires and age_s >= RENEW_SHARE * self._lease_s
        if wanted != self._sent or renew or (not confirmed and age_s >= self._repeats.wait_s):
            self._due = self._device.command_for(wanted)
        elif "poll" in self._spec.profile.commands and now_s - max(self._heard_s, self._polled_s) >= _POLL_S:
            self._due = "poll"
        if self._due and self._link.connected:
            self._wake.set()

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            due, self._due, wanted = self._due, None, self._wanted
            if due and wanted:
                with self._context.clock.busy():
                    await self._send("poll" if due == "poll" else self._device.command_for(wanted), wanted)

    async def _send(self, name: CommandName, switching: Switching) -> bool:
        if name == "poll":
            self._polled_s = self._context.clock.now()
        else:
            self._sent, self._sent_s = switching, self._context.clock.now()
            self._repeats.failed()  # until it is confirmed
        try:
            await self._link.send(*self._device.encode(name, switching, self._lease_s, self._spec.own_setpoint_c))
        except DeviceError as error:
            self._sent = None
            self._context.journal.fault(self._spec.id, "send", f"a command was not sent: {error}")
        return self._sent is not None

    async def release(self) -> None:
        if self._wanted is None or self._sent == Switching():
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(RELEASE_S):
                if await self._send("on", Switching()):
                    log.info("%s: back on its own control: the gateway is stopping", self._spec.id)
                    return
        log.warning("%s: could not be released, so its last command stays or runs out", self._spec.id)
