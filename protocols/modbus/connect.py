"""Whatever its profile, a Modbus device looks the same to the gateway."""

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
    """Writes nothing. `originals` holds the settings that we have changed, and `save` keeps them across restarts."""
    kept = Originals(originals, save)
    if profile.sunspec is None:
        return MappedDevice(link, unit, profile, role, kept)
    device = await SunSpecDevice.discover(link, unit)
    return SunSpecMeter(device) if role == "meter" else Inverter(device, role, profile.sunspec, kept)
