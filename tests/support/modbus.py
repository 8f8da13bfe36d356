"""A real Modbus server that holds only the registers it is given, and records what is written."""

import struct
from contextlib import asynccontextmanager

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gateway.studies.simulation.depot import free_ports
from protocols.modbus.link import ModbusLine, ModbusLink


def _words(form, value):
    data = struct.pack(form, value)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def i16(value):
    return _words(">h", value)


def i32(value):
    return _words(">i", value)


def u64(value):
    return _words(">Q", value)


def f32(value):
    return _words(">f", value)


def _flat(values):
    return {at + n: w for at, words in values.items() for n, w in enumerate([words] if type(words) is int else words)}


def model(model_id, length, values):
    """A SunSpec model, from its values by offset."""
    words = _flat(values)
    return [model_id, length, *(words.get(offset, 0) for offset in range(2, length + 2))]


def sunspec(*models, base=40000):
    return {base: [0x5375, 0x6E53, *(word for block in models for word in block), 0xFFFF, 0]}


class Server:
    def __init__(self, units, functions=(3, 16), on_write=None):
        self.units = {unit: _flat(values) for unit, values in units.items()}
        self.functions, self.on_write = functions, on_write
        self.writes, self.refusing, self.ignoring = [], {}, set()  # the last two by unit and address

    def set(self, unit, values):
        self.units[unit] |= _flat(values)

    def written(self, address):
        return [words for _, at, words in self.writes if at == address]

    def devices(self):
        return [self._device(unit) for unit in self.units]

    def _device(self, unit):
        own = self.units[unit]

        async def access(code, start, address, count, registers, written):
            span = range(address, address + count)
            if code not in self.functions:
                return ExcCodes.ILLEGAL_FUNCTION
            if (unit, address) in self.refusing or not all(at in own for at in span):
                return self.refusing.get((unit, address), ExcCodes.ILLEGAL_ADDRESS)
            if written:
                self.writes.append((unit, address, list(written)))
                if self.on_write:
                    self.on_write(*self.writes[-1])
                if (unit, address) not in self.ignoring:
                    own.update(zip(span, written, strict=True))
            registers[address - start : address - start + count] = [own[at] for at in span]
            return None

        blank = [0] * (max(own) - min(own) + 1)
        return SimDevice(unit, [SimData(min(own), values=blank, datatype=DataType.REGISTERS)], action=access)

    @asynccontextmanager
    async def serving(self, port, framer=FramerType.SOCKET):
        server = ModbusTcpServer(self.devices(), address=("127.0.0.1", port), framer=framer)
        await server.serve_forever(background=True)
        try:
            yield
        finally:
            await server.shutdown()

    @asynccontextmanager
    async def linked(self, *, rtu=False):
        (port,) = free_ports(1)
        async with self.serving(port, FramerType.RTU if rtu else FramerType.SOCKET):
            link = ModbusLink(ModbusLine("127.0.0.1", port, rtu_over_tcp=rtu))
            try:
                yield link
            finally:
                link.close()
