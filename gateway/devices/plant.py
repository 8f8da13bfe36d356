"""Every device but the chargers: builds the drivers, and passes commands on with a line in the log."""

import asyncio

from gateway.control.state import Commands, DeviceState
from gateway.devices.context import Context
from gateway.devices.modbus_devices import ModbusDriver
from gateway.devices.mqtt_devices import MqttReader, MqttSwitch
from gateway.journal import log
from gateway.sitefile.wired import ModbusDevice, MqttDevice
from protocols.modbus.link import Link as ModbusLink
from protocols.mqtt.link import Link as MqttLink
from protocols.mqtt.payloads import Switching


class Plant:
    def __init__(self, context: Context, devices: list[ModbusDevice | MqttDevice], mqtt: MqttLink) -> None:
        self._links: dict[str, ModbusLink] = {}
        self._modbus: dict[str, ModbusDriver] = {}
        self._switches: dict[str, MqttSwitch] = {}
        self._logged: dict[str, tuple[str, str, float | None]] = {}
        self.states = {g.id: DeviceState(0) for g in context.site.generators}  # those with no driver stay unknown
        for device in devices:
            driver: ModbusDriver | MqttReader
            if isinstance(device, ModbusDevice):
                if (line := device.address.line).name not in self._links:
                    self._links[line.name] = ModbusLink(line)
                driver = self._modbus[device.id] = ModbusDriver(context, self._links[line.name], device)
            elif device.commanded:
                driver = self._switches[device.id] = MqttSwitch(context, mqtt, device)
            else:
                driver = MqttReader(context, mqtt, device)
            self.states[device.id] = driver.state
        self.drivers: list[ModbusDriver | MqttSwitch] = [*self._modbus.values(), *self._switches.values()]

    def apply(self, commands: Commands, now_s: float) -> None:
        for name, (power_kw, reason) in commands.batteries.items():
            self._modbus[name].command(power_kw, now_s)
            self._log(name, "its own control" if power_kw is None else f"{power_kw:.1f} kW", reason, power_kw)
        for name, (limit_kw, reason) in commands.generators.items():
            if name in self._modbus:
                self._modbus[name].command(limit_kw, now_s)
            else:
                self._switches[name].command(
                    Switching(on=False) if limit_kw == 0 else Switching(limit_kw=limit_kw), now_s
                )
            self._log(name, "no limit" if limit_kw is None else f"at most {limit_kw:.1f} kW", reason, limit_kw)
        for name, (switching, reason) in commands.heaters.items():
            self._switches[name].command(switching, now_s)
            setpoint = "" if switching.setpoint_c is None else f" at {switching.setpoint_c:.1f} C"
            self._log(name, f"on{setpoint}" if switching.on else "off", reason, None)

    def _log(self, name: str, value: str, reason: str, power_kw: float | None) -> None:
        """A setpoint that merely tracks the load is not a new decision."""
        old_value, old_reason, old_kw = self._logged.get(name, ("", "", None))
        same_reason = reason.partition(",")[0] == old_reason.partition(",")[0]
        tracking = (
            power_kw is not None
            and old_kw is not None
            and same_reason
            and abs(power_kw - old_kw) < max(1, abs(old_kw) / 2)
        )
        if value != old_value and not tracking:
            log.info("%s: %s%s: %s", name, f"{old_value} -> " if old_value else "", value, reason)
            self._logged[name] = value, reason, power_kw

    async def release(self) -> None:
        for order in sorted({driver.stop_order for driver in self.drivers}):
            await asyncio.gather(*(driver.release() for driver in self.drivers if driver.stop_order == order))

    def close(self) -> None:
        for link in self._links.values():
            link.close()
