"""Chooses the driver for a Modbus device from its profile. All drivers have the same `read` and `command` methods."""

from collections.abc import Awaitable, Callable

from protocols.modbus.inverter import Inverter
from protocols.modbus.link import ModbusLink
from protocols.modbus.mapped import MappedDevice
from protocols.modbus.meter import SunSpecMeter
from protocols.modbus.originals import Originals
from protocols.modbus.profile import ModbusProfile, Role
from protocols.modbus.sunspec import SunSpecDevice

Unit = Inverter | SunSpecMeter | MappedDevice


async def connect(
    link: ModbusLink,
    unit: int,
    profile: ModbusProfile,
    role: Role,
    originals: dict[str, float],
    save: Callable[[dict[str, float]], Awaitable[None]] | None = None,
) -> Unit:
    """Return the driver for a unit, discovering its models if it speaks SunSpec. Nothing is written to the device.

    `originals` holds the original values of settings that the gateway has changed, and `save` persists them.
    """
    kept = Originals(originals, save)
    if profile.sunspec is None:
        return MappedDevice(link, unit, profile, role, kept)
    device = await SunSpecDevice.discover(link, unit)
    return SunSpecMeter(device) if role == "meter" else Inverter(device, role, profile.sunspec, kept)
