"""The running daemon on the markets, with a Modbus battery."""

import pytest

from gateway.planning.solver import PlanningFailed
from protocols.ocpp.times import timestamp
from tests.support.markets import BATTERY, day_ahead, imbalance, write_prices
from tests.support.rig import ASSUMED, GRID_METER, START_S, chargers, until

STEP_S, LOAD_KW = 5, 6.9


async def start(rig, sections=None, **market):
    rig.write_series(72, price=lambda hours: 0.095 if 4 <= hours < 8 else day_ahead((10 + hours) % 24))
    await rig.serve_inverters()
    rig.building_a = [10, 10, 10]
    site = {"site": {"load_kw": LOAD_KW, "import_limit_kw": 20}, "tariff": {"buy": "price"}, "meters": [GRID_METER]}
    site["batteries"] = [BATTERY | {"modbus": rig.modbus(1)}]
    await rig.start(series="series.csv", market=market, **site | (sections or {}))


async def metered_kwh(rig, seconds):
    total_kwh = 0.0
    for _ in range(seconds // STEP_S):
        await rig.run(STEP_S, step=STEP_S)
        total_kwh += 0.23 * sum(rig.grid_a()) * STEP_S / 3600
    return total_kwh


async def topic(rig, name):
    return await rig.retained(f"sitegate/test/market/{name}")


async def days(rig):
    return (await topic(rig, "schedule"))["days"]


async def test_the_battery_holds_a_quarter_on_target_through_a_load_error(rig):
    await start(rig, imbalance_topic="tso")
    await metered_kwh(rig, 900)
    quarter = await topic(rig, "quarter")
    assert quarter["start"] == "2027-01-05T10:15:00+00:00"
    target_kwh = quarter["target_kwh"]
    total_kwh = await metered_kwh(rig, 200)
    rig.building_a = [28, 28, 28]  # more than the battery can make up for at once
    total_kwh += await metered_kwh(rig, 200)
    rig.building_a = [13, 13, 13]
    total_kwh += await metered_kwh(rig, 60)
    assert rig.battery.power_kw < -2.5 and target_kwh == pytest.approx(LOAD_KW / 4)
    total_kwh += await metered_kwh(rig, 440)
    assert total_kwh == pytest.approx(target_kwh, abs=0.02) and ("market", "stale") in rig.alarms()

    await rig.run(5, step=5)
    await rig.publish("tso", {"start": "2027-01-05T10:00Z", "regulation_state": 2, "up_price": 0.4, "down_price": -0.2})
    await rig.publish("tso", {"start": "2027-01-05T10:15Z", "regulation_state": 1, "up_price": 0.5})
    await until(lambda: (rig.last("sitegate/test/market/settlement") or {}).get("shortage_price") == 0.5)
    booked = await topic(rig, "settlement")
    assert booked["metered_kwh"] == pytest.approx(target_kwh, abs=0.02) and booked["final"] and not rig.alarms()
    assert booked["day_ahead_cost"] == pytest.approx(0.1 * target_kwh, abs=1e-3)


async def test_tomorrow_is_fixed_before_the_gate_closes_and_stays_fixed(rig):
    await start(rig, gate_closure="10:30")
    await metered_kwh(rig, 10)
    assert [(day["date"], day["late"]) for day in await days(rig)] == [("2027-01-05", True)]
    await metered_kwh(rig, 900)
    _, tomorrow = await days(rig)
    assert (tomorrow["late"], tomorrow["step_minutes"], tomorrow["fixed"][11:16]) == (False, 60, "10:15")
    assert [tomorrow["grid_kw"][hour] for hour in (2, 3, 18, 19)] == pytest.approx([16.9, 16.9, -3.1, -3.1])
    plan = rig.daemon.controller.planning.plan
    assert plan.grid_kw[plan.grid.period_at(START_S + 16 * 3600)] == pytest.approx(16.9)
    await rig.stop()
    rig.write_series(72, price=lambda hours: 0.1)
    await rig.start()
    await metered_kwh(rig, 10)
    assert (await days(rig))[1] == tomorrow
    assert [row["scheduled_kwh"] for row in rig.export("market") if row["start"][:13] == "2027-01-06T02"] == [
        "4.225"
    ] * 4


async def test_it_helps_a_long_system_within_the_limit_and_goes_back_to_its_schedule_when_prices_stop(rig):
    await start(rig, imbalance_topic="tso", stale_minutes=5)
    await metered_kwh(rig, 20)
    await rig.publish("tso", {"regulation_state": -1, "down_price": -0.5})
    await metered_kwh(rig, 20)
    assert rig.battery.power_kw == pytest.approx(10, abs=0.2)
    rig.building_a = [20, 20, 20]
    await metered_kwh(rig, 20)
    assert 0.23 * sum(rig.grid_a()) <= 20.01
    rig.building_a = [10, 10, 10]
    await metered_kwh(rig, 1800)
    quarter = await topic(rig, "quarter")
    assert quarter["start"] == "2027-01-05T10:30:00+00:00"
    assert quarter["reason"] == "the day-ahead schedule" and ("market", "stale") in rig.alarms()
    first = rig.export("market")[0]
    assert float(first["deviation_kwh"]) > 2.3 and first["final"] == "0"
    assert float(first["imbalance_cost"]) == pytest.approx(-0.5 * float(first["deviation_kwh"]), abs=1e-5)


@pytest.mark.parametrize(("last_spread", "sign"), [(0.3, -1), (-0.3, 1)])
async def test_it_learns_from_a_file_what_follows_the_last_quarter(rig, last_spread, sign):
    spreads = [*imbalance(5 * 96 - 2), *[(last_spread, False)] * 2]
    rows = [f"{timestamp(START_S + 900 * (q - len(spreads)))},{0.1 + s},{0.1 + s}" for q, (s, _) in enumerate(spreads)]
    (rig.folder / "tso.csv").write_text("\n".join(["start,shortage_price_per_kwh,surplus_price_per_kwh", *rows]))
    await rig.serve_inverters()
    battery = BATTERY | {"modbus": rig.modbus(1)}
    await rig.start(tariff={"buy": 0.1}, meters=[GRID_METER], batteries=[battery], market={"imbalance_file": "tso.csv"})
    await metered_kwh(rig, 30)
    assert rig.battery.power_kw == pytest.approx(10 * sign, abs=0.3)


async def test_an_imbalance_price_that_may_be_cut_off_is_left_out(rig):
    rows = f"{timestamp(START_S - 1800)},0.25,0.25\n{timestamp(START_S - 900)},0.25,0."
    (rig.folder / "tso.csv").write_text(f"start,shortage_price_per_kwh,surplus_price_per_kwh\n{rows}")
    await start(rig, imbalance_file="tso.csv")
    await rig.run(2)
    stored = rig.daemon.store.reader.execute("SELECT surplus_price FROM trades WHERE surplus_price IS NOT NULL")
    assert stored.fetchall() == [(0.25,)] and ("market", "unreadable") in rig.alarms()


async def test_a_bad_message_is_named_and_changes_nothing(rig, caplog):
    await start(rig, imbalance_topic="tso")
    for message, cause in (
        ({"regulation_state": 1}, "regulation state 1 needs up_price"),
        ({"start": "2027-01-05T10:07Z", "shortage_price": 1, "surplus_price": 1}, "the start of a quarter"),
        ({"quarters": [{"regulation_state": 3}]}, "quarters[0].regulation_state"),
        (b"start,price\n2027-01-05T10:00Z,1", "no shortage and surplus prices"),
    ):
        await rig.publish("tso", message)
        await rig.run(3700, step=3700)
        await rig.run(1)
        assert cause in caplog.text
    assert not any(row["shortage_price"] for row in rig.export("market"))


async def test_a_forecast_that_stays_wrong_does_not_drain_the_battery_and_tomorrow_makes_it_good(rig):
    rig.battery.soc = 0.4
    slow = {"meters": [GRID_METER | {"stale_seconds": 150}]}
    slow["batteries"] = [BATTERY | {"modbus": rig.modbus(1) | {"poll_seconds": 30}}]
    await start(rig, {"site": {"load_kw": 0}, "tariff": {"buy": 0.1}} | slow, gate_closure="14:15")
    rig.meter = "on"
    await metered_kwh(rig, 10)
    today = (await days(rig))[0]
    assert 0.95 * sum(today["battery_kw"]) * today["step_minutes"] / 60 == pytest.approx(4, abs=0.05)
    await rig.run(4 * 3600 + 120, step=30)
    _, tomorrow = await days(rig)
    assert 0.19 < rig.battery.soc < 0.25 and abs(rig.battery.power_kw) < 0.3
    assert 0.95 * sum(tomorrow["battery_kw"]) == pytest.approx(40 * (0.5 - rig.battery.soc), abs=0.3)


async def test_a_failing_schedule_for_tomorrow_and_a_gap_in_the_meter_stop_nothing(rig, monkeypatch):
    await start(rig, imbalance_topic="tso", gate_closure="10:20")
    await metered_kwh(rig, 60)

    async def fail(_):
        raise PlanningFailed("no")

    monkeypatch.setattr(rig.daemon.controller.planning, "study", fail)
    rig.meter = "off"
    await metered_kwh(rig, 60)
    rig.meter = "on"
    await metered_kwh(rig, 800)
    await rig.publish(
        "tso",
        {"quarters": [{"start": f"2027-01-05T10:{m}Z", "regulation_state": 1, "up_price": 0.9} for m in ("00", "15")]},
    )
    await metered_kwh(rig, 20)
    assert rig.battery.power_kw == pytest.approx(-10, abs=0.2) and ("market", "no_schedule") in rig.alarms()
    assert (await topic(rig, "settlement"))["estimated"] == 1


async def test_the_plan_lets_a_car_come_before_the_scheduled_battery(rig):
    rig.battery.soc = 0
    site = {"site": {"load_kw": LOAD_KW, "import_limit_kw": 18}, "tariff": {"buy": 0.1}, "chargers": chargers(1)}
    await start(rig, site | {"cars": ASSUMED | {"stay_hours": 2}})
    await metered_kwh(rig, 20)
    assert rig.battery.power_kw == pytest.approx(10, abs=0.2)
    await rig.plug_in("CP1")
    await metered_kwh(rig, 40)
    assert rig.amps() == [16] and not rig.daemon.controller.planning.plan.shortfalls


async def test_past_imbalance_prices_are_learned_from_with_the_day_ahead_prices_of_their_time(rig):
    files = write_prices(rig.folder, 2)
    await start(rig, imbalance_file=files[3].name, past_prices_file=files[1].name)
    await metered_kwh(rig, 10)
    query = "SELECT count(*) FROM trades WHERE price IS NOT NULL AND shortage_price IS NOT NULL"
    assert rig.daemon.store.reader.execute(query).fetchone() == (192,)
