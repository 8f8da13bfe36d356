"""The connection and error types by which other packages use the ledger, since only the ledger imports sqlite3."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

# Code outside the ledger only passes a connection on to the ledger's functions; it never runs SQL on it.
LedgerConnection: TypeAlias = sqlite3.Connection
LedgerError: TypeAlias = sqlite3.Error

_PROGRESS_INSTRUCTIONS = 100_000  # of SQLite's virtual machine, between two progress reports
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_DISK_FAILURES = (
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_PROTOCOL,
)


def is_damage(error: BaseException) -> bool:
    """Return whether an error from reading or writing the ledger shows that the file's content is damaged."""
    undecodable = isinstance(error, UnicodeDecodeError) or str(error).startswith("Could not decode to UTF-8")
    return undecodable or _primary_code(error) in _DAMAGE


def is_disk_failure(error: BaseException) -> bool:
    """Return whether an error comes from the disk or from another process, and so may pass."""
    return _primary_code(error) in _DISK_FAILURES


def _primary_code(error: BaseException) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


@contextmanager
def transaction(db: LedgerConnection) -> Iterator[None]:
    """Commit the block's changes together, or none of them if it raises. The daemon uses `Store.commit` instead."""
    with db:
        db.execute("BEGIN")
        yield


@contextmanager
def reporting_progress(db: LedgerConnection, report: Callable[[], None]) -> Iterator[None]:
    """Call `report` regularly while the block's statements run, so that a long change can feed the watchdog."""
    db.set_progress_handler(report, _PROGRESS_INSTRUCTIONS)
    try:
        yield
    finally:
        db.set_progress_handler(None, 0)
