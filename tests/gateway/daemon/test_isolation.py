"""Services and drivers that raise or hang, in the real daemon. Load management must not notice."""

import json

import pytest

from gateway.daemon import control_loop
from gateway.runtime.supervisor import HUNG_S
from gateway.studies.simulation.charge_point import ChargePoint
from protocols.ocpp.times import timestamp
from tests.support.faults import Injected, failures
from tests.support.operator import block
from tests.support.rig import ASSUMED, GRID_METER, START_S, TOKEN, chargers, until

BATTERY = {"id": "b", "capacity_kwh": 4, "charge_kw": 0.5, "discharge_kw": 0.5}
TANK = {"id": "tank", "max_kw": 2, "baseline_kw": 1, "max_off_minutes": 180, "mqtt": {"topic": "tank"}}
# Each is a place to fail at, with the subject of its alarm and the activity that the alarm names.
SLOW_WORK = {
    "market.service:MarketService._trade": ("market", "trading"),
    "operators.reports:Reports._report_breaches": ("oscp", "reporting on plans"),
    "api.user_commands:UserCommands.answer": ("commands", "answering over MQTT"),
    "forecast.feeds.series_file:SeriesFile._read": ("series", "reading its file"),
    "forecast.feeds.price_feed:PriceFeed._read_file": ("prices", "reading their source"),
    "devices.modbus_devices:ModbusDriver._poll": ("b", "running its driver"),
    "devices.mqtt_devices:MqttSwitch._send": ("tank", "running its driver"),
}
THREADS = {"runtime.tasks:WorkerThread.run": ("status", "summing up the ledger")}
PLANNING = {
    "planning.service:PlanningService._make_plan": ("planner", "making a plan"),
    "operators.outbox:Outbox._send_once": ("oscp", "sending over HTTP"),
}
REACTIONS = {
    "planning.rolling:RollingPlan.observe": ("planner", "following the control step"),
    "api.user_commands:UserCommands.expire": ("commands", "setting targets"),
    "operators.service:Operators.observe": ("operators", "following the control step"),
    "operators.service:Operators.planned": ("operators", "taking a new plan"),
    "market.service:MarketService.targets": ("market", "setting targets"),
    "market.service:MarketService.planned": ("market", "taking a new plan"),
    "api.topics:Topics.stepped": ("status", "publishing the state"),
    "api.topics:Topics.plan": ("status", "showing a new plan"),
    "daemon.alarms:StepAlarms.update": ("alarms", "following the control step"),
    "daemon.drivers:Drivers.update_fallbacks": ("chargers", "working out fallback limits"),
    "runtime.timekeeper:Timekeeper.look": ("clock", "checking the system's clock"),
    "devices.modbus_devices:ModbusDriver.command": ("b", "taking a command"),
    "devices.mqtt_devices:MqttSwitch.command": ("tank", "taking a command"),
}


class Stranger(ChargePoint):
    """A charger whose driver has an unknown RFID tag, and which starts the session all the same."""

    async def call(self, action, payload):
        return await super().call(action, payload | ({"idTag": "OTHER"} if "idTag" in payload else {}))


def write_inputs(rig, price):
    rig.write_series(load=lambda _: 6.9 + price)
    rows = [f"{timestamp(START_S + 3600 * hour)},{price}" for hour in range(-10, 62)]
    (rig.folder / "prices.csv").write_text("\n".join(["start,price_per_kwh", *rows]))


async def start_everything(rig, operator):
    """A site with every service, where two cars have priority and so want their full current whatever the plan."""
    write_inputs(rig, 0.2)
    await rig.serve_inverters()
    rig.building_a = [10, 10, 10]
    await rig.start(
        site={"fuse_a": 50, "reserve_a": 20, "load_kw": "load"},
        series="series.csv",
        prices={"file": "prices.csv"},
        tariff={"buy": "price"},
        meters=[GRID_METER],
        chargers=chargers(2),
        cars=ASSUMED,
        batteries=[BATTERY | {"modbus": rig.modbus(1)}],
        water_heaters=[TANK],
        market={"imbalance_topic": "tso"},
        oscp=operator.fixed,
    )
    await rig.plug_in("CP1", "CP2")
    await rig.run(2)
    for name in rig.points:
        assert (await rig.command("session", {"charger": name, "priority": True}))["ok"]
    await rig.run(16, step=4)
    assert rig.amps() == [16, 16] and not failures(rig)


async def give_every_service_work(rig, operator):
    write_inputs(rig, 0.3)
    await operator.call("handshake", {})
    await rig.publish("sitegate/test/command/replan", b"")
    rig.daemon.controller.planning.request("a test")


async def assert_a_load_step_is_answered(rig):
    rig.building_a, feeds = [30, 30, 30], rig.watchdog_feeds
    await rig.run(8)
    assert max(rig.grid_a()) <= 50 and min(rig.amps()) >= 6 and rig.watchdog_feeds >= feeds + 8
    assert (await rig.http("/healthz"))[0] == 200
    rig.building_a = [10, 10, 10]


def missed(rig, places, problem):
    found = failures(rig)
    return [where for where in places.values() if f"{where[1]} {problem}" not in found.get(where[0], "")]


@pytest.mark.parametrize("places", [SLOW_WORK, PLANNING | THREADS, REACTIONS], ids=["work", "planning", "reactions"])
async def test_services_that_raise_are_restarted_while_the_steps_go_on(rig, operator, faults, places):
    faults.arm(*places)
    await start_everything(rig, operator)
    faults.active = True
    await rig.run(60, step=30)
    await give_every_service_work(rig, operator)
    await assert_a_load_step_is_answered(rig)
    assert not missed(rig, places, "failed with Injected")
    faults.active = False
    await rig.run(180, step=20)
    assert not failures(rig) and rig.amps() == [16, 16]
    assert (await rig.command("replan", b""))["ok"]


@pytest.mark.parametrize("places", [SLOW_WORK, PLANNING | THREADS], ids=["work", "planning"])
async def test_services_that_hang_are_restarted_while_the_steps_go_on(rig, operator, faults, places):
    faults.arm(*places, hang=True)
    await start_everything(rig, operator)
    faults.active = True
    await rig.run(60, step=30)
    await give_every_service_work(rig, operator)
    await assert_a_load_step_is_answered(rig)
    assert not failures(rig)
    hung, longest_s = set(), rig.daemon.controller.planning.hung_s
    assert longest_s > HUNG_S
    for _ in range(int(longest_s // 60) + 2):
        await rig.run(60, step=60)
        hung |= set(places.values()) - set(missed(rig, places, "hung for more than"))
    assert hung == set(places.values())
    faults.active = False
    await rig.run(longest_s + 300, step=100)
    assert not failures(rig) and rig.amps() == [16, 16]


async def test_a_failed_planners_targets_expire_but_pauses_and_the_tag_list_hold(rig, faults):
    faults.arm("planning.rolling:RollingPlan.targets", "api.user_commands:UserCommands.expire")
    rig.write_series(price=lambda hours: 0.5 if hours < 2 else 0.1)
    sections = {
        "series": "series.csv",
        "tariff": {"buy": "price"},
        "cars": ASSUMED,
        "ocpp": {"rfid_tags": ["DEMO"]},
    }
    await rig.start(chargers=chargers(3), **sections)
    await rig.plug_in("CP1", "CP2")
    await rig.run(4, step=2)
    assert (await rig.command("pause", {"charger": "CP2", "minutes": 5}))["ok"]
    faults.active = True
    await rig.run(5, step=5)
    await rig.plug_in("CP3", kind=Stranger)
    await rig.run(30, step=10)
    assert rig.amps() == [0, 0, 0]
    await rig.run(60, step=10)
    assert rig.amps() == [16, 0, 0]
    await rig.run(240, step=30)
    assert rig.amps() == [16, 16, 0]
    faults.active = False
    await rig.run(120, step=30)
    assert rig.amps() == [0, 0, 0] and not failures(rig)


async def test_a_planner_that_has_lost_track_of_the_site_sets_no_targets(rig, faults):
    faults.arm("planning.rolling:RollingPlan.observe")
    rig.write_series(price=lambda hours: 0.5 if hours < 2 else 0.1)
    await rig.start(chargers=chargers(1), series="series.csv", tariff={"buy": "price"}, cars=ASSUMED)
    await rig.plug_in("CP1")
    await rig.run(10, step=5)
    assert rig.amps() == [0]
    faults.active = True
    await rig.run(100, step=10)
    assert rig.amps() == [16]


async def test_the_first_step_that_sees_a_session_or_a_pause_has_its_target(rig, monkeypatch):
    seen, real_step = [], control_loop.control_step

    def step(layout, snapshot, targets, memory):
        if snapshot.connectors[0].session is not None:
            paused = bool(rig.daemon.controller.services.rolling.overrides.standing)
            seen.append((paused, targets.cars.get(("CP1", 1))))
        return real_step(layout, snapshot, targets, memory)

    monkeypatch.setattr(control_loop, "control_step", step)
    await rig.start(chargers=chargers(1), http={"token": TOKEN})
    await rig.plug_in("CP1")
    await rig.run(2)
    assert (await rig.http("/api/commands/pause", {"charger": "CP1"}, TOKEN))[0] == 200
    await rig.clock.settle()
    assert {paused for paused, _ in seen} == {False, True}
    assert all(target and target.reason.startswith("paused") == paused for paused, target in seen)


async def test_limits_follow_their_schedule_while_the_operators_service_is_down(rig, operator, faults):
    faults.arm("operators.service:Operators.observe", "planning.service:PlanningService._make_plan")
    await rig.start(chargers=chargers(1), oscp=operator.fixed)
    await rig.plug_in("CP1")
    await operator.limit(block(9, 0, 0.05), block(7, 0.05, 1))
    await operator.limit(block(5), kind="FALLBACK_CONSUMPTION")
    await operator.beat(360)
    faults.active = True
    for limit_a in (13, 10, 7):
        await rig.run(140, step=20)
        assert rig.amps() == [limit_a] and "operators" in failures(rig)


async def test_a_broken_mqtt_link_is_restarted(rig, faults):
    faults.arm("daemon.controller:Controller._broker_changed")
    faults.active = True
    await rig.start(broker_up=False, site={})
    await until(lambda: "mqtt" in failures(rig))
    faults.active = False
    await rig.run(2)
    await until(lambda: rig.daemon.controller.mqtt.connected)
    await rig.run(40, step=10)
    assert not failures(rig)


async def test_a_failing_driver_keeps_no_other_from_its_commands_or_its_release(rig, faults):
    faults.arm("devices.chargers.central_system:CentralSystem.apply", "devices.modbus_devices:ModbusDriver.command")
    faults.arm("devices.modbus_devices:ModbusDriver.release")
    await start_with_expiring_commands(rig)
    faults.active, sent = True, len(rig.received["tank/set"])
    await rig.run(300, step=30)
    await until(lambda: len(rig.received["tank/set"]) > sent)
    assert failures(rig).keys() == {"chargers", "b"}
    await rig.stop()
    await until(lambda: json.loads(rig.received["tank/set"][-1])["on"])


async def start_with_expiring_commands(rig):
    await rig.serve_inverters()
    rig.write_series(price=lambda hours: 0.5 if hours < 2 else 0.1, tank=lambda hours: 2 * (hours < 1))
    battery, tank = BATTERY | {"modbus": rig.modbus(1)}, TANK | {"baseline_kw": "tank"}
    await rig.start(series="series.csv", tariff={"buy": "price"}, batteries=[battery], water_heaters=[tank])
    await rig.run(20, step=5)
    await until(lambda: "tank/set" in rig.received and not json.loads(rig.received["tank/set"][-1])["on"])
    assert rig.battery.setpoint.at(rig.clock.now()) is not None


async def test_when_the_step_raises_renewals_stop_and_the_watchdog_is_not_fed(rig, faults):
    faults.arm("daemon.control_loop:control_step")
    await start_with_expiring_commands(rig)
    await rig.caught_up()
    faults.active, feeds, sent = True, rig.watchdog_feeds, len(rig.received["tank/set"])
    for _ in range(20):
        rig.clock.move(30)
        await rig.clock.settle()
    await rig.caught_up()
    assert isinstance(rig.failure.exception(), Injected) and (await rig.http("/healthz"))[0] == 503
    assert rig.watchdog_feeds == feeds and len(rig.received["tank/set"]) == sent
    assert rig.battery.setpoint.at(rig.clock.now()) is None


async def test_callbacks_cannot_break_their_callers(rig, faults, caplog):
    def fail(*_):
        raise Injected

    faults.arm("devices.recorder:Recorder.take")
    await rig.start(meters=[GRID_METER])
    rig.daemon.event_log.alarm_changed, faults.active = fail, True
    await rig.run(20, step=2)
    assert rig.alarms() == {("main", "silent")} and rig.daemon.controller.mqtt.connected
    faults.active = False
    await rig.run(4, step=2)
    assert not rig.alarms() and len([record for record in caplog.records if record.exc_info]) == 2


async def test_a_new_car_does_not_inherit_the_pause_of_the_car_before(rig, faults):
    faults.arm("api.user_commands:UserCommands.expire")
    await rig.start(chargers=chargers(1))
    point = await rig.plug_in("CP1")
    await rig.run(2)
    assert (await rig.command("pause", {"charger": "CP1"}))["ok"]
    await rig.run(4, step=2)
    assert rig.amps() == [0]
    faults.active, point.car.plugged = True, False
    await rig.run(4, step=2)
    await rig.plug_in("CP1")
    await rig.run(20, step=5)
    assert rig.amps() == [16]


async def test_a_battery_whose_driver_has_failed_is_not_counted_on(rig, faults):
    faults.arm("devices.modbus_devices:ModbusDriver._poll")
    await start_with_expiring_commands(rig)
    faults.active = True
    await rig.run(4, step=2)
    assert not rig.daemon.controller.device_manager.states["b"].controllable


async def test_an_error_on_an_operators_message_is_answered_with_500(rig, operator, faults):
    faults.arm("operators.exchange:Exchange.take")
    await rig.start(oscp=operator.fixed)
    faults.active = True
    assert await operator.call("handshake", {}) == (500, {"message": "the gateway failed on this message"})
