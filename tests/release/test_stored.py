"""What a release has stored opens, whole, in every later one. The fixtures are never written again.

Those in format-2 were left by a daemon that ran `busy_site.work`, and by `import` and `export` after it. The ledger in
transactions-format-2 was written and exported by release 527249c. It has sessions with a lost start, a lost stop and a
transaction id of the charger's own, and three of them are still running.
"""

import csv
import json
import re
import shutil
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

import pytest
import yaml

from gateway.ledger.schema import connect
from gateway.studies.fleet.memory import FleetMemory
from gateway.studies.simulation.clock import SteppedClock
from tests.support import history
from tests.support.frames import Scripted
from tests.support.rig import GRID_METER, sitegate

STORED = Path(__file__).parents[1] / "fixtures" / "format-2"
TRANSACTIONS = STORED.with_name("transactions-format-2")


@pytest.fixture
def site(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    return tmp_path / "site.yaml"


@pytest.mark.parametrize("migrated", [False, True])
@pytest.mark.parametrize(
    "folder, records",
    [(STORED, records) for records in ("energy", "sessions", "operators", "market")]
    + [(TRANSACTIONS, records) for records in ("energy", "sessions")],
)
def test_the_ledger_exports_what_it_did(site, run, folder, records, migrated):
    shutil.copytree(folder, site.parent, dirs_exist_ok=True)
    if migrated:
        connect(site.with_suffix(".db"), write=True).close()
    then = list(csv.DictReader((folder / f"{records}.csv").read_text().splitlines()))
    now = csv.DictReader(run("export", site, records).splitlines())
    assert then and [{column: row[column] for column in then[0]} for row in now] == then


async def test_running_transactions_go_on_under_their_ids(rig):
    shutil.copy(TRANSACTIONS / "site.db", rig.folder)
    await rig.start(chargers=yaml.safe_load((TRANSACTIONS / "site.yaml").read_text())["chargers"])
    twin, foreign = [await rig.connect(name, Scripted, report=False) for name in ("CP1", "CP2")]
    twin.transaction_id, foreign.transaction_id = 4, 987654
    await rig.run(3)
    assert {profile["transactionId"] for profile in foreign.sent("TxProfile")} == {987654}
    await twin.stop(73_000)
    await foreign.stop(27_000)
    assert (await foreign.start(27_000))["transactionId"] == 7
    sessions = {row["session"]: (float(row["energy_kwh"]), bool(row["departure"])) for row in rig.export("sessions")}
    assert [sessions[number] for number in "345"] == [(0.8, False), (3, True), (7, True)]


def test_imported_history_is_replayed(site, run):
    history.write_site(site, 2, tariff={"buy": 0.2}, meters=[GRID_METER])
    replay = json.loads(run("backtest", site, "--from", "2027-01-04", "--to", "2027-01-04", "--json"))
    assert (replay["sessions"], replay["history_sessions"]) == (2, 2)


async def test_the_daemon_goes_on_where_it_stopped(site, rig, operator):
    keys = yaml.safe_load(re.sub(r"http://127.0.0.1:\d+/oscp/cp/2.0", operator.url, site.read_text()))
    for device in (*keys["batteries"], *keys["pv"]):
        device["modbus"]["port"] = rig.modbus_port
    keys["mqtt"]["port"], keys["http"], keys["ocpp"] = rig.mqtt_port, {}, {}
    rig.clock = SteppedClock(datetime.fromisoformat("2027-01-05T10:37Z").timestamp())
    await rig.start(**keys)
    status = (await rig.http("/api/status"))[1]
    devices = {device["id"]: device for device in status["devices"]}
    car = devices["CP1"]["connectors"][0]
    assert (car["session"], car["departure"], car["wanted_kwh"]) == (1, "2027-01-05T15:00:00+00:00", 40)
    assert devices["tank"]["override"] == {"kind": "boost", "until": "2027-01-05T12:35:00+00:00"}
    assert status["site"]["import_limit_kw"] == 30
    later = (await operator.call("/flexibility/requests/later", method="GET", token="brp-token"))[1]
    assert (later["status"], later["available_kwh"]) == ("accepted", 1)
    assert (await rig.retained("sitegate/test/market/schedule"))["days"][0]["fixed"] == "2027-01-05T10:00:00+00:00"


@pytest.mark.parametrize("command", ["export {} sessions", "import {} sessions sessions.csv", "backtest {}"])
def test_a_damaged_ledger_is_named(site, monkeypatch, command):
    monkeypatch.chdir(site.parent)
    with closing(sqlite3.connect("site.db")) as db:
        pages = db.execute("SELECT rootpage FROM sqlite_master WHERE tbl_name = 'sessions'").fetchall()
    ruined = bytearray(Path("site.db").read_bytes())
    for (page,) in pages:
        ruined[4096 * (page - 1)] = 0xFF
    Path("site.db").write_bytes(ruined)
    done = sitegate(*command.format(site.name).split())
    assert done.returncode == 2 and "site.db: is damaged" in done.stderr


def test_a_saved_problem_is_solved(run):
    assert json.loads(run("plan", STORED / "problem.json", "--json"))["objective"] == pytest.approx(51.27, rel=0.003)


def test_a_fleets_memory_loses_nothing():
    text = (STORED / "fleet.memory.json").read_text()
    assert json.loads(FleetMemory.model_validate_json(text).model_dump_json(exclude_unset=True)) == json.loads(text)


@pytest.mark.parametrize(
    "command", ["run", "export {} energy", "import {} energy energy.csv", "backtest", "backup {} b.db"]
)
def test_a_ledger_from_a_newer_version_is_refused_untouched(site, monkeypatch, command):
    monkeypatch.chdir(site.parent)
    with closing(sqlite3.connect("site.db")) as db:
        db.execute("PRAGMA user_version = 99")
    before = Path("site.db").read_bytes()
    done = sitegate(*(command if "{}" in command else command + " {}").format(site.name).split())
    assert done.returncode == 2 and "site.db: has format 99, from a newer sitegate" in done.stderr
    assert Path("site.db").read_bytes() == before
