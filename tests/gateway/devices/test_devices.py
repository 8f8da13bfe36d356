"""Meters, inverters and heaters, through the running daemon."""

import aiohttp
import aiomqtt
import pytest

from tests.support.rig import GRID_METER, PASSWORD, chargers, until

BATTERY = {"id": "battery", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15}
TANK = {"id": "tank", "max_kw": 2, "baseline_kw": "tank", "mqtt": {"topic": "test/tank"}}


async def test_it_starts_with_everything_offline_and_finds_each_device_later(rig, mosquitto):
    mosquitto.stop()
    batteries = [BATTERY | {"modbus": rig.modbus(1)}]
    await rig.start(broker_up=False, mqtt={"port": mosquitto.port}, meters=[GRID_METER], batteries=batteries)
    rig.meter = "off"
    await rig.run(12)
    await until(lambda: rig.alarms() == {("mqtt", "offline"), ("battery", "offline"), ("main", "silent")})

    await rig.serve_inverters()
    for _ in range(2):  # the second time, the broker has forgotten our subscriptions and retained state
        mosquitto.start()
        await until(lambda: rig.daemon.controller.mqtt.connected)
        rig.received.clear()
        await rig.listen()
        rig.meter = "on"
        await until(lambda: "sitegate/test/capacity/optimal" in rig.received)
        await rig.run(32)
        assert rig.alarms() == set()
        mosquitto.stop()
        await until(lambda: not rig.daemon.controller.mqtt.connected)


async def test_counters_are_split_at_the_quarters_edge(rig):
    await rig.start(meters=[GRID_METER])
    for seconds, import_kwh, export_kwh in ((600, 1200.0, 3.0), (600, 1203.0, 3.0), (600, 1204.0, 3.5)):
        rig.clock.move(seconds)
        await rig.publish("test/main", {"import_kwh": import_kwh, "export_kwh": export_kwh})
    assert [tuple(row.values())[:4] for row in rig.export("energy")] == [
        ("2027-01-05T10:00:00+00:00", "main", "1.500000", "0.000000"),
        ("2027-01-05T10:15:00+00:00", "main", "2.500000", "0.500000"),
    ]


async def test_bad_payloads_are_logged_once_and_lose_nothing(rig, caplog):
    await rig.start(meters=[GRID_METER])
    await rig.publish("test/main", {"import_kwh": 10})
    bad = [b"", b"\xff\xfe", b"[1]", b"{", b"[" * 5000, b'{"a":"' + b"x" * 70000 + b'"}', b'{"import_kwh": NaN}']
    for payload in [*bad, {"import_kwh": "x", "power_kw": [1], "current_a": {"a": 1}}, {"import_kwh": -4}]:
        await rig.publish("test/main", payload)
    rig.clock.move(60)
    await rig.publish("test/main", {"import_kwh": "10.5", "power_kw": True})
    assert rig.energy("main") == {"10:00": 0.5}
    assert sum("main: skipped" in line for line in caplog.messages) == 2


async def test_a_retained_reading_is_not_taken_for_a_fresh_one(rig, mosquitto):
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.publish("test/main", '{"power_kw": 0, "current_a": [0, 0, 0]}', retain=True, qos=1)
    await rig.start(mqtt={"port": mosquitto.port}, meters=[GRID_METER])
    await until(lambda: rig.last("sitegate/test/devices/main"))
    await rig.clock.settle()
    assert ("main", "silent") in rig.daemon.controller.commands.alarms


async def test_pv_is_held_to_the_export_limit_and_freed_again(rig):
    await rig.serve_inverters()
    pv = {"id": "roof", "forecast_kw": 0, "rated_kw": 30, "curtail_price": 0, "modbus": rig.modbus(2)}
    await rig.start(site={"export_limit_kw": 10}, meters=[GRID_METER], pv=[pv])
    rig.solar.available_kw, rig.building_a = 25, [10, 10, 10]
    await rig.run(8)
    assert -10 <= 0.23 * sum(rig.grid_a()) < -9.7
    assert rig.solar.limit.at(rig.clock.now() + 400) is None  # the limit is a lease
    rig.building_a = [40, 40, 40]
    await rig.run(8)
    assert (rig.solar.limit.value, rig.solar.power_kw(rig.clock.now())) == (None, -25)


async def test_a_battery_setpoint_is_renewed_and_would_expire(rig):
    await rig.serve_inverters()
    rig.write_series(price=lambda h: 0.1 if h < 1 else 0.5)
    tariff = {"buy": "price", "sell": "price"}
    await rig.start(series="series.csv", tariff=tariff, batteries=[BATTERY | {"modbus": rig.modbus(1)}])
    await rig.run(600, step=5)
    assert rig.battery.power_kw == 15 and rig.battery.setpoint.at(rig.clock.now() + 400) is None
    assert rig.energy("battery")["10:00"] == pytest.approx(2.5, abs=0.05)


async def test_a_heater_gets_its_energy_late_even_across_a_restart(rig):
    rig.write_series(price=lambda h: 0.5 if h < 1 else 0.1 + h / 1000, tank=lambda h: 2 * (h < 0.5))
    await rig.start(series="series.csv", tariff={"buy": "price"}, water_heaters=[TANK])
    await rig.run(2400, step=60)
    assert rig.last("test/tank/set") == {"on": False, "for_seconds": 300}
    await rig.stop()
    assert rig.last("test/tank/set") == {"on": True}
    await rig.start()
    await rig.run(60, step=60)
    owed = rig.daemon.controller.planning.problem.state.water_heaters["tank"]
    assert owed.owed_kwh == pytest.approx(1, abs=0.05) and rig.last("test/tank/set")["on"] is False
    await rig.run(1260, step=60)
    assert rig.last("test/tank/set") == {"on": True}


async def test_a_broken_series_file_keeps_the_old_values(rig, caplog):
    rig.write_series(limit=lambda h: 5)
    await rig.start(series="series.csv", site={"import_limit_kw": "limit"}, chargers=chargers(1))
    await rig.plug_in("CP1")
    (rig.folder / "series.csv").write_text("time,limit\n2027-01-05T10:00Z,lots\n")
    await rig.run(8)
    assert rig.amps() == [7] and "line 2: limit: 'lots' is not a number" in caplog.text
    rig.write_series(limit=lambda h: 50)
    await rig.run(8)
    assert rig.amps() == [16] and not rig.alarms()


async def test_state_is_retained_for_late_subscribers(rig):
    await rig.start(chargers=chargers(1), meters=[GRID_METER])
    await rig.plug_in("CP1")
    await rig.run(12)
    rig.received.clear()
    await rig.listen()
    await until(lambda: (rig.last("sitegate/test/site") or {}).get("grid_kw") == 11.04)
    await until(lambda: "sitegate/test/devices/CP1" in rig.received)
    connector = rig.last("sitegate/test/devices/CP1")["connectors"][0]
    assert (connector["limit_a"], connector["reason"]) == (16, "the plan charges now, at a price of 0.25")
    async with aiohttp.request("GET", f"http://127.0.0.1:{rig.http_port}/healthz") as response:
        assert response.status == 200


async def test_the_embedded_broker_checks_its_password(rig):
    mqtt = {"embedded": True, "port": rig.mqtt_port, "username": "site", "password": PASSWORD}
    await rig.start(broker_up=False, mqtt=mqtt)
    await until(lambda: rig.daemon.controller.mqtt.connected)
    for account in ({}, {"username": "site", "password": "wrong"}):
        with pytest.raises(aiomqtt.MqttError):
            async with aiomqtt.Client("127.0.0.1", rig.mqtt_port, timeout=1, **account):
                pass


async def test_a_battery_with_no_state_of_charge_is_released(rig):
    await rig.serve_inverters()
    rig.write_series(price=lambda h: 0.1 if h < 1 else 0.5)
    tariff = {"buy": "price", "sell": "price"}
    await rig.start(series="series.csv", tariff=tariff, batteries=[BATTERY | {"modbus": rig.modbus(1)}])
    await rig.run(3)
    assert rig.battery.power_kw == 15
    rig.battery.soc, rig.battery.advance = 6.5, lambda *_: None
    await rig.run(13)
    assert rig.battery.setpoint.value is None and ("battery", "unreadable") in rig.alarms()


async def test_a_meter_that_wakes_up_at_zero_books_no_lifetime(rig):
    await rig.start(meters=[GRID_METER])
    for import_kwh in (0, 1200.5, 1200.51):
        await rig.publish("test/main", {"import_kwh": import_kwh})
        rig.clock.move(10)
    assert rig.energy("main") == {"10:00": 0.01}


async def test_a_heater_is_never_off_for_longer_than_it_may_be(rig):
    tariff = {"buy": [{"value": 0.4, "from": "10:00", "to": "23:00"}, {"value": 0.1}]}
    rig.write_series(price=lambda h: 1 - h / 50)
    heater = TANK | {"baseline_kw": 1.5, "max_off_minutes": 30}
    await rig.start(series="series.csv", tariff=tariff | {"grid_fee": "price"}, water_heaters=[heater])
    states = ""
    for _ in range(120):
        await rig.run(60, step=60)
        states += "1" if rig.daemon.controller.commands.heaters["tank"][0].on else "0"
    assert 15 <= max(map(len, states.split("1"))) <= 32


async def test_two_cars_share_a_limit_that_the_plan_would_give_to_one(rig):
    await rig.start(site={"import_limit_kw": 12}, chargers=chargers(2))
    await rig.plug_in("CP1", "CP2")
    await rig.run(10)
    assert sorted(rig.amps()) == [8, 9]


async def test_a_charger_that_never_connects_is_named_and_leaves_the_others_their_floor(rig):
    await rig.start(site={"import_limit_kw": 14}, chargers=chargers(2))
    await rig.plug_in("CP1")
    await rig.run(12)
    assert rig.amps() == [6] and rig.alarms() == {("CP2", "offline")}
    assert "kept for chargers that are absent" in rig.daemon.controller.commands.cars["CP1", 1][1]
