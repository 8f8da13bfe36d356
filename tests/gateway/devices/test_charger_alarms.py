"""Each of a charger's alarms ends with its cause."""

import pytest

from protocols.ocpp.times import timestamp
from tests.support.frames import Scripted, amps
from tests.support.rig import chargers
from tests.support.station import Station


@pytest.fixture
async def point(rig):
    await rig.start(chargers=chargers(1))
    return await rig.connect("CP1", Scripted, report=False)


async def test_an_unlisted_connector_that_is_then_listed(rig, point):
    await point.status("Available", connector=2)
    assert rig.alarms() == {("CP1", "connector")}
    await rig.reload(chargers=chargers(1, connectors=2))
    assert not rig.alarms()


@pytest.mark.parametrize("cure", ["site file", "firmware"])
async def test_a_counter_in_the_wrong_unit(rig, point, cure):
    await point.start(0, 0)
    power = {"value": "11000", "measurand": "Power.Active.Import"}
    for minute in (5, 10, 20):
        await point.values(minute, round(11 * minute / 60, 3), power)
    assert rig.alarms() == {("CP1", "scale")}
    if cure == "site file":
        await rig.reload(chargers=chargers(1, ocpp={"energy_scale": 1000}))
    else:
        await point.values(35, 2750, power)
    assert not rig.alarms()


@pytest.mark.parametrize("cure", ["its own status", "a boot", "a car charges"])
async def test_a_fault_of_the_station(rig, point, cure):
    await point.status("Faulted", connector=0)
    assert rig.alarms() == {("CP1", "station_fault")}
    if cure == "a boot":
        await point.boot()
    else:
        await (point.status("Available", connector=0) if cure == "its own status" else point.status("Charging"))
    assert not rig.alarms()


async def test_a_fault_that_ended_while_the_charger_was_away(rig):
    await rig.start(chargers=chargers(1))
    station = await rig.connect("CP1", Station)
    await rig.run(2)
    await station.status("Faulted")
    await rig.cut_off("CP1")
    await rig.reconnect("CP1")
    assert rig.alarms() == {("CP1", "fault")}
    await rig.run(14, step=2)
    assert not rig.alarms()


@pytest.mark.parametrize("cure", ["the car leaves", "no increase is wanted"])
async def test_a_refused_limit(rig, point, cure):
    point.replies["SetChargingProfile"] = {"status": "Rejected"}
    rig.reporting.add("CP1")
    await rig.plug_in("CP1")
    await rig.run(6)
    assert rig.alarms() == {("CP1", "limit")}
    point.car.plugged, point.car.needs_kwh = cure != "the car leaves", 0
    await rig.run(120, step=4)
    assert not rig.alarms()


async def test_a_refused_fallback_limit(rig, point):
    point.replies["SetChargingProfile"] = {"status": "Rejected"}
    await point.boot()
    await rig.run(8)
    assert rig.alarms() == {("CP1", "floor")}
    del point.replies["SetChargingProfile"]
    await rig.run(10)
    assert not rig.alarms() and point.limit_a(rig.clock.now()) == 6


async def test_a_clock_that_is_put_right_while_no_car_is_there(rig, point):
    await point.start(0)
    await point.values(timestamp(rig.clock.now() + 7200), *amps(6, 6, 6))
    await point.stop(0)
    assert rig.alarms() == {("CP1", "clock")}
    await point.status("Available")
    assert not rig.alarms()
