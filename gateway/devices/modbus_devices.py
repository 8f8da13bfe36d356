"""Polls and commands the batteries, generators and meters on Modbus, and reconnects to them after a failure."""

import asyncio
import math
from contextlib import suppress

from pydantic import TypeAdapter

from gateway.base.logs import log
from gateway.devices.recorder import Recorder
from gateway.runtime.context import RELEASE_S, Context
from gateway.runtime.stored import restored
from gateway.sitefile.wired import ModbusDevice
from protocols.errors import DeviceError
from protocols.modbus.connect import Unit, connect
from protocols.modbus.link import ModbusLink, Refused
from protocols.retry import Backoff

# Cars may be drawing what a battery gives, so its setpoint stays valid for longer than their limits.
_EXTRA_VALIDITY_S = 90
_RENEW_S = 60  # also the age beyond which a command is no longer renewed
_OFF_SETPOINT_S = 60  # a device that misses its setpoint for this long raises an alarm
_RELEASE_REQUESTS = 8  # about as many requests as it takes to hand a device back
_ORIGINALS = TypeAdapter(dict[str, int | float])


class ModbusDriver:
    """One Modbus device. `run` polls it, and writes the newest setpoint that `command` has been given."""

    def __init__(self, context: Context, link: ModbusLink, spec: ModbusDevice) -> None:
        self._context, self._spec, self._link, self._address = context, spec, link, spec.address
        self._is_battery = spec.role == "battery"
        commanding = spec.profile.commanding(spec.role)
        self._renew_every_s = commanding.renew_seconds if commanding else _RENEW_S
        self._originals: dict[str, float] = restored(context.store, f"originals/{spec.id}", _ORIGINALS) or {}
        self._followed_s = context.clock.now()
        self._recorder = Recorder(context, spec.id, spec.stale_s, spec.rated_kw)
        self.state = self._recorder.state
        self._unit: Unit | None = None
        self._wake = asyncio.Event()
        self._wanted_kw: float | None = None
        self._sent: tuple[float | None] | None = None  # None until the device's state is known
        self._holding = False  # a setpoint of ours may be in force
        self._renew_s = self._retry_s = -math.inf
        self._refusals = Backoff(first_s=30, longest_s=3600)
        self._commanded_s: float | None = None

    def command(self, power_kw: float | None, now_s: float) -> None:
        """Set the power to write, or None to hand the device back. It is renewed only while this is being called."""
        self._wanted_kw, self._commanded_s = power_kw, now_s
        if self._due(now_s):
            self._wake.set()

    def _due(self, now_s: float) -> bool:
        fresh = self._commanded_s is not None and now_s - self._commanded_s < _RENEW_S
        renew = self._wanted_kw is not None and now_s >= self._renew_s
        return fresh and now_s >= self._retry_s and (self._sent != (self._wanted_kw,) or renew)

    async def run(self) -> None:
        """Poll and write until cancelled, and reconnect with backoff after a failure."""
        try:
            await self._poll_and_write()
        except Exception:
            self._forget_connection()  # until the driver has been restarted, the control step must not count on it
            raise

    def _forget_connection(self) -> None:
        self._unit = self._sent = None
        self._set_controllable(False)
        self._check_setpoint(None)

    async def _poll_and_write(self) -> None:
        clock, event_log, name = self._context.clock, self._context.event_log, self._spec.id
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
                if isinstance(error, Refused):  # it still answers, and must not run on unwatched
                    with clock.busy():
                        await self._let_go()
                poll_s = -math.inf
                self._forget_connection()
                event_log.alarm(name, "offline", f"cannot be reached: {error}")
                await clock.wait(backoff.failed())
            else:
                backoff.succeeded()
                await clock.wait(poll_s - clock.now(), self._wake)

    async def _poll(self) -> None:
        event_log, name = self._context.event_log, self._spec.id
        known, self._unit = self._unit, self._unit or await self._connect()
        reading = self._spec.oriented(await self._unit.read())
        if not known:
            event_log.event(name, "connected", f"connected, with {self._unit.description}")
        event_log.alarm(name, "offline", None)
        if reading.power_kw is None or (self._is_battery and reading.soc is None):
            event_log.fault(
                name,
                "register",
                f"skipped a reading with no {'power' if reading.power_kw is None else 'state of charge'}",
            )
        self._recorder.take(reading)
        if self._spec.guards:
            self._context.control_soon()
        if self._spec.role != "meter":
            self._set_controllable(self._context.clock.now() >= self._retry_s)
            self._check_setpoint(reading.power_kw)

    async def _connect(self) -> Unit:
        spec = self._spec
        return await connect(self._link, spec.unit, spec.profile, spec.role, self._originals, self._save_originals)

    async def _save_originals(self, originals: dict[str, float]) -> None:
        """Store the settings that the gateway is about to overwrite, so that it can restore them after a crash."""
        store = self._context.store
        store.remember(f"originals/{self._spec.id}", originals)
        await store.flush()

    async def _let_go(self) -> None:
        """Try to end any setpoint of the gateway's that may be in force."""
        if self._unit and self._holding:
            with suppress(DeviceError):
                await self._unit.command(None, 0)
                self._holding = False

    def _check_setpoint(self, power_kw: float | None) -> None:
        """Raise an alarm if the device takes writes but ignores them, as when its own optimiser is still on."""
        now_s, text = self._context.clock.now(), None
        wanted_kw, slack_kw = self._sent and self._sent[0], max(0.3, 0.1 * self._spec.rated_kw)
        if (
            wanted_kw is None
            or power_kw is None
            or (abs(power_kw - wanted_kw) if self._is_battery else -power_kw - wanted_kw) <= slack_kw
        ):
            self._followed_s = now_s
        elif now_s - self._followed_s >= _OFF_SETPOINT_S:
            text = "does not follow its setpoint; is it full, empty, or under its own control?"
        self._context.event_log.alarm(self._spec.id, "setpoint", text)

    def _set_controllable(self, controllable: bool) -> None:
        if controllable != self.state.controllable:
            self.state.controllable = controllable
            self._context.control_soon()
            self._context.plan_soon(f"{self._spec.id} is {'available' if controllable else 'not available'}")

    async def _write(self, power_kw: float | None) -> None:
        assert self._unit
        context, name = self._context, self._spec.id
        self._sent, self._holding = None, self._holding or power_kw is not None
        try:
            await self._unit.command(power_kw, context.site.control.lease_seconds + _EXTRA_VALIDITY_S)
        except Refused as error:
            self._retry_s = context.clock.now() + self._refusals.failed()
            self._set_controllable(False)
            context.event_log.alarm(name, "command", f"refuses commands: {error}")
            if power_kw is not None:  # half a command, or the one before it, must not stay in force
                await self._let_go()
            return
        self._holding = power_kw is not None
        self._sent, self._renew_s = (power_kw,), context.clock.now() + self._renew_every_s
        if power_kw is not None:
            self._refusals.succeeded()
        context.event_log.alarm(name, "command", None)
        lasting = "has no revert timer that we can set: its setpoint may stay if the gateway dies"
        context.event_log.alarm(name, "no_expiry", None if self._unit.expires else lasting)

    @property
    def stop_order(self) -> int:
        """The rank in which it is released: batteries first, and last the silent units, which hold up their link."""
        return 2 if self._unit is None else int(not self._is_battery)

    async def release(self) -> None:
        """Hand the device back to its own control. Call after `run` has been cancelled."""
        left_by_a_crash = bool(self._originals) and not self._context.site.read_only
        if (self._commanded_s is None and not left_by_a_crash) or self._sent == (None,):
            return
        try:
            async with asyncio.timeout(RELEASE_S + _RELEASE_REQUESTS * self._address.pause_seconds):
                self._unit = self._unit or await self._connect()
                await self._write(None)
        except (DeviceError, TimeoutError):
            self._sent = None
        if self._sent:
            log.info("%s: back on its own control: the gateway lets go of it", self._spec.id)
        else:
            log.warning("%s: could not be released, so its last setpoint stays or runs out", self._spec.id)
