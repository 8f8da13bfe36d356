"""Defines the ledger's tables, and opens and migrates the file.

A new format appends a step to MIGRATIONS. A released step is never edited.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from gateway.ledger.database import LedgerConnection
from protocols.errors import InputError

APPLICATION_ID = 0x53474154  # "SGAT"
_DAMAGED = "is damaged (see `sitegate recover --help`)"

MIGRATIONS = (
    """
    CREATE TABLE energy (
        device TEXT NOT NULL, start_s INTEGER NOT NULL,
        import_kwh REAL NOT NULL, export_kwh REAL NOT NULL,
        idle_kwh REAL NOT NULL,  -- the part of import_kwh that belongs to no session
        PRIMARY KEY (device, start_s)
    ) WITHOUT ROWID;
    CREATE TABLE counters (
        device TEXT NOT NULL, name TEXT NOT NULL,
        time_s REAL NOT NULL, total_kwh REAL NOT NULL, offset_kwh REAL NOT NULL,
        former_offset_kwh REAL, suspect_s REAL, suspect_kwh REAL,
        PRIMARY KEY (device, name)
    ) WITHOUT ROWID;
    CREATE TABLE readings (  -- raw: a late message may fall between two, and a wrong clock may move them
        device TEXT NOT NULL, name TEXT NOT NULL, time_s REAL NOT NULL, total_kwh REAL NOT NULL,
        claimed_s REAL,  -- the charger's own timestamp, where it was replaced
        idle_kwh REAL NOT NULL DEFAULT 0,  -- booked as idle since the reading before
        PRIMARY KEY (device, name, time_s, total_kwh)
    ) WITHOUT ROWID;
    CREATE INDEX readings_by_claim ON readings (device, name, claimed_s) WHERE claimed_s IS NOT NULL;
    CREATE TABLE sessions (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        charger TEXT NOT NULL, connector INTEGER NOT NULL, tag TEXT NOT NULL,
        transaction_id INTEGER,  -- as the charger knows it
        start_s REAL NOT NULL, claimed_start_s REAL, meter_start_kwh REAL,
        stop_s REAL, claimed_stop_s REAL, meter_stop_kwh REAL, stop_reason TEXT,
        sampled INTEGER NOT NULL DEFAULT 0,  -- it has had a reading with a transaction id
        flags TEXT NOT NULL DEFAULT ''
    );
    CREATE INDEX sessions_by_start ON sessions (charger, connector, start_s);
    CREATE INDEX sessions_by_transaction ON sessions (charger, transaction_id);
    CREATE INDEX sessions_open ON sessions (charger) WHERE stop_s IS NULL;
    CREATE TABLE state (key TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
    """,
    """
    CREATE TABLE past_sessions (  -- imported: to learn from, never to bill
        charger TEXT NOT NULL, connector INTEGER NOT NULL, tag TEXT NOT NULL,
        start_s REAL NOT NULL, stop_s REAL NOT NULL, energy_kwh REAL NOT NULL,
        PRIMARY KEY (start_s, charger, connector)
    ) WITHOUT ROWID;
    CREATE TABLE past_energy (  -- likewise
        device TEXT NOT NULL, start_s INTEGER NOT NULL, import_kwh REAL NOT NULL, export_kwh REAL NOT NULL,
        PRIMARY KEY (device, start_s)
    ) WITHOUT ROWID;
    CREATE TABLE endings (  -- of sessions that we planned, with an estimate of what the car still lacked
        charger TEXT NOT NULL, connector INTEGER NOT NULL, start_s REAL NOT NULL, missing_kwh REAL NOT NULL,
        PRIMARY KEY (charger, connector, start_s)
    ) WITHOUT ROWID;
    CREATE TABLE series (  -- the price, limit or forecast that held in each quarter
        name TEXT NOT NULL, start_s INTEGER NOT NULL, value REAL NOT NULL, PRIMARY KEY (name, start_s)
    ) WITHOUT ROWID;
    CREATE TABLE holds (  -- quarters in which a heater was switched off, or a generator curtailed
        device TEXT NOT NULL, start_s INTEGER NOT NULL, PRIMARY KEY (device, start_s)
    ) WITHOUT ROWID;
    CREATE TABLE dealings (  -- with grid operators and buyers; body, answer and terms are JSON
        sender TEXT NOT NULL, id TEXT NOT NULL, kind TEXT NOT NULL, received_s REAL NOT NULL,
        body TEXT NOT NULL, answer TEXT NOT NULL, terms TEXT NOT NULL, open_until_s REAL,
        UNIQUE (sender, id, kind)
    );
    CREATE INDEX dealings_open ON dealings (open_until_s) WHERE open_until_s IS NOT NULL;
    CREATE TABLE outbox (  -- OSCP messages that wait; the lowest place goes first
        id INTEGER PRIMARY KEY AUTOINCREMENT, via TEXT NOT NULL, place INTEGER NOT NULL, replaces TEXT,
        message TEXT NOT NULL, body TEXT NOT NULL, request_id TEXT NOT NULL, correlation_id TEXT
    );
    CREATE INDEX outbox_in_order ON outbox (via, place, id);
    CREATE INDEX outbox_by_key ON outbox (via, replaces);
    CREATE TABLE trades (  -- each quarter on the markets
        start_s INTEGER PRIMARY KEY, price REAL, scheduled_kw REAL, battery_kw REAL, target_kwh REAL, metered_kwh REAL,
        estimated INTEGER, shortage_price REAL, surplus_price REAL, regulation_state INTEGER, final INTEGER,
        day_ahead_cost REAL, imbalance_cost REAL
    );
    """,
    # Transaction ids become text, since from OCPP 2.0.1 on the charger chooses them. SQLite cannot retype a column.
    """
    CREATE TABLE retyped (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        charger TEXT NOT NULL, connector INTEGER NOT NULL, tag TEXT NOT NULL,
        transaction_id TEXT,  -- as the charger knows it
        start_s REAL NOT NULL, claimed_start_s REAL, meter_start_kwh REAL,
        stop_s REAL, claimed_stop_s REAL, meter_stop_kwh REAL, stop_reason TEXT,
        sampled INTEGER NOT NULL DEFAULT 0,  -- it has had a reading with a transaction id
        flags TEXT NOT NULL DEFAULT ''
    );
    INSERT INTO sqlite_sequence SELECT 'retyped', seq FROM sqlite_sequence WHERE name = 'sessions';
    INSERT INTO retyped SELECT * FROM sessions;
    DROP TABLE sessions;
    ALTER TABLE retyped RENAME TO sessions;
    CREATE INDEX sessions_by_start ON sessions (charger, connector, start_s);
    CREATE INDEX sessions_by_transaction ON sessions (charger, transaction_id);
    CREATE INDEX sessions_open ON sessions (charger) WHERE stop_s IS NULL;
    """,
)
_ADDING_TABLES = MIGRATIONS[:2]  # the steps that a reader needs; none reads transaction ids


def connect(path: Path, *, write: bool) -> LedgerConnection:
    """Open a ledger. A writer creates or migrates the file as needed.

    Raise InputError for a file of another program or from a later version, and leave that file untouched.
    """
    try:
        return open_database(path, write=write)
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_CORRUPT:
            raise InputError.at(path, None, f"{_DAMAGED}: {error}") from None
        raise InputError.at(path, None, f"cannot be opened as a ledger: {error}") from None


def open_database(path: Path, *, write: bool, factory: type[LedgerConnection] = LedgerConnection) -> LedgerConnection:
    """Like `connect`, but leave SQLite's errors as they are, so that the caller can tell damage from a full disk."""
    if write:
        with suppress(OSError):  # SQLite reports any real problem below, and gives its journals the same mode
            os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o640))  # it holds tags and tokens
    address = f"{path.resolve().as_uri()}?mode={'rwc' if write else 'ro'}"
    db = sqlite3.connect(address, uri=True, isolation_level=None, check_same_thread=False, timeout=1, factory=factory)
    try:
        _prepare(db, path, write)
    except BaseException:
        db.close()
        raise
    return db


def in_memory(format_number: int = len(MIGRATIONS)) -> LedgerConnection:
    """Return an empty ledger that has no file."""
    db = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    db.execute("PRAGMA temp_store = MEMORY")  # the disk may be full
    return with_tables(db, format_number)


def with_tables(db: LedgerConnection, format_number: int = len(MIGRATIONS)) -> LedgerConnection:
    """Create a format's tables in an empty scratch database, and return it."""
    db.executescript("".join(MIGRATIONS[:format_number]))
    return db


@contextmanager
def opened(path: Path, *, write: bool) -> Iterator[LedgerConnection]:
    """Open a ledger for a command, and turn SQLite's errors within the block into OSError or InputError.

    The whole block is covered because damage may show only when the damaged page is read.
    """
    with closing(connect(path, write=write)) as db:
        try:
            yield db
        except sqlite3.OperationalError as error:
            raise OSError(f"{path}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise InputError.at(path, None, f"{_DAMAGED}: {error}") from None


def version(db: LedgerConnection) -> int:
    """Return the file's format, which is the number of migrations that it has had."""
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def refuse_unusable(db: LedgerConnection, path: Path) -> None:
    """Raise InputError for a database of another program, or a ledger from a later version."""
    ours = db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
    if not ours and db.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise InputError.at(path, None, "is a database of some other program")
    if version(db) > len(MIGRATIONS):
        raise InputError.at(path, None, f"has format {version(db)}, from a newer sitegate; upgrade to open it")


def stand_in_for_tables(db: LedgerConnection) -> None:
    """Give a reader, which cannot migrate, empty tables in place of those that the file lacks."""
    db.executescript("".join(_ADDING_TABLES[version(db) :]).replace("CREATE TABLE", "CREATE TEMP TABLE"))


def _prepare(db: LedgerConnection, path: Path, write: bool) -> None:
    """Check that the file is a ledger that this version can use, and bring it to the present format."""
    refuse_unusable(db, path)
    if not write:
        stand_in_for_tables(db)
        return
    db.execute("PRAGMA journal_mode = WAL")
    # NORMAL can lose commits to a power cut. With WAL, EXTRA is FULL; it also covers a disk that refuses WAL.
    db.execute("PRAGMA synchronous = EXTRA")
    db.execute("PRAGMA cache_size = -16000")
    db.execute("PRAGMA journal_size_limit = 16000000")
    for done in range(version(db), len(MIGRATIONS)):
        stamp = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {done + 1};"
        db.executescript(f"BEGIN; {MIGRATIONS[done]} {stamp} COMMIT;")
    db.execute("PRAGMA busy_timeout = 0")  # never wait for another writer on the control step's thread
