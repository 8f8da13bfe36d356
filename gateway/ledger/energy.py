"""Books counter readings as quarter-hour energy, spread evenly over the time between two readings."""

from collections.abc import Iterator
from typing import Literal

from gateway.ledger.counter import Counter, advance, plausible
from gateway.ledger.database import LedgerConnection
from optimizer.timegrid import QUARTER_S, quarter_start_s
from protocols.readings import Reading

SETTLE_S = 90  # how long after a quarter-hour's end its last readings are waited for
# A longer gap means that a clock was wrong; its energy goes into the last year rather than into decades.
_LONGEST_GAP_S = 366 * 86400
Kind = Literal["import", "export", "idle"]  # "idle" is a charger's import that belongs to no session


def split(from_s: float, to_s: float) -> Iterator[tuple[int, float]]:
    """Yield the start of each quarter-hour between two moments, with its share of the time."""
    from_s = max(from_s, to_s - _LONGEST_GAP_S)
    start_s = quarter_start_s(from_s)
    if to_s <= from_s:
        yield start_s, 1.0
    while from_s < to_s and start_s < to_s:
        yield start_s, (min(to_s, start_s + QUARTER_S) - max(from_s, start_s)) / (to_s - from_s)
        start_s += QUARTER_S


def book(db: LedgerConnection, device: str, kind: Kind, from_s: float, to_s: float, kwh: float) -> None:
    """Add energy to a device's quarter-hours, spread evenly between two moments.

    A negative amount takes back an earlier booking over the same time.
    """
    if not kwh and (kind == "idle" or to_s - from_s > 86400):
        return
    amounts = {"import": (kwh, 0.0, 0.0), "export": (0.0, kwh, 0.0), "idle": (kwh, 0.0, kwh)}[kind]
    for start_s, share in split(from_s, to_s):
        db.execute(
            """INSERT INTO energy VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
            import_kwh = max(0, import_kwh + excluded.import_kwh), export_kwh = export_kwh + excluded.export_kwh,
            idle_kwh = max(0, idle_kwh + excluded.idle_kwh)""",
            (device, start_s, amounts[0] * share, amounts[1] * share, amounts[2] * share),
        )


def load_counter(db: LedgerConnection, device: str, name: str) -> Counter | None:
    row = db.execute("SELECT * FROM counters WHERE device = ? AND name = ?", (device, name)).fetchone()
    return Counter(*row[2:]) if row else None


def save_counter(db: LedgerConnection, device: str, name: str, counter: Counter) -> None:
    db.execute("REPLACE INTO counters VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (device, name, *counter))


def _store_reading(db: LedgerConnection, device: str, kind: Kind, time_s: float, total_kwh: float) -> None:
    """Store a raw reading, keeping only the first and the last of each minute.

    That is enough to move the booked energy if the clock turns out to have been wrong.
    """
    later = "FROM readings WHERE device = ?1 AND name = ?2 AND time_s >"
    db.execute(
        f"DELETE {later} (SELECT min(time_s) {later}= ?3) AND time_s <= ?4", (device, kind, time_s // 60 * 60, time_s)
    )
    db.execute("INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, NULL, 0)", (device, kind, time_s, total_kwh))


def book_reading(
    db: LedgerConnection, device: str, time_s: float, reading: Reading, rated_kw: float, spare_s: float = 0
) -> list[str]:
    """Book a reading of a meter, inverter or heater, and return remarks for the log.

    A device's first reading is only a baseline. `spare_s` is time that may have passed unseen.
    """
    remarks = []
    registers: tuple[tuple[Kind, float | None], ...] = (("import", reading.import_kwh), ("export", reading.export_kwh))
    for kind, value_kwh in registers:
        if value_kwh is None:
            continue
        before = load_counter(db, device, kind)
        # A device that is waking up may report zero first. The step to its real level is then not energy.
        waking = before and not before.total_kwh and not before.value_kwh
        if before is None or (waking and not plausible(value_kwh, min(900, time_s - before.time_s), rated_kw)):
            save_counter(db, device, kind, Counter(time_s, 0.0, -value_kwh))
            _store_reading(db, device, kind, time_s, 0.0)
            continue
        counter, points, remark = advance(before, time_s, value_kwh, rated_kw, spare_s=spare_s)
        from_s, from_kwh = before.time_s, before.total_kwh
        if points and time_s - from_s > 60:  # a ledger may hold the counter without its readings
            _store_reading(db, device, kind, from_s, from_kwh)
        for to_s, total_kwh in points:
            _store_reading(db, device, kind, to_s, total_kwh)
            book(db, device, kind, from_s, to_s, total_kwh - from_kwh)
            from_s, from_kwh = to_s, total_kwh
        save_counter(db, device, kind, counter)
        if remark:
            remarks.append(f"the {kind} counter {remark}: {before.value_kwh:.3f} to {value_kwh:.3f} kWh")
    return remarks
