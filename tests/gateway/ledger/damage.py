"""Ways to damage a ledger, and to run a store on it."""

import os
import random
import sqlite3
from contextlib import asynccontextmanager, closing

from gateway.base.event_log import EventLog
from gateway.ledger.store import Store
from gateway.studies.simulation.clock import SteppedClock
from tests.support.rig import START_S

PAGE = 4096
FRAME = 24 + PAGE
PROFILES = ("floor/CP1", "cleared/CP1", "swept/CP1")


def ruin(ledger, table):
    """Destroy the root page of a table, in place."""
    with closing(sqlite3.connect(f"file:{ledger}?mode=ro", uri=True)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)).fetchone()
    overwrite(ledger, PAGE * (page - 1), b"\xff")


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def contents(path):
    """Return the bytes of a ledger and of its journals, by suffix."""
    files = ((suffix, path.with_name(path.name + suffix)) for suffix in ("", "-wal", "-shm"))
    return {suffix: file.read_bytes() for suffix, file in files if file.exists()}


@asynccontextmanager
async def running(ledger, now_s=START_S):
    clock = SteppedClock(now_s)
    store = Store(ledger, clock, event_log := EventLog(clock))
    try:
        yield store, event_log.alarms
    finally:
        await store.close()


def new_session(db):
    return db.execute("INSERT INTO sessions (charger, connector, tag, start_s) VALUES ('CP1', 1, '', 2e9)").lastrowid


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def wal(path):
    return path.with_name("site.db-wal")


DAMAGE = {
    "header": lambda path: overwrite(path, 0, random.Random(1).randbytes(512)),
    "application id": lambda path: overwrite(path, 68, b"\1"),
    "format": lambda path: overwrite(path, 60, b"\x55"),
    "column name": lambda path: overwrite(path, path.read_bytes().index(b"export_kwh"), b"x"),
    "one table": lambda path: ruin(path, "energy"),
    "half": lambda path: os.truncate(path, path.stat().st_size // 2 + 100),
    "whole pages": lambda path: os.truncate(path, path.stat().st_size - 3 * PAGE),
    "zero length": lambda path: os.truncate(path, 0),
    "only the log": lambda path: path.unlink(),
    "log header": lambda path: overwrite(wal(path), 16, b"\0" * 8),
    "log frame": lambda path: overwrite(wal(path), 32 + FRAME + 500, b"\1"),
    "json": lambda path: run_sql(path, "UPDATE state SET json = '{' WHERE key = 'count'"),
}
