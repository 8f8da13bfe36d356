"""Books idle energy, which a connector's lifetime register counts outside sessions.

Idle energy is derived: it is the rise between two register readings, less the sessions in between. So a session that is
reported late takes its energy back from idle, and nothing is booked twice.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

from gateway.ledger.counter_history import CounterHistory
from gateway.ledger.database import LedgerConnection
from gateway.ledger.energy import book
from protocols.charging import Stamp

_FOREVER_S = 1e18


@dataclass
class IdleRegister:
    """A connector's lifetime energy register, from which its idle energy is derived."""

    db: LedgerConnection
    charger: str
    connector: int
    rated_kw: float

    @property
    def _name(self) -> str:
        return f"connector {self.connector}"

    def history(self) -> CounterHistory:
        return CounterHistory(self.db, self.charger, self._name, self.rated_kw)

    def take(self, stamp: Stamp, value_kwh: float) -> None:
        """Store a reading of the register, and book the idle energy that follows from it."""
        change = self.history().take(stamp, value_kwh)
        if change.revises:
            (from_s, _), _, (to_s, to_kwh) = change.points
            self._rebook(from_s, to_s, to_kwh, 0.0)
        if len(change.points) > 1:
            self.settle(change.points[1][0], change.points[-1][0])

    def forget_between(self, from_s: float, to_s: float) -> None:
        """Drop readings that turn out to lie inside a session. While it ran, nothing around them was booked."""
        query = "DELETE FROM readings WHERE device = ? AND name = ? AND time_s > ? AND time_s < ? AND idle_kwh = 0"
        self.db.execute(query, (self.charger, self._name, from_s, to_s))

    def settle(self, from_s: float, to_s: float = _FOREVER_S) -> None:
        """Recompute and rebook the idle energy around a span of time in which readings or sessions have changed."""
        rows = self.db.execute(
            """WITH own AS NOT MATERIALIZED (SELECT * FROM readings WHERE device = ?1 AND name = ?2)
            SELECT time_s, total_kwh, idle_kwh FROM own
            WHERE time_s >= coalesce((SELECT max(time_s) FROM own WHERE time_s < ?3), ?3)
            AND time_s <= coalesce((SELECT min(time_s) FROM own WHERE time_s > ?4), ?4)
            ORDER BY time_s, total_kwh""",
            (self.charger, self._name, from_s, to_s),
        ).fetchall()
        for (start_s, start_kwh, _), (end_s, end_kwh, booked_kwh) in pairwise(rows):
            due_kwh = max(0.0, end_kwh - start_kwh - self._in_sessions_kwh(start_s, end_s))
            if abs(due_kwh - booked_kwh) > 1e-7:
                self._rebook(start_s, end_s, end_kwh, due_kwh)

    def _in_sessions_kwh(self, start_s: float, end_s: float) -> float:
        """Return the most energy that sessions can account for in a span. It is infinite if one of them still runs."""
        sessions = self.db.execute(
            """WITH own AS NOT MATERIALIZED (SELECT * FROM sessions WHERE charger = ?1 AND connector = ?2)
            SELECT start_s, stop_s, coalesce(total_kwh, 0) FROM own
            LEFT JOIN counters ON device = charger AND name = 'session ' || id
            WHERE start_s BETWEEN coalesce((SELECT max(start_s) FROM own WHERE start_s < ?3), ?3) AND ?4""",
            (self.charger, self.connector, start_s, end_s),
        )
        total_kwh = 0.0
        for from_s, to_s, energy_kwh in sessions:
            until_s = _FOREVER_S if to_s is None else to_s
            # Sessions that only touch the span lie outside it, unless one of the two has no length.
            overlap_s = min(end_s, until_s) - max(start_s, from_s)
            if overlap_s > 0 or (overlap_s == 0 and (start_s == end_s or from_s == until_s)):
                total_kwh += math.inf if to_s is None else energy_kwh
        return total_kwh

    def _rebook(self, start_s: float, end_s: float, end_kwh: float, due_kwh: float) -> None:
        """Set the idle energy between two readings to `due_kwh`, by booking the difference from what it was."""
        key = self.charger, self._name, end_s, end_kwh
        where = "WHERE device = ? AND name = ? AND time_s = ? AND total_kwh = ?"
        (booked_kwh,) = self.db.execute(f"SELECT idle_kwh FROM readings {where}", key).fetchone()
        book(self.db, self.charger, "idle", start_s, end_s, due_kwh - booked_kwh)
        self.db.execute(f"UPDATE readings SET idle_kwh = ? {where}", (due_kwh, *key))
