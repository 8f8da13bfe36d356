"""Fallback limits, expiring limits and set-up. Numbers are those of the table in docs/reference/chargers.md."""

import pytest

from protocols.ocpp.times import timestamp
from tests.support.frames import Scripted, amps
from tests.support.rig import ASSUMED, START_S, chargers


async def charging(rig, configuration=(), replies=(), site=None, **keys):
    await rig.start(chargers=chargers(1, **keys), site=site or {})
    point = await rig.plug_in("CP1", kind=Scripted, boot=False, phases=keys.get("phases", 3))
    point.configuration.update(configuration)
    point.replies.update(replies)
    await point.boot()
    await rig.run(6)
    return point


async def test_30_watts_count_only_the_chargers_own_phases(rig):
    watts = {"ChargingScheduleAllowedChargingRateUnit": "power"}
    point = await charging(rig, watts, site={"import_limit_kw": 2.3}, phases=1, max_kw=7.4)
    schedule = point.sent("TxProfile")[-1]["chargingSchedule"]
    assert (
        schedule["chargingRateUnit"]
        == point.sent("TxDefaultProfile")[-1]["chargingSchedule"]["chargingRateUnit"]
        == "W"
    )
    assert schedule["chargingSchedulePeriod"][0] == {"startPeriod": 0, "limit": 2300, "numberPhases": 1}


async def test_31_32_33_37_41_the_floor_is_a_default_and_the_lease_falls_to_it_by_itself(rig):
    point = await charging(rig, site={"import_limit_kw": 8.1})
    (floor,), lease = point.sent("TxDefaultProfile"), point.sent("TxProfile")[-1]
    assert floor["chargingSchedule"]["chargingSchedulePeriod"] == [{"startPeriod": 0, "limit": 6, "numberPhases": 3}]
    assert "validTo" not in floor and "duration" not in floor["chargingSchedule"]
    assert (lease["stackLevel"], lease["chargingProfileKind"], lease["transactionId"]) == (0, "Absolute", 1)
    assert lease["chargingSchedule"]["startSchedule"] == timestamp(START_S - 60)
    assert point.periods() == [(0, 11), (360, 6)]


async def test_33_a_relative_lease_counts_from_the_start_of_the_session(rig):
    point = await charging(rig, ocpp={"preset": "wallbox", "stack_level": 1})
    await rig.run(600, step=20)
    lease = point.sent("TxProfile")[-1]
    assert (lease["chargingProfileKind"], lease["stackLevel"]) == ("Relative", 1)
    assert [point.limit_a(rig.clock.now() + s) for s in (0, 150, 301)] == [16, 16, 6]


async def test_37_with_one_period_the_lease_expires(rig):
    point = await charging(rig, {"ChargingScheduleMaxPeriods": "1"})
    lease = point.sent("TxProfile")[-1]
    assert point.periods() == [(0, 16)] and lease["chargingSchedule"]["duration"] == 360
    assert lease["validTo"] == timestamp(START_S + 300) and point.limit_a(START_S + 301) == 6


async def test_35_a_pause_is_a_lease_that_rises_only_after_the_others_have_fallen(rig):
    rig.write_series(price=lambda h: 0.5 if h < 2 else 0.1)
    await rig.start(chargers=chargers(1), cars=ASSUMED, series="series.csv", tariff={"buy": "price"})
    point = await rig.plug_in("CP1", kind=Scripted)
    await rig.run(6)
    assert point.periods() == [(0, 0), (660, 6)] and "RemoteStopTransaction" not in point.actions()


async def test_35_a_model_that_cannot_store_zero_is_first_in_line_for_a_floor(rig):
    huawei = chargers(1, id="H", ocpp={"preset": "huawei-scharger"})
    await rig.start(chargers=[*chargers(1), *huawei], site={"import_limit_kw": 5})
    points = [await rig.connect(name) for name in ("CP1", "H")]
    assert [point.limit_a(START_S) for point in points] == [0, 6]


async def test_38_a_steady_session_costs_one_write_in_two_minutes_and_a_boot_one_floor(rig):
    point = await charging(rig)
    await rig.run(1200, step=10)
    assert len(point.sent("TxProfile")) == 1 + 10 and len(point.sent("TxDefaultProfile")) == 1
    point.profiles.clear()
    await point.boot()
    await rig.run(1)
    assert [point.limit_a(rig.clock.now() + s) for s in (0, 400)] == [16, 6] and len(
        point.sent("TxDefaultProfile")
    ) == 2


async def test_39_a_refused_measurand_list_is_shortened_and_nothing_is_reset(rig):
    def change(payload):
        return {"status": "Rejected" if payload["value"].count(",") > 1 else "RebootRequired"}

    point = await charging(rig, replies={"ChangeConfiguration": change})
    await point.boot()
    await rig.run(3)
    values = [payload["value"] for action, payload in point.heard if action == "ChangeConfiguration"]
    assert values[1:] == ["Energy.Active.Import.Register,Current.Import", "10"] and "Reset" not in point.actions()


async def test_39_a_preset_leaves_the_settings_alone(rig):
    assert "ChangeConfiguration" not in (await charging(rig, ocpp={"preset": "abb-terra-ac"})).actions()


async def test_40_a_car_that_sleeps_through_its_pause_keeps_an_offer_and_is_reported(rig, caplog):
    point = await charging(rig)
    await rig.command("session", {"charger": "CP1", "energy_kwh": 0})
    await rig.run(10)
    point.car.needs_kwh = 0
    await rig.command("session", {"charger": "CP1", "energy_kwh": 10})
    await rig.run(200, step=10)
    assert point.limit_a(rig.clock.now()) >= 6 and caplog.text.count("has not resumed") == 1


async def test_a_foreign_default_profile_is_removed_and_not_looked_for_after_each_restart(rig):
    await rig.start(chargers=chargers(1))
    point = await rig.connect("CP1", Scripted)
    schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 32}]}
    point.profiles["TxDefaultProfile", 3] = {"chargingSchedule": schedule}
    for _ in range(2):
        await rig.run(20, step=5)
        await rig.crash()
        await rig.start()
        await rig.reconnect("CP1")
    assert point.limit_a(rig.clock.now()) == 6 and point.actions().count("ClearChargingProfile") == 5  # one round


@pytest.mark.parametrize("offset_s", [7200, -3600, -START_S])
async def test_11_a_charger_with_a_wrong_clock_gets_no_more_than_its_floor(rig, offset_s):
    point = await charging(rig)
    rig.reporting.clear()
    for _ in range(3):
        await point.values(timestamp(rig.clock.now() + offset_s), *amps(6, 6, 6))
        await rig.run(10, step=5)
    assert point.periods() == [(0, 6)] and point.sent("TxProfile")[-1]["chargingProfileKind"] == "Relative"
    assert ("CP1", "clock") in rig.alarms()
    rig.reporting.add("CP1")
    await rig.run(5)
    assert rig.amps() == [16] and not rig.alarms()
