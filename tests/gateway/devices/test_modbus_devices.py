"""Devices with a register profile, through the running daemon."""

import pytest
from pymodbus.constants import ExcCodes

from gateway.devices.modbus_devices import ModbusDriver
from tests.support.modbus import Server, f32, i16, i32
from tests.support.rig import chargers

BATTERY = {"id": "battery", "capacity_kwh": 40, "charge_kw": 3, "discharge_kw": 3}
MODE, SETPOINT = 2902, 96
OWN_PROFILE = """
unit: 7
readings:
  power_kw: {address: 10, type: int16, scale: -0.01}
  soc: {address: 11, type: uint16, scale: 0.001}
battery:
  set: {address: 20, type: int16, per_kw: -100}
  release: {address: 20, type: int16, value: 0}
"""


@pytest.fixture
async def gx(rig):
    server = Server({100: {842: [0, 20], MODE: 2}, 227: {SETPOINT: i32(0)}})
    async with server.serving(rig.modbus_port):
        yield server
        await rig.stop()


async def start_charging(rig, profile="victron-gx-external-1p", **sections):
    rig.write_series(price=lambda h: 0.1 if h < 1 else 0.5)
    battery = BATTERY | {"modbus": {"host": "127.0.0.1", "port": rig.modbus_port, "profile": profile}}
    await rig.start(series="series.csv", tariff={"buy": "price", "sell": "price"}, batteries=[battery], **sections)
    await rig.run(12, step=2)


async def crash(rig, monkeypatch):
    async def no_last_word(self):
        pass

    with monkeypatch.context() as patch:
        patch.setattr(ModbusDriver, "release", no_last_word)
        await rig.stop()


async def test_a_modbus_grid_meter_guards_the_fuse(rig):
    server = Server({1: {6: [0] * 6, 52: f32(0), 72: f32(100), 74: f32(0)}}, functions=(4,))
    meter = {"id": "main", "role": "grid", "stale_seconds": 5, "modbus": rig.modbus(1) | {"profile": "eastron-sdm630"}}

    async def run(seconds):
        for _ in range(seconds):
            server.set(1, {6: [w for a in rig.grid_a() for w in f32(a)], 52: f32(230 * sum(rig.grid_a()))})
            await rig.run(1)

    async with server.serving(rig.modbus_port):
        await rig.start(site={"fuse_a": 25}, meters=[meter], chargers=chargers(1))
        await rig.plug_in("CP1")
        await run(30)
        assert rig.amps() == [16]
        rig.building_a = [2, 15, 2]
        server.set(1, {72: f32(100.0625)})
        await run(15)
        assert 6 <= rig.amps()[0] <= 10
        assert rig.energy("main") == {"10:00": 0.0625}
    await rig.run(8)
    assert {("main", "offline"), ("main", "silent")} <= rig.alarms()


async def test_a_profile_beside_the_site_file(rig):
    (rig.folder / "mine.yaml").write_text(OWN_PROFILE)
    server = Server({7: {10: [*i16(-300), 200], 20: 0}})
    async with server.serving(rig.modbus_port):
        await start_charging(rig, "mine.yaml")
        assert server.written(20)[-1] == i16(-300)
        assert rig.alarms() == {("battery", "no_expiry")}
        await rig.stop()
    assert server.written(20)[-1] == [0]


async def test_a_stored_register_is_written_once_and_put_back(rig, gx):
    on_disk = []
    gx.on_write = lambda *_: on_disk.append(rig.daemon.store.recall("originals/battery"))
    await start_charging(rig)
    assert gx.written(MODE) == [[3]] and gx.written(SETPOINT).count(i32(3000)) > 1
    assert on_disk[[at for _, at, _ in gx.writes].index(MODE)] == {"100/2902": 2}
    await rig.stop()
    assert gx.written(MODE) == [[3], [2]]


@pytest.mark.parametrize("readable", [True, False])
async def test_a_stored_register_is_put_back_after_a_crash(rig, gx, monkeypatch, readable):
    await start_charging(rig)
    await crash(rig, monkeypatch)
    if not readable:  # so it never gets a command
        gx.refusing[100, 842] = ExcCodes.ILLEGAL_ADDRESS
    await rig.start()
    await rig.run(6, step=2)
    await rig.stop()
    assert gx.written(MODE) == [[3], [2]]


async def test_read_only_writes_nothing_even_after_a_crash(rig, gx, monkeypatch):
    await start_charging(rig)
    await crash(rig, monkeypatch)
    gx.writes.clear()
    await start_charging(rig, control={"read_only": True})
    await rig.stop()
    assert gx.writes == []


@pytest.mark.parametrize(("register", "alarm"), [((227, SETPOINT), "command"), ((100, 842), "offline")])
async def test_a_battery_that_starts_to_refuse_gets_its_own_control_back(rig, gx, register, alarm):
    await start_charging(rig)
    gx.refusing[register] = ExcCodes.GATEWAY_NO_RESPONSE
    await rig.run(10, step=2)
    assert ("battery", alarm) in rig.alarms() and gx.written(MODE) == [[3], [2]]


async def test_an_ignored_setpoint_raises_an_alarm_until_it_is_followed(rig, gx):
    await start_charging(rig)
    assert ("battery", "setpoint") not in rig.alarms()
    await rig.run(60, step=4)
    assert ("battery", "setpoint") in rig.alarms()
    gx.set(100, {842: 2900})
    await rig.run(4, step=2)
    assert ("battery", "setpoint") not in rig.alarms()
