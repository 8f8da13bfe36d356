"""Every device but the chargers: builds the drivers, and passes commands on with a line in the log."""

import asyncio

from gateway.control.state import Commands, DeviceState
from gateway.devices.context import Context
from gateway.devices.inverters import InverterDriver
from gateway.devices.mqtt_devices import MqttReader, MqttSwitch
from gateway.journal import log
from gateway.sitefile.schema import BatteryEntry, GeneratorEntry
from protocols.modbus.link import Link as ModbusLink
from protocols.mqtt.link import Link as MqttLink
from protocols.mqtt.payloads import Switching

_UNRATED_KW = 1000


class Plant:
    def __init__(self, context: Context, mqtt: MqttLink) -> None:
        site = context.site
        self._links: dict[tuple[str, int], ModbusLink] = {}
        self.inverters: dict[str, InverterDriver] = {}
        self.switches: dict[str, MqttSwitch] = {}
        self._logged: dict[str, tuple[str, str, float | None]] = {}
        for asset in site.assets:
            if isinstance(asset, BatteryEntry | GeneratorEntry) and asset.modbus:
                address = asset.modbus.host, asset.modbus.port
                if address not in self._links:
                    self._links[address] = ModbusLink(*address)
                self.inverters[asset.id] = InverterDriver(context, asset, self._links[address])
        for generator in site.generators:
            if generator.mqtt:
                rated_kw = generator.rated_kw or _UNRATED_KW
                self.switches[generator.id] = MqttSwitch(context, mqtt, generator.id, generator.mqtt.topic, rated_kw)
        for heater in site.heaters:
            assert heater.mqtt
            self.switches[heater.id] = MqttSwitch(context, mqtt, heater.id, heater.mqtt.topic, heater.max_kw)
        # A fuse carries up to twice its rating for a while.
        site_kw = 2 * site.site.balanced_kw(site.site.fuse_a) if site.site.fuse_a else _UNRATED_KW
        meters = {
            m.id: MqttReader(
                context, mqtt, m.id, m.mqtt.topic, m.stale_seconds, m.max_kw or site_kw, urgent=m.role != "other"
            )
            for m in site.meters
        }
        self.drivers: list[InverterDriver | MqttSwitch] = [*self.inverters.values(), *self.switches.values()]
        self.states = {g.id: DeviceState(0) for g in site.generators}  # those with no driver stay unknown
        for drivers in (self.inverters, self.switches, meters):
            self.states |= {name: driver.state for name, driver in drivers.items()}

    def apply(self, commands: Commands, now_s: float) -> None:
        for name, (power_kw, reason) in commands.batteries.items():
            self.inverters[name].command(power_kw, now_s)
            self._log(name, "its own control" if power_kw is None else f"{power_kw:.1f} kW", reason, power_kw)
        for name, (limit_kw, reason) in commands.generators.items():
            if name in self.inverters:
                self.inverters[name].command(limit_kw, now_s)
            else:
                self.switches[name].command(
                    Switching(on=False) if limit_kw == 0 else Switching(limit_kw=limit_kw), now_s
                )
            self._log(name, "no limit" if limit_kw is None else f"at most {limit_kw:.1f} kW", reason, limit_kw)
        for name, (switching, reason) in commands.heaters.items():
            self.switches[name].command(switching, now_s)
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
