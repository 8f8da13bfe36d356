"""Reads and writes the `state` table, which holds JSON values by key so that they outlive a restart."""

import json
from typing import Any

from gateway.ledger.database import LedgerConnection


def put_state(db: LedgerConnection, key: str, value: object) -> None:
    """Store a value as JSON. Unlike `Records.remember`, this is part of the caller's commit."""
    put_state_json(db, key, json.dumps(value))


def put_state_json(db: LedgerConnection, key: str, text: str | None) -> None:
    """Store JSON text under a key. None deletes the key."""
    if text is None:
        delete_state(db, key)
    else:
        db.execute("REPLACE INTO state VALUES (?, ?)", (key, text))


def get_state(db: LedgerConnection, key: str) -> Any:
    """Return the decoded value of a key, or None if there is none."""
    return json.loads(state_json(db, key) or "null")


def state_json(db: LedgerConnection, key: str) -> str | None:
    row = db.execute("SELECT json FROM state WHERE key = ?", (key,)).fetchone()
    return str(row[0]) if row else None


def delete_state(db: LedgerConnection, key: str) -> None:
    db.execute("DELETE FROM state WHERE key = ?", (key,))


def delete_state_group(db: LedgerConnection, group: str) -> None:
    """Delete every key of the form `<group>/<name>`."""
    db.execute("DELETE FROM state WHERE key LIKE ?", (f"{group}/%",))


def delete_state_if_after(db: LedgerConnection, key: str, field: str, time_s: float) -> None:
    """Delete a stored object if the time in one of its fields is later than `time_s`."""
    db.execute("DELETE FROM state WHERE key = ? AND json_extract(json, ?) > ?", (key, f"$.{field}", time_s))


def shift_state_time(db: LedgerConnection, key: str, field: str, from_s: float, by_s: float) -> None:
    """Add `by_s` to the time in one field of a stored object, if that time is `from_s` or later."""
    query = """UPDATE state SET json = json_set(json, ?2, json_extract(json, ?2) + ?4)
        WHERE key = ?1 AND json_extract(json, ?2) >= ?3"""
    db.execute(query, (key, f"$.{field}", from_s, by_s))
