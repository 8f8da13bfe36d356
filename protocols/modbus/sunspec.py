"""Discovers a device's SunSpec models, and reads and writes their points."""

from dataclasses import dataclass
from functools import cache

from sunspec2.device import get_model_def

from protocols.errors import DeviceError
from protocols.modbus import words
from protocols.modbus.link import ModbusLink, Refused, Unavailable

MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF  # the model id that ends the chain
_BASES = (40000, 0, 50000)  # the addresses at which the marker may be
_MAX_MODELS = 64
_FIRST_MODULE, _MODULE_SIZE = 10, 20  # the offset and length of the DC inputs in model 160, in registers


@dataclass(frozen=True)
class SunSpecPoint:
    """The position and type of one value in a model, and the name of its scale factor."""

    offset: int  # from the model's ID register
    size: int
    type: str
    scale_point: str | None

    @property
    def end(self) -> int:
        return self.offset + self.size


@cache
def points(model_id: int) -> dict[str, SunSpecPoint]:
    """Return a model's points by name, without its repeating groups, from the definitions in pysunspec2."""
    found, offset = {}, 0
    for point in get_model_def(model_id)["group"]["points"]:
        found[point["name"]] = SunSpecPoint(offset, point["size"], point["type"], point.get("sf"))
        offset += point["size"]
    return found


def _module_points(number: int) -> tuple[SunSpecPoint, SunSpecPoint]:
    """Return the power and energy points of one DC input of model 160, counted from 1."""
    start = _FIRST_MODULE + _MODULE_SIZE * (number - 1)
    return SunSpecPoint(start + 11, 1, "uint16", "DCW_SF"), SunSpecPoint(start + 12, 2, "acc32", "DCWH_SF")


@dataclass(frozen=True)
class SunSpecBlock:
    """The registers of one model, read together with their scale factors."""

    model_id: int
    address: int
    registers: list[int]

    def value(self, name: str) -> float | None:
        """Return a point's scaled value, or None if the model lacks it or the device does not implement it."""
        point = points(self.model_id).get(name)
        return None if point is None else self._read(point)

    def kilo(self, name: str) -> float | None:
        return None if (value := self.value(name)) is None else value / 1000

    def module(self, number: int) -> tuple[float | None, float | None]:
        """Return the power in W and the energy in Wh of one DC input of model 160, counted from 1."""
        power, energy = _module_points(number)
        return self._read(power), self._read(energy)

    def _read(self, point: SunSpecPoint) -> float | None:
        if point.end > len(self.registers):
            return None
        raw, scale = words.decode(point.type, self.registers[point.offset :][: point.size]), self._scale(point)
        return None if raw is None or scale is None else raw * scale

    def encode(self, name: str, value: float) -> list[int]:
        """Convert a value to the registers of a point, using this block's scale factor."""
        point = points(self.model_id)[name]
        if point.end > len(self.registers):  # the register there is the next model's
            raise Refused(f"model {self.model_id} ends before {name}")
        if (scale := self._scale(point)) is None:
            raise Refused(f"model {self.model_id} gives no scale factor for {name}")
        return words.encode(point.type, value / scale)

    def _scale(self, point: SunSpecPoint) -> float | None:
        if point.scale_point is None:
            return 1.0
        exponent = self.value(point.scale_point)
        return None if exponent is None or abs(exponent) > 10 else float(10.0**exponent)


@dataclass(frozen=True)
class SunSpecDevice:
    """A Modbus unit and the SunSpec models that it has."""

    link: ModbusLink
    unit: int
    models: dict[int, tuple[int, int]]  # address and length, by id

    @classmethod
    async def discover(cls, link: ModbusLink, unit: int) -> "SunSpecDevice":
        """Find the SunSpec marker, and follow the chain of models after it."""
        address = await _find_base(link, unit) + len(MARKER)
        models: dict[int, tuple[int, int]] = {}
        for _ in range(_MAX_MODELS + 1):
            try:
                model_id, length = await link.read(unit, address, 2)
            except Unavailable:
                raise  # stopping here would lose the remaining models
            except Refused:
                break  # some devices have no end marker
            if model_id in (END, 0) or address + length + 4 > 0xFFFF:
                break
            models.setdefault(model_id, (address, length + 2))
            address += length + 2
        else:
            raise DeviceError(f"unit {unit} at {link.address} lists more than {_MAX_MODELS} SunSpec models")
        return cls(link, unit, models)

    @property
    def description(self) -> str:
        return f"SunSpec models {', '.join(map(str, self.models))}"

    def first_of(self, *model_ids: int) -> int | None:
        return next((model_id for model_id in model_ids if model_id in self.models), None)

    async def read(self, model_id: int, last_module: int | None = None) -> SunSpecBlock:
        """Read a model up to its last usable point, or model 160 up to the DC input `last_module`.

        Reading no further keeps a value and its scale factor in one request where possible.
        """
        address, length = self.models[model_id]
        wanted = _module_points(last_module) if last_module else points(model_id).values()
        needed = max(point.end for point in wanted if point.type in words.TYPES)
        registers = await self.link.read(self.unit, address, min(length, needed))
        if registers[0] != model_id:
            raise DeviceError(f"model {model_id} is no longer at {address}")
        return SunSpecBlock(model_id, address, registers)

    async def write(self, block: SunSpecBlock, name: str, value: float) -> None:
        address = block.address + points(block.model_id)[name].offset
        await self.link.write(self.unit, address, block.encode(name, value))


async def _find_base(link: ModbusLink, unit: int) -> int:
    for base in _BASES:
        try:
            if await link.read(unit, base, len(MARKER)) == MARKER:
                return base
        except Unavailable:
            raise
        except Refused:
            continue
    raise DeviceError(f"unit {unit} at {link.address} has no SunSpec marker; is the unit id right?")
