"""Starting on stored state that a service cannot use."""

import json
import sqlite3
from contextlib import closing

import pytest

from tests.support.faults import failures
from tests.support.operator import block
from tests.support.rig import GRID_METER, chargers

BATTERY = {"id": "b", "capacity_kwh": 4, "charge_kw": 0.5, "discharge_kw": 0.5}
TANK = {"id": "tank", "max_kw": 2, "mqtt": {"topic": "tank"}}
KEYS = ["overrides", "heater/tank", "peak_so_far", "topics", "originals/b", "orders", "market/days"]
KEYS += ["oscp/peer", "oscp/owned up", "oscp/measured"]


async def stop_under_a_limit(rig, operator, **sections):
    await rig.start(chargers=chargers(1), oscp=operator.fixed, **sections)
    await operator.limit(block(7))
    order = {"id": "o", "action": "curtail_feed_in", "step": 0, "minutes": 5}
    assert (await operator.call("/flexibility/orders", order))[0] == 200
    await rig.stop()


def change_ledger(rig, statement, *rows):
    with closing(sqlite3.connect(rig.daemon.settings.loaded.ledger_path)) as db, db:
        db.executemany(statement, rows)


async def start_and_charge(rig):
    await rig.start()
    await rig.plug_in("CP1")
    await rig.run(20, step=5)


def limits(rig):
    return {limit.name: limit.value for limit in rig.daemon.controller.loop.result.snapshot.external_limits}


@pytest.mark.parametrize("stored", ['[["odd"]]', '"text"'])
async def test_odd_state_is_ignored_and_the_limits_hold(rig, operator, stored, caplog):
    await rig.serve_inverters()
    await stop_under_a_limit(
        rig,
        operator,
        site={"import_limit_kw": 20},
        meters=[GRID_METER],
        batteries=[BATTERY | {"modbus": rig.modbus(1)}],
        water_heaters=[TANK],
        market={"imbalance_topic": "tso"},
    )
    change_ledger(rig, "REPLACE INTO state VALUES (?, ?)", *((key, stored) for key in KEYS))
    await start_and_charge(rig)
    assert limits(rig) == {"the operator's limit": 7, "an order to curtail": 0} and not failures(rig)
    assert caplog.text.count("cannot be read") == len(KEYS) and ("oscp", "silent") in rig.alarms()


async def test_a_service_that_cannot_be_built_is_left_out_but_its_limits_hold(rig, operator, faults):
    faults.arm("operators.reports:Reports.__init__", "api.topics:Topics.__init__")
    faults.arm("forecast.feeds.forecast_feed:ForecastFeed.__init__", "forecast.feeds.price_feed:PriceFeed.__init__")
    await stop_under_a_limit(rig, operator, prices={"topic": "prices"}, tariff={"buy": "price"})
    faults.active = True
    await start_and_charge(rig)
    assert rig.amps() == [10] and failures(rig).keys() == {"operators", "status", "forecasts", "prices"}
    assert "failed" in [alarm["kind"] for alarm in (await rig.http("/api/status"))[1]["alarms"]]
    faults.active = False
    assert await rig.reload() and not failures(rig)


@pytest.mark.parametrize("odd", [["text"], [0, 2e9, "", 9, 1, False, "x"], [0, 2e9, "", 3, float("nan"), False, "x"]])
async def test_an_unreadable_limit_raises_an_alarm_and_the_others_hold(rig, operator, odd):
    await stop_under_a_limit(rig, operator)
    with closing(sqlite3.connect(rig.daemon.settings.loaded.ledger_path)) as db:
        caps = json.loads(db.execute("SELECT json FROM state WHERE key = 'oscp/caps'").fetchone()[0])
    change_ledger(rig, "REPLACE INTO state VALUES ('oscp/caps', ?)", [json.dumps({"test": [odd, *caps["test"]]})])
    change_ledger(rig, "UPDATE dealings SET terms = ? WHERE kind = 'order'", [json.dumps({"caps": [odd]})])
    await start_and_charge(rig)
    assert rig.amps() == [10] and rig.alarms() == {("oscp", "void_limits"), ("flexibility", "void_limits")}
    await operator.limit(block(7))
    await rig.run(300, step=100)
    assert not rig.alarms()


async def test_limits_that_cannot_be_read_at_all_raise_an_alarm_and_new_ones_are_taken(rig, operator):
    await stop_under_a_limit(rig, operator)
    await rig.start()
    change_ledger(rig, "REPLACE INTO state VALUES ('oscp/caps', ?)", ['"text"'])
    change_ledger(rig, "UPDATE dealings SET terms = ? WHERE kind = 'order'", ["{cut off"])
    assert await rig.reload()  # a start would replace a ledger with invalid JSON
    assert rig.alarms() == {("oscp", "void_limits"), ("flexibility", "void_limits")}
    await operator.limit(block(7))
    await operator.call("/flexibility/orders", {"id": "new", "action": "curtail_feed_in", "step": 0, "minutes": 5})
    assert limits(rig) == {"the operator's limit": 7, "an order to curtail": 0}
