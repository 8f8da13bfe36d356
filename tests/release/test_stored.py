"""What a release has stored opens, whole, in every later one. The fixtures are never written again.

Those in format-2 were left by a daemon that ran `busy_site.work`, and by `import` and `export` after it.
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
from tests.support.rig import GRID_METER, sitegate

STORED = Path(__file__).parents[1] / "fixtures" / "format-2"


@pytest.fixture
def site(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    return tmp_path / "site.yaml"


@pytest.mark.parametrize("migrated", [False, True])
@pytest.mark.parametrize("records", ["energy", "sessions", "operators", "market"])
def test_the_ledger_exports_what_it_did(site, run, records, migrated):
    if migrated:
        connect(site.with_suffix(".db"), write=True).close()
    then = list(csv.DictReader((STORED / f"{records}.csv").read_text().splitlines()))
    now = csv.DictReader(run("export", site, records).splitlines())
    assert then and [{column: row[column] for column in then[0]} for row in now] == then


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
