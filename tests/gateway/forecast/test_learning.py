"""The daemon with its own forecasts: a new site, imported history, forecasts by topic, and a replay of its ledger."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.history import at_s, commuters, iso, write_rows, write_sessions
from tests.support.rig import GRID_METER, START_S, chargers, sitegate

PRICED = {"series": "series.csv", "tariff": {"buy": "price"}}
FORMAT_1 = Path(__file__).parents[2] / "fixtures/ledger-format-1.sql"


def planned(rig, column):
    return rig.daemon.controller.planning.problem.series[f"forecast/{column}"]


async def test_a_new_site_charges_at_once_and_waits_once_history_is_imported(rig):
    rig.write_series(price=lambda h: 0.5 if h < 2 else 0.1)
    await rig.start(chargers=chargers(3), **PRICED)
    await rig.plug_in("CP1")
    await rig.run(8)
    assert rig.amps() == [16]
    file = write_sessions(rig.folder / "old.csv", commuters(range(-40, 1), hour=9.5))
    refused = sitegate("import", rig.file, "sessions", file)
    assert refused.returncode == 1 and "in use by another sitegate" in refused.stderr
    await rig.crash()
    wrong = write_sessions(rig.folder / "wrong.csv", commuters(range(-40, 1), hour=7.5))
    assert "Imported 123 sessions" in sitegate("import", rig.file, "sessions", wrong).stdout
    assert "in place of 123 imported before" in sitegate("import", rig.file, "sessions", file).stdout
    await rig.start()
    await rig.reconnect("CP1")
    await rig.run(8)
    assert rig.amps() == [0] and "the plan waits until 12:00" in rig.daemon.controller.commands.cars["CP1", 1][1]
    assert sum(rig.daemon.controller.planning.problem.arrivals[0].at_once_kw) / 4 > 36  # tomorrow's
    assert len(rig.export("sessions")) == 1 and {row["start"][:10] for row in rig.export("energy")} == {"2027-01-05"}

    reply = await rig.command("session", {"charger": "CP1", "priority": False})
    assert "T18:00" < reply["departure"][10:] < "T19:30" and reply["energy_kwh"] == pytest.approx(12, abs=1)
    await rig.command("session", {"charger": "CP1", "departure": "11:30"})
    await rig.run(8)
    assert rig.amps() == [16]


async def test_a_full_car_leaves_the_plan_and_only_an_unfinished_one_has_missing_energy(rig):
    await rig.start(chargers=chargers(2), site={"import_limit_kw": 9})
    await rig.plug_in("CP1", needs_kwh=0.1)
    await rig.plug_in("CP2")
    await rig.run(930, step=30)
    assert rig.amps() == [0, 13] and [s.charger for s in rig.daemon.controller.planning.problem.sessions] == ["CP2"]
    for point in rig.points.values():
        point.car.plugged = False
    await rig.run(4)
    missing_kwh = dict(rig.daemon.store.reader.execute("SELECT charger, missing_kwh FROM endings"))
    assert missing_kwh["CP1"] == 0 and 0.3 < missing_kwh["CP2"] < 1


async def test_imported_meter_values_give_the_load_and_readings_correct_it(rig):
    rig.write(meters=[GRID_METER | {"stale_seconds": 400}])
    rows = [[iso(at_s(day, hour)), 2 + 6 * (hour == 18)] for day in range(-7, 1) for hour in range(24)]
    done = sitegate("import", rig.file, "energy", write_rows(rig.folder / "m.csv", [["Start", "Import kWh"], *rows]))
    assert "Imported 768 quarter-hour values" in done.stdout
    await rig.start()
    assert [planned(rig, "load")[4 * hour] for hour in (0, 8, 9)] == [2, 8, 2]
    rig.building_a, rig.meter = [10, 10, 10], "on"
    await rig.run(903, step=301)
    assert planned(rig, "load")[0] == pytest.approx(6.9, abs=0.5) and planned(rig, "load")[96] < 2.2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[iso(at_s(0, hour)), 100 + hour] for hour in range(60)], "line 2: import_kwh only ever rises"),
        ([[iso(at_s(day)), 9] for day in range(3)], "the rows are 1440 minutes apart"),
        ([[iso(at_s(0, hour)), 1] for hour in (0, 1, 1, 2)], "line 4: overlaps the 60 minutes that begin on line 3"),
    ],
)
def test_meter_values_that_would_mislead_are_refused_whole(rig, rows, message):
    rig.write(meters=[GRID_METER])
    done = sitegate("import", rig.file, "energy", write_rows(rig.folder / "m.csv", [["start", "import_kwh"], *rows]))
    assert done.returncode == 2 and message in done.stderr and not (rig.folder / "site.db").exists()


def test_each_device_has_its_own_step_in_an_import(rig):
    rig.write(meters=[GRID_METER], pv=[{"id": "roof"}])
    rows = [[iso(at_s(0, hour)), "main", 8] for hour in (0, 1)] + [[iso(at_s(0, q / 4)), "roof", 0] for q in range(8)]
    sitegate("import", rig.file, "energy", write_rows(rig.folder / "m.csv", [["start", "device", "import_kwh"], *rows]))
    with closing(sqlite3.connect(rig.folder / "site.db")) as db:
        assert db.execute("SELECT import_kwh FROM past_energy WHERE device = 'main'").fetchall() == [(2,)] * 8


@pytest.mark.parametrize(("state", "on"), [({}, True), ({"soc": 0.1}, True), ({"soc": 0.8}, False)])
async def test_a_storage_heater_of_unknown_demand_waits_only_while_it_is_seen_to_hold_heat(rig, state, on):
    rig.write_series(price=lambda h: 0.5 if h < 2 else 0.1)
    store = {"id": "store", "max_kw": 6, "capacity_kwh": 30, "mqtt": {"topic": "test/store"}}
    await rig.start(storage_heaters=[store], **PRICED)
    await rig.publish("test/store", {"power_kw": 0} | state)
    rig.daemon.controller.planning.request("a test")
    await rig.run(3)
    assert rig.last("test/store/set")["on"] == on


async def test_a_forecast_on_a_topic_overrides_the_learned_one_and_survives_a_restart(rig, caplog):
    await rig.start(pv=[{"id": "roof"}, {"id": "shed", "forecast_kw": 1}])
    topic, message = "sitegate/test/forecast/devices/", {"start": iso(START_S + 3600), "step_minutes": 30}
    await rig.publish(f"{topic}roof", message | {"power_kw": [4, 6]})
    for name, power_kw in (("roof", [-1]), ("shed", [1])):
        await rig.publish(f"{topic}{name}", message | {"power_kw": power_kw})
    assert "both written as positive" in caplog.text and "the site file sets pv[1].forecast_kw" in caplog.text
    await rig.stop()
    await rig.start()
    assert planned(rig, "devices/roof")[3:9] == [0, 4, 4, 6, 6, 0]
    await rig.publish(f"{topic}roof", b"")
    assert not any(planned(rig, "devices/roof"))
    assert "only a running site can learn it" in sitegate("plan", rig.file).stderr


async def test_a_site_file_alone_replays_the_ledger_with_the_prices_of_the_time(rig):
    rig.write_series(price=lambda h: 0.5 if h < 0.5 else 0.1)
    await rig.start(chargers=chargers(1), **PRICED)
    point = await rig.plug_in("CP1", needs_kwh=4)
    await rig.run(3480, step=120)
    point.car.plugged = False
    await rig.run(60, step=30)
    rig.write_series(price=lambda h: 9)
    result = json.loads(sitegate("backtest", rig.file, "--json").stdout)
    costs = [strategy["total_cost"] for strategy in result["strategies"].values()]
    assert result["sessions"] == 1 and costs == pytest.approx([2, 2, 2, 0.4], abs=0.01)


async def test_a_ledger_of_format_1_is_read_as_it_is_and_then_migrated_whole(rig):
    rig.write(chargers=chargers(2))
    with closing(sqlite3.connect(rig.folder / "site.db")) as db:
        db.executescript(FORMAT_1.read_text())
    before = [rig.export(records) for records in ("sessions", "energy")]
    assert [row["departure"] != "" for row in before[0]] == [True, False] and before[1]
    assert json.loads(sitegate("backtest", rig.file, "--json").stdout)["sessions"] == 1
    (rig.folder / "old.json").write_text(sitegate("export", rig.file, "problem").stdout)
    assert sitegate("plan", rig.folder / "old.json").returncode == 0
    rig.clock.move(2400)
    await rig.start()
    (session,) = rig.daemon.controller.planning.problem.sessions
    assert (session.departure.hour, session.uncertainty) == (15, None)
    assert [rig.export(records) for records in ("sessions", "energy")] == before
