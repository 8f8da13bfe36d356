"""Batteries and generators on Modbus: polled, commanded, and found again after any failure."""

import asyncio
import math

from gateway.devices.context import RELEASE_S, Context, Recorder
from gateway.journal import log
from gateway.sitefile.schema import BatteryEntry, GeneratorEntry
from protocols.errors import DeviceError
from protocols.modbus.inverter import Inverter
from protocols.modbus.link import Link, Refused
from protocols.retry import Backoff

# Cars may be drawing what a battery gives, so its lease outlasts theirs.
_EXTRA_LEASE_S = 90
_RENEW_S = 60


class InverterDriver:
    def __init__(self, context: Context, spec: BatteryEntry | GeneratorEntry, link: Link) -> None:
        assert spec.modbus
        self._context, self._spec, self._link, self._address = context, spec, link, spec.modbus
        self._is_battery = isinstance(spec, BatteryEntry)
        rated_kw = max(spec.charge_kw, spec.discharge_kw) if isinstance(spec, BatteryEntry) else spec.rated_kw or 1000
        self._recorder = Recorder(context, spec.id, max(10, 3 * self._address.poll_seconds), rated_kw)
        self.state = self._recorder.state
        self._inverter: Inverter | None = None
        self._wake = asyncio.Event()
        self._wanted_kw: float | None = None
        self._sent: tuple[float | None] | None = None  # None until the device's state is known
        self._renew_s = self._retry_s = -math.inf
        self._refusals = Backoff(first_s=30, longest_s=3600)
        self._commanded_s: float | None = None

    def command(self, power_kw: float | None, now_s: float) -> None:
        self._wanted_kw, self._commanded_s = power_kw, now_s
        if self._due(now_s):
            self._wake.set()

    def _due(self, now_s: float) -> bool:
        fresh = self._commanded_s is not None and now_s - self._commanded_s < _RENEW_S
        renew = self._wanted_kw is not None and now_s >= self._renew_s
        return fresh and now_s >= self._retry_s and (self._sent != (self._wanted_kw,) or renew)

    async def run(self) -> None:
        clock, journal, name = self._context.clock, self._context.journal, self._spec.id
        backoff, poll_s = Backoff(), -math.inf
        while True:
            self._wake.clear()
            try:
                with clock.busy():
                    if not 0 < poll_s - clock.now() <= self._address.poll_seconds:
                        poll_s = clock.now() + self._address.poll_seconds
                        await self._poll()
                    if self._due(clock.now()):
                        await self._write(self._wanted_kw)
            except DeviceError as error:
                self._inverter, self._sent, poll_s = None, None, -math.inf
                self._set_controllable(False)
                journal.alarm(name, "offline", f"cannot be reached: {error}")
                await clock.wait(backoff.failed())
            else:
                backoff.succeeded()
                await clock.wait(poll_s - clock.now(), self._wake)

    async def _poll(self) -> None:
        journal, name = self._context.journal, self._spec.id
        if self._inverter is None:
            self._inverter = await Inverter.connect(self._link, self._address.unit)
            log.info("%s: connected, with SunSpec models %s", name, ", ".join(map(str, self._inverter.device.models)))
        reading = await self._inverter.read(storage=self._is_battery)
        journal.alarm(name, "offline", None)
        if reading.power_kw is None or (self._is_battery and reading.soc is None):
            journal.fault(
                name,
                "register",
                f"skipped a reading with no {'power' if reading.power_kw is None else 'state of charge'}",
            )
        self._recorder.take(reading)
        self._set_controllable(self._context.clock.now() >= self._retry_s)

    def _set_controllable(self, controllable: bool) -> None:
        if controllable != self.state.controllable:
            self.state.controllable = controllable
            self._context.control_soon()
            self._context.plan_soon(f"{self._spec.id} is {'available' if controllable else 'not available'}")

    async def _write(self, power_kw: float | None) -> None:
        assert self._inverter
        context, name = self._context, self._spec.id
        write = self._inverter.set_power if self._is_battery else self._inverter.limit_output
        self._sent = None
        try:
            await write(power_kw, context.site.control.lease_seconds + _EXTRA_LEASE_S)
        except Refused as error:
            self._retry_s = context.clock.now() + self._refusals.failed()
            self._set_controllable(False)
            context.journal.alarm(name, "command", f"refuses commands: {error}")
            return
        self._sent, self._renew_s = (power_kw,), context.clock.now() + _RENEW_S
        if power_kw is not None:
            self._refusals.succeeded()
        context.journal.alarm(name, "command", None)
        lasting = "has no revert timer: its setpoint will stay if the gateway dies"
        context.journal.alarm(name, "no expiry", None if self._inverter.expires else lasting)

    @property
    def stop_order(self) -> int:
        """A unit that is silent holds up its link, so those that answer go first, and batteries before the rest."""
        return 2 if self._inverter is None else int(not self._is_battery)

    async def release(self) -> None:
        """Hand the device back to its own control. Call after `run` has been cancelled."""
        if self._commanded_s is None or self._sent == (None,):
            return
        try:
            async with asyncio.timeout(RELEASE_S):
                self._inverter = self._inverter or await Inverter.connect(self._link, self._address.unit)
                await self._write(None)
        except (DeviceError, TimeoutError):
            self._sent = None
        if self._sent:
            log.info("%s: back on its own control: the gateway is stopping", self._spec.id)
        else:
            log.warning("%s: could not be released, so it waits for its lease to end", self._spec.id)
