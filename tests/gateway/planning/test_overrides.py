"""Commands that overrule the plan for a while, and never a limit."""

import pytest

from tests.support.rig import ASSUMED, GRID_METER, chargers

CAR = {"charger": "CP1"}


async def start(rig, count=1, **sections):
    """Start a site with cars plugged in. Power is expensive for two hours, so they wait."""
    rig.write_series(price=lambda hours: 0.5 if hours < 2 else 0.1, tank=lambda hours: 2 * (hours < 1))
    sections = {"series": "series.csv", "tariff": {"buy": "price"}, "cars": ASSUMED} | sections
    await rig.start(chargers=chargers(count), **sections)
    await rig.plug_in(*(f"CP{n + 1}" for n in range(count)))
    await rig.run(15)


async def test_charge_now_ignores_the_price_survives_a_restart_and_expires(rig, caplog):
    await start(rig)
    assert rig.amps() == [0]
    reply = await rig.command("charge_now", CAR | {"id": 7, "minutes": 5})
    assert reply == {"id": 7, "ok": True, "until": "2027-01-05T10:05:15+00:00"}
    await rig.run(10)
    assert rig.amps() == [16] and rig.daemon.controller.planning.plan.grid_kw[0] == pytest.approx(11.04)
    assert "CP1: 0 A -> 16 A: charging now on request, until Tue 10:05" in caplog.messages
    await rig.crash()
    await rig.start()
    await rig.reconnect("CP1")
    await rig.run(270, step=10)
    assert rig.amps() == [16]
    await rig.run(40, step=10)
    assert rig.amps() == [0] and "CP1: charge now has ended" in caplog.messages


async def test_charge_now_stays_within_the_fuse(rig):
    rig.building_a = [12, 12, 12]
    await start(rig, 2, site={"fuse_a": 32, "reserve_a": 18}, meters=[GRID_METER])
    for name in ("CP1", "CP2"):
        await rig.command("charge_now", {"charger": name})
    assert max(await rig.run(40)) == 32 and rig.amps() == [10, 10]


async def test_a_pause_ends_on_request_and_with_its_session(rig):
    await start(rig, tariff={"buy": 0.2})
    await rig.command("pause", CAR)
    await rig.run(10)
    assert rig.amps() == [0] and not rig.daemon.controller.planning.problem.sessions
    assert (await rig.command("resume", CAR))["ended"] == "pause"
    await rig.run(10)
    assert rig.amps() == [16]
    await rig.command("pause", CAR)
    rig.points["CP1"].car.plugged = False
    await rig.run(10)
    await rig.plug_in("CP1")
    await rig.run(15)
    assert rig.amps() == [16]


async def test_a_held_battery_rests_unless_the_fuse_needs_it(rig):
    await rig.serve_inverters()
    battery = {"id": "b", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15, "modbus": rig.modbus(1)}
    rig.building_a = [10, 10, 10]
    await start(rig, batteries=[battery], meters=[GRID_METER], site={"fuse_a": 25, "reserve_a": 15, "load_kw": 6.9})
    assert rig.battery.power_kw < -6
    await rig.command("hold", {"device": "b", "minutes": 2})
    await rig.run(5)
    assert rig.battery.power_kw == 0
    rig.building_a = [30, 30, 30]
    assert (await rig.run(5))[-1] <= 25
    rig.building_a = [10, 10, 10]
    await rig.run(120, step=2)
    assert rig.battery.power_kw < -6


async def test_a_boost_switches_a_waiting_heater_on_for_its_time(rig):
    tank = {"id": "tank", "max_kw": 2, "baseline_kw": "tank", "max_off_minutes": 180, "mqtt": {"topic": "tank"}}
    await start(rig, water_heaters=[tank])
    assert rig.last("tank/set")["on"] is False
    await rig.command("boost", {"device": "tank", "minutes": 1})
    await rig.run(50, step=5)
    assert rig.last("tank/set")["on"] is True
    await rig.run(20, step=5)
    assert rig.last("tank/set")["on"] is False


async def test_each_refusal_names_its_cause(rig):
    await start(rig)
    for name, body, cause in (
        ("pause", CAR | {"minutes": 1441}, "minutes: must be less than or equal to 1440"),
        ("pause", CAR | {"minuts": 5}, "did you mean 'minutes'"),
        ("pause", CAR | {"connector": 2}, "CP1 has no connector 2"),
        ("boost", {"device": "CP1"}, "CP1 is a charger, not a heater"),
        ("hold", {"device": "cp1"}, "no device is called 'cp1'; did you mean 'CP1'?"),
        ("charge-now", CAR, "did you mean 'charge_now'"),
        ("resume", CAR | {"connector": 2}, "CP1 has no connector 2"),
        ("trace", b"[1]", "not a JSON object"),
    ):
        assert cause in (await rig.command(name, body))["error"]
    before = rig.daemon.controller.planning.plan
    assert (await rig.command("replan", b""))["ok"] and rig.daemon.controller.planning.plan is not before


async def test_a_car_that_was_waiting_goes_on_waiting_after_a_pause(rig, caplog):
    await start(rig)
    for name in ("pause", "resume"):
        await rig.command(name, {"device": "CP1"})
        await rig.run(5)
    assert "-> 16 A" not in caplog.text


async def test_a_stated_departure_can_be_withdrawn(rig):
    await start(rig)
    await rig.command("session", CAR | {"departure": "11:00:00", "energy_kwh": 5})
    reply = await rig.command("session", CAR | {"forget": ["departure"]})
    assert (reply["departure"], reply["energy_kwh"]) == ("2027-01-05T16:00:00+00:00", 5)
