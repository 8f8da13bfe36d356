"""Reads the meters, heaters and generators on MQTT, and switches the heaters and generators."""

import asyncio
import math
from contextlib import suppress
from functools import partial

from gateway.base.logs import log
from gateway.devices.recorder import Recorder
from gateway.runtime.context import RELEASE_S, RENEW_SHARE, Context
from gateway.sitefile.wired import MqttDevice
from protocols.errors import DeviceError
from protocols.mqtt.device import ProfiledDevice, Update
from protocols.mqtt.link import MqttLink
from protocols.mqtt.payloads import MAX_PAYLOAD_BYTES
from protocols.mqtt.profile import CommandName
from protocols.readings import Reading, Switching
from protocols.retry import Backoff

_POLL_S = 300  # a switch that has not named its state for this long is asked for it
_MAX_UNCONFIRMED = 3  # commands, before an alarm


class MqttReader:
    """A device that is only read. Its profile turns each message into a reading."""

    def __init__(self, context: Context, link: MqttLink, spec: MqttDevice) -> None:
        self._context, self._spec = context, spec
        self._device = ProfiledDevice(spec.profile, spec.address.topic, spec.address.channel)
        self._recorder = Recorder(context, spec.id, spec.stale_s, spec.rated_kw)
        self.state = self._recorder.state
        self._heard_s = context.clock.now()
        for topic in self._device.topics:
            link.subscribe(topic, partial(self._take, topic))

    def _take(self, topic: str, payload: bytes) -> None:
        context, spec = self._context, self._spec
        context.event_log.frame(spec.id, "in", f"{topic} {payload[:MAX_PAYLOAD_BYTES].decode(errors='replace')}")
        try:
            update = self._device.read(topic, payload, context.clock.now())
        except DeviceError as error:
            context.event_log.fault(spec.id, "payload", f"skipped a message: {error}")
            return
        if update.unusable:
            context.event_log.fault(spec.id, "value", f"skipped the unusable value of {', '.join(update.unusable)}")
        context.event_log.alarm(spec.id, "offline", "has left the broker" if update.online is False else None)
        self._heard_s = context.clock.now()
        self._note(update)
        self._recorder.take(spec.oriented(update.reading), hourly=spec.profile.hourly_counters)
        if spec.guards:
            context.control_soon()

    def _note(self, update: Update) -> None:
        """Take note of the parts of a message that only a switch uses."""


class MqttSwitch(MqttReader):
    """A device that is also switched. A command is repeated until the device reports that it is in force."""

    stop_order = 0

    def __init__(self, context: Context, link: MqttLink, spec: MqttDevice) -> None:
        super().__init__(context, link, spec)
        self._link, self._valid_for_s = link, context.site.control.lease_seconds
        self._wanted: Switching | None = None
        self._sent: Switching | None = None
        self._sent_s = self._polled_s = -math.inf
        self._due: CommandName | None = None
        self._repeats, self._wake = Backoff(first_s=10, longest_s=120), asyncio.Event()
        self._reported_on: bool | None = None  # since it was last switched, or came back
        self._setpoint_c: float | None = None
        self.tripped = False
        self.state.controllable = True

    def _note(self, update: Update) -> None:
        # It may have restarted, with its relay open and its timer gone. A flag among its readings is no such news.
        if update.online and update.reading == Reading():
            self._sent = self._reported_on = None
        if update.reading.on is not None:
            self._reported_on = update.reading.on
        if update.setpoint_c is not None:
            self._setpoint_c = update.setpoint_c
        self.set_tripped((self.tripped or update.tripped) and not update.reading.on)

    def set_tripped(self, tripped: bool) -> None:
        """Note whether the device's own protection has switched it off, and raise or clear the alarm for that."""
        self.tripped = tripped
        text = "was cut by its own protection, and is left off until someone switches it on"
        self._context.event_log.alarm(self._spec.id, "tripped", text if self.tripped else None)

    def _confirmed(self, wanted: Switching) -> bool:
        """Return whether the device's reports agree with a command, as far as its profile can tell."""
        profile, setpoint_c = self._spec.profile, wanted.setpoint_c
        if "on" in profile.values and self._reported_on != wanted.on:
            return False
        if setpoint_c is None and "own_setpoint_c" in profile.commands["on"].payload:
            setpoint_c = self._spec.own_setpoint_c
        if not wanted.on or setpoint_c is None or self._setpoint_c is None:
            return True
        return abs(self._setpoint_c - setpoint_c) <= 0.5  # thermostats round

    def command(self, wanted: Switching, now_s: float) -> None:
        """Set the command to send. It is repeated and renewed only while this is being called."""
        event_log, name, confirmed = self._context.event_log, self._spec.id, self._confirmed(wanted)
        if confirmed or wanted != self._wanted or self.tripped:  # a tripped device is sent nothing to confirm
            self._repeats.succeeded()
        self._wanted, unheeded = wanted, self._repeats.failures > _MAX_UNCONFIRMED
        event_log.alarm(name, "command", "does not confirm its command" if unheeded else None)
        if now_s - self._heard_s > self.state.stale_s:
            event_log.alarm(name, "offline", f"has said nothing for {self.state.stale_s / 60:g} minutes")
        # Its other messages do not count: some devices name their state only when it changes.
        known_s = max(self.state.on.time_s if self.state.on else -math.inf, self._polled_s)
        if not self.tripped and self._must_send(wanted, confirmed, abs(now_s - self._sent_s)):
            self._due = self._device.command_for(wanted)
        elif "poll" in self._spec.profile.commands and abs(now_s - known_s) >= _POLL_S:
            self._due = "poll"
        if self._due and self._link.connected:
            self._wake.set()

    def _must_send(self, wanted: Switching, confirmed: bool, age_s: float) -> bool:
        """Return whether a command is new, unconfirmed or due for renewal. `age_s` is that of the last one sent."""
        if wanted != self._sent or (not confirmed and age_s >= self._repeats.wait_s):
            return True
        if wanted != Switching() and self._spec.expires and age_s >= RENEW_SHARE * self._valid_for_s:
            return True
        return "on" not in self._spec.profile.values and age_s >= _POLL_S  # it cannot confirm, and may have missed it

    async def run(self) -> None:
        """Send each command or poll that is due, until cancelled."""
        while True:
            await self._wake.wait()
            self._wake.clear()
            due, self._due, wanted = self._due, None, self._wanted
            if due and wanted:
                with self._context.clock.busy():
                    if due != "poll" and not self.tripped:
                        await self._send(self._device.command_for(wanted), wanted)
                    # A command that changes nothing may bring no report.
                    if "poll" in self._spec.profile.commands and (due == "poll" or not self._confirmed(wanted)):
                        await self._send("poll", wanted)

    async def _send(self, name: CommandName, switching: Switching) -> bool:
        if name == "poll":
            self._polled_s = self._context.clock.now()
        else:
            if self._sent is None or self._sent.on != switching.on:
                self._reported_on = None  # an older report proves nothing: the one after it may have been lost
            self._sent, self._sent_s = switching, self._context.clock.now()
            self._repeats.failed()  # until it is confirmed
        try:
            topic, payload = self._device.encode(name, switching, self._valid_for_s, self._spec.own_setpoint_c)
            self._context.event_log.frame(self._spec.id, "out", f"{topic} {payload}")
            await self._link.send(topic, payload)
        except DeviceError as error:
            self._sent = None
            self._context.event_log.fault(self._spec.id, "send", f"a command was not sent: {error}")
        return self._sent is not None

    async def release(self) -> None:
        """Hand the device back to its own control. Call after `run` has been cancelled."""
        if self._wanted is None or self.tripped or (self._sent == Switching() and self._confirmed(Switching())):
            return
        self._wanted = Switching()  # a command that is still queued must not undo this
        with suppress(TimeoutError):
            async with asyncio.timeout(RELEASE_S):
                if await self._send("on", Switching()):
                    log.info("%s: back on its own control: the gateway lets go of it", self._spec.id)
                    return
        log.warning("%s: could not be released, so its last command stays or runs out", self._spec.id)
