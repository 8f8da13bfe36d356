"""Every shipped profile against a real server. Raw registers follow the register lists, not the profiles."""

import asyncio
import os
import termios
import tty
from contextlib import ExitStack, asynccontextmanager, closing
from typing import NamedTuple

import pytest
import yaml
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer

from protocols.errors import DeviceError
from protocols.modbus.connect import connect
from protocols.modbus.link import ModbusLine, ModbusLink, Refused
from protocols.modbus.profile import ModbusProfile
from protocols.profiles import shipped
from protocols.readings import Reading
from tests.support.modbus import Server, f32, i16, i32, model, sunspec, u64


class Case(NamedTuple):
    """A device's raw registers, the reading that they give, and the writes that each command should cause."""

    units: dict
    reading: Reading
    charge_3_kw: list | None = None  # None for a meter
    discharge_3_kw: list | None = None
    release: list | None = None
    functions: tuple = (3, 16)


METERED = Reading(-1.5, (10.5, 2, 0.5), import_kwh=1234.5, export_kwh=67.25)
AMPS = [*f32(10.5), *f32(2), *f32(0.5)]
# A GX answers 0 for a phase that the site does not have.
GX = {820: [*i16(700), 0, 0], 842: [*i16(-1200), 55], 2700: i16(-50), 2716: i32(0), 2902: 2}
GX_BATTERY = Reading(power_kw=-1.2, soc=0.55)
SMA = {30845: i32(55), 40149: [0] * 4}
SMA_BATTERY = Reading(power_kw=-1.2, soc=0.55, import_kwh=90, export_kwh=70)
SMA_WRITES = (
    [(3, 40151, [0, 802]), (3, 40149, i32(-3000))],
    [(3, 40151, [0, 802]), (3, 40149, i32(3000))],
    [(3, 40151, [0, 803])],
)
# Each DC input takes 20 registers from offset 10, with its power at 11 and its energy at 12.
DC_INPUTS = {8: 4, 21: [2000, *i32(5000)], 41: [500, *i32(1000)], 61: [0, *i32(90000)], 81: [1200, *i32(70000)]}
GEN24 = sunspec(
    model(124, 24, {2: 6000, 8: 5500, 12: [10000, 10000], 22: i16(-2), 25: i16(-2)}),  # at 40002
    model(113, 60, {22: f32(3700), 48: 4}),
    model(160, 88, DC_INPUTS),
    model(704, 65, {}),
)

CASES = {
    "eastron-sdm630": Case({1: {6: AMPS, 52: f32(-1500), 72: f32(1234.5), 74: f32(67.25)}}, METERED, functions=(4,)),
    "janitza": Case({1: {19012: AMPS, 19026: f32(-1500), 19068: f32(1234500), 19076: f32(67250)}}, METERED),
    "victron-gx-meter": Case(
        {
            30: {
                2616: [2300, 105, 2300, 20, 2300, 5],
                2634: i32(123450) + i32(6725),
                2638: i32(-2000) + i32(400) + i32(100),
            }
        },
        METERED,
    ),
    # The site takes 1900 W without the battery.
    "victron-gx": Case(
        {100: GX}, GX_BATTERY, [(100, 2716, i32(4900))], [(100, 2716, i32(-1100))], [(100, 2716, i32(-50))]
    ),
    "victron-gx-external-1p": Case(
        {100: GX, 227: {96: i32(0)}},
        GX_BATTERY,
        [(100, 2902, [3]), (227, 96, i32(3000))],
        [(227, 96, i32(-3000))],
        [(227, 96, i32(0)), (100, 2902, [2])],
    ),
    "victron-gx-external-3p": Case(
        {100: GX, 227: {96: [0] * 6}},
        GX_BATTERY,
        [(100, 2902, [3]), *((227, at, i32(1000)) for at in (96, 98, 100))],
        [(227, at, i32(-1000)) for at in (96, 98, 100)],
        [*((227, at, i32(0)) for at in (96, 98, 100)), (100, 2902, [2])],
    ),
    "sma-sunny-island": Case({3: SMA | {30775: i32(1200), 30595: i32(90000) + i32(70000)}}, SMA_BATTERY, *SMA_WRITES),
    "sma-hybrid": Case({3: SMA | {31393: i32(0) + i32(1200) + u64(90000) + u64(70000)}}, SMA_BATTERY, *SMA_WRITES),
    "fronius-gen24": Case(
        {1: GEN24},
        SMA_BATTERY,
        [(1, 40017, [390]), (1, 40019, [1]), (1, 40015, [5000]), (1, 40014, i16(-5000)), (1, 40007, [3])],
        [(1, 40014, [5000]), (1, 40015, i16(-5000)), (1, 40007, [3])],
        [(1, 40007, [0]), (1, 40015, [10000]), (1, 40014, [10000]), (1, 40019, [0])],
    ),
    "sunspec": Case(
        {
            1: sunspec(
                model(704, 65, {23: 1}),
                model(701, 153, {10: 1200, 19: u64(70000) + u64(90000)}),
                model(713, 7, {4: 55}),
            )
        },
        SMA_BATTERY,
        [(1, 40033, i32(390)), (1, 40026, i32(-3000)), (1, 40024, [1])],
        [(1, 40026, i32(3000)), (1, 40024, [1])],
        [(1, 40024, [0])],
    ),
}


def find(link, name, role):
    profile = ModbusProfile.model_validate(yaml.safe_load(shipped("modbus")[name].read_text()))
    return connect(link, profile.unit, profile, role, {})


@pytest.mark.parametrize("name", sorted({*shipped("modbus"), *CASES}))
async def test_a_shipped_profile_reads_commands_and_releases(name):
    case = CASES[name]
    server = Server(case.units, case.functions)
    async with server.linked() as link:
        unit = await find(link, name, "battery" if case.release else "meter")
        assert (await unit.read(), server.writes) == (case.reading, [])
        for power_kw, writes in ((3, case.charge_3_kw), (-3, case.discharge_3_kw), (None, case.release)):
            if writes:
                await unit.command(power_kw, 390)
            else:
                with pytest.raises(Refused):
                    await unit.command(power_kw, 390)
            assert server.writes == (writes or [])
            server.writes.clear()


async def test_a_hybrids_pv_leaves_out_its_battery():
    async with Server({1: GEN24}).linked() as link:
        assert await (await find(link, "fronius-gen24", "generator")).read() == Reading(power_kw=-2.5, export_kwh=6)


async def test_smas_codes_for_no_value_are_unknown():
    registers = SMA | {30775: [0x8000, 0], 30595: [0xFFFF] * 4, 30845: [0xFFFF] * 2}
    async with Server({3: registers}).linked() as link:
        assert await (await find(link, "sma-sunny-island", "battery")).read() == Reading()


async def test_the_mode_is_put_back_even_if_the_rest_of_the_release_is_refused():
    server = Server(CASES["victron-gx-external-1p"].units)
    async with server.linked() as link:
        unit = await find(link, "victron-gx-external-1p", "battery")
        await unit.command(3, 390)
        server.refusing[227, 96] = ExcCodes.GATEWAY_PATH_UNAVIABLE
        with pytest.raises(Refused):
            await unit.command(None, 390)
    assert server.written(2902) == [[3], [2]]


async def test_a_stored_register_that_does_not_keep_its_value_is_a_refusal():
    server = Server(CASES["victron-gx-external-1p"].units)
    server.ignoring.add((100, 2902))
    async with server.linked() as link:
        unit = await find(link, "victron-gx-external-1p", "battery")
        await unit.command(3, 390)
        with pytest.raises(Refused, match="does not keep"):
            await unit.command(3, 390)


async def test_function_6_and_the_low_word_first():
    limit = {"address": 2, "type": "uint16"}
    profile = ModbusProfile(
        write_function=6,
        low_word_first=True,
        readings={"power_kw": {"address": 0, "type": "int32", "scale": -0.001}},
        generator={"set": limit | {"per_kw": 1000}, "release": limit | {"value": 9000}},
    )
    server = Server({1: {0: [0x1170, 0x0001, 0]}}, functions=(3, 6))
    async with server.linked() as link:
        unit = await connect(link, 1, profile, "generator", {})
        assert (await unit.read()).power_kw == -70
        await unit.command(2, 390)
        with pytest.raises(Refused, match="does not fit"):
            await unit.command(70, 390)
    assert server.writes == [(1, 2, [2000])]


async def test_rtu_over_tcp():
    async with Server(CASES["eastron-sdm630"].units, functions=(4,)).linked(rtu=True) as link:
        assert await (await find(link, "eastron-sdm630", "meter")).read() == METERED


async def test_rtu_over_a_serial_line():
    loop, (near, near_tty), (far, far_tty) = asyncio.get_running_loop(), os.openpty(), os.openpty()
    with ExitStack() as stack:
        for source, sink, end in ((near, far, near_tty), (far, near, far_tty)):
            tty.setraw(end)
            loop.add_reader(source, lambda source=source, sink=sink: os.write(sink, os.read(source, 512)))
            stack.callback(os.close, source)
            stack.callback(os.close, end)
            stack.callback(loop.remove_reader, source)
        meter = Server(CASES["eastron-sdm630"].units, functions=(4,))
        server = ModbusSerialServer(meter.devices(), port=os.ttyname(far_tty), baudrate=9600)
        await server.serve_forever(background=True)
        link = ModbusLink(ModbusLine(serial=os.ttyname(near_tty)))
        try:
            assert await (await find(link, "eastron-sdm630", "meter")).read() == METERED
        finally:
            link.close()
            await server.shutdown()


async def test_no_value_is_split_between_two_requests():
    def terms(first):
        return [{"address": at, "type": "uint64"} for at in range(first, first + 64, 4)]

    profile, asked = ModbusProfile(readings={"import_kwh": terms(0), "export_kwh": terms(64)}), []
    async with Server({1: {0: u64(1) * 32}}).linked() as link:
        link.tap = lambda _, direction, text: direction == "out" and asked.append(text)
        assert await (await connect(link, 1, profile, "meter", {})).read() == Reading(import_kwh=16, export_kwh=16)
    assert asked == ["read 124 holding registers at 0", "read 4 holding registers at 124"]


@pytest.mark.parametrize("kind", ["int32", "float32"])
async def test_a_setpoint_that_is_no_number_is_never_written(kind):
    register = {"address": 0, "type": kind}
    huge = register | {"scale": 1e308}
    battery = {"grid_kw": huge, "set": register | {"per_kw": 1}, "release": register | {"value": 0}}
    async with Server({1: {0: f32(1000)}}).linked() as link:
        unit = await connect(link, 1, ModbusProfile(readings={"power_kw": huge}, battery=battery), "battery", {})
        with pytest.raises(Refused, match="does not fit"):
            await unit.command(1, 390)


@asynccontextmanager
async def answering(pdu):
    """Yield a link to a device that gives every request the same answer."""

    async def answer(reader, writer):
        with closing(writer):
            while request := await reader.read(300):
                writer.write(request[:5] + bytes([len(pdu) + 1, 1]) + pdu)

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        with closing(ModbusLink(ModbusLine(*server.sockets[0].getsockname()))) as link:
            yield link


@pytest.mark.parametrize(
    ("pdu", "ask"),
    [
        ("03 02 0001", lambda link: link.read(1, 7, 2)),
        ("03 00", lambda link: link.read(1, 7, 2)),
        ("10 0008 0001", lambda link: link.write(1, 7, [5])),
        ("06 0008 0005", lambda link: link.write(1, 7, [5], single=True)),
    ],
)
async def test_the_answer_to_another_request_ends_the_connection(pdu, ask):
    async with answering(bytes.fromhex(pdu)) as link:
        with pytest.raises(DeviceError, match="does not fit the request"):
            await ask(link)
        assert not link._client.connected


async def test_a_cancellation_that_comes_with_the_answer_is_not_lost():
    def stop(sending, pdu):
        if not sending:
            task.cancel()
        return pdu

    async with answering(bytes.fromhex("03 02 0001")) as link:
        link._client.ctx.trace_pdu = stop
        with pytest.raises(asyncio.CancelledError):
            await (task := asyncio.create_task(link.read(1, 7, 1)))


async def test_a_serial_port_that_refuses_its_settings_is_a_device_error(monkeypatch):
    def refuse(*_):
        raise termios.error(22, "Invalid argument")

    monkeypatch.setattr(termios, "tcsetattr", refuse)
    near, far = os.openpty()
    with pytest.raises(DeviceError, match="refuses its settings"):
        await ModbusLink(ModbusLine(serial=os.ttyname(far), parity="E")).read(1, 0, 1)
    os.close(near)
    os.close(far)


def test_a_slow_serial_line_gets_time_for_its_frames():
    line = ModbusLine(serial="/dev/ttyUSB0", baudrate=1200)
    assert line.timeout_s > 2 + 255 * 11 / 1200 and line.gap_s == pytest.approx(3.5 * 11 / 1200)
    assert (ModbusLine("host").timeout_s, ModbusLine("host").gap_s) == (2, 0)
