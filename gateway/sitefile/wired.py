"""Pairs each Modbus or MQTT device in the site file with its loaded profile."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

from gateway.base.validation import validated
from gateway.sitefile.addresses import ModbusAddress, MqttAddress
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.schema import BatteryEntry, GeneratorEntry, HeaterEntry, Meter, SiteFile
from optimizer.assets.heat_pump import HeatPump
from optimizer.assets.space_heater import SpaceHeater
from optimizer.spec import KeyPath
from protocols.errors import suggestion
from protocols.files.yaml_tree import read_yaml
from protocols.modbus.profile import ModbusProfile, Role
from protocols.mqtt.profile import CommandName, MqttProfile
from protocols.profiles import shipped
from protocols.readings import Reading

_UNRATED_KW = 1000  # assumed for a device whose power is not stated
_MQTT_STALE_S = 900  # heaters may report only every five minutes
_Profile = TypeVar("_Profile", ModbusProfile, MqttProfile)


@dataclass(frozen=True)
class _Device:
    """A device's entry in the site file and its address. `keys` is the path of its `modbus` or `mqtt` section."""

    site: SiteFile
    entry: Meter | BatteryEntry | GeneratorEntry | HeaterEntry
    keys: KeyPath
    address: ModbusAddress | MqttAddress

    @property
    def id(self) -> str:
        return self.entry.id

    @property
    def guards(self) -> bool:
        """Whether this is a grid or circuit meter, whose readings are used to enforce a limit."""
        return isinstance(self.entry, Meter) and self.entry.role != "other"

    @property
    def commanded(self) -> bool:
        """Whether the device is controllable: a battery, a heater, or a generator that may be curtailed."""
        entry = self.entry
        return entry.curtail_price is not None if isinstance(entry, GeneratorEntry) else not isinstance(entry, Meter)

    @property
    def handling(self) -> object:
        """The settings to compare on a reload. If they change, the device does not keep its state."""
        return type(self.entry), self.address, self.commanded, self.commanded and not self.site.read_only

    @property
    def rated_kw(self) -> float:
        """The highest power to expect, for plausibility checks. It is a generous guess if none is stated."""
        entry, connection = self.entry, self.site.site
        if isinstance(entry, BatteryEntry):
            return max(entry.charge_kw, entry.discharge_kw)
        if isinstance(entry, GeneratorEntry):
            return entry.rated_kw or _UNRATED_KW
        # A fuse carries up to twice its rating for a while.
        return entry.max_kw or (2 * connection.supply.power_kw(connection.fuse_a) if connection.fuse_a else _UNRATED_KW)

    @property
    def stale_s(self) -> float:
        """The age after which a reading no longer counts."""
        if isinstance(self.entry, Meter):
            return self.entry.stale_seconds
        return max(10, 3 * self.address.poll_seconds) if isinstance(self.address, ModbusAddress) else _MQTT_STALE_S

    def oriented(self, reading: Reading) -> Reading:
        """Apply `invert` to a reading's power. Vendors differ in its sign, but seldom in counters and currents."""
        if not self.address.invert or reading.power_kw is None:
            return reading
        return reading._replace(power_kw=0.0 - reading.power_kw)  # never -0.0


@dataclass(frozen=True)
class ModbusDevice(_Device):
    """A meter, battery or generator that is reached over Modbus."""

    address: ModbusAddress
    profile: ModbusProfile

    @property
    def role(self) -> Role:
        if isinstance(self.entry, Meter):
            return "meter"
        return "battery" if isinstance(self.entry, BatteryEntry) else "generator"

    @property
    def unit(self) -> int:
        return self.profile.unit if self.address.unit is None else self.address.unit

    @property
    def claim(self) -> object:
        """A key that no two devices may share.

        A plain SunSpec inverter has one power, so it cannot be PV and battery.
        """
        plain = self.role != "meter" and self.profile.sunspec and not self.profile.sunspec.charge_module
        return self.address.line.name, self.unit, "inverter" if plain else (self.role, self.address.profile)

    @property
    def expires(self) -> bool:
        """Whether setpoints expire in the device. For SunSpec this is assumed, and a missing timer raises an alarm."""
        commanding = self.profile.commanding(self.role)
        return commanding is None or commanding.expires

    def lacks(self) -> Iterator[str]:
        """Yield a message if the profile cannot control the device in its role."""
        if self.commanded and not self.profile.sunspec and not self.profile.commanding(self.role):
            yield f"the profile {self.address.profile} cannot control a {self.role}"


@dataclass(frozen=True)
class MqttDevice(_Device):
    """A meter, heater or generator that is reached over MQTT."""

    address: MqttAddress
    profile: MqttProfile

    @property
    def claim(self) -> object:
        """A key that no two devices may share."""
        return self.address.topic, self.address.channel, self.address.profile, repr(self.address.values)

    @property
    def expires(self) -> bool:
        return self.profile.expires

    @property
    def own_setpoint_c(self) -> float | None:
        """The normal temperature setpoint of a space heater or heat pump, to which it returns on release."""
        if isinstance(self.entry, HeatPump):
            return self.entry.reference_c
        return self.entry.setpoint_c if isinstance(self.entry, SpaceHeater) else None

    def lacks(self) -> Iterator[str]:
        """Yield a message for each way in which the profile does not suit the device."""
        needed: list[CommandName] = ["on", "off"] if self.commanded else []
        if self.own_setpoint_c is not None:
            needed.append("setpoint")
        elif self.commanded and any("own_setpoint_c" in command.payload for command in self.profile.commands.values()):
            yield f"the profile {self.address.profile} is for space heaters and heat pumps"
        if self.commanded and isinstance(self.entry, GeneratorEntry) and self.entry.control != "on_off":
            needed.append("limit")
        if missing := [name for name in needed if name not in self.profile.commands]:
            yield f"the profile {self.address.profile} has no command {missing[0]!r}, which this device needs"
        if not self.profile.values:
            yield "needs `values`"


def wired_devices(loaded: LoadedSite) -> list[ModbusDevice | MqttDevice]:
    """List the site's Modbus and MQTT devices. Raises InputError for a profile that is unknown or invalid."""
    site, devices = loaded.site, list[ModbusDevice | MqttDevice]()
    modbus_profiles: dict[str, ModbusProfile] = {}
    mqtt_profiles: dict[str, MqttProfile] = {}
    for keys, entry in site.listed():
        if not isinstance(entry, Meter | BatteryEntry | GeneratorEntry | HeaterEntry):
            continue
        if modbus := getattr(entry, "modbus", None):
            registers = _profile(loaded, (*keys, "modbus"), modbus.profile, ModbusProfile, modbus_profiles)
            devices.append(ModbusDevice(site, entry, (*keys, "modbus"), modbus, registers))
        elif mqtt := getattr(entry, "mqtt", None):
            profile = _profile(loaded, (*keys, "mqtt"), mqtt.profile, MqttProfile, mqtt_profiles)
            profile = profile.model_copy(update={"values": profile.values | mqtt.values})
            devices.append(MqttDevice(site, entry, (*keys, "mqtt"), mqtt, profile))
    return devices


def _profile(
    loaded: LoadedSite, keys: KeyPath, name: str, model: type[_Profile], cache: dict[str, _Profile]
) -> _Profile:
    """Load a shipped profile by name, or the user's own from a YAML file, and cache it in `cache`."""
    if name not in cache:
        paths, is_file = shipped(str(keys[-1])), name.lower().endswith((".yaml", ".yml"))
        if not is_file and name.lower() not in paths:
            hint = suggestion(name, paths) or f" (there are: {', '.join(paths)})"
            loaded.refuse([((*keys, "profile"), f"no profile is called {name[:60]!r}{hint}")])
        cache[name] = validated(read_yaml(loaded.folder / name if is_file else paths[name.lower()]), model)
    return cache[name]
