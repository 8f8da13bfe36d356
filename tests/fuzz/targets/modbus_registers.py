"""Register contents through every shipped profile, in each role: discovery, a reading, a setpoint and its release.

The first byte chooses the profile and the role, the second the setpoint, and the third a request that gets an
exception. The rest is registers, from the SunSpec marker on or, for a mapped profile, in the order they are asked for.
"""

import math
import struct
from contextlib import suppress
from itertools import chain, product, repeat

from protocols.errors import DeviceError
from protocols.files.yaml_tree import read_yaml
from protocols.modbus.connect import connect
from protocols.modbus.link import MAX_REGISTERS, Refused, Unavailable
from protocols.modbus.profile import ModbusProfile
from protocols.modbus.sunspec import MARKER
from protocols.profiles import shipped
from tests.support.modbus import f32, i32, model

PROFILES = [ModbusProfile.model_validate(read_yaml(path).data) for path in shipped("modbus").values()]
USES = list(product(PROFILES, ("meter", "battery", "generator")))
BASE = 40000
_DC_INPUTS = {21: [2000, *i32(5000)], 41: [500, *i32(1000)], 61: [0, *i32(90000)], 81: [1200, *i32(70000)]}
_OLDER = model(121, 30, {2: 8000}), model(123, 24, {}), model(124, 24, {2: 5000, 8: 55}), model(160, 88, _DC_INPUTS)
CHAINS = (
    (model(103, 50, {14: 425, 25: 9, 38: 4}), *_OLDER, model(203, 105, {3: 10, 18: 2300, 47: 9})),
    (model(701, 153, {10: 1200}), model(702, 50, {2: 9000}), model(704, 65, {30: 1}), model(713, 7, {4: 55})),
    (model(113, 60, {22: f32(3700)}), model(802, 62, {11: 62}), model(211, 124, {2: f32(9), 28: f32(2000)})),
)


def seeds():
    def packed(use, words):
        return bytes([use, 200, 255]) + struct.pack(f">{len(words)}H", *words)

    found = []
    for use, (profile, _) in enumerate(USES):
        contents = [[*chain(*models), 0xFFFF, 0] for models in CHAINS] if profile.sunspec else [[0, 55] * 16]
        found += [packed(use, words) for words in contents]
    return found


class Registers:
    """Stands in for a link."""

    address = "the fuzzer"

    def __init__(self, words, is_sunspec, failing):
        self.held = dict(enumerate([*MARKER, *words], BASE)) if is_sunspec else {}
        self.fresh = repeat(0) if is_sunspec else chain(words, repeat(0))
        self.failing, self.requests, self.is_sunspec, self.writable = failing, 0, is_sunspec, []

    def _span(self, address, count):
        self.requests += 1
        assert self.requests < 150 and 0 <= address < address + count <= 0x10000
        if self.requests == self.failing // 2:
            raise (Unavailable if self.failing % 2 else Refused)("an exception")
        return range(address, address + count)

    async def read(self, _unit, address, count, *, from_input=False):
        assert count <= MAX_REGISTERS
        span = self._span(address, count)
        return [self.held[at] if at in self.held else self.held.setdefault(at, next(self.fresh)) for at in span]

    async def write(self, _unit, address, values, *, single=False):
        span = self._span(address, len(values))
        assert all(type(value) is int and 0 <= value <= 0xFFFF for value in values)
        assert not self.is_sunspec or any(start + 2 <= address and span.stop <= end for start, end in self.writable)
        self.held.update(zip(span, values, strict=True))


async def drive(link, profile, role, power_kw):
    unit = await connect(link, profile.unit, profile, role, {})
    models = unit.device.models if hasattr(unit, "device") else {}
    link.writable = [(start, start + length) for id_, (start, length) in models.items() if id_ in (123, 124, 704)]
    with suppress(DeviceError):
        check(await unit.read())
    for setpoint_kw in (power_kw, power_kw, None):
        with suppress(DeviceError):
            await unit.command(setpoint_kw, 390)


def check(reading):
    assert all(math.isfinite(amps) and abs(amps) <= 20_000 for amps in reading.current_a if amps is not None)
    assert abs(reading.power_kw or 0) <= 1e6 and 0 <= (reading.soc or 0) <= 1
    assert all(0 <= (kwh or 0) <= 1e12 for kwh in (reading.import_kwh, reading.export_kwh))


def feed(data):
    use, setpoint, failing = data[:3].ljust(3, b"\0")
    (profile, role), body = USES[use % len(USES)], data[3:]
    link = Registers(struct.unpack_from(f">{len(body) // 2}H", body), profile.sunspec is not None, failing)
    power_kw = (setpoint - 128) ** 3 / 1e4 if role == "battery" else setpoint / 8
    with suppress(DeviceError, StopIteration):  # nothing here waits, so no event loop is needed
        drive(link, profile, role, power_kw).send(None)
