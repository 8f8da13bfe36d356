"""Forgets old raw readings. Quarters, sessions and counters stay for good."""

from gateway.ledger.database import LedgerConnection

_TRAILS_AT_ONCE = 20  # keeps each change short, for the control step's sake
Place = tuple[str, str]  # device and counter


def forget_readings(db: LedgerConnection, before_s: float, after: Place) -> Place | None:
    """Works through a few counters. Returns where to go on, or None at the end."""
    for _ in range(_TRAILS_AT_ONCE):
        query = "SELECT device, name FROM readings WHERE (device, name) > (?, ?) ORDER BY device, name LIMIT 1"
        if (after := db.execute(query, after).fetchone()) is None:
            return None
        session = after[1].removeprefix("session ")
        ended = db.execute("SELECT 1 FROM sessions WHERE id = ? AND stop_s < ?", (session, before_s)).fetchone()
        old = "FROM readings WHERE device = ?1 AND name = ?2 AND time_s <"
        # A counter that goes on keeps its last old reading, from which the next one is measured.
        limit = "?3" if ended else f"(SELECT max(time_s) {old} ?3)"
        if db.execute(f"DELETE {old} {limit}", (*after, before_s)).rowcount > 1000:
            break
    return after
