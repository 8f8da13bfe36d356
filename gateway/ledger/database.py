"""The connection and error types by which other packages use the ledger, since only the ledger imports sqlite3."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

# Code outside the ledger only passes a connection on to the ledger's functions; it never runs SQL on it.
LedgerConnection: TypeAlias = sqlite3.Connection
LedgerError: TypeAlias = sqlite3.Error

_PROGRESS_INSTRUCTIONS = 100_000  # of SQLite's virtual machine, between two progress reports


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
