"""The overload alarm in the running daemon, and the end of the control step's other alarms."""

import pytest

from tests.support.rig import GRID_METER, chargers

OVERLOAD = ("main", "overload")


async def bare_site(rig, **sections):
    rig.building_a = [5, 5, 5]
    await rig.start(**{"site": {"fuse_a": 25, "reserve_a": 10}, "meters": [GRID_METER]} | sections)
    await rig.run(12, step=4)


@pytest.mark.parametrize(
    ("amps", "text"),
    [
        ([5, 31, 5], "L2 of the main fuse (25 A) is overloaded, with up to 31.0 A"),
        ([-5, -5, -28], "L3 of the main fuse (25 A) is overloaded, with up to 28.0 A fed back"),
    ],
)
async def test_a_phase_above_its_fuse_is_an_alarm_until_that_is_over(rig, caplog, amps, text):
    await bare_site(rig)
    rig.building_a = amps
    await rig.run(8, step=2)
    assert rig.daemon.event_log.alarms == {OVERLOAD: text}
    for building_a in ([5, 5, 5], amps, [5, 5, 5]):
        rig.building_a = building_a
        await rig.run(4, step=2)
        assert rig.alarms() == {OVERLOAD}
    await rig.run(8, step=2)
    assert not rig.alarms() and caplog.text.count(text) == caplog.text.count("alarm cleared: overload") == 1


async def test_motor_starts_raise_no_alarm(rig, caplog):
    await bare_site(rig)
    for _ in range(3):
        for amps, seconds in ((45, 3), (5, 2)):
            rig.building_a = [amps] * 3
            await rig.run(seconds)
    assert "overloaded" not in caplog.text


@pytest.mark.parametrize(
    ("reading", "name"), [({"current_a": [18, 2, 2]}, "L1"), ({"power_kw": 12.42}, "the average phase")]
)
async def test_a_circuits_meter_raises_it_too_until_it_falls_silent(rig, reading, name):
    meter = {"id": "sub", "role": "circuit", "circuit": "shed", "stale_seconds": 5, "mqtt": {"topic": "test/sub"}}
    await bare_site(rig, circuits=[{"id": "shed", "fuse_a": 16, "reserve_a": 5}], meters=[GRID_METER, meter])
    for _ in range(3):
        await rig.publish("test/sub", reading)
        await rig.run(3, step=3)
    text = f"{name} of the fuse of shed (16 A) is overloaded, with up to 18.0 A"
    assert rig.daemon.event_log.alarms == {("sub", "overload"): text}
    await rig.run(6, step=3)
    assert rig.alarms() == {("sub", "silent")}


async def test_the_alarm_of_an_implausible_meter_ends_an_hour_after_its_cause(rig):
    await bare_site(rig, chargers=chargers(1))
    await rig.plug_in("CP1")
    rig.meter = "repeating"
    for n in range(10):
        rig.reading = {"current_a": [5 + n / 100] * 3}
        await rig.run(4, step=4)
    assert rig.alarms() == {("main", "implausible")}
    rig.meter = "on"
    await rig.run(4, step=4)
    await rig.run(3500, step=100)
    await rig.run(4, step=4)
    assert ("main", "implausible") in rig.alarms()
    await rig.run(100, step=100)
    await rig.run(12, step=4)
    assert not rig.alarms()


async def test_the_alarm_of_a_lagging_battery_ends_once_it_follows_again(rig):
    await rig.serve_inverters()
    battery = {"id": "b", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15, "modbus": rig.modbus(1)}
    await bare_site(rig, batteries=[battery])
    rig.building_a, rig.battery.rated_kw = [30, 30, 30], 0
    await rig.run(12, step=2)
    assert rig.alarms() == {("b", "lags"), OVERLOAD}
    rig.battery.rated_kw = 15
    await rig.run(8, step=2)
    await rig.run(300, step=60)
    await rig.run(12, step=4)
    assert not rig.alarms()
