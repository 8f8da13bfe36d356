"""Builds the drivers of all devices except chargers, passes commands on to them, and logs each new decision."""

import asyncio
from collections.abc import Collection
from functools import partial

from gateway.base.logs import log_decision
from gateway.control.state import Commands, DeviceState
from gateway.devices.modbus_devices import ModbusDriver
from gateway.devices.mqtt_devices import MqttReader, MqttSwitch
from gateway.runtime.context import Context
from gateway.runtime.failures import Failures
from gateway.sitefile.wired import ModbusDevice, MqttDevice
from protocols.modbus.link import ModbusLink
from protocols.mqtt.link import MqttLink
from protocols.readings import Switching

_TRACKING_S = 900  # a setpoint that only tracks the load is logged at most this often


class DeviceManager:
    """The drivers of the site's meters, batteries, generators and heaters, and their states by device id."""

    def __init__(
        self, context: Context, devices: list[ModbusDevice | MqttDevice], mqtt: MqttLink, failures: Failures
    ) -> None:
        self._event_log, self._devices = context.event_log, {device.id: device for device in devices}
        self._links: dict[str, ModbusLink] = {}
        self._modbus: dict[str, ModbusDriver] = {}
        self._switches: dict[str, MqttSwitch] = {}
        self._logged: dict[str, tuple[str, str, float | None, float]] = {}
        self._clock, self._failures = context.clock, failures
        self.states = {g.id: DeviceState(0) for g in context.site.generators}  # those with no driver stay unknown
        for device in devices:
            driver: ModbusDriver | MqttReader
            if isinstance(device, ModbusDevice):
                if (line := device.address.line).name not in self._links:
                    self._links[line.name] = ModbusLink(line)
                    self._links[line.name].tap = partial(self._trace, line.name)
                driver = self._modbus[device.id] = ModbusDriver(context, self._links[line.name], device)
            elif device.commanded:
                driver = self._switches[device.id] = MqttSwitch(context, mqtt, device)
            else:
                driver = MqttReader(context, mqtt, device)
            self.states[device.id] = driver.state
        self.drivers: dict[str, ModbusDriver | MqttSwitch] = {**self._modbus, **self._switches}

    def staying(self, devices: list[ModbusDevice | MqttDevice]) -> set[str]:
        """Return the ids of the devices that new settings reach and command in the same way as the present ones."""
        pairs = ((device, self._devices.get(device.id)) for device in devices)
        return {new.id for new, old in pairs if old and new.handling == old.handling}

    def take_over(self, earlier: "DeviceManager", names: Collection[str]) -> None:
        """Copy the last readings of these devices from the manager that a reload replaces."""
        for name in names:
            state, was = self.states[name], earlier.states[name]
            for key in ("power_kw", "current_a", "soc", "temperature_c", "on", "controllable"):
                setattr(state, key, getattr(was, key))
            if name in self._switches:
                self._switches[name].set_tripped(earlier._switches[name].tripped)
        self._logged = {name: logged for name, logged in earlier._logged.items() if name in names}

    def _trace(self, line: str, unit: int, direction: str, text: str) -> None:
        for device in self._devices.values():
            if isinstance(device, ModbusDevice) and device.unit == unit and device.address.line.name == line:
                self._event_log.frame(device.id, direction, text)

    def apply(self, commands: Commands, now_s: float) -> None:
        """Hand a control step's commands to the drivers, which send them from their own tasks.

        A driver that raises an error gets an alarm, and the others still get their commands.
        """
        guard = partial(self._failures.guard, activity="taking a command")
        for name, (power_kw, reason) in commands.batteries.items():
            with guard(name):
                self._modbus[name].command(power_kw, now_s)
                self._log(name, "its own control" if power_kw is None else f"{power_kw:.1f} kW", reason, power_kw)
        for name, (limit_kw, reason) in commands.generators.items():
            with guard(name):
                self._limit_generator(name, limit_kw, now_s)
                self._log(name, "no limit" if limit_kw is None else f"at most {limit_kw:.1f} kW", reason, limit_kw)
        for name, (switching, reason) in commands.heaters.items():
            with guard(name):
                self._switches[name].command(switching, now_s)
                setpoint = "" if switching.setpoint_c is None else f" at {switching.setpoint_c:.1f} C"
                self._log(name, f"on{setpoint}" if switching.on else "off", reason, None)

    def _limit_generator(self, name: str, limit_kw: float | None, now_s: float) -> None:
        if name in self._modbus:
            self._modbus[name].command(limit_kw, now_s)
        else:
            self._switches[name].command(Switching(on=False) if limit_kw == 0 else Switching(limit_kw=limit_kw), now_s)

    def _log(self, name: str, value: str, reason: str, power_kw: float | None) -> None:
        """Log a changed command, unless it is a setpoint that only tracks the load."""
        old_value, old_reason, old_kw, old_s = self._logged.get(name, ("", "", None, 0.0))
        now_s, same_reason = self._clock.now(), reason.partition(",")[0] == old_reason.partition(",")[0]
        tracking = (
            power_kw is not None
            and old_kw is not None
            and same_reason
            and (now_s - old_s < _TRACKING_S or abs(power_kw - old_kw) < max(1, abs(old_kw) / 2))
        )
        if value != old_value and not tracking:
            log_decision(name, old_value or None, value, reason)
            self._logged[name] = value, reason, power_kw, now_s

    async def release(self, staying: Collection[str]) -> None:
        """Hand every device that is not `staying` back to its own control."""
        orders = {name: driver.stop_order for name, driver in self.drivers.items() if name not in staying}
        for order in sorted(set(orders.values())):
            await asyncio.gather(*(self._release(name) for name in orders if orders[name] == order))

    async def _release(self, name: str) -> None:
        with self._failures.guard(name, "releasing it"):
            await self.drivers[name].release()

    def close(self) -> None:
        for link in self._links.values():
            link.close()
