"""An alarm ends when its cause does, also where the cause goes away by an unusual route."""

import json

from gateway.ledger.store import NotStored
from gateway.planning.solver import PlanningFailed
from tests.support.markets import BATTERY
from tests.support.modbus import Server, i32
from tests.support.operator import asking, block
from tests.support.rig import GRID_METER, chargers, until

TANK = {"id": "tank", "max_kw": 2, "mqtt": {"topic": "tank", "profile": "shelly"}}


async def test_void_limits_clear_when_they_would_have_ended(rig, operator):
    await rig.start(oscp=operator.fixed)
    await operator.limit(block(5, 0, 0.1))
    assert await rig.reload(oscp=operator.fixed | {"group_id": "other"})
    await rig.run(300, step=100)
    assert rig.alarms() == {("oscp", "void_limits")}
    await rig.run(100, step=100)
    assert not rig.alarms()


async def test_unsent_messages_clear_when_the_operator_unregisters(rig, operator):
    await rig.start(oscp={"token": "fixed", "own_url": "http://127.0.0.1:1"})
    operator.status = 503
    await operator.call("register", {"token": "theirs", "version_url": [{"version": "2.0", "base_url": operator.url}]})
    assert rig.alarms() == {("oscp", "unsent_http")}
    assert (await operator.call("register", method="DELETE"))[0] == 204
    assert rig.alarms() == {("oscp", "silent")}


async def test_no_plan_clears_with_a_plan_that_a_request_has_caused(rig, operator, monkeypatch):
    async def fail(*_):
        raise PlanningFailed("no")

    await rig.start(chargers=chargers(1), oscp=operator.fixed)
    with monkeypatch.context() as patch:
        patch.setattr(rig.daemon.controller.planning.solver, "solve", fail)
        await rig.command("replan", b"")
        assert rig.alarms() == {("planner", "no_plan")}
    assert (await operator.call("/flexibility/requests", asking("a", 1, 2, up_kw=1) | {"quote_only": True}))[0] == 200
    assert not rig.alarms()


async def test_market_alarms_last_as_long_as_the_ledger_refuses_their_writes(rig, monkeypatch):
    real_commit, refusing = None, True

    def commit(change):
        if refusing and "trades" in getattr(change, "func", change).__module__:
            raise NotStored("the disk is full")
        return real_commit(change)

    await rig.serve_inverters()
    file, header = rig.folder / "imbalance.csv", "start,shortage_price_per_kwh,surplus_price_per_kwh\n"
    file.write_text(f"{header}2027-01-05T09:30Z,0.3,0.3\n2027-01-05T09:45Z,0.3,0.3\n")
    battery = BATTERY | {"modbus": rig.modbus(1)}
    await rig.start(meters=[GRID_METER], batteries=[battery], market={"imbalance_file": "imbalance.csv"})
    await rig.run(10, step=5)
    real_commit = rig.daemon.store.commit
    monkeypatch.setattr(rig.daemon.store, "commit", commit)
    file.write_text(f"{header}2027-01-05T10:00Z,0.4,0.4\n2027-01-05T10:15Z,0.4,0.4\n")
    await rig.run(1200, step=100)
    assert rig.alarms() >= {("market", "unreadable"), ("market", "no_target")}
    refusing = False
    await rig.run(120, step=60)
    assert "market" not in dict(rig.alarms())


async def test_an_ignored_setpoint_clears_when_the_device_is_gone(rig):
    rig.write_series(price=lambda hours: 0.1 if hours < 1 else 0.5)
    battery = BATTERY | {"modbus": {"host": "127.0.0.1", "port": rig.modbus_port, "profile": "victron-gx-external-1p"}}
    async with Server({100: {842: [0, 20], 2902: 2}, 227: {96: i32(0)}}).serving(rig.modbus_port):
        await rig.start(series="series.csv", tariff={"buy": "price", "sell": "price"}, batteries=[battery])
        await rig.run(80, step=4)
        assert ("b", "setpoint") in rig.alarms()
    await rig.run(8, step=4)
    assert ("b", "offline") in rig.alarms() and ("b", "setpoint") not in rig.alarms()


async def test_a_tripped_switch_keeps_that_alarm_through_a_reload_and_no_other(rig):
    async def report(**fields):
        await rig.publish("tank/events/rpc", {"method": "NotifyStatus", "params": {"switch:0": fields}})
        await rig.run(2)

    await rig.start(water_heaters=[TANK])
    await rig.run(200, step=20)
    assert rig.alarms() == {("tank", "command")}
    await report(output=False, errors=["overpower"])
    assert rig.alarms() == {("tank", "tripped")}
    assert await rig.reload() and rig.alarms() == {("tank", "tripped")}
    await report(output=True)
    assert not rig.alarms()


async def test_subscribers_hear_of_an_alarm_that_a_reload_clears(rig):
    await rig.start(meters=[GRID_METER])
    rig.meter = "off"
    await rig.run(20, step=5)
    await until(lambda: "sitegate/test/alarm" in rig.received)
    assert await rig.reload(meters=[])
    await until(lambda: len(rig.received["sitegate/test/alarm"]) == 2, 5)
    events = [json.loads(text) for text in rig.received["sitegate/test/alarm"]]
    assert [(event["kind"], event["state"]) for event in events] == [("silent", "raised"), ("silent", "cleared")]
    assert await rig.retained("sitegate/test/alarms") == []


async def test_a_steps_alarm_that_ends_while_nobody_follows_the_steps_is_cleared_afterwards(rig, faults):
    faults.arm("daemon.alarms:StepAlarms.update")
    await rig.start(meters=[GRID_METER])
    rig.meter = "off"
    await rig.run(20, step=5)
    assert rig.alarms() == {("main", "silent")}
    faults.active, rig.meter = True, "on"
    await rig.run(10, step=5)
    faults.active = False
    await rig.run(60, step=5)
    assert not rig.alarms()
