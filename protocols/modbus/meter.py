"""Reads a SunSpec meter."""

from protocols.errors import DeviceError
from protocols.modbus.link import Refused
from protocols.modbus.sunspec import SunSpecDevice
from protocols.readings import Reading, reading_of

_MODELS = (203, 204, 202, 201, 213, 214, 212, 211)
_SINGLE_PHASE = (201, 211)


class SunSpecMeter:
    """A meter with one of the SunSpec models 201 to 204 (integers) or 211 to 214 (floats)."""

    expires = True

    def __init__(self, device: SunSpecDevice) -> None:
        if (model_id := device.first_of(*_MODELS)) is None:
            raise DeviceError(f"no SunSpec meter model among {sorted(device.models)}; is the unit id right?")
        self._device, self._model_id, self.description = device, model_id, device.description

    async def read(self) -> Reading:
        block = await self._device.read(self._model_id)
        live = {"power_kw": block.kilo("W")} | {
            f"current_l{n + 1}_a": block.value(f"Aph{p}") for n, p in enumerate("ABC")
        }
        if self._model_id in _SINGLE_PHASE and live["current_l1_a"] is None:
            live["current_l1_a"] = block.value("A")
        # A sleeping inverter reports its meter as all zero, which is no proof that nothing flows.
        counters = {"import_kwh": block.kilo("TotWhImp"), "export_kwh": block.kilo("TotWhExp")}
        return reading_of(counters | (live if any(live.values()) else {}))[0]

    async def command(self, _power_kw: float | None, _valid_for_s: int) -> None:
        raise Refused("a meter takes no commands")
