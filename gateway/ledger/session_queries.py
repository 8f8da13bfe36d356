"""Reads the booked charging sessions for exports, summaries and reports."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from gateway.ledger.database import LedgerConnection

_LONGEST_SESSION_S = 7 * 86400  # bounds the search for sessions that reach into a span
_NEWEST_SESSIONS = 20_000  # bounds the search by stop time, which has no index


class SessionSpan(NamedTuple):
    """Where and when a session took place. `stop_s` is None while it runs."""

    id: int
    charger: str
    connector: int
    start_s: float
    stop_s: float | None


class SessionRecord(NamedTuple):
    """A session as it is exported. `energy_kwh` is None if it has had no reading."""

    id: int
    charger: str
    connector: int
    tag: str
    start_s: float
    stop_s: float | None
    energy_kwh: float | None
    stop_reason: str | None
    flags: str


class SessionProgress(NamedTuple):
    """A session's energy so far, and how much of that it had before the span that was asked for."""

    start_s: float
    end_s: float  # its stop, or the present if it still runs
    total_kwh: float
    before_kwh: float


_SPANS = "SELECT id, charger, connector, start_s, stop_s FROM sessions"


def all_sessions(db: LedgerConnection) -> Iterator[SessionRecord]:
    """Stream every session, ordered by its start."""
    query = """SELECT id, charger, connector, tag, start_s, stop_s, total_kwh, stop_reason, flags
        FROM sessions LEFT JOIN counters ON device = charger AND name = 'session ' || id ORDER BY start_s, id"""
    return map(SessionRecord._make, db.execute(query))


def running_sessions(db: LedgerConnection) -> list[SessionSpan]:
    return list(map(SessionSpan._make, db.execute(f"{_SPANS} WHERE stop_s IS NULL")))


def sessions_ended(db: LedgerConnection, from_s: float, to_s: float, *, or_later: bool) -> list[SessionSpan]:
    """Return the sessions that ended after `from_s` and by `to_s`.

    With `or_later`, those that ended after `to_s` or still run are included.
    """
    query = f"""{_SPANS} WHERE stop_s IS NULL AND ?3
        UNION ALL SELECT * FROM ({_SPANS} ORDER BY id DESC LIMIT {_NEWEST_SESSIONS})
        WHERE stop_s > ?1 AND (stop_s <= ?2 OR ?3)"""
    return list(map(SessionSpan._make, db.execute(query, (from_s, to_s, or_later))))


def progress_since(
    db: LedgerConnection, charger: str, connector: int, from_s: float, now_s: float
) -> list[SessionProgress]:
    """Return a connector's metered sessions that ran at some time after `from_s`, and began at most a week before."""
    query = """SELECT start_s, coalesce(stop_s, ?4), total_kwh, (
            SELECT coalesce(max(total_kwh), 0) FROM readings
            WHERE device = ?1 AND name = 'session ' || id AND time_s <= ?3
        ) FROM sessions JOIN counters ON device = charger AND name = 'session ' || id
        WHERE charger = ?1 AND connector = ?2 AND start_s >= ?5 AND coalesce(stop_s, ?4) > ?3"""
    rows = db.execute(query, (charger, connector, from_s, now_s, from_s - _LONGEST_SESSION_S))
    return list(map(SessionProgress._make, rows))


def starts_by_connector(db: LedgerConnection) -> dict[tuple[str, int], list[float]]:
    """Return the start times of all sessions in rising order, by charger and connector."""
    starts_s = defaultdict(list)
    for charger, connector, start_s in db.execute("SELECT charger, connector, start_s FROM sessions ORDER BY start_s"):
        starts_s[charger, connector].append(start_s)
    return dict(starts_s)
