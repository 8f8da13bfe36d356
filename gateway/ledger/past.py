"""The past as forecasts and replays see it: what was booked and, where nothing was, what was imported."""

import json
from collections.abc import Iterable, Sequence
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from optimizer.aliases import Array
from optimizer.timegrid import QUARTER_S


class PastSession(NamedTuple):
    """A session that has ended."""

    charger: str
    connector: int
    tag: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    missing_kwh: float | None = None  # an estimate of what it still lacked; None where we did not plan it
    stated_departure_s: float | None = None
    stated_energy_kwh: float | None = None


def visits(db: Connection, from_s: float, to_s: float, most: int = -1) -> list[PastSession]:
    """Those that began and ended between two moments, latest first."""
    query = """SELECT charger, connector, tag, start_s, stop_s, energy_kwh, missing_kwh FROM (
            SELECT charger, connector, tag, start_s, stop_s, coalesce(total_kwh, 0) AS energy_kwh
            FROM sessions LEFT JOIN counters ON device = charger AND name = 'session ' || id
            WHERE start_s >= ?1 AND stop_s <= ?2
            UNION ALL SELECT charger, connector, tag, start_s, stop_s, energy_kwh FROM past_sessions
            WHERE start_s >= ?1 AND stop_s <= ?2
        ) LEFT JOIN endings USING (charger, connector, start_s) ORDER BY start_s DESC, charger LIMIT ?3"""
    return [PastSession(*row) for row in db.execute(query, (from_s, to_s, most))]


def imported_stays(db: Connection, from_s: float, to_s: float) -> list[tuple[float, float, float]]:
    """Arrival, departure and energy."""
    query = "SELECT start_s, stop_s, energy_kwh FROM past_sessions WHERE start_s >= ? AND start_s < ? ORDER BY start_s"
    return db.execute(query, (from_s, to_s)).fetchall()


def add_visits(db: Connection, added: Iterable[PastSession]) -> None:
    db.executemany("REPLACE INTO past_sessions VALUES (?, ?, ?, ?, ?, ?)", (visit[:6] for visit in added))


def power_kw(db: Connection, devices: Sequence[str], from_s: int, quarters: int) -> Array:
    """The net power of some devices together in each quarter; NaN where nothing is known of any."""
    found = np.full(quarters, np.nan)
    for table in ("past_energy", "energy"):
        query = f"""SELECT start_s, total(import_kwh - export_kwh) * 3600 / {QUARTER_S} FROM {table}
            WHERE device IN (SELECT value FROM json_each(?)) AND start_s >= ? AND start_s < ? GROUP BY start_s"""
        _enter(found, from_s, db.execute(query, (json.dumps(devices), from_s, from_s + QUARTER_S * quarters)))
    return found


def column(db: Connection, name: str, from_s: int, quarters: int) -> Array:
    """The value that a series column had in each quarter; NaN where the gateway did not run."""
    found = np.full(quarters, np.nan)
    query = "SELECT start_s, value FROM series WHERE name = ? AND start_s >= ? AND start_s < ?"
    _enter(found, from_s, db.execute(query, (name, from_s, from_s + QUARTER_S * quarters)))
    return found


def held_off(db: Connection, device: str, from_s: int, quarters: int) -> list[int]:
    """The quarters in which we had a heater switched off, or a generator curtailed."""
    query = "SELECT start_s FROM holds WHERE device = ? AND start_s >= ? AND start_s < ? ORDER BY start_s"
    rows = db.execute(query, (device, from_s, from_s + QUARTER_S * quarters))
    return [(start_s - from_s) // QUARTER_S for (start_s,) in rows]


def span_s(db: Connection) -> tuple[float, float] | None:
    """From the first to the last quarter of which anything is known."""
    parts = (f"SELECT min(start_s) AS a, max(start_s) AS b FROM {table}" for table in ("energy", "past_energy"))
    query = f"""SELECT min(a), max(b) FROM ({" UNION ALL ".join(parts)})"""
    first_s, last_s = db.execute(query).fetchone()
    return None if first_s is None else (first_s, last_s + QUARTER_S)


def _enter(found: Array, from_s: int, rows: Iterable[tuple[int, float]]) -> None:
    for start_s, value in rows:
        found[(start_s - from_s) // QUARTER_S] = value
