"""SunSpec devices on a real Modbus server. Offsets and raw values come from the SunSpec tables, not from the code."""

from contextlib import asynccontextmanager

import pytest
from pydantic import ValidationError
from pymodbus.constants import ExcCodes

from protocols.errors import DeviceError
from protocols.modbus.connect import connect
from protocols.modbus.link import Refused
from protocols.modbus.profile import ModbusProfile
from protocols.readings import Reading
from tests.support.modbus import Server, f32, i16, i32, model, sunspec

MINUS_2 = 0xFFFE


def find(link, role="battery", unit=1):
    return connect(link, unit, ModbusProfile(sunspec={}), role, {})


@asynccontextmanager
async def device(*models, base=40000):
    """Yields the link, and the writes as (model, offset, words)."""
    starts, writes, address = {}, [], base + 2
    for block in models:
        starts[address] = block[0]
        address += len(block)

    def record(unit, address, words):
        first = max(s for s in starts if s <= address)
        writes.append((starts[first], address - first, words))

    async with Server({1: sunspec(*models, base=base)}, on_write=record).linked() as link:
        yield link, writes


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
    assert writes == [(124, 17, [1]), (124, 13, [4000]), (124, 12, i16(-4000)), (124, 5, [3])]
    assert not inverter.expires


async def test_model_123_curtails_as_a_share_of_the_rating():
    async with device(model(103, 50, {}), model(121, 30, {2: 8000}), model(123, 24, {23: MINUS_2})) as (link, writes):
        await (await find(link, "generator")).command(2, 390)
    assert writes == [(123, 7, [390]), (123, 5, [2500]), (123, 9, [1])]


async def test_a_wrong_unit_is_named():
    async with device(model(103, 50, {})) as (link, _):
        with pytest.raises(DeviceError, match="unit 9"):
            await find(link, unit=9)


async def read(role, *models):
    async with device(*models) as (link, _):
        return await (await find(link, role)).read()


@pytest.mark.parametrize("model_id", [201, 202, 203, 204, 211, 212, 213, 214])
async def test_meters(model_id):
    whole = {3: 1050, 4: i16(-200), 5: 0x8000, 6: MINUS_2, 18: i16(-150), 22: 1, 38: i32(7000), 46: i32(90000)}
    floats = {4: f32(10.5), 6: f32(-2), 8: [0x7FC0, 0], 28: f32(-1500), 60: f32(7000), 68: f32(90000)}
    meter = model(model_id, 105, whole) if model_id < 210 else model(model_id, 124, floats)
    assert await read("meter", meter) == Reading(-1.5, (10.5, -2, None), import_kwh=90, export_kwh=7)


async def test_a_single_phase_meter_may_give_only_its_total_current():
    meter = model(201, 105, {2: 9, 3: [0x8000] * 3, 18: 2000})
    assert await read("meter", meter) == Reading(2, (9, None, None))


async def test_the_zeros_of_a_sleeping_inverters_meter_are_no_reading():
    assert await read("meter", model(203, 105, {46: i32(5000)})) == Reading(import_kwh=5)


@pytest.mark.parametrize("model_id", [111, 112, 113])
async def test_float_inverters(model_id):
    inverter = model(model_id, 60, {22: f32(4250), 32: f32(100_000), 48: 4})
    assert await read("generator", inverter) == Reading(power_kw=-4.25, export_kwh=100)


@pytest.mark.parametrize(
    ("inverter", "power_kw"),
    [
        (model(103, 50, {14: 0x8000, 38: 2}), 0),
        (model(103, 50, {14: 0x8000, 38: 1}), 0),
        (model(103, 50, {14: 32000, 38: 2}), 0),
        (model(103, 50, {14: 0x8000, 38: 4}), None),
        (model(113, 60, {22: [0x7FC0, 0], 48: 2}), 0),
        (model(701, 153, {4: 1, 10: 0x8000}), 0),
    ],
)
async def test_a_sleeping_inverter_generates_nothing(inverter, power_kw):
    assert (await read("generator", inverter)).power_kw == power_kw


@pytest.mark.parametrize(
    "storage",
    [
        [model(713, 7, {4: 625, 8: i16(-1)})],
        [model(802, 62, {11: 6250, 56: MINUS_2})],
        [model(713, 7, {4: 0xFFFF}), model(802, 62, {11: 6250, 56: MINUS_2})],
    ],
)
async def test_the_state_of_charge_comes_from_whichever_model_has_it(storage):
    assert (await read("battery", model(701, 153, {}), *storage)).soc == pytest.approx(0.625)


@pytest.mark.parametrize("address", [40000, 40054])
async def test_a_busy_device_does_not_end_discovery_early(address):
    server = Server({1: sunspec(model(103, 50, {}), model(124, 24, {}))})
    server.refusing[1, address] = ExcCodes.DEVICE_BUSY
    async with server.linked() as link:
        with pytest.raises(DeviceError, match="busy"):
            await find(link)


async def test_a_busy_device_gets_no_setpoint_without_its_timer():
    server = Server({1: sunspec(model(704, 65, {}), model(103, 50, {}))})
    server.refusing[1, 40033] = ExcCodes.DEVICE_BUSY
    async with server.linked() as link:
        with pytest.raises(Refused, match="busy"):
            await (await find(link)).command(2, 390)
    assert server.writes == []


@pytest.mark.parametrize(("kept_s", "expires"), [(0, False), (300, True), (28800, False)])
async def test_a_timer_that_keeps_its_own_time_counts_only_if_that_is_no_longer(kept_s, expires):
    server = Server({1: sunspec(model(704, 65, {31: i32(kept_s)}), model(103, 50, {}))})
    server.ignoring.add((1, 40033))
    async with server.linked() as link:
        await (inverter := await find(link)).command(2, 390)
    assert inverter.expires == expires


async def test_curtailing_passes_over_models_that_do_not_implement_it():
    newer = model(702, 50, {2: 0xFFFF, 26: 0xFFFF}), model(704, 65, {14: 0xFFFF})
    async with device(model(103, 50, {}), *newer, model(121, 30, {2: 8000}), model(123, 24, {})) as (link, writes):
        await (await find(link, "generator")).command(2, 390)
    assert writes == [(123, 7, [390]), (123, 5, [25]), (123, 9, [1])]


async def test_nothing_is_written_past_the_end_of_a_short_model():
    async with device(model(704, 10, {}), model(103, 50, {})) as (link, writes):
        with pytest.raises(Refused, match="ends before WSetEna"):
            await (await find(link)).command(None, 390)
    assert writes == []


@pytest.mark.parametrize("inverter", [model(103, 50, {14: 9, 15: 10}), model(113, 60, {22: f32(3e38), 32: f32(-1)})])
async def test_what_cannot_be_real_is_unknown(inverter):
    assert await read("generator", inverter) == Reading()


async def test_only_the_dc_inputs_in_use_are_read():
    registers = sunspec(model(103, 50, {}), [160, 20_000, *model(160, 22, {21: 700})[2:]])
    async with Server({1: registers}).linked() as link:
        inverter = await connect(link, 1, ModbusProfile(sunspec={"pv_modules": [1]}), "generator", {})
        assert (await inverter.read()).power_kw == -0.7


@pytest.mark.parametrize("modules", [[0], [33], [1, 1]])
def test_dc_inputs_are_counted_from_1_and_once(modules):
    with pytest.raises(ValidationError):
        ModbusProfile(sunspec={"pv_modules": modules})
