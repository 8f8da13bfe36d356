"""Stores each traded quarter-hour: its schedule, its metered energy, its prices and the costs that follow."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from gateway.ledger.database import LedgerConnection
from optimizer.market.settlement import imbalance_cost
from optimizer.timegrid import QUARTER_S

_HOURS = QUARTER_S / 3600
COLUMNS = (
    "start",
    "price",
    "scheduled_kwh",
    "target_kwh",
    "metered_kwh",
    "estimated",
    "deviation_kwh",
    "regulation_state",
    "shortage_price",
    "surplus_price",
    "final",
    "day_ahead_cost",
    "imbalance_cost",
)


class Trade(NamedTuple):
    """One quarter-hour on the markets, as a row of the `trades` table. A field is None until it is known."""

    start_s: int
    price: float | None = None  # day-ahead
    scheduled_kw: float | None = None  # of the whole connection
    battery_kw: float | None = None  # the battery's part of that
    target_kwh: float | None = None
    metered_kwh: float | None = None
    estimated: int | None = None  # the meter was silent for a part of the quarter-hour
    shortage_price: float | None = None
    surplus_price: float | None = None
    regulation_state: int | None = None
    final: int | None = None  # the imbalance prices came after the quarter-hour's end
    day_ahead_cost: float | None = None
    imbalance_cost: float | None = None


def as_record(trade: Trade) -> dict[str, float | None]:
    """Return a scheduled quarter-hour in the form in which it is published and exported, with the keys of COLUMNS."""
    scheduled_kwh = (trade.scheduled_kw or 0.0) * _HOURS
    deviation_kwh = None if trade.metered_kwh is None else trade.metered_kwh - scheduled_kwh
    values = trade._asdict() | {"start": trade.start_s, "scheduled_kwh": scheduled_kwh, "deviation_kwh": deviation_kwh}
    return {key: round(value, 6) + 0.0 if isinstance(value := values[key], float) else value for key in COLUMNS}


def between(db: LedgerConnection, from_s: float, to_s: float) -> list[Trade]:
    """Return the quarter-hours that start at `from_s` or later and before `to_s`, in order."""
    query = "SELECT * FROM trades WHERE start_s >= ? AND start_s < ? ORDER BY start_s"
    return [Trade(*row) for row in db.execute(query, (from_s, to_s))]


def unpriced(db: LedgerConnection, from_s: float) -> list[int]:
    """Return the starts of the stored quarter-hours from `from_s` on that have no day-ahead price."""
    return [
        start_s
        for (start_s,) in db.execute("SELECT start_s FROM trades WHERE start_s >= ? AND price IS NULL", (from_s,))
    ]


def note(db: LedgerConnection, changes: Iterable[tuple[int, Mapping[str, float | None]]]) -> None:
    """Set some fields of some quarter-hours, and recompute their costs. A row that stays the same is not written."""
    for start_s, fields in changes:
        (before,) = between(db, start_s, start_s + 1) or [Trade(start_s)]
        if (after := _with_costs(before._replace(**fields))) != before:  # type: ignore[arg-type]
            db.execute(f"REPLACE INTO trades VALUES ({', '.join('?' * len(after))})", after)


def _with_costs(trade: Trade) -> Trade:
    if trade.scheduled_kw is None:
        return trade
    scheduled_kwh, settled = trade.scheduled_kw * _HOURS, None
    if trade.metered_kwh is not None and trade.shortage_price is not None and trade.surplus_price is not None:
        settled = imbalance_cost(trade.metered_kwh - scheduled_kwh, trade.shortage_price, trade.surplus_price)
    bought = None if trade.price is None else scheduled_kwh * trade.price
    return trade._replace(day_ahead_cost=bought, imbalance_cost=settled)


def take_counters(db: LedgerConnection, meter: str, from_s: float, to_s: float) -> None:
    """Replace the metered energy, which was integrated from power readings, with what the meter's counters show.

    This is done only if the meter counts both ways, and only for quarter-hours that both counters have passed.
    """
    if db.execute("SELECT count(*) FROM counters WHERE device = ? AND time_s >= ?", (meter, from_s)).fetchone()[0] == 2:
        query = """SELECT start_s, import_kwh - export_kwh FROM energy JOIN trades USING (start_s)
            WHERE device = ?1 AND start_s >= ?2 AND start_s < ?3 AND scheduled_kw IS NOT NULL
            AND start_s + ?4 <= (SELECT min(time_s) FROM counters WHERE device = ?1)"""
        rows = db.execute(query, (meter, from_s, to_s, QUARTER_S)).fetchall()
        note(db, ((start_s, {"metered_kwh": round(kwh, 6), "estimated": 0}) for start_s, kwh in rows))
