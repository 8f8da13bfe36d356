"""Backing up and restoring a ledger, and deleting its old raw readings."""

import asyncio
import sqlite3
from contextlib import closing

import pytest

from tests.support.rig import chargers, sitegate

METER = {"id": "m", "mqtt": {"topic": "m"}}


async def run(*arguments):
    return await asyncio.to_thread(sitegate, *arguments)


async def test_a_backup_of_a_running_gateway_is_whole_and_replaces_a_ruined_ledger(rig):
    await rig.start(meters=[METER])
    for step in range(101):  # more than are written at once
        await rig.publish("m", {"import_kwh": 10 + step / 100})
    backup, ledger = rig.folder / "backup.db", rig.folder / "site.db"
    assert sum(rig.energy("m").values()) < 1
    assert (await run("backup", rig.file, backup)).returncode == 0
    refused = await run("restore", rig.file, backup)
    assert refused.returncode == 1 and "in use" in refused.stderr
    await rig.stop()
    ledger.write_bytes(b"ruined" * 1000)
    assert "site.db.replaced-1" in sitegate("restore", rig.file, backup).stdout
    assert (rig.folder / "site.db.replaced-1").read_bytes() == b"ruined" * 1000
    await rig.start()
    assert sum(rig.energy("m").values()) == pytest.approx(1)
    await rig.publish("m", {"import_kwh": 11.05})
    assert sum(rig.energy("m").values()) == pytest.approx(1.05)


async def test_neither_command_harms_a_file(rig):
    await rig.start(meters=[METER])
    await rig.stop()
    ledger, damaged = rig.folder / "site.db", rig.folder / "damaged.db"
    damaged.write_bytes(ledger.read_bytes()[:8192] + b"\xff" * (ledger.stat().st_size - 8192))
    before = {path: path.read_bytes() for path in (ledger, rig.file, damaged)}
    for command, path, cause in (
        ("backup", rig.file, "is no backup"),
        ("backup", ledger, "is the ledger"),
        ("backup", rig.folder / "no" / "b.db", "folder does not exist"),
        ("restore", rig.file, "not a database"),
        ("restore", damaged, "damaged.db: "),
        ("restore", rig.folder / "none.db", "does not exist"),
    ):
        done = sitegate(command, rig.file, path)
        assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr
    assert before == {path: path.read_bytes() for path in before} and not list(rig.folder.glob(".*"))


async def test_old_raw_readings_go_and_all_that_was_booked_stays(rig):
    await rig.start(chargers=chargers(2), meters=[METER])
    await rig.plug_in("CP1", "CP2")
    for step in range(20):
        rig.points["CP1"].car.plugged = step < 15
        await rig.publish("m", {"import_kwh": 10 + step / 100})
        await rig.run(60, step=60)
    await rig.crash()
    exported = rig.export("energy"), rig.export("sessions")
    rig.clock.move(15 * 86400)
    await rig.start()
    await rig.run(660, step=60)
    with closing(sqlite3.connect(rig.folder / "site.db")) as db:
        kept = db.execute("SELECT device, name FROM readings").fetchall()
    assert kept == [("CP1", "connector 1"), ("CP2", "connector 1"), ("CP2", "session 2"), ("m", "import")]
    assert (rig.export("energy"), rig.export("sessions")) == exported
    await rig.reconnect("CP2")
    rig.points["CP2"].car.plugged = False
    await rig.run(1)
    await rig.daemon.store.flush()
    (total_kwh,) = rig.daemon.store.reader.execute(
        "SELECT total(import_kwh) FROM energy WHERE device = 'CP2'"
    ).fetchone()
    assert total_kwh == pytest.approx(rig.points["CP2"].car.counters.import_kwh - 100, abs=0.001)


async def test_a_later_session_is_not_billed_to_the_one_that_ran_in_the_backup(rig):
    await rig.start(chargers=chargers(1))
    point = await rig.plug_in("CP1")
    await rig.run(300, step=60)
    await run("backup", rig.file, rig.folder / "backup.db")
    for point.car.plugged in (False, True):
        await rig.run(300, step=60)
    await rig.crash()
    sitegate("restore", rig.file, rig.folder / "backup.db")
    await rig.start()
    await rig.reconnect("CP1")
    await rig.run(120, step=60)
    assert [(s["tag"], s["flags"]) for s in rig.export("sessions")] == [
        ("DEMO", "restored missing_stop"),
        ("", "missing_start"),
    ]


async def test_a_command_that_cannot_be_stored_applies_and_says_so(rig):
    await rig.start(water_heaters=[{"id": "tank", "max_kw": 2, "baseline_kw": 0, "mqtt": {"topic": "tank"}}])
    with closing(sqlite3.connect(rig.folder / "site.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        reply = await rig.command("boost", {"device": "tank"})
    assert reply["ok"] and "a restart will undo it" in reply["warning"]
    assert "warning" not in await rig.command("boost", {"device": "tank"})
