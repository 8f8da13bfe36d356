"""Deletes old raw readings. Quarter-hour energy, sessions and counters are never deleted."""

from gateway.ledger.database import LedgerConnection

_COUNTERS_AT_ONCE = 20  # keeps each change short, so that it does not delay the control step
Place = tuple[str, str]  # a device and the name of one of its counters


def forget_readings(db: LedgerConnection, before_s: float, after: Place) -> Place | None:
    """Delete the readings before a moment for the next few counters after `after`.

    Return the place from which the next call continues, or None when all counters are done.
    """
    for _ in range(_COUNTERS_AT_ONCE):
        query = "SELECT device, name FROM readings WHERE (device, name) > (?, ?) ORDER BY device, name LIMIT 1"
        if (after := db.execute(query, after).fetchone()) is None:
            return None
        session = after[1].removeprefix("session ")
        ended = db.execute("SELECT 1 FROM sessions WHERE id = ? AND stop_s < ?", (session, before_s)).fetchone()
        old = "FROM readings WHERE device = ?1 AND name = ?2 AND time_s <"
        # A counter that is still in use keeps its last old reading, from which the next one is measured.
        limit = "?3" if ended else f"(SELECT max(time_s) {old} ?3)"
        if db.execute(f"DELETE {old} {limit}", (*after, before_s)).rowcount > 1000:
            break
    return after
