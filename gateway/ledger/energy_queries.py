"""Reads the energy that has been booked for each device and quarter-hour."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gateway.ledger.database import LedgerConnection
from optimizer.timegrid import QUARTER_S


class EnergyTotals(NamedTuple):
    """The energy that was imported and exported over some span of time."""

    import_kwh: float
    export_kwh: float


class EnergyRow(NamedTuple):
    """One device's energy in one quarter-hour."""

    start_s: int
    device: str
    import_kwh: float
    export_kwh: float
    idle_kwh: float  # the part of a charger's import that belongs to no session


_ROWS = "SELECT start_s, device, import_kwh, export_kwh, idle_kwh FROM energy"


def all_rows(db: LedgerConnection) -> Iterator[EnergyRow]:
    """Stream every row, ordered by time and then by device."""
    return map(EnergyRow._make, db.execute(f"{_ROWS} ORDER BY start_s, device"))


def device_rows(db: LedgerConnection, device: str, first_s: float, last_s: float) -> list[EnergyRow]:
    """Return a device's quarter-hours that start between two moments, both included."""
    query = f"{_ROWS} WHERE device = ? AND start_s BETWEEN ? AND ?"
    return list(map(EnergyRow._make, db.execute(query, (device, first_s, last_s))))


def quarter_import_kwh(db: LedgerConnection, device: str, start_s: float) -> float | None:
    """Return a device's import in one quarter-hour, or None if nothing is booked for it."""
    row = db.execute("SELECT import_kwh FROM energy WHERE device = ? AND start_s = ?", (device, start_s)).fetchone()
    return float(row[0]) if row else None


def device_totals(db: LedgerConnection, device: str, from_s: float, to_s: float) -> EnergyTotals | None:
    """Sum a device's quarter-hours that start at `from_s` or later and before `to_s`. Return None if there are none."""
    query = """SELECT total(import_kwh), total(export_kwh), count(*) FROM energy
        WHERE device = ? AND start_s >= ? AND start_s < ?"""
    import_kwh, export_kwh, count = db.execute(query, (device, from_s, to_s)).fetchone()
    return EnergyTotals(import_kwh, export_kwh) if count else None


def group_totals(db: LedgerConnection, devices: Sequence[str], from_s: float, to_s: float) -> dict[int, EnergyTotals]:
    """Sum several devices in each booked quarter-hour that overlaps a span. The keys are the quarter-hours' starts."""
    query = """SELECT start_s, total(import_kwh), total(export_kwh) FROM energy
        WHERE device IN (SELECT value FROM json_each(?)) AND start_s > ? AND start_s < ? GROUP BY start_s"""
    rows = db.execute(query, (json.dumps(devices), from_s - QUARTER_S, to_s))
    return {start_s: EnergyTotals(import_kwh, export_kwh) for start_s, import_kwh, export_kwh in rows}


def import_since_kwh(db: LedgerConnection, device: str, from_s: float) -> float:
    """Return a device's import in all quarter-hours that start at `from_s` or later."""
    query = "SELECT total(import_kwh) FROM energy WHERE device = ? AND start_s >= ?"
    return float(db.execute(query, (device, from_s)).fetchone()[0])


def peak_import_kwh(db: LedgerConnection, device: str, from_s: int, slot_s: int) -> float:
    """Return a device's highest import in any of the consecutive slots of `slot_s` seconds that follow `from_s`."""
    query = """SELECT max(kwh) FROM (SELECT total(import_kwh) AS kwh FROM energy
        WHERE device = ?1 AND start_s >= ?2 GROUP BY (start_s - ?2) / ?3)"""
    return float(db.execute(query, (device, from_s, slot_s)).fetchone()[0] or 0.0)
