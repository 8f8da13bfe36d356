"""A damaged ledger is set aside untouched, and the gateway goes on with a backup or a new one."""

import os
import sqlite3
from contextlib import closing

import pytest

from gateway.base.event_log import EventLog
from gateway.ledger import inspection, notes
from gateway.ledger.backup import back_up, restore
from gateway.ledger.schema import connect
from gateway.ledger.state import put_state
from gateway.ledger.store import Store
from gateway.studies.simulation.clock import SteppedClock
from protocols.errors import InputError
from tests.gateway.ledger.damage import (
    DAMAGE,
    PAGE,
    PROFILES,
    contents,
    new_session,
    overwrite,
    ruin,
    run_sql,
    running,
    wal,
)
from tests.support.operator import block
from tests.support.rig import START_S, chargers, sitegate, until

REPLACED, DAMAGED, VOID = ("ledger", "replaced"), ("ledger", "damaged"), ("oscp", "void_limits")


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
async def test_a_damaged_ledger_is_set_aside_untouched(ledger, damage):
    damage(ledger)
    before = contents(ledger)
    async with running(ledger) as (store, alarms):
        assert set(alarms) == {REPLACED} and "a new ledger" in alarms[REPLACED]
        assert [store.recall(key) for key in PROFILES] == [None] * 3
        assert 10**6 < await store.commit(new_session) < 2**31
    assert contents(ledger.with_name("site.db.replaced-1")) == before
    async with running(ledger) as (_, alarms):
        assert not alarms


@pytest.mark.parametrize(
    ("tear", "count"),
    [
        (lambda path: None, 4),
        (lambda path: os.truncate(path, path.stat().st_size - 100), 3),
        (lambda path: overwrite(path, path.stat().st_size - 100, b"\1"), 3),
    ],
)
async def test_what_a_power_cut_leaves_is_not_damage(ledger, tear, count):
    tear(wal(ledger))
    async with running(ledger) as (store, alarms):
        assert (alarms, store.recall("count"), store.recall("floor/CP1")) == ({}, count, 6)


async def test_a_last_commit_whose_pages_reached_the_disk_out_of_order_is_not_damage(ledger):
    async with running(ledger) as (store, _):
        await store.commit(lambda db: put_state(db, "count", "x" * 3 * PAGE))
        log = wal(ledger).read_bytes()
        main = ledger.read_bytes()
    ledger.write_bytes(main)
    wal(ledger).write_bytes(log)
    overwrite(wal(ledger), len(log) - 2 * PAGE, b"torn")
    async with running(ledger) as (store, alarms):
        assert (alarms, store.recall("count")) == ({}, 4)


async def test_the_newest_sound_backup_takes_over_with_the_latest_limits_of_the_grid_operator(ledger):
    for name in ("old.db", "good.db", "bad.db", "gone.db"):
        run_sql(ledger, f"""REPLACE INTO state VALUES ('name', '"{name}"')""")
        back_up(ledger, ledger.with_name(name))
        notes.note_backup(ledger, ledger.with_name(name))
    ruin(ledger.with_name("bad.db"), "energy")
    ledger.with_name("gone.db").unlink()
    run_sql(ledger, "UPDATE state SET json = '5' WHERE key = 'oscp/caps'")
    DAMAGE["header"](ledger)
    async with running(ledger) as (store, alarms):
        assert [store.recall(key) for key in ("name", "oscp/caps", *PROFILES)] == ["good.db", 5, None, None, None]
        assert "good.db is in use" in alarms[REPLACED]
        ledger.with_name("site.db.replaced-1").unlink()
        await until(lambda: not alarms)


async def test_session_ids_never_repeat_even_on_a_clock_that_stands_at_1970(ledger):
    back_up(ledger, backup := ledger.with_name("backup.db"))
    ids = []
    for lose in (DAMAGE["header"], DAMAGE["header"], os.unlink, lambda path: restore(backup, path), DAMAGE["half"]):
        lose(ledger)
        async with running(ledger, now_s=0) as (store, _):
            assert store.recall("floor/CP1") is None
            ids.append(await store.commit(new_session))
    assert ids == sorted(set(ids)) and ids[0] > 1000


async def test_damage_that_the_start_did_not_see_is_survived_and_replaced_at_the_next(ledger, monkeypatch):
    monkeypatch.setattr(inspection, "FULLY_CHECKED_BYTES", 0)
    ruin(ledger, "energy")
    async with running(ledger) as (store, alarms):
        assert not alarms
        assert store.reader.execute("SELECT count(*) FROM energy").fetchone() == (0,) and set(alarms) == {DAMAGED}
        assert await store.commit(new_session) == 1
        await store.commit(lambda db: db.execute("UPDATE state SET json = '{' WHERE key = 'count'"))
        assert store.recall("count") is None
        store.remember("count", 1)
    async with running(ledger) as (_, alarms):
        assert set(alarms) == {REPLACED}
    assert not notes.is_suspect(ledger)


@pytest.mark.parametrize(("ours", "message"), [(True, "from a newer sitegate"), (False, "some other program")])
async def test_a_file_that_is_not_ours_to_replace_is_refused(tmp_path, ours, message):
    with (
        closing(connect(path := tmp_path / "site.db", write=True))
        if ours
        else closing(sqlite3.connect(path := tmp_path / "site.db")) as db
    ):
        db.execute("PRAGMA user_version = 99" if ours else "CREATE TABLE state (x)")
    before = contents(path)
    for _ in range(2):  # the first refusal releases the lock
        with pytest.raises(InputError, match=message):
            Store(path, clock := SteppedClock(START_S), EventLog(clock))
    assert contents(path) == before


async def test_the_site_file_is_never_taken_for_a_damaged_ledger(rig):
    with pytest.raises(InputError, match=r"storage\.path: is a file that the gateway reads"):
        await rig.start(storage={"path": "site.yaml"})


async def test_cars_charge_on_the_backup_and_through_damage_that_appears_later(rig):
    site = {"chargers": chargers(1), "site": {"fuse_a": 30, "reserve_a": 20}}
    await rig.start(**site)
    await rig.plug_in("CP1")
    await rig.run(12)
    await rig.crash()
    assert sitegate("backup", rig.file, rig.folder / "backup.db").returncode == 0
    DAMAGE["half"](ledger := rig.folder / "site.db")
    await rig.start()
    await rig.reconnect("CP1")
    await rig.run(12)
    assert rig.amps() == [10] and "backup.db is in use" in rig.daemon.event_log.alarms[REPLACED]
    await rig.daemon.store.flush()
    run_sql(ledger, "PRAGMA wal_checkpoint(TRUNCATE)")
    for table in ("state", "dealings", "sessions_open"):
        ruin(ledger, table)
    assert await rig.reload(**site | {"site": {"fuse_a": 27, "reserve_a": 20}})
    await rig.run(5)
    assert rig.amps() == [7] and DAMAGED in rig.alarms()


async def test_invalid_json_does_not_take_the_other_rows_of_its_page_with_it(ledger):
    run_sql(ledger, "UPDATE state SET json = '{' WHERE key != 'oscp/caps'")
    async with running(ledger) as (store, _):
        assert store.recall("oscp/caps") == 6


@pytest.mark.parametrize("backed_up", [False, True])
@pytest.mark.parametrize(
    "damage",
    [lambda path: ruin(path, "state"), lambda path: run_sql(path, "UPDATE state SET json = '{'")],
    ids=["page", "json"],
)
async def test_lost_limits_of_the_grid_operator_raise_an_alarm_until_new_ones_arrive(rig, operator, damage, backed_up):
    await rig.start(chargers=chargers(1), oscp=operator.fixed)
    await operator.limit(block(7))
    await rig.stop()
    ledger = rig.folder / "site.db"
    if backed_up:
        back_up(ledger, backup := rig.folder / "backup.db")
        notes.note_backup(ledger, backup)
    run_sql(ledger, "PRAGMA wal_checkpoint(TRUNCATE)")
    damage(ledger)
    await rig.start()
    limits = [limit.value for limit in rig.daemon.controller.loop.result.snapshot.external_limits]
    assert {REPLACED, VOID} <= rig.alarms() and limits == [7] * backed_up
    await operator.limit(block(7))
    assert VOID not in rig.alarms()


async def test_limits_that_never_existed_are_not_missed(ledger):
    run_sql(ledger, "DELETE FROM state WHERE key = 'oscp/caps'")
    ruin(ledger, "energy")
    async with running(ledger) as (store, alarms):
        assert REPLACED in alarms and store.recall("oscp/caps") is None
