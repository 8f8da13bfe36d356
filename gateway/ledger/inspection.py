"""Finds out whether a ledger is damaged, without changing a byte of it or of its journals."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

from gateway.ledger.database import LedgerConnection, is_damage
from gateway.ledger.schema import APPLICATION_ID, MIGRATIONS, in_memory, refuse_unusable, stand_in_for_tables, version
from gateway.ledger.wal import PAGE_SIZES, read_wal

_MAGIC = b"SQLite format 3\0"
FULLY_CHECKED_BYTES = 64 * 2**20  # checking all of a larger file would delay the start
_CHECKED_TABLES = ("state", "counters", "sessions", "dealings", "outbox")  # the small ones, which the start reads
_HIGHEST_FORMAT = 1000  # a higher number is damage, and not a later version


def page_size(header: bytes) -> int | None:
    """Return the page size that the start of a file states, or None if that is not a sound SQLite header."""
    size = 65536 if header[16:18] == b"\0\1" else int.from_bytes(header[16:18])
    sound = header.startswith(_MAGIC) and header[18:20] in (b"\1\1", b"\2\2") and header[21:24] == b"\x40\x20\x20"
    return size if sound and size in PAGE_SIZES else None


def file_damage(path: Path) -> str | None:
    """Describe damage that must be ruled out before SQLite opens the file, since it would delete the log."""
    with path.open("rb") as file:
        header = file.read(100)
    if (size := page_size(header)) is None:
        return "its header is damaged" if header else "it is empty"
    wal = read_wal(path)
    return wal.damage or ("it is truncated" if path.stat().st_size % size and not wal.pages else None)


@contextmanager
def untouched(path: Path) -> Iterator[LedgerConnection]:
    """Read a ledger without creating or changing any file, which also works on a full or read-only disk.

    It takes no locks, and closing it drops this process's own. So nobody may have the file open for writing.
    """
    options = "vfs=unix-none" if read_wal(path).pages else "immutable=1"
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro&{options}", uri=True)) as db:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")  # keeps the log's index in memory
        db.execute("PRAGMA temp_store = MEMORY")
        yield db


@contextmanager
def untouched_ledger(path: Path) -> Iterator[LedgerConnection]:
    """Like `untouched`, with empty tables in place of those that an older format lacks."""
    with untouched(path) as db:
        stand_in_for_tables(db)
        yield db


def content_damage(path: Path, *, thoroughly: bool) -> str | None:
    """Describe damage to the tables. Of a large file, only the small tables are checked unless `thoroughly` is set.

    Raises InputError for a file of another program or a later version, and sqlite3.Error if it cannot be read.
    """
    try:
        with untouched(path) as db:
            if damage := _layout_damage(db, path):
                return damage
            tables = [table for table in _CHECKED_TABLES if table in _columns_in_format(version(db))]
            whole = thoroughly or path.stat().st_size <= FULLY_CHECKED_BYTES
            for scope in [1] if whole else tables:  # a number means all tables, up to so many errors
                if (verdict := db.execute(f"PRAGMA integrity_check({scope})").fetchone()[0]) != "ok":
                    return " ".join(str(verdict).removeprefix("*** in database main ***").split())[:100]
            return _json_damage(db, tables)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        # A plain SQL error means a damaged schema here, because these queries work on every sound file.
        if is_damage(error) or getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR:
            return str(error)[:100]
        raise


def _layout_damage(db: LedgerConnection, path: Path) -> str | None:
    """Compare the file's tables with those of its format."""
    found = {table: _columns(db, table) for table in _columns_in_format(len(MIGRATIONS))}
    found = {table: columns for table, columns in found.items() if columns}
    ours = db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
    if (ours and not 0 < version(db) <= _HIGHEST_FORMAT) or (not ours and found.keys() >= _columns_in_format(1).keys()):
        return "its header is damaged"
    refuse_unusable(db, path)
    return None if found == _columns_in_format(version(db)) else "its tables are not those of its format"


def _columns(db: LedgerConnection, table: str) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM pragma_table_info(?)", (table,))]


@cache
def _columns_in_format(number: int) -> dict[str, list[str]]:
    with closing(in_memory(number)) as db:
        tables = db.execute("SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'")
        return {table: _columns(db, table) for (table,) in tables.fetchall()}


def _json_damage(db: LedgerConnection, tables: list[str]) -> str | None:
    """Decode the JSON that the gateway reads when it starts."""
    queries = {
        "state": "SELECT key, json FROM state",
        "dealings": "SELECT id, body, answer, terms FROM dealings WHERE open_until_s IS NOT NULL",
    }
    for table in queries.keys() & tables:
        for key, *texts in db.execute(queries[table]):
            if not all(map(is_json, texts)):
                return f"the value of {key!r:.60} cannot be decoded"
    return None


def is_json(text: object) -> bool:
    try:
        json.loads(text if isinstance(text, str) else "")
    except (ValueError, RecursionError):
        return False
    return True
