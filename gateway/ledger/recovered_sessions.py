"""Merges one charger's sessions from a damaged file into the ledger.

A recovered session is booked like one that a charger reports late: it takes its energy back from idle energy.
"""

from itertools import pairwise
from typing import NamedTuple

from gateway.ledger.counter import Counter, plausible
from gateway.ledger.database import LedgerConnection
from gateway.ledger.energy import book, load_counter, save_counter
from gateway.ledger.idle import IdleRegister
from optimizer.timegrid import quarter_start_s
from protocols.charging import is_placeholder

_HIGHEST_KW = 2000  # stands in for a device's rating, since the device may no longer be in the site file
_ROUNDING_KWH = 1e-6


class _Session(NamedTuple):
    """A whole row of the `sessions` table."""

    id: int | None
    charger: str
    connector: int
    tag: str
    transaction_id: str | None
    start_s: float
    claimed_start_s: float | None
    meter_start_kwh: float | None
    stop_s: float | None
    claimed_stop_s: float | None
    meter_stop_kwh: float | None
    stop_reason: str | None
    sampled: int
    flags: str

    @property
    def counter_name(self) -> str:
        return f"session {self.id}"


def rise_to_baseline_kwh(old: Counter, new: Counter, baseline_s: float) -> float | None:
    """Return how far a register rose from an old counter's last reading to a new one's first, if that is plausible."""
    rise_kwh = -new.offset_kwh - old.value_kwh
    fits = plausible(abs(rise_kwh), abs(baseline_s - old.time_s), _HIGHEST_KW) and rise_kwh >= -old.total_kwh
    return rise_kwh if fits and not new.former_offset_kwh else None  # after a reset, the baseline is not known


class SessionMerge:
    """Merges a charger's sessions from `source` into `db`. With `energy_is_added`, their quarter-hours are there."""

    def __init__(self, source: LedgerConnection, db: LedgerConnection, charger: str, *, energy_is_added: bool) -> None:
        self._source, self._db, self._charger, self._energy_is_added = source, db, charger, energy_is_added
        self.merged = self.without_energy = self.overlapping = 0
        self._matched: set[int | None] = set()
        self._unclaimed_kwh = 0.0  # booked as sessions' energy, although the ledger lacks those sessions

    def run(self) -> None:
        sessions = self._find(self._source, "1 ORDER BY start_s, id")
        if not sessions:
            return
        query = """SELECT (SELECT total(import_kwh - idle_kwh) FROM energy WHERE device = ?1)
            - (SELECT total(total_kwh) FROM counters WHERE device = ?1 AND name LIKE 'session %')"""
        self._unclaimed_kwh = max(0.0, self._db.execute(query, (self._charger,)).fetchone()[0])
        changed = [own for session in sessions if (own := self._merge(session))]
        self.merged = len(changed)
        self._close_ended()
        for connector in {session.connector for session in changed}:
            first_s = min(session.start_s for session in changed if session.connector == connector)
            IdleRegister(self._db, self._charger, connector, _HIGHEST_KW).settle(first_s)

    def _merge(self, old: _Session) -> _Session | None:
        """Add a session, or complete the ledger's own row of it. Return that row if anything has changed."""
        db, counter = self._db, load_counter(self._source, self._charger, old.counter_name)
        own, changed = self._own_row(old), False
        if own is None:
            if self._is_overlapped(old):
                self.overlapping += 1
                return None
            own, changed = self._insert(old), True
            self.without_energy += counter is None
        self._matched.add(own.id)
        before = load_counter(db, self._charger, own.counter_name)
        if counter and (before is None or (before.time_s <= counter.time_s and before.total_kwh < counter.total_kwh)):
            self._advance(own, old, before, counter)
            changed = True
        elif counter and self._energy_is_added and self._unclaimed_kwh >= counter.total_kwh - _ROUNDING_KWH:
            # The charger repeated its start to the new ledger, so both files have booked this part.
            self._book_path(self._path(old, (old.start_s, 0.0), counter), -1)
            self._unclaimed_kwh -= counter.total_kwh
        if old.stop_reason and not own.stop_reason:
            columns = "stop_s = ?, claimed_stop_s = ?, meter_stop_kwh = ?, stop_reason = ?, flags = ?"
            values = old.stop_s, old.claimed_stop_s, old.meter_stop_kwh, old.stop_reason, old.flags, own.id
            db.execute(f"UPDATE sessions SET {columns} WHERE id = ?", values)
            changed = True
        elif changed and old.stop_s is None:
            self._join_continuation(own)
        return own if changed else None

    def _own_row(self, old: _Session) -> _Session | None:
        """Return the ledger's row of the same session. Its id may differ, and a late message may move its start."""
        same = "connector = ?2 AND (start_s = ?3 OR (id = ?4 AND (claimed_start_s = ?5 OR meter_start_kwh IS NULL)))"
        rows = self._find(
            self._db, f"{same} ORDER BY id != ?4", old.connector, old.start_s, old.id, old.claimed_start_s
        )
        return next((row for row in rows if row.id not in self._matched), None)

    def _is_overlapped(self, old: _Session) -> bool:
        """Return whether an earlier session of the ledger has counted on past this one's start."""
        earlier = self._find(
            self._db, "connector = ? AND start_s < ? ORDER BY start_s DESC LIMIT 1", old.connector, old.start_s
        )
        if not earlier or not (own := load_counter(self._db, self._charger, earlier[0].counter_name)):
            return False
        then = load_counter(self._source, self._charger, earlier[0].counter_name)
        return own.time_s > old.start_s and not (then and then.time_s == own.time_s)

    def _insert(self, old: _Session) -> _Session:
        """Insert a session under its old id, or under a new one if that is taken."""
        taken = self._db.execute("SELECT 1 FROM sessions WHERE id = ?", (old.id,)).fetchone()
        flags = old.flags if old.stop_s is not None or "restored" in old.flags else f"{old.flags} restored".strip()
        row = old._replace(id=None if taken else old.id, flags=flags)
        return row._replace(
            id=self._db.execute(f"INSERT INTO sessions VALUES ({', '.join('?' * len(row))})", row).lastrowid
        )

    def _advance(self, own: _Session, old: _Session, before: Counter | None, counter: Counter) -> None:
        """Take over a session's counter and readings, and book the rise unless the ledger holds it already."""
        db, start = self._db, (before.time_s, before.total_kwh) if before else (old.start_s, 0.0)
        rise_kwh = counter.total_kwh - start[1]
        unbooked_kwh = max(0.0, rise_kwh - self._unclaimed_kwh)
        self._unclaimed_kwh -= rise_kwh - unbooked_kwh
        if unbooked_kwh > _ROUNDING_KWH and not self._energy_is_added and not self._stays_idle(own, start[0]):
            self._book_path(self._path(old, start, counter), unbooked_kwh / rise_kwh)
        save_counter(db, self._charger, own.counter_name, counter)
        query = "SELECT device, ?, time_s, total_kwh, claimed_s, idle_kwh FROM readings WHERE device = ? AND name = ?"
        readings = self._source.execute(query, (own.counter_name, self._charger, old.counter_name))
        db.executemany("INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, ?, ?)", readings)

    def _stays_idle(self, session: _Session, from_s: float) -> bool:
        """Return whether the ledger has booked that time as idle, and has deleted the readings needed to undo that."""
        query = """SELECT EXISTS (SELECT 1 FROM energy WHERE device = ?1 AND start_s = ?2 AND idle_kwh > 0)
            AND NOT EXISTS (SELECT 1 FROM readings WHERE device = ?1 AND name = ?3 AND time_s <= ?4)"""
        values = self._charger, quarter_start_s(from_s), f"connector {session.connector}", from_s
        return bool(self._db.execute(query, values).fetchone()[0])

    def _path(self, old: _Session, start: tuple[float, float], counter: Counter) -> list[tuple[float, float]]:
        """Return the times and totals by which a session got from `start` to its counter."""
        query = """SELECT time_s, total_kwh FROM readings WHERE device = ? AND name = ? AND time_s > ? AND time_s < ?
            ORDER BY time_s, total_kwh"""
        path = [start]
        for point in self._source.execute(query, (self._charger, old.counter_name, start[0], counter.time_s)):
            if path[-1][1] <= point[1] <= counter.total_kwh:
                path.append(point)
        return [*path, (counter.time_s, counter.total_kwh)]

    def _book_path(self, path: list[tuple[float, float]], share: float) -> None:
        for (from_s, from_kwh), (to_s, to_kwh) in pairwise(path):
            book(self._db, self._charger, "import", from_s, to_s, share * (to_kwh - from_kwh))

    def _join_continuation(self, own: _Session) -> None:
        """End a session where the ledger took up its transaction as one without a start, and give that one its tag."""
        db, same = self._db, "connector = ? AND transaction_id = ? AND id != ? AND start_s >= ?"
        query = f"{same} AND instr(flags, 'missing_start') ORDER BY start_s LIMIT 1"
        later = self._find(db, query, own.connector, own.transaction_id, own.id, own.start_s)
        if not later or is_placeholder(own.transaction_id or "0"):
            return
        # The transaction's further messages must find the later row, or its energy would be booked to both.
        db.execute("UPDATE sessions SET transaction_id = '0' WHERE id = ?", (own.id,))
        db.execute("UPDATE sessions SET tag = ? WHERE id = ? AND tag = ''", (own.tag, later[0].id))
        old, new = (load_counter(db, self._charger, session.counter_name) for session in (own, later[0]))
        if old and new and (rise_kwh := rise_to_baseline_kwh(old, new, until_s := later[0].start_s)):
            if not self._stays_idle(own, old.time_s):
                book(db, self._charger, "import", min(old.time_s, until_s), max(old.time_s, until_s), rise_kwh)
            save_counter(
                db, self._charger, own.counter_name, Counter(until_s, old.total_kwh + rise_kwh, old.offset_kwh)
            )

    def _close_ended(self) -> None:
        """End the sessions that seem to run, although something else has happened on their connector since."""
        db = self._db
        for session in self._find(db, "stop_s IS NULL AND instr(flags, 'restored')"):
            counter = load_counter(db, self._charger, session.counter_name)
            last_s = counter.time_s if counter else session.start_s
            register = load_counter(db, self._charger, f"connector {session.connector}")
            later = self._find(db, "connector = ? AND start_s > ? LIMIT 1", session.connector, session.start_s)
            if later or (register and register.time_s > last_s):
                query = "UPDATE sessions SET stop_s = ?, flags = flags || ' missing_stop' WHERE id = ?"
                db.execute(query, (last_s, session.id))
                IdleRegister(db, self._charger, session.connector, _HIGHEST_KW).settle(session.start_s)

    def _find(self, db: LedgerConnection, condition: str, *values: object) -> list[_Session]:
        query = f"SELECT {', '.join(_Session._fields)} FROM sessions WHERE charger = ?1 AND {condition}"
        return [_Session(*row) for row in db.execute(query, (self._charger, *values))]
