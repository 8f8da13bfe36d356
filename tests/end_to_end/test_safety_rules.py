"""One test for each safety rule that only matters when something else has gone wrong.

Each test fails when its rule is taken out of the code. Where a meter would hide the fault by reacting to it, the site
has none.
"""

import asyncio
import json
import math
from itertools import groupby
from types import SimpleNamespace

import pytest

from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.state import BatteryTarget, DeviceState, Snapshot, Targets, Timed
from gateway.control.step import control_step
from gateway.sitefile.schema import SiteFile
from tests.support.frames import Withholding
from tests.support.rig import GRID_METER, chargers, until

BUILDING_A = 5


async def start_site(rig, count, fuse_a, *, metered=True, **sections):
    rig.building_a = [BUILDING_A] * 3
    sections = {"chargers": chargers(count), "meters": [GRID_METER] * metered} | sections
    await rig.start(site={"fuse_a": fuse_a, "reserve_a": BUILDING_A}, **sections)
    return [await rig.connect(f"CP{n + 1}", Withholding) for n in range(count)]


def limits_a(rig, points):
    return [point.limit_a(rig.clock.now()) for point in points]


def fallbacks_a(point):
    """The fallback limits that the charger has been sent, in order and without repeats."""
    sent = (p["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] for p in point.sent("TxDefaultProfile"))
    return [limit_a for limit_a, _ in groupby(sent)]


async def send_meter_reading(rig):
    """Unlike `rig.run`, this does not wait for calls in flight."""
    await rig.client.publish("test/main", json.dumps({"current_a": rig.grid_a()}), qos=1)


async def test_a_reduction_unanswered_for_two_seconds_is_made_elsewhere(rig):
    mute, *others = await start_site(rig, 3, fuse_a=50)
    await rig.plug_in("CP1", "CP2", "CP3")
    await rig.run(15)
    assert rig.amps() == [15, 15, 15]

    mute.withholding, rig.building_a = True, [20, 20, 20]
    await send_meter_reading(rig)
    await until(lambda: mute.withheld and limits_a(rig, others) == [10, 10])
    rig.clock.move(2.5)
    await send_meter_reading(rig)
    await until(lambda: sum(limits_a(rig, others)) == 50 - 20 - 15)
    assert ("CP1", "limit") not in rig.alarms(), "the others were reduced only after the call had timed out"
    await mute.release()


async def full_site_with_a_slow_charger(rig):
    slow, newcomer = await start_site(rig, 2, fuse_a=21)
    await rig.plug_in("CP1")
    await rig.run(15)
    assert rig.amps() == [16, 0]
    slow.withholding = True
    return slow, newcomer


async def test_a_start_is_confirmed_only_after_the_others_are_reduced(rig, monkeypatch):
    monkeypatch.setattr(
        "gateway.devices.chargers.central_system._MAKE_HEADROOM_S", 30
    )  # it is real time, and the machine may be busy
    slow, newcomer = await full_site_with_a_slow_charger(rig)
    starting = asyncio.create_task(newcomer.start(0))
    await until(lambda: slow.withheld)
    await slow.call("Heartbeat", {})  # a confirmation that was not held back has arrived by now
    confirmed_early = starting.done()
    await slow.release()
    await starting
    assert not confirmed_early and BUILDING_A + sum(limits_a(rig, [slow, newcomer])) <= 21


async def test_a_start_is_confirmed_even_if_a_reduction_goes_unanswered(rig):
    slow, newcomer = await full_site_with_a_slow_charger(rig)
    reply = await newcomer.start(0)
    assert reply["idTagInfo"]["status"] == "Accepted" and slow.withheld
    assert ("CP1", "limit") not in rig.alarms(), "the start was confirmed only after the call had timed out"
    await slow.release()


async def test_a_paused_car_counts_at_its_fallback_limit_while_its_charger_is_offline(rig):
    paused, _ = await start_site(rig, 2, fuse_a=21)
    await rig.plug_in("CP1", "CP2")
    await rig.run(2)
    await rig.command("pause", {"charger": "CP1"})
    await rig.run(15)
    assert rig.amps() == [0, 16]

    await rig.cut_off("CP1")
    await rig.run(10)
    paused.answer("ClearChargingProfile", {"chargingProfilePurpose": "TxProfile"})  # as a reboot would
    assert max(await rig.run(15)) <= 21 and rig.amps() == [6, 10]


async def test_no_fallback_limit_rises_while_another_has_yet_to_fall(rig):
    def with_fallbacks(*limits_a):
        return [charger | {"floor_a": limit_a} for charger, limit_a in zip(chargers(2), limits_a, strict=True)]

    falling, rising = await start_site(rig, 2, fuse_a=27, metered=False, chargers=with_fallbacks(16, 6))
    await rig.run(2)
    await rig.cut_off("CP1")
    assert await rig.reload(site={"fuse_a": 27, "reserve_a": BUILDING_A}, chargers=with_fallbacks(6, 16))
    await rig.run(130, step=10)
    assert fallbacks_a(falling) == [16] and fallbacks_a(rising) == [6]

    await rig.reconnect("CP1")
    await rig.run(130, step=10)
    assert fallbacks_a(falling) == [16, 6] and fallbacks_a(rising) == [6, 16]


async def test_after_a_restart_an_absent_chargers_session_may_hold_any_limit(rig):
    await start_site(rig, 2, fuse_a=27, metered=False)
    await rig.plug_in("CP1")
    await rig.run(10)
    await rig.crash()
    await rig.start()
    await rig.reconnect("CP2")
    await rig.plug_in("CP2")
    assert max(await rig.run(30, step=2)) <= 27 and rig.amps() == [16, 6]
    assert max(await rig.run(400, step=10)) <= 27 and rig.amps() == [6, 16]


async def test_the_limit_of_an_offline_charger_with_a_slow_clock_stays_reserved_until_it_expires(rig):
    slow, _ = await start_site(rig, 2, fuse_a=27, metered=False)
    slow._clock = SimpleNamespace(now=lambda: rig.clock.now() - 40)
    slow.car.limit_a = lambda now_s: slow.limit_a(now_s - 40)
    await rig.plug_in("CP1", "CP2")
    await rig.run(20)
    assert rig.amps() == [11, 11] and not rig.alarms()

    await rig.cut_off("CP1")
    assert max(await rig.run(400, step=4)) <= 27 and rig.amps() == [6, 16]


@pytest.mark.parametrize("cause", ["its target", "an overload"])
def test_a_battery_discharges_no_more_than_its_circuit_carries(cause):
    battery = {"id": "b", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15, "circuit": "shed"}
    keys = {"site": {"fuse_a": 40}, "circuits": [{"id": "shed", "fuse_a": 10}], "meters": [GRID_METER]}
    layout = Layout(SiteFile.model_validate(keys | {"batteries": [battery]}))
    building_a, target_kw = (30, -15) if cause == "its target" else (60, 0)
    devices = {
        "main": DeviceState(10, current_a=[Timed(building_a, 0)] * 3),
        "b": DeviceState(10, power_kw=Timed(0, 0), soc=Timed(0.5, 0), controllable=True),
    }
    snapshot = Snapshot(0, {}, math.inf, 0, [], devices)
    commands, _ = control_step(
        layout, snapshot, Targets(batteries={"b": BatteryTarget(target_kw, None)}), ControlMemory()
    )
    assert commands.batteries["b"][0] == pytest.approx(-10 * 3 * 0.23, abs=0.02)
