"""Meters, heaters and generators on MQTT."""

import asyncio
import math
from contextlib import suppress

from gateway.devices.context import RELEASE_S, RENEW_SHARE, Context, Recorder
from gateway.journal import log
from protocols.errors import DeviceError
from protocols.mqtt.link import Link
from protocols.mqtt.payloads import Switching, read_reading

_REPEAT_S = 10
_STALE_S = 900


class MqttReader:
    def __init__(
        self,
        context: Context,
        link: Link,
        name: str,
        topic: str,
        stale_s: float,
        rated_kw: float,
        *,
        urgent: bool = False,
    ) -> None:
        self._context, self._name, self._urgent = context, name, urgent
        self._recorder = Recorder(context, name, stale_s, rated_kw)
        self.state = self._recorder.state
        link.subscribe(topic, self._take)

    def _take(self, payload: bytes) -> None:
        journal = self._context.journal
        try:
            reading, unusable = read_reading(payload)
        except DeviceError as error:
            journal.fault(self._name, "payload", f"skipped a message: {error}")
            return
        if unusable:
            journal.fault(self._name, "value", f"skipped the unusable value of {', '.join(unusable)}")
        self._recorder.take(reading)
        if self._urgent:
            self._context.control_soon()


class MqttSwitch(MqttReader):
    """A command goes to the device's topic plus `/set`, and is repeated while the device reports otherwise."""

    stop_order = 0

    def __init__(self, context: Context, link: Link, name: str, topic: str, rated_kw: float) -> None:
        super().__init__(context, link, name, topic, _STALE_S, rated_kw)
        self._link, self._topic = link, f"{topic}/set"
        self._wanted: Switching | None = None
        self._sent: Switching | None = None
        self._sent_s, self._started_s = -math.inf, context.clock.now()
        self._wake = asyncio.Event()
        self.state.controllable = True

    def command(self, wanted: Switching, now_s: float) -> None:
        self._wanted, on, age_s = wanted, self.state.on, abs(now_s - self._sent_s)
        contradicted = (
            on is not None and bool(on.value) != wanted.on and on.time_s > self._sent_s and age_s >= _REPEAT_S
        )
        renew = wanted != Switching() and age_s >= RENEW_SHARE * self._context.site.control.lease_seconds
        if wanted == self._sent and contradicted:
            self._context.journal.fault(self._name, "command", "does not follow its command, which is repeated")
        state = self.state
        heard_s = max(
            (t.time_s for t in (on, state.power_kw, state.temperature_c, state.soc) if t), default=self._started_s
        )
        silent = f"has said nothing for {state.stale_s / 60:g} minutes" if now_s - heard_s > state.stale_s else None
        self._context.journal.alarm(self._name, "offline", silent)
        if self._link.connected and (wanted != self._sent or renew or contradicted):
            self._wake.set()

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            assert self._wanted
            with self._context.clock.busy():
                await self._send(self._wanted)

    async def _send(self, command: Switching) -> bool:
        self._sent, self._sent_s = command, self._context.clock.now()
        try:
            await self._link.send(self._topic, command.encode(self._context.site.control.lease_seconds))
        except DeviceError as error:
            self._sent = None
            self._context.journal.fault(self._name, "send", f"a command was not sent: {error}")
        return self._sent is not None

    async def release(self) -> None:
        if self._wanted is None or self._sent == Switching():
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(RELEASE_S):
                if await self._send(Switching()):
                    log.info("%s: back on its own control: the gateway is stopping", self._name)
                    return
        log.warning("%s: could not be released, so it waits for its lease to end", self._name)
