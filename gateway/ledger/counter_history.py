"""Keeps a charger's counter with its past readings, so that a late reading can be placed between two others."""

from dataclasses import dataclass
from typing import NamedTuple

from gateway.ledger.counter import Counter, advance, plausible
from gateway.ledger.database import LedgerConnection
from gateway.ledger.energy import load_counter, save_counter
from protocols.charging import Stamp

# With no usable timestamps, a queue replayed in a second may hold a whole day's charging.
_UNSEEN_S = 86400
Point = tuple[float, float]  # time and total


class CounterUpdate(NamedTuple):
    """What a reading means for the booked energy: the points between which to book, and any anomaly for the log.

    If `revises` is set, the energy from the first point to the last has been booked already, spread evenly, and must be
    taken back first.
    """

    points: list[Point]
    revises: bool = False
    remark: str | None = None


@dataclass
class CounterHistory:
    """One counter of a charger, for a session or for a connector's lifetime register, with its stored readings.

    It maintains the `counters` and `readings` tables. Booking the energy is left to the caller.
    """

    db: LedgerConnection
    device: str
    name: str
    rated_kw: float

    def __post_init__(self) -> None:
        self.counter = load_counter(self.db, self.device, self.name)

    def begin(self, time_s: float, value_kwh: float, former_offset_kwh: float | None = None) -> None:
        """Start the counter at a total of zero, with this reading as its baseline."""
        self._save(Counter(time_s, 0.0, -value_kwh, former_offset_kwh))
        self._store_reading((time_s, 0.0), None)

    def allow_from_zero(self, allowed: bool) -> None:
        """Allow or forbid values that count from zero, on a counter that now counts from another baseline."""
        counter = self.counter
        if counter and counter.offset_kwh and counter.former_offset_kwh == (None if allowed else 0):
            self._save(counter._replace(former_offset_kwh=0.0 if allowed else None))

    def fits(self, stamp: Stamp, value_kwh: float) -> bool:
        """Return whether a value continues the counter at its present offset."""
        counter = self.counter
        return counter is not None and plausible(
            value_kwh - counter.value_kwh, stamp.time_s - counter.time_s, self.rated_kw
        )

    def could_end_at(self, stamp: Stamp, value_kwh: float) -> bool:
        """Return whether a value continues the counter at its present or its former offset."""
        if (counter := self.counter) is None:
            return True
        seconds = stamp.time_s - counter.time_s + _UNSEEN_S * stamp.corrected
        return any(
            plausible(value_kwh + offset - counter.total_kwh, seconds, self.rated_kw) for offset in counter.offsets_kwh
        )

    def begin_earlier(self, time_s: float, value_kwh: float) -> list[Point]:
        """Put a reading before all others.

        Return the points of the added stretch, or none if the value does not fit.
        """
        counter, first = self.counter, self._neighbour("time_s >= ? ORDER BY time_s, total_kwh", time_s)
        if counter is None or first is None:
            self.begin(time_s, value_kwh)
            return [(time_s, 0.0)]
        rise_kwh = first[1] - counter.offset_kwh - value_kwh
        if not plausible(rise_kwh, first[0] - time_s, self.rated_kw):
            return []
        query = "UPDATE OR REPLACE readings SET total_kwh = total_kwh + ? WHERE device = ? AND name = ?"
        self.db.execute(query, (rise_kwh, self.device, self.name))
        self._save(Counter(counter.time_s, counter.total_kwh + rise_kwh, counter.offset_kwh + rise_kwh))
        self._store_reading((time_s, 0.0), None)
        return [(time_s, 0.0), (first[0], rise_kwh)]

    def take(self, stamp: Stamp, value_kwh: float, *, final: bool = False, closed: bool = False) -> CounterUpdate:
        """Store a reading, whether it is new, late or repeated, and return what has to be booked for it.

        `final` marks the reading at a session's stop. `closed` admits only readings between those that are stored.
        """
        before, claimed_s = self.counter, stamp.claimed_s if stamp.corrected else None
        if before is None:
            self.begin(stamp.time_s, value_kwh)
            return CounterUpdate([])
        if claimed_s is not None and self._repeats(before, claimed_s, value_kwh):
            return CounterUpdate([])
        # A higher value with an earlier time means that the clock was set back, not that it is late.
        ahead = value_kwh > before.value_kwh + 1e-9 and plausible(value_kwh - before.value_kwh, 3600, self.rated_kw)
        if closed or (stamp.time_s < before.time_s and not ahead and not final):
            return self._insert(before, stamp.time_s, value_kwh)
        spare_s = _UNSEEN_S if stamp.corrected else 3600 * (stamp.time_s < before.time_s)
        counter, points, remark = advance(before, stamp.time_s, value_kwh, self.rated_kw, spare_s=spare_s, final=final)
        self._save(counter)
        for point in points:
            self._store_reading(point, claimed_s)
        remark = remark and f"{remark}: {before.value_kwh:.3f} to {value_kwh:.3f} kWh"
        return CounterUpdate([(before.time_s, before.total_kwh), *points], remark=remark)

    def roll_back(self, time_s: float, value_kwh: float) -> list[Point]:
        """Delete the readings that are later and higher than a session's final one, and reset the counter to before
        them.

        Return the points whose energy has to be taken back.
        """
        counter = self.counter
        if counter is None or counter.time_s <= time_s or counter.value_kwh <= value_kwh:
            return []
        last = self._neighbour("time_s <= ? ORDER BY time_s DESC, total_kwh DESC", time_s)
        if last is None or last[1] > value_kwh + counter.offset_kwh + 1e-9:
            return []
        later, key = "FROM readings WHERE device = ? AND name = ? AND time_s > ?", (self.device, self.name, time_s)
        path = [last, *self.db.execute(f"SELECT time_s, total_kwh {later} ORDER BY time_s, total_kwh", key)]
        self.db.execute(f"DELETE {later}", key)
        self._save(Counter(*last, counter.offset_kwh, counter.former_offset_kwh))
        return path

    def _insert(self, counter: Counter, time_s: float, value_kwh: float) -> CounterUpdate:
        """Place a late reading between its two neighbours, if its value lies between theirs."""
        earlier = self._neighbour("time_s <= ? ORDER BY time_s DESC, total_kwh DESC", time_s)
        later = self._neighbour("time_s > ? ORDER BY time_s, total_kwh", time_s)
        if later is None or (earlier and earlier[0] == time_s):
            return CounterUpdate([])
        for offset_kwh in counter.offsets_kwh:
            point = time_s, value_kwh + offset_kwh
            if earlier and earlier[1] - 1e-9 <= point[1] <= later[1] + 1e-9:
                point = time_s, min(max(point[1], earlier[1]), later[1])
                self._store_reading(point, None)
                return CounterUpdate([earlier, point, later], revises=True)
        return CounterUpdate([])

    def _neighbour(self, condition: str, time_s: float) -> Point | None:
        query = f"SELECT time_s, total_kwh FROM readings WHERE device = ? AND name = ? AND {condition} LIMIT 1"
        row: Point | None = self.db.execute(query, (self.device, self.name, time_s)).fetchone()
        return row

    def _repeats(self, counter: Counter, claimed_s: float, value_kwh: float) -> bool:
        """Return whether a reading with this charger timestamp and value is stored already."""
        query = "SELECT total_kwh FROM readings WHERE device = ? AND name = ? AND claimed_s = ?"
        totals = self.db.execute(query, (self.device, self.name, claimed_s))
        return any(abs(value_kwh + offset - total) < 1e-9 for (total,) in totals for offset in counter.offsets_kwh)

    def _store_reading(self, point: Point, claimed_s: float | None) -> None:
        self.db.execute(
            "INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, ?, 0)", (self.device, self.name, *point, claimed_s)
        )

    def _save(self, counter: Counter) -> None:
        self.counter = counter
        save_counter(self.db, self.device, self.name, counter)
