"""Corrects the times of what was booked under a wrong clock. No counter's total changes."""

from gateway.ledger.database import LedgerConnection
from gateway.ledger.energy import Kind, book
from optimizer.timegrid import quarter_start_s

_SLACK_S = 60  # clocks that differ by less than this count as agreeing


def booked_until_s(db: LedgerConnection) -> float:
    """Return the time of the latest reading of any counter, or 0 for an empty ledger."""
    return float(db.execute("SELECT coalesce(max(time_s), 0) FROM counters").fetchone()[0])


def retime(db: LedgerConnection, from_s: float, by_s: float) -> None:
    """Move all readings, energy and sessions from `from_s` on by `by_s` seconds."""

    def moved(time_s: float | None, claimed_s: float | None) -> float | None:
        if time_s is None or time_s < from_s:
            return time_s
        # If the charger's clock was right, its own timestamp is better, although it was replaced at the time.
        return claimed_s if claimed_s and time_s + _SLACK_S < claimed_s <= time_s + by_s + _SLACK_S else time_s + by_s

    for device, name, time_s in db.execute(
        "SELECT device, name, time_s FROM counters WHERE time_s >= ?", (from_s,)
    ).fetchall():
        this_counter, key = "device = ?1 AND name = ?2", (device, name, from_s)
        query = f"SELECT time_s, total_kwh, claimed_s, idle_kwh FROM readings WHERE {this_counter} AND time_s"
        before = db.execute(f"{query} < ?3 ORDER BY time_s DESC, total_kwh DESC LIMIT 1", key).fetchone()
        rows = db.execute(f"{query} >= ?3 ORDER BY time_s, total_kwh", key).fetchall()
        db.execute(f"DELETE FROM readings WHERE {this_counter} AND time_s >= ?3", key)
        kind: Kind = "idle" if name.startswith("connector") else "export" if name == "export" else "import"
        last = before and (before[0], before[0], before[1])
        for old_s, total_kwh, claimed_s, idle_kwh in rows:
            time_s = max(moved(old_s, claimed_s) or 0.0, last[1] if last else 0.0)
            if last and (kwh := idle_kwh if kind == "idle" else total_kwh - last[2]):
                book(db, device, kind, last[0], old_s, -kwh)
                book(db, device, kind, last[1], time_s, kwh)
            row = device, name, time_s, total_kwh, claimed_s, idle_kwh
            db.execute("INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, ?, ?)", row)
            last = old_s, time_s, total_kwh
        db.execute(
            f"UPDATE counters SET time_s = ?3 WHERE {this_counter}", (device, name, time_s if rows else time_s + by_s)
        )
    db.execute("UPDATE counters SET suspect_s = max(time_s, suspect_s + ?2) WHERE suspect_s >= ?1", (from_s, by_s))

    query = """SELECT id, charger, connector, start_s, claimed_start_s, stop_s, claimed_stop_s FROM sessions
        WHERE coalesce(stop_s, start_s) >= ? AND NOT instr(flags, 'time_overlaps')"""
    for session, charger, connector, old_s, claimed_start_s, stop_s, claimed_stop_s in db.execute(
        query, (from_s,)
    ).fetchall():
        start_s, stop_s = moved(old_s, claimed_start_s), moved(stop_s, claimed_stop_s)
        db.execute("UPDATE sessions SET start_s = ?2, stop_s = max(?2, ?3) WHERE id = ?1", (session, start_s, stop_s))
        query = "UPDATE OR REPLACE endings SET start_s = ? WHERE charger = ? AND connector = ? AND start_s = ?"
        db.execute(query, (start_s, charger, connector, old_s))
    # An emptied quarter-hour would be learned as one without load.
    first_s = quarter_start_s(from_s)
    db.execute("DELETE FROM energy WHERE start_s >= ? AND import_kwh + export_kwh < 1e-9", (first_s,))
    db.execute("DELETE FROM holds WHERE start_s >= ?", (first_s,))


def rewind(db: LedgerConnection, now_s: float, unseen_s: float = 1) -> None:
    """Set back the counters and running sessions that lie in the future, so that they can continue from now.

    Energy that is booked stays where it is, and a counter's next rise is spread from `unseen_s` before now. Sessions
    that ended in the future are flagged `time_overlaps`.
    """
    ahead = db.execute("SELECT device, name, total_kwh FROM counters WHERE time_s > ?", (now_s + _SLACK_S,))
    for device, name, total_kwh in ahead.fetchall():
        key = device, name, now_s - unseen_s
        db.execute("DELETE FROM readings WHERE device = ? AND name = ?", key[:2])
        db.execute("INSERT INTO readings VALUES (?, ?, ?, ?, NULL, 0)", (*key, total_kwh))
        query = "UPDATE counters SET time_s = ?3, suspect_s = NULL, suspect_kwh = NULL WHERE device = ?1 AND name = ?2"
        db.execute(query, key)
    db.execute(
        "UPDATE sessions SET start_s = ?1 WHERE stop_s IS NULL AND start_s > ?1 + ?2", (now_s - unseen_s, _SLACK_S)
    )
    later = "stop_s > ? AND NOT instr(flags, 'time_overlaps')"
    db.execute(f"UPDATE sessions SET flags = trim(flags || ' time_overlaps') WHERE {later}", (now_s + _SLACK_S,))
