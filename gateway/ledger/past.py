"""Reads and writes the history that forecasts and backtests learn from.

It consists of what the gateway has booked and, where it has booked nothing, of what the user has imported.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gateway.ledger.database import LedgerConnection
from optimizer.aliases import Array
from optimizer.timegrid import QUARTER_S


class PastSession(NamedTuple):
    """A charging session that has ended, whether it was booked or imported."""

    charger: str
    connector: int
    tag: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    missing_kwh: float | None = None  # an estimate of what it still lacked; None where we did not plan it
    stated_departure_s: float | None = None
    stated_energy_kwh: float | None = None


def visits(db: LedgerConnection, from_s: float, to_s: float, most: int = -1) -> list[PastSession]:
    """Return the booked and imported sessions that began and ended between two moments, latest first.

    `most` limits their number, unless it is negative.
    """
    query = """SELECT charger, connector, tag, start_s, stop_s, energy_kwh, missing_kwh FROM (
            SELECT charger, connector, tag, start_s, stop_s, coalesce(total_kwh, 0) AS energy_kwh
            FROM sessions LEFT JOIN counters ON device = charger AND name = 'session ' || id
            WHERE start_s >= ?1 AND stop_s <= ?2
            UNION ALL SELECT charger, connector, tag, start_s, stop_s, energy_kwh FROM past_sessions
            WHERE start_s >= ?1 AND stop_s <= ?2
        ) LEFT JOIN endings USING (charger, connector, start_s) ORDER BY start_s DESC, charger LIMIT ?3"""
    return [PastSession(*row) for row in db.execute(query, (from_s, to_s, most))]


def imported_stays(db: LedgerConnection, from_s: float, to_s: float) -> list[tuple[float, float, float]]:
    """Return the arrival, departure and energy of each imported session that began between two moments."""
    query = "SELECT start_s, stop_s, energy_kwh FROM past_sessions WHERE start_s >= ? AND start_s < ? ORDER BY start_s"
    return db.execute(query, (from_s, to_s)).fetchall()


def add_visits(db: LedgerConnection, added: Iterable[PastSession]) -> None:
    """Store sessions as imported ones, which are learned from but never exported."""
    db.executemany("REPLACE INTO past_sessions VALUES (?, ?, ?, ?, ?, ?)", (session[:6] for session in added))


def delete_superseded_sessions(db: LedgerConnection, imported: Iterable[PastSession]) -> int:
    """Delete the imported sessions that a new import replaces, and return their number.

    A corrected file replaces what was imported for its chargers and days. `imported` must be in order of arrival.
    """
    by_charger, changes_before = defaultdict(list), db.total_changes
    for session in imported:
        by_charger[session.charger].append(session)
    for charger, sessions in by_charger.items():
        query = "DELETE FROM past_sessions WHERE charger = ? AND start_s BETWEEN ? AND ?"
        db.execute(query, (charger, sessions[0].arrival_s, sessions[-1].arrival_s))
        for edge in (sessions[0], sessions[-1]):
            query = "DELETE FROM past_sessions WHERE charger = ? AND connector = ? AND start_s < ? AND stop_s > ?"
            db.execute(query, (charger, edge.connector, edge.departure_s, edge.arrival_s))
    return db.total_changes - changes_before


def add_imported_energy(db: LedgerConnection, quarters: Mapping[tuple[str, int], Sequence[float]]) -> None:
    """Store import and export in kWh, by device and start of the quarter-hour, in place of any imported before."""
    db.executemany("REPLACE INTO past_energy VALUES (?, ?, ?, ?)", ((*key, *kwh) for key, kwh in quarters.items()))


def record_missing_energy(
    db: LedgerConnection, charger: str, connector: int, start_s: float, missing_kwh: float
) -> None:
    """Record an estimate of what a session's car still lacked when it left."""
    db.execute("REPLACE INTO endings VALUES (?, ?, ?, ?)", (charger, connector, start_s, missing_kwh))


def record_columns(db: LedgerConnection, start_s: int, values: Iterable[tuple[str, float]]) -> None:
    """Record the name and value of series columns, such as prices and limits, for one quarter-hour."""
    db.executemany("REPLACE INTO series VALUES (?, ?, ?)", ((name, start_s, value) for name, value in values))


def record_held_off(db: LedgerConnection, device: str, start_s: int) -> None:
    """Record that a heater was switched off, or a generator curtailed, in one quarter-hour."""
    db.execute("REPLACE INTO holds VALUES (?, ?)", (device, start_s))


def power_kw(db: LedgerConnection, devices: Sequence[str], from_s: int, quarters: int) -> Array:
    """Return the summed net power of some devices in each quarter-hour, or NaN where nothing is known of any."""
    values = np.full(quarters, np.nan)
    for table in ("past_energy", "energy"):
        query = f"""SELECT start_s, total(import_kwh - export_kwh) * 3600 / {QUARTER_S} FROM {table}
            WHERE device IN (SELECT value FROM json_each(?)) AND start_s >= ? AND start_s < ? GROUP BY start_s"""
        _fill_quarters(values, from_s, db.execute(query, (json.dumps(devices), from_s, from_s + QUARTER_S * quarters)))
    return values


def column(db: LedgerConnection, name: str, from_s: int, quarters: int) -> Array:
    """Return the value that a series column had in each quarter-hour, or NaN where the gateway did not run."""
    values = np.full(quarters, np.nan)
    query = "SELECT start_s, value FROM series WHERE name = ? AND start_s >= ? AND start_s < ?"
    _fill_quarters(values, from_s, db.execute(query, (name, from_s, from_s + QUARTER_S * quarters)))
    return values


def held_off(db: LedgerConnection, device: str, from_s: int, quarters: int) -> list[int]:
    """Return the indices of the quarter-hours in which the gateway had a heater off, or a generator curtailed."""
    query = "SELECT start_s FROM holds WHERE device = ? AND start_s >= ? AND start_s < ? ORDER BY start_s"
    rows = db.execute(query, (device, from_s, from_s + QUARTER_S * quarters))
    return [(start_s - from_s) // QUARTER_S for (start_s,) in rows]


def span_s(db: LedgerConnection) -> tuple[float, float] | None:
    """Return the start of the first and the end of the last quarter-hour with any energy, or None if there is none."""
    parts = (f"SELECT min(start_s) AS a, max(start_s) AS b FROM {table}" for table in ("energy", "past_energy"))
    query = f"""SELECT min(a), max(b) FROM ({" UNION ALL ".join(parts)})"""
    first_s, last_s = db.execute(query).fetchone()
    return None if first_s is None else (first_s, last_s + QUARTER_S)


def _fill_quarters(values: Array, from_s: int, rows: Iterable[tuple[int, float]]) -> None:
    for start_s, value in rows:
        values[(start_s - from_s) // QUARTER_S] = value
