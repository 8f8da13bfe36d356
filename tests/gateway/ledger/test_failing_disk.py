"""On a disk that is full, read-only or stalled, nothing is acknowledged, and storing resumes by itself."""

import errno
import os
import resource
import shutil
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from gateway.ledger import ledger_file, store
from gateway.ledger.state import get_state, put_state
from gateway.ledger.store import NotStored
from tests.gateway.ledger.damage import DAMAGE, contents, new_session, running
from tests.support.operator import block, forecast
from tests.support.rig import chargers, until

NOT_STORED, REPLACED = ("ledger", "not_stored"), ("ledger", "replaced")


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(store, "_RETRY_S", 0.02)
    monkeypatch.setattr(store, "_POLL_S", 0.02)


@contextmanager
def full_disk():
    """No file of this process can be written to."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield lambda: resource.setrlimit(resource.RLIMIT_FSIZE, before)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def older_format(path):
    for file in path.parent.iterdir():
        file.unlink()
    shutil.copy(Path(__file__).parents[2] / "fixtures" / "transactions-format-2" / "site.db", path)


def no_files(path):
    for file in path.parent.iterdir():
        file.unlink()


@pytest.mark.parametrize(
    ("prepare", "count", "caps"),
    [(lambda path: None, 4, 6), (no_files, None, None), (older_format, None, None), (DAMAGE["header"], None, 6)],
    ids=["sound", "new", "older format", "damaged"],
)
async def test_a_start_on_a_full_disk_reads_what_it_can_and_stores_once_there_is_room(ledger, prepare, count, caps):
    prepare(ledger)
    with full_disk() as make_room:
        async with running(ledger) as (opened, alarms):
            assert [opened.recall(key) for key in ("count", "oscp/caps", "floor/CP1")] == [count, caps, None]
            with opened.reading() as db:
                assert get_state(db, "oscp/caps") == caps
            opened.remember("later", 1)
            opened.remember("later", 2)
            with pytest.raises(NotStored):
                await opened.commit(new_session)
            assert set(alarms) == {NOT_STORED} and opened.recall("later") == 2
            make_room()
            await until(lambda: NOT_STORED not in alarms)
            assert get_state(opened.reader, "later") == 2 and await opened.commit(new_session)
            assert (REPLACED in alarms) == (prepare is DAMAGE["header"])


async def test_a_first_start_on_a_full_disk_leaves_nothing_that_looks_damaged(tmp_path):
    with full_disk():
        async with running(tmp_path / "site.db"):
            pass
    async with running(tmp_path / "site.db") as (_, alarms):
        assert not alarms


async def test_without_its_lock_the_ledger_is_only_read(ledger, monkeypatch):
    def read_only(path):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    before, held = contents(ledger), ledger_file.held
    monkeypatch.setattr(ledger_file, "held", read_only)
    async with running(ledger) as (opened, alarms):
        assert not await opened.flush() and "Read-only" in alarms[NOT_STORED]
        assert opened.recall("count") == 4 and contents(ledger) == before
        monkeypatch.setattr(ledger_file, "held", held)
        await until(lambda: not alarms)


async def test_a_read_only_file_is_opened_only_once_it_can_be_written(ledger, monkeypatch):
    access = os.access  # root may write to any file, so its mode cannot be used here
    monkeypatch.setattr(os, "access", lambda path, mode, **options: mode != os.W_OK and access(path, mode, **options))
    async with running(ledger) as (opened, alarms):
        assert "site.db is read-only" in alarms[NOT_STORED] and opened.recall("count") == 4
        monkeypatch.setattr(os, "access", access)
        await until(lambda: not alarms)


async def test_state_that_failed_is_written_later_but_never_over_a_newer_value(ledger):
    async with running(ledger) as (opened, alarms):
        with full_disk():
            opened.remember("count", None)
            opened.remember("kept", "old")
            opened.remember("changed", "old")
            assert not await opened.flush()
        await opened.commit(lambda db: put_state(db, "changed", "new"))
        assert [get_state(opened.reader, key) for key in ("count", "kept", "changed")] == [None, "old", "new"]
        assert not alarms


@pytest.fixture
def disk(monkeypatch):
    """Commits hang while this event is clear."""
    working, commit = threading.Event(), store._commit
    working.set()

    def stalling(db):
        if not working.is_set():
            working.wait()
        commit(db)

    monkeypatch.setattr(store, "_commit", stalling)
    yield working
    working.set()


async def test_a_charger_is_answered_during_a_stall_and_its_repeated_start_is_booked_once(rig, disk, monkeypatch):
    await rig.start(chargers=chargers(1))
    point = await rig.connect("CP1", report=False)
    start = {"connectorId": 1, "idTag": "TAG", "meterStart": 5000, "timestamp": "2027-01-05T10:00:00Z"}
    with monkeypatch.context() as patch:
        patch.setattr(store, "_STALL_S", 0.1)
        disk.clear()
        assert [await point.call("StartTransaction", start) for _ in range(2)] == ["InternalError"] * 2
    assert not await rig.daemon.store.flush() and "has not answered" in rig.daemon.event_log.alarms[NOT_STORED]
    disk.set()
    await until(lambda: NOT_STORED not in rig.alarms())
    assert (await point.call("StartTransaction", start))["transactionId"] == 1
    assert len(rig.export("sessions")) == 1


async def test_a_stalled_disk_holds_up_neither_the_start_nor_the_stop(ledger, disk, monkeypatch):
    monkeypatch.setattr(store, "_STALL_S", 0.1)
    monkeypatch.setattr(store, "_START_S", 0.1)
    monkeypatch.setattr(ledger_file, "content_damage", lambda *_, **__: disk.wait() and None)
    disk.clear()
    async with running(ledger) as (opened, alarms):
        await until(lambda: opened.recall("count") == 4)
        assert NOT_STORED in alarms
        disk.set()
        await until(lambda: not alarms)
        disk.clear()
        opened.remember("count", 5)
    assert NOT_STORED in alarms


async def test_the_limits_in_a_ledger_that_opens_after_the_start_come_into_force(rig, operator, monkeypatch):
    def failing(path):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    await rig.start(chargers=chargers(1), oscp=operator.fixed)
    await operator.limit(block(7))
    await rig.stop()
    with monkeypatch.context() as patch:
        patch.setattr(ledger_file, "file_damage", failing)
        await rig.start()
    await until(lambda: NOT_STORED not in rig.alarms())
    await rig.plug_in("CP1")
    await rig.run(20, step=5)
    assert rig.amps() == [10]


async def test_a_limit_that_reaches_the_disk_after_a_stall_comes_into_force(rig, operator, disk, monkeypatch):
    await rig.start(chargers=chargers(1), oscp=operator.fixed)
    await rig.plug_in("CP1")
    await rig.daemon.store.flush()
    message = "update_group_capacity_forecast", forecast(block(7))
    with monkeypatch.context() as patch:
        patch.setattr(store, "_STALL_S", 0.1)
        disk.clear()
        assert (await operator.call(*message, request_id="same"))[0] == 503
    disk.set()
    await until(lambda: NOT_STORED not in rig.alarms())
    await rig.run(10, step=5)
    assert (await operator.call(*message, request_id="same"))[0] == 204  # a repeat, which changes nothing
    await rig.run(10, step=5)
    assert rig.amps() == [10]


async def test_the_control_loop_is_not_replaced_while_every_write_stalls(rig, monkeypatch):
    await rig.start(chargers=chargers(1))
    controller, commit = rig.daemon.controller, store._commit
    with monkeypatch.context() as patch:
        patch.setattr(store, "_STALL_S", 0.01)
        patch.setattr(store, "_commit", lambda db: (time.sleep(0.05), commit(db)))
        await until(lambda: rig.daemon.store.commit(new_session).cancel() and rig.daemon.store.caught_up.is_set())
        await rig.run(3)
        assert rig.daemon.controller is controller
