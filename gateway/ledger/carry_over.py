"""Copies the rows that limits and devices depend on out of a ledger that is damaged or cannot be opened."""

import sqlite3
from contextlib import suppress
from pathlib import Path

from gateway.ledger.database import LedgerConnection
from gateway.ledger.inspection import file_damage, is_json, untouched_ledger
from gateway.ledger.state import get_state, put_state, state_json

# By table, the rows that the gateway reads when it starts.
_NEEDED = {
    "state": "1",
    "dealings": "open_until_s IS NOT NULL",
    "sessions": "stop_s IS NULL",
    "counters": "name NOT LIKE 'session %' OR name IN (SELECT 'session ' || id FROM sessions WHERE stop_s IS NULL)",
    "trades": "start_s > (SELECT max(start_s) FROM trades) - 7 * 86400",
}
# What is taken over from a damaged file at once, because limits and devices depend on it and a backup's is out of date.
_CARRIED = {
    "state": "(key LIKE 'oscp/%' OR key LIKE 'originals/%') AND json_valid(json)",
    "dealings": "open_until_s IS NOT NULL AND json_valid(body) AND json_valid(answer) AND json_valid(terms)",
}
_LIMITS = "oscp/caps"  # in `state`: the grid operator's limits, as a list of rows for each group
_LOST_LIMITS: dict[str, list[None]] = {"": [None]}  # an unreadable row raises `void_limits` until new limits arrive
_UNREADABLE = (OSError, sqlite3.Error, UnicodeDecodeError)


def copy_needed(path: Path, target: LedgerConnection) -> None:
    """Copy the rows that the gateway needs in order to start, as far as SQLite can read them."""
    with suppress(*_UNREADABLE):
        if not file_damage(path):
            with untouched_ledger(path) as source:
                _copy(source, target, _NEEDED)


def carry_over(damaged: Path, readable: LedgerConnection, successor: LedgerConnection) -> None:
    """Give the successor of a damaged file the latest limits and settings, out of the rows that were `readable`.

    If the grid operator's limits may be lost, the successor keeps its own, and marks them as incomplete.
    """
    _copy(readable, successor, _CARRIED)
    if not _holds_limits(readable) and not _never_had_limits(damaged):
        own = get_state(successor, _LIMITS) if _holds_limits(successor) else None
        put_state(successor, _LIMITS, (own if isinstance(own, dict) else {}) | _LOST_LIMITS)


def _holds_limits(db: LedgerConnection) -> bool:
    return is_json(state_json(db, _LIMITS))


def _never_had_limits(path: Path) -> bool:
    """Return whether a file surely stores no limits. Only SQLite can tell that a row is absent rather than lost."""
    with suppress(*_UNREADABLE):
        if not file_damage(path):
            with untouched_ledger(path) as db:
                sound = db.execute("PRAGMA integrity_check(state)").fetchone()[0] == "ok"
                return sound and state_json(db, _LIMITS) is None
    return False


def _copy(source: LedgerConnection, target: LedgerConnection, conditions: dict[str, str]) -> None:
    """Copy the rows of each table that meet its condition, as far as they can be read."""
    for table, condition in conditions.items():
        rows: list[tuple[object, ...]] = []
        with suppress(sqlite3.Error, UnicodeDecodeError):
            rows.extend(source.execute(f"SELECT * FROM {table} WHERE {condition}"))
        for row in rows:
            with suppress(sqlite3.IntegrityError):
                target.execute(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)
