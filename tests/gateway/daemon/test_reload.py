"""New settings under a running gateway."""

import socket

from gateway.studies.simulation.depot import free_ports
from tests.support.operator import block
from tests.support.rig import ASSUMED, GRID_METER, chargers, until

SITE = {"fuse_a": 50, "reserve_a": 20}
BATTERY = {"id": "b", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15}


async def charging(rig, count=2):
    rig.building_a = [10, 10, 10]
    await rig.start(site=SITE, chargers=chargers(count), meters=[GRID_METER])
    await rig.plug_in(*(f"CP{n + 1}" for n in range(count)))
    await rig.run(30)
    assert rig.amps() == [16] * count


async def test_a_smaller_fuse_holds_at_once_on_the_same_connections(rig):
    await charging(rig)
    assert await rig.reload(site={"fuse_a": 34, "reserve_a": 20}, chargers=chargers(2), meters=[GRID_METER])
    await rig.run(5)
    assert rig.amps() == [12, 12] and all(point.socket.close_code is None for point in rig.points.values())
    assert rig.received["sitegate/test/status"] == ["online", "online"]


async def test_unchanged_settings_move_nothing(rig, caplog):
    await rig.serve_inverters()
    rig.write_series(price=lambda hours: 0.5 if hours < 2 else 0.1, tank=lambda hours: 2 * (hours < 1))
    tank = {"id": "tank", "max_kw": 2, "baseline_kw": "tank", "max_off_minutes": 180, "mqtt": {"topic": "tank"}}
    rig.building_a = [10, 10, 10]
    await rig.start(
        site=SITE | {"load_kw": 6.9},
        series="series.csv",
        tariff={"buy": "price"},
        cars=ASSUMED,
        chargers=chargers(1),
        meters=[GRID_METER],
        water_heaters=[tank],
        batteries=[BATTERY | {"modbus": rig.modbus(1)}],
    )
    await rig.plug_in("CP1")
    await rig.run(30)
    caplog.clear()
    for _ in range(3):
        assert await rig.reload()
        await rig.run(4)
    assert rig.amps() == [0] and rig.battery.power_kw < -6
    assert [line for line in caplog.messages if "->" in line or "lets go" in line] == []


async def test_wrong_settings_leave_the_old_ones_at_work(rig, caplog):
    await charging(rig)
    with socket.create_server(("127.0.0.1", rig.operator_port)):
        for sections, cause in (
            ({"site": {"fuse_a": "many"}}, "site.fuse_a: must be a valid number"),
            ({"series": "missing.csv"}, "missing.csv"),
            ({"http": {"token": {"file": "missing"}}}, "http.token"),
            ({"http": {"port": rig.operator_port}}, f"cannot listen on port {rig.operator_port}"),
        ):
            assert not await rig.reload(**{"site": SITE, "chargers": chargers(2), "meters": [GRID_METER]} | sections)
            assert cause in rig.daemon.event_log.alarms["settings", "refused"] and cause in caplog.text
    rig.building_a = [26, 26, 26]
    await rig.run(6)
    assert rig.amps() == [12, 12] and (await rig.http("/healthz"))[0] == 200
    assert await rig.reload(site=SITE, chargers=chargers(2), meters=[GRID_METER])
    assert not rig.alarms()


async def test_devices_come_and_go(rig):
    await rig.serve_inverters()
    await charging(rig)
    battery = BATTERY | {"modbus": rig.modbus(1), "final_soc": 0.1}
    assert await rig.reload(site=SITE, chargers=chargers(3)[1:], meters=[GRID_METER], batteries=[battery])
    rig.reporting.remove("CP1")
    await until(lambda: rig.points["CP1"].socket.close_code is not None)
    await rig.plug_in("CP3")
    await rig.run(30)
    assert rig.amps() == [6, 16, 16] and rig.battery.setpoint.value is not None
    await until(lambda: rig.received["sitegate/test/devices/CP1"][-1] == "")
    assert await rig.reload(site=SITE, chargers=chargers(3)[1:], meters=[GRID_METER])
    assert rig.battery.setpoint.value is None and not rig.alarms()


async def test_going_read_only_leaves_chargers_on_their_floors(rig):
    await charging(rig, 1)
    assert await rig.reload(site=SITE, chargers=chargers(1), meters=[GRID_METER], control={"read_only": True})
    await rig.run(10)
    assert rig.amps() == [6]
    assert await rig.reload(site=SITE, chargers=chargers(1), meters=[GRID_METER])
    await rig.run(15)
    assert rig.amps() == [16]


async def test_a_new_charger_port_waits_for_a_restart_and_the_rest_applies(rig):
    await charging(rig, 1)
    sections = {"site": {"fuse_a": 20, "reserve_a": 12}, "chargers": chargers(1), "meters": [GRID_METER]}
    assert await rig.reload(ocpp={"port": free_ports(1)[0]}, **sections)
    await rig.run(5)
    assert rig.amps() == [10] and rig.daemon.event_log.alarms["settings", "restart_needed"].endswith("ocpp.port")


async def test_a_charger_with_a_new_identity_must_connect_again(rig):
    await charging(rig)
    swapped = [one | {"ocpp": {"identity": name}} for one, name in zip(chargers(2), ("CP2", "CP1"), strict=True)]
    assert await rig.reload(site=SITE, chargers=swapped, meters=[GRID_METER])
    await until(lambda: all(point.socket.close_code is not None for point in rig.points.values()))
    assert [point.limit_a(rig.clock.now()) for point in rig.points.values()] == [6, 6]


async def test_limits_that_a_new_name_makes_void_raise_an_alarm(rig, operator):
    await rig.start(oscp=operator.fixed)
    await operator.limit(block(5, 0, 60))
    assert await rig.reload(site={"name": "other"}, oscp=operator.fixed)
    assert "its limits for test are not kept" in rig.daemon.event_log.alarms["oscp", "void_limits"]


async def test_a_read_only_generator_may_become_curtailable(rig):
    pv, keys = {"id": "roof", "rated_kw": 5, "mqtt": {"topic": "roof"}}, {"control": {"read_only": True}}
    await rig.start(pv=[pv], **keys)
    assert await rig.reload(pv=[pv | {"curtail_price": 0}], **keys)
