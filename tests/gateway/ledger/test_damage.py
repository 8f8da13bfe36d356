import shutil
import sqlite3
from contextlib import closing
from unittest.mock import Mock

import pytest

from gateway.base.clock import SystemClock
from gateway.ledger.backup import back_up
from gateway.ledger.schema import connect
from gateway.ledger.store import NotStored, Store
from tests.gateway.ledger.damage import ruin


def test_the_journal_of_a_replaced_backup_is_not_applied_to_the_new_one(tmp_path):
    ledger, backup = tmp_path / "site.db", tmp_path / "backup.db"
    with closing(connect(ledger, write=True)) as db:
        db.execute("INSERT INTO state VALUES ('age', 'old')")
        for suffix in ("", "-wal"):
            shutil.copy(f"{ledger}{suffix}", f"{backup}{suffix}")
        db.execute("UPDATE state SET json = 'new'")
    back_up(ledger, backup)
    with closing(sqlite3.connect(backup)) as db:
        assert db.execute("SELECT json FROM state").fetchall() == [("new",)]


async def test_a_damaged_page_raises_an_alarm(tmp_path):
    connect(ledger := tmp_path / "site.db", write=True).close()
    store = Store(ledger, SystemClock(), event_log := Mock())
    ruin(ledger, "state")
    with pytest.raises(NotStored):
        await store.commit(lambda db: db.execute("INSERT INTO state VALUES ('key', '1')"))
    await store.close()
    assert "is damaged" in event_log.alarm.call_args.args[2]
