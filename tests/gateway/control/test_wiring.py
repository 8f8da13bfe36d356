"""The grid meter shows where a charger is really wired, and whether the site file has the right voltage."""

import pytest

from tests.support.rig import GRID_METER, chargers

SINGLE = {"phases": 1, "max_kw": 3.68}


async def garage(rig, stated, true, **keys):
    """The first charger is on the `true` lines. The second is on L2 as stated, and each line has room for one car."""
    entries = [chargers(1, wiring=stated, **keys)[0], chargers(2, wiring=["L2"], **SINGLE)[1]]
    rig.building_a = [5, 5, 5]
    sections = {"site": {"fuse_a": 25, "reserve_a": 13}, "chargers": entries, "meters": [GRID_METER]}
    await rig.start(**sections)
    rig.wiring["CP1"] = true
    for name in ("CP1", "CP2"):
        await rig.connect(name, phases=1)
    await rig.run(12, step=2)
    return sections


@pytest.mark.parametrize(
    ("stated", "keys", "true", "named"),
    [(["L1"], SINGLE, [1], "[L2]"), (["L1", "L2", "L3"], {}, [1, 2, 0], "[L2, L3, L1]")],
)
async def test_a_charger_on_another_line_is_named_and_counted_on_both(rig, stated, keys, true, named):
    sections = await garage(rig, stated, true, **keys)
    await rig.plug_in("CP1")
    await rig.run(30, step=2)
    assert (
        rig.alarms() == {("CP1", "wiring")} and f"shows it on {named}" in rig.daemon.event_log.alarms["CP1", "wiring"]
    )
    await rig.plug_in("CP2")
    assert max((await rig.run(40))[4:]) <= 25 and rig.amps() == [10, 10]
    sections["chargers"][0]["wiring"] = named.strip("[]").split(", ")
    await rig.reload(**sections)
    await rig.run(30, step=2)
    assert not rig.alarms()


async def test_fallback_limits_fit_the_line_that_a_charger_is_seen_on(rig):
    await garage(rig, ["L1"], [1], floor_a=10, **SINGLE)
    states = [connector.state for connector in rig.daemon.controller.chargers.connectors.values()]
    assert sum(state.fallback_a for state in states) > 25 - 13
    await rig.plug_in("CP1")
    await rig.run(100, step=2)
    assert sum(state.fallback_a for state in states) == 25 - 13


async def test_the_alarm_ends_once_the_charger_has_been_rewired(rig):
    await garage(rig, ["L1"], [2], **SINGLE)
    first = await rig.plug_in("CP1")
    await rig.run(30, step=2)
    assert rig.alarms() == {("CP1", "wiring")}
    for plugged in (False, True, False):
        first.car.plugged = plugged
        await rig.run(30, step=2)
        rig.wiring["CP1"] = [0]
    assert not rig.alarms()


@pytest.mark.parametrize("building_a", [[5, 5, 5], [5, 21, 5], [9, 5, 17], [5, 5, 0]])
async def test_right_wiring_raises_no_alarm_whatever_the_building_does_at_that_moment(rig, building_a):
    await garage(rig, ["L1"], [0], **SINGLE)
    await rig.plug_in("CP1")
    rig.building_a = building_a
    await rig.run(30, step=2)
    assert not rig.alarms() and rig.amps()[0] == 16


@pytest.mark.parametrize(("kw_per_a", "alarm"), [(0.398, True), (0.69, False), (0.69 * 0.75, False), (1.2, True)])
async def test_a_meter_that_contradicts_the_voltage_raises_an_alarm(rig, kw_per_a, alarm):
    await rig.start(site={"fuse_a": 63, "reserve_a": 40}, meters=[GRID_METER | {"stale_seconds": 60}])
    for per_a, expected in ((kw_per_a, alarm), (0.69, False)):
        for amps in range(20, 35):
            await rig.publish("test/main", {"power_kw": per_a * amps, "current_a": [amps] * 3})
            await rig.run(10, step=10)
        assert rig.alarms() == ({("main", "voltage")} if expected else set())
