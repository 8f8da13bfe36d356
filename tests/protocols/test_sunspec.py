"""Against a real Modbus server. Offsets and raw values are from the SunSpec tables, not from our own map."""

from contextlib import asynccontextmanager

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gateway.simulation.depot import free_ports
from protocols.errors import DeviceError
from protocols.modbus.connect import connect
from protocols.modbus.link import Line, Link
from protocols.modbus.profile import Profile
from protocols.readings import Reading

MINUS_2 = 0xFFFE


def find(link, role="battery", unit=1):
    return connect(link, unit, Profile(sunspec={}), role, {})


def model(model_id, length, values):
    return [model_id, length, *(values.get(offset, 0) for offset in range(2, length + 2))]


@asynccontextmanager
async def device(*models, base=40000):
    """Yields the link, and the writes as (model, offset, words)."""
    registers, starts, writes = [0x5375, 0x6E53], {}, []
    for block in models:
        starts[base + len(registers)] = block[0]
        registers += block

    async def record(code, start, address, count, current, written):
        if written:
            first = max(s for s in starts if s <= address)
            writes.append((starts[first], address - first, list(written)))

    data = SimData(base, values=[*registers, 0xFFFF, 0], datatype=DataType.REGISTERS)
    (port,) = free_ports(1)
    server = ModbusTcpServer(SimDevice(1, [data], action=record), address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    link = Link(Line("127.0.0.1", port))
    yield link, writes
    link.close()
    await server.shutdown()


@pytest.mark.parametrize("base", [40000, 0, 50000])
async def test_readings_are_scaled_and_generation_is_negative(base):
    inverter = model(103, 50, {14: 425, 15: 1, 24: 0x0001, 25: 0x86A0})
    async with device(model(1, 66, {}), inverter, model(124, 24, {8: 5550, 22: MINUS_2}), base=base) as (link, _):
        reading = await (await find(link)).read()
    assert reading == Reading(power_kw=-4.25, export_kwh=100, soc=pytest.approx(0.555))


async def test_not_implemented_is_unknown_rather_than_zero():
    async with device(model(103, 50, {14: 0x8000}), model(124, 24, {8: 50, 22: 0x8000})) as (link, _):
        assert await (await find(link)).read() == Reading()


async def test_model_704_gets_the_timer_then_the_setpoint_then_the_enable():
    async with device(model(701, 153, {10: 0xFC18}), model(704, 65, {})) as (link, writes):
        inverter = await find(link)
        assert (await inverter.read()).power_kw == 1
        await inverter.command(2.5, 390)
        assert writes == [(704, 31, [0, 390]), (704, 23, [1]), (704, 24, [0xFFFF, 0xF63C]), (704, 22, [1])]
        await inverter.command(None, 390)
        assert writes[4:] == [(704, 22, [0])] and inverter.expires


async def test_model_124_forces_charging_with_a_negative_discharge_limit():
    storage = model(124, 24, {2: 5000, 12: 10000, 13: 10000, 15: 0xFFFF, 25: MINUS_2})
    async with device(model(103, 50, {}), storage) as (link, writes):
        inverter = await find(link)
        await inverter.command(2, 390)
    assert writes == [(124, 17, [1]), (124, 13, [4000]), (124, 12, [0x10000 - 4000]), (124, 5, [3])]
    assert not inverter.expires


async def test_model_123_curtails_as_a_share_of_the_rating():
    async with device(model(103, 50, {}), model(121, 30, {2: 8000}), model(123, 24, {23: MINUS_2})) as (link, writes):
        await (await find(link, "generator")).command(2, 390)
    assert writes == [(123, 7, [390]), (123, 5, [2500]), (123, 9, [1])]


async def test_a_wrong_unit_is_named():
    async with device(model(103, 50, {})) as (link, _):
        with pytest.raises(DeviceError, match="unit 9"):
            await find(link, unit=9)
