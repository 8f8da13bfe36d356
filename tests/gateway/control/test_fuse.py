"""The control step in the running daemon. Simulated cars take 3 s to follow a limit."""

import random

import pytest

from gateway.studies.simulation.charge_point import ChargePoint
from tests.support.frames import Scripted
from tests.support.rig import GRID_METER, chargers

ROTATED = (["L1", "L2", "L3"], ["L2", "L3", "L1"], ["L3", "L1", "L2"])


async def depot(rig, count=4, fuse_a=50, reserve_a=30, plugged=None, **sections):
    rig.building_a = [5, 5, 5]
    sections = {"chargers": chargers(count), "meters": [GRID_METER]} | sections
    await rig.start(site={"fuse_a": fuse_a, "reserve_a": reserve_a}, **sections)
    points = [await rig.connect(charger["id"], Scripted) for charger in sections["chargers"]]
    for point in points[:plugged]:
        await rig.plug_in(point.name)
    return points


def limits(rig, later_s=0):
    now_s = rig.clock.now() + later_s
    return [min(16, point.limit_a(now_s)) if point.transaction_id else 0 for point in rig.points.values()]


def writes(points):
    return sum(len(point.sent("TxProfile")) for point in points)


async def test_a_load_step_is_answered_on_its_first_reading_with_one_cut_each(rig):
    points = await depot(rig)
    assert max(await rig.run(15)) <= 50 and sum(rig.amps()) == 45
    rig.building_a[1], before = 25, writes(points)
    await rig.run(1)
    assert sum(limits(rig)) == 25
    assert max((await rig.run(30))[3:]) <= 50 and sum(rig.amps()) == 25 and writes(points) == before + 4


async def test_a_second_step_is_seen_while_cars_still_follow_the_first(rig):
    await depot(rig)
    await rig.run(15)
    for building_a in (15, 25):
        rig.building_a[0] = building_a
        await rig.run(1)
        assert sum(limits(rig)) == 50 - building_a


async def test_others_are_cut_and_seen_to_follow_before_a_new_car_is_raised(rig):
    await depot(rig, plugged=3)
    await rig.run(15)
    await rig.plug_in("CP4")
    assert max(await rig.run(10)) <= 50 and sorted(rig.amps()) == [11, 11, 11, 12]


async def test_a_load_that_switches_on_and_off_does_not_make_cars_flap(rig):
    points = await depot(rig)
    await rig.run(15)
    before = writes(points)
    for _ in range(8):
        for building_a in (15, 5):
            rig.building_a[0] = building_a
            await rig.run(16, step=2)
    assert writes(points) - before <= 4 * 5


async def test_36_single_phase_cars_share_only_the_phase_that_they_use(rig):
    rotated = [charger | {"wiring": wiring} for charger, wiring in zip(chargers(3), ROTATED, strict=True)]
    for point in await depot(rig, fuse_a=25, reserve_a=5, chargers=rotated):
        point.car.phases = 1
    assert max(await rig.run(30)) <= 25 and rig.amps() == [16, 16, 16]
    rig.building_a[1] = 18
    await rig.run(5)
    assert rig.amps() == [16, 7, 16]


async def test_each_nested_circuit_holds_on_each_phase(rig):
    circuits = [{"id": "outer", "fuse_a": 30}, {"id": "inner", "fuse_a": 20, "reserve_a": 6, "parent": "outer"}]
    placed = [c | {"circuit": name} for c, name in zip(chargers(3), ("inner", "inner", "outer"), strict=True)]
    await depot(rig, fuse_a=100, circuits=circuits, chargers=placed)
    await rig.run(12)
    assert rig.amps() == [7, 7, 16]


async def test_what_one_car_leaves_goes_to_the_others_and_comes_back(rig):
    small, *_ = await depot(rig, count=3, fuse_a=41)
    small.car.rated_a = 6
    assert max(await rig.run(30)) <= 41 and rig.amps() == [6, 14, 14]
    small.car.rated_a = 16
    assert max(await rig.run(30)) <= 41 and rig.amps() == [12, 12, 12]


async def test_cars_take_turns_and_a_priority_car_keeps_its_place(rig):
    points = await depot(rig, fuse_a=18, reserve_a=5, control={"turn_minutes": 5}, planning={"improve_seconds": 0})
    await rig.run(5)
    await rig.command("session", {"charger": "CP4", "priority": True, "energy_kwh": 50})
    await rig.run(10)
    assert rig.amps() == [0, 0, 0, 13]
    await rig.command("session", {"charger": "CP4", "priority": False})
    history = []
    for _ in range(120):
        assert (await rig.run(10, step=10))[0] <= 18
        history.append([bool(amps) for amps in rig.amps()])
    for index in range(len(points)):
        runs = "".join("1" if on[index] else " " for on in history)
        assert 45 <= runs.count("1") <= 75 and len(runs.split()) <= 3


async def test_the_battery_helps_before_cars_are_cut_unless_it_fails_to(rig):
    await rig.serve_inverters()
    battery = {"id": "b", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15, "modbus": rig.modbus(1)}
    await depot(rig, count=2, fuse_a=40, reserve_a=25, batteries=[battery | {"throughput_price": 1}])
    await rig.run(15)
    rig.building_a = [20, 20, 20]
    assert (
        max(await rig.run(15)) <= 40.1
        and rig.amps() == [16, 16]
        and rig.battery.power_kw == pytest.approx(-8.3, abs=0.2)
    )
    rig.battery.rated_kw = 0
    assert max((await rig.run(20))[9:]) <= 40 and rig.amps() == [10, 10] and ("b", "lags") in rig.alarms()


@pytest.mark.parametrize("failure", ["off", "frozen"])
async def test_a_silent_or_frozen_meter_leaves_what_is_safe_beside_the_reserve(rig, failure):
    points = await depot(rig)
    await rig.run(15)
    rig.meter, points[0].car.rated_a = failure, 7
    await rig.run(12)
    assert 18 <= sum(rig.amps()) <= sum(limits(rig)) <= 20
    assert ("main", "silent" if failure == "off" else "frozen") in rig.alarms()
    rig.meter = "on"
    await rig.run(25)
    assert sum(rig.amps()) >= 43 and not rig.alarms()


async def test_09_an_offline_charger_keeps_its_lease_in_the_budget_until_that_ends(rig):
    await depot(rig, count=2, fuse_a=29, reserve_a=5)
    await rig.run(15)
    await rig.cut_off("CP1")
    assert max(await rig.run(280, step=4)) <= 29 and rig.amps() == [12, 12] and rig.alarms() == {("CP1", "offline")}
    assert max(await rig.run(120, step=4)) <= 29 and rig.amps() == [6, 16]


@pytest.mark.parametrize(("status", "alarm"), [("Accepted", "ignores_limit"), ("Rejected", "limit")])
async def test_34_a_charger_that_does_not_follow_is_counted_at_its_worst(rig, status, alarm):
    deaf, *_ = await depot(rig, count=3, fuse_a=37, plugged=1)
    await rig.run(10)
    deaf.replies["SetChargingProfile"] = {"status": status}
    deaf.replies["ClearChargingProfile"] = {"status": "Accepted"}  # or the gateway's repair would end the fault
    await rig.plug_in("CP2", "CP3")
    assert max(await rig.run(40)) <= 37 and rig.amps() == [16, 8, 8] and ("CP1", alarm) in rig.alarms()


async def test_a_meter_that_froze_before_the_cars_came_is_noticed(rig):
    await depot(rig, plugged=0)
    await rig.run(5)
    rig.meter, rig.building_a = "frozen", [28, 28, 28]
    await rig.plug_in("CP1", "CP2")
    assert max((await rig.run(30))[15:]) <= 50 and ("main", "frozen") in rig.alarms()


async def test_a_charger_that_refuses_a_raise_can_still_be_cut(rig):
    (point,) = await depot(rig, count=1, fuse_a=29, reserve_a=5, plugged=0)

    def at_most_13(payload):
        if payload["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] > 13:
            return {"status": "Rejected"}
        return ChargePoint.answer(point, "SetChargingProfile", payload)

    point.replies["SetChargingProfile"], rig.building_a = at_most_13, [16, 5, 5]
    await rig.run(3)  # so that the first limit is worked out from a reading
    await rig.plug_in("CP1")
    await rig.run(10)
    rig.building_a[0] = 5
    await rig.run(30)
    assert rig.amps() == [13] and ("CP1", "limit") in rig.alarms()
    rig.building_a[0] = 21
    await rig.run(1)
    assert limits(rig) == [8]


async def test_a_charger_that_draws_too_much_is_paused_if_nothing_else_helps(rig):
    (point,) = await depot(rig, count=1, fuse_a=25, reserve_a=15)
    point.car.limit_a, rig.building_a = lambda now_s: point.limit_a(now_s) and point.limit_a(now_s) + 3, [15, 15, 15]
    assert max((await rig.run(120, step=2))[15:]) <= 25


async def test_a_limit_from_before_a_lost_link_is_not_sent_after_it(rig):
    first, _ = await depot(rig, count=2, fuse_a=27, reserve_a=5, plugged=1)
    await rig.run(10)
    await rig.cut_off("CP1")
    await rig.plug_in("CP2")
    await rig.run(400, step=10)
    await rig.reconnect("CP1")
    assert first.limit_a(rig.clock.now()) == 6 and max(await rig.run(15)) <= 27 and rig.amps() == [11, 11]


async def test_cars_recover_after_a_load_when_their_phases_are_unknown(rig):
    for point in await depot(rig):
        point.car.phases = 1
    for building_a, cars_a in ((5, 45), (25, 25), (5, 45)):
        rig.building_a = [building_a] * 3
        await rig.run(30, step=2)
        assert sum(rig.amps()) == cars_a


async def test_cars_with_no_samples_are_cut_far_enough_at_once(rig):
    small, other, _ = await depot(rig, count=3, fuse_a=53)
    small.car.rated_a = other.car.rated_a = 6
    await rig.run(1)
    rig.reporting.clear()
    await rig.run(125, step=5)
    rig.building_a[0] = 28
    assert max((await rig.run(10))[3:]) <= 53


async def test_a_car_that_is_slow_to_wake_keeps_its_turn(rig):
    first, _ = await depot(rig, count=2, fuse_a=12, reserve_a=5)
    first.car.rated_a = 0
    await rig.run(40, step=4)
    first.car.rated_a = 16
    await rig.run(20, step=4)
    assert rig.amps() == [7, 0]


async def test_after_a_kill_every_lease_runs_out_onto_floors_that_fit(rig):
    await depot(rig)
    await rig.run(15)
    await rig.crash()
    assert all(sum(limits(rig, later_s)) <= 45 for later_s in range(0, 900, 5))
    assert limits(rig, 300) == limits(rig, 86400) == [6, 6, 6, 0]


async def test_on_a_full_disk_nothing_is_acknowledged_and_the_fuse_is_still_guarded(rig):
    first, *_ = await depot(rig, count=3)
    await rig.run(15)
    await rig.daemon.store.commit(lambda db: db.execute("PRAGMA max_page_count = 1"))
    stop = {"transactionId": 1, "meterStop": 100100, "timestamp": "2027-01-05T10:00:15Z", "reason": "x" * 100}
    starts = ({"connectorId": 2, "idTag": "T" * 99, "meterStart": n, "timestamp": stop["timestamp"]} for n in range(99))
    replies = [await first.call("StartTransaction", start) for start in starts]
    stored = rig.daemon.store.reader.execute("SELECT count(*) FROM sessions WHERE connector = 2").fetchone()[0]
    assert replies[-1] == "InternalError" and stored == sum(isinstance(reply, dict) for reply in replies)
    assert ("ledger", "not_stored") in rig.alarms()
    rig.building_a[2] = 30
    await rig.run(1)
    assert sum(limits(rig)) == 20


@pytest.mark.parametrize("seed", range(6))
async def test_no_run_of_loads_faults_and_restarts_makes_the_limits_exceed_a_fuse(rig, seed):
    dice, count, fuse_a, reserve_a, row_a = random.Random(seed), 5, 63, 30, 25
    placed = [c | {"circuit": "row"} if n < 3 else c for n, c in enumerate(chargers(count))]
    points = await depot(rig, fuse_a=fuse_a, plugged=2, chargers=placed, circuits=[{"id": "row", "fuse_a": row_a}])
    over_s = 0
    for _ in range(250):
        point, event = dice.choice(points), dice.random()
        online = point.name in rig.reporting
        if event < 0.1 and online:
            point.car.plugged, point.car.needs_kwh = not point.car.plugged, dice.choice([0.1, 50, 50])
            point.car.rated_a, point.car.current_a = dice.choice([8, 16, 16]), 0
        elif event < 0.18:
            rig.building_a[dice.randrange(3)] = dice.uniform(0, reserve_a)
        elif event < 0.22:
            await (rig.cut_off if online else rig.reconnect)(point.name)
        elif event < 0.24:
            rig.meter = dice.choice(["on", "on", "off"])
        elif event < 0.25:
            await rig.crash()
            await rig.start()
            rig.meter = "on"
            for other in points[:-1]:
                await rig.reconnect(other.name)
        (highest_a,) = await rig.run(2, step=2)
        for later_s in (0, 100, 310, 700):
            assert sum(limits(rig, later_s)[:3]) <= row_a
        assert sum(limits(rig, 310)) + reserve_a <= fuse_a
        # The building may overload the fuse for as long as the meter is not yet stale and cars are following,
        # or for longer only where the cars that can be reached are already off.
        movable = any(amps and p.name in rig.reporting for p, amps in zip(points, limits(rig), strict=True))
        over_s = over_s + 2 if highest_a > fuse_a + 1e-6 and movable else 0
        assert over_s <= 10


@pytest.mark.parametrize("mistake", ["before the chargers", "turned round"])
async def test_a_meter_that_misses_the_cars_is_doubted_and_frees_no_room(rig, mistake):
    await depot(rig, fuse_a=35, reserve_a=20)
    rig.meter, highest = "repeating", []
    for second in range(90):
        amps = [5 + second % 2 / 10] * 3 if mistake == "before the chargers" else [-a for a in rig.grid_a()]
        rig.reading = {"power_kw": 0.23 * sum(amps), "current_a": amps}
        highest += await rig.run(1)
    assert max(highest) <= 35 + 5 and max(highest[45:]) <= 35 - 20 + 5 and ("main", "implausible") in rig.alarms()


async def test_a_car_that_stops_between_samples_casts_no_doubt_and_a_meter_in_watts_does(rig):
    (point,) = await depot(rig, count=1)
    await rig.run(15)
    rig.reporting.clear()
    point.car.needs_kwh = 0
    await rig.run(40)
    assert not rig.alarms()
    await rig.publish("test/main", {"power_kw": 3450})
    assert rig.alarms() == {("main", "scale")}
