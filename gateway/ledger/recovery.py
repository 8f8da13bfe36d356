"""Merges what can be read from a damaged file into the ledger, without booking anything twice.

How a device's energy is merged depends on what the ledger began with. A new ledger counted from its own first reading,
so the file's energy is added. A backup had the device's counters, so the ledger has already booked what they rose by
in the gap, and the file only tells when that was and for which session.
"""

import math
import sqlite3
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from gateway.ledger.database import LedgerConnection, transaction
from gateway.ledger.energy import Kind, book, load_counter, save_counter
from gateway.ledger.lock import held
from gateway.ledger.recovered_sessions import SessionMerge, rise_to_baseline_kwh
from gateway.ledger.replacement import REPLACEMENT
from gateway.ledger.salvage import TABLES, Salvaged, salvage
from gateway.ledger.schema import opened, with_tables
from gateway.ledger.state import get_state, put_state
from optimizer.timegrid import QUARTER_S, quarter_start_s
from protocols.errors import InputError

_INDEPENDENT_ROWS = ("past_sessions", "past_energy", "endings", "series", "holds", "dealings", "trades")
_REGISTERS: tuple[Kind, ...] = ("import", "export")
_ROUNDING_KWH = 1e-9


@dataclass
class Recovery:
    """What a damaged file held, and what that changed in the ledger."""

    found: Salvaged
    added: Counter[str] = field(default_factory=Counter)  # rows that are new or were completed, by table
    added_kwh: float = 0.0  # of import, over all devices
    without_energy: int = 0  # sessions whose counter is lost
    overlapping: int = 0  # sessions that were left out, because the ledger has booked their time to another


def recover(damaged: Path, ledger: Path) -> Recovery:
    """Merge a file into the ledger in one transaction. The file is only read. Raises InputError and OSError."""
    if not damaged.is_file():
        raise InputError.at(damaged, None, "is a folder; name a file" if damaged.is_dir() else "does not exist")
    if ledger.exists() and damaged.samefile(ledger):
        cause = "is the ledger itself; start the gateway once or restore a backup, and name the file that is set aside"
        raise InputError.at(damaged, None, cause)
    # An unnamed database is a temporary file, so that a large ledger need not fit into memory.
    with held(ledger), closing(with_tables(sqlite3.connect(""))) as source:
        try:
            result = Recovery(salvage(damaged, source))
        except sqlite3.OperationalError as error:
            raise OSError(f"no temporary file can be written; set TMPDIR to a folder with room: {error}") from None
        if not result.found.rows.total():
            raise InputError.at(damaged, None, "holds nothing that can be read as part of a ledger")
        with opened(ledger, write=True) as db, transaction(db):
            _Merge(source, db, result).run()
    return result


class _Merge:
    """One merge of the salvaged rows in `source` into the ledger `db`."""

    def __init__(self, source: LedgerConnection, db: LedgerConnection, result: Recovery) -> None:
        self._source, self._db, self._result = source, db, result
        replacement = get_state(db, REPLACEMENT) or {}
        self._replaced_s: float | None = replacement.get("at_s")
        self._inherited_until_s: dict[str, float | None] = replacement.get("until_s", {})

    def run(self) -> None:
        source, db, result = self._source, self._db, self._result
        before_kwh = _value(db, "SELECT total(import_kwh) FROM energy")
        for table in _INDEPENDENT_ROWS:
            self._add_rows(table)
        devices = "SELECT device FROM energy UNION SELECT device FROM counters UNION SELECT charger FROM sessions"
        for (device,) in source.execute(devices).fetchall():
            count = "SELECT count(*) FROM energy WHERE device = ?"
            quarters_before, adds_up = _value(db, count, device), self._began_afterwards(device)
            if adds_up:
                self._add_energy(device)
                self._inherited_until_s[device] = None  # so that it is never added again
            else:
                self._refine_energy(device)
            sessions = SessionMerge(source, db, device, energy_is_added=adds_up)
            sessions.run()
            result.added.update(energy=int(_value(db, count, device) - quarters_before), sessions=sessions.merged)
            result.without_energy += sessions.without_energy
            result.overlapping += sessions.overlapping
        put_state(db, REPLACEMENT, {"at_s": self._replaced_s, "until_s": self._inherited_until_s})
        result.added_kwh = _value(db, "SELECT total(import_kwh) FROM energy") - before_kwh

    def _add_rows(self, table: str) -> None:
        """Add the rows that the ledger lacks. A trade that it has gets the fields that it lacks."""
        columns = list(TABLES[table])
        conflict = "NOTHING"
        if table == "trades":
            filled = ", ".join(f"{name} = coalesce({name}, excluded.{name})" for name in columns[1:])
            lacking = " OR ".join(f"({name} IS NULL AND excluded.{name} IS NOT NULL)" for name in columns[1:])
            conflict = f"UPDATE SET {filled} WHERE {lacking}"
        names, marks = ", ".join(columns), ", ".join("?" * len(columns))
        rows = self._source.execute(f"SELECT {names} FROM {table}{' ORDER BY received_s' * (table == 'dealings')}")
        query = f"INSERT INTO {table} ({names}) VALUES ({marks}) ON CONFLICT DO {conflict}"
        self._result.added[table] += max(0, self._db.executemany(query, rows).rowcount)

    def _last_s(self, device: str) -> float:
        """Return when the file last heard of a device, or NaN if its counters and readings are lost."""
        query = """SELECT max(time_s) FROM (SELECT time_s FROM counters WHERE device = ?1
            UNION ALL SELECT time_s FROM readings WHERE device = ?1)"""
        return _value(self._source, query, device)

    def _began_afterwards(self, device: str) -> bool:
        """Return whether the ledger began to count a device's energy only after the file had stopped."""
        source, db = self._source, self._db
        if device in self._inherited_until_s:
            return False
        first_quarter_s = _value(db, "SELECT min(start_s) FROM energy WHERE device = ?", device)
        first_s = _value(db, "SELECT min(time_s) FROM readings WHERE device = ?", device)
        if math.isnan(first_quarter_s) and math.isnan(first_s):
            return True
        if not first_s < first_quarter_s + QUARTER_S and not math.isnan(first_quarter_s):
            first_s = first_quarter_s  # the first readings have been deleted
        last_quarter_s = _value(source, "SELECT max(start_s) FROM energy WHERE device = ?", device)
        if self._replaced_s is None:
            return last_quarter_s + QUARTER_S <= first_s or self._last_s(device) <= first_s
        own = get_state(source, REPLACEMENT) or {}
        began_s = max(first_s, self._replaced_s)
        is_a_copy = own.get("at_s") == self._replaced_s
        return not (is_a_copy or last_quarter_s > began_s or self._last_s(device) > began_s)

    def _add_energy(self, device: str) -> None:
        """Add the file's quarter-hours, and what a meter counted between its last reading there and its first here."""
        db = self._db
        db.executemany(
            """INSERT INTO energy VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
            idle_kwh = idle_kwh + excluded.idle_kwh,
            import_kwh = import_kwh + excluded.import_kwh, export_kwh = export_kwh + excluded.export_kwh""",
            self._source.execute("SELECT * FROM energy WHERE device = ?", (device,)),
        )
        last_quarter_s = _value(self._source, "SELECT max(start_s) FROM energy WHERE device = ?", device)
        for kind in _REGISTERS:
            old, own = load_counter(self._source, device, kind), load_counter(db, device, kind)
            # A counter that is older than the file's energy would book the last of it again.
            if old is None or old.time_s < last_quarter_s or self._result.found.log_damage:
                continue
            first = "SELECT min(time_s) FROM readings WHERE device = ? AND name = ? AND total_kwh = 0"
            if own is None:
                save_counter(db, device, kind, old)
            elif (first_s := _value(db, first, device, kind)) >= old.time_s:
                book(db, device, kind, old.time_s, first_s, max(0.0, rise_to_baseline_kwh(old, own, first_s) or 0.0))

    def _refine_energy(self, device: str) -> None:
        """Bring a meter's counters up to the file's, and give its quarter-hours the file's values."""
        source, db = self._source, self._db
        names = {name for (name,) in db.execute("SELECT name FROM counters WHERE device = ?", (device,))}
        if names and not names & set(_REGISTERS):
            return  # a charger's energy follows from its sessions
        inherited_s = self._inherited_until_s.get(device)
        for kind in _REGISTERS:
            old, own = load_counter(source, device, kind), load_counter(db, device, kind)
            if old and own and inherited_s and own.time_s < old.time_s and own.total_kwh <= old.total_kwh:
                book(db, device, kind, own.time_s, old.time_s, old.total_kwh - own.total_kwh)
                save_counter(db, device, kind, old)
        # What lies after a counter's last reading is booked with its next one.
        until_s = _value(db, "SELECT min(time_s) FROM counters WHERE device = ?", device) if names else math.inf
        query = "SELECT * FROM energy WHERE device = ? AND start_s + ? <= ?"
        db.executemany(
            "INSERT OR IGNORE INTO energy VALUES (?, ?, ?, ?, ?)", source.execute(query, (device, QUARTER_S, until_s))
        )
        for kind in _REGISTERS if inherited_s else ():
            self._redistribute(device, kind, quarter_start_s(inherited_s or 0))

    def _redistribute(self, device: str, kind: Kind, from_s: int) -> None:
        """Replace the even spread over the gap with the file's complete quarter-hours. The sum stays the same."""
        source, db, column = self._source, self._db, f"{kind}_kwh"
        query = f"SELECT start_s, {column} FROM energy WHERE device = ? AND start_s BETWEEN ? AND ? ORDER BY start_s"
        known = dict(source.execute(query, (device, from_s, math.inf)).fetchall()[:-1])
        if not known:
            return
        after = "SELECT min(time_s) FROM readings WHERE device = ? AND name = ? AND time_s >= ?"
        ends_s = (max(known) + QUARTER_S, self._replaced_s, _value(db, after, device, kind, self._replaced_s))
        booked = dict(db.execute(query, (device, from_s, max(s for s in ends_s if s and not math.isnan(s)))))
        others = {start_s: kwh for start_s, kwh in booked.items() if start_s not in known}
        rest_kwh, others_kwh = sum(booked.values()) - sum(known.values()), sum(others.values())
        if known.keys() - booked.keys() or rest_kwh < -_ROUNDING_KWH or not others_kwh:
            return
        values = known | {start_s: kwh * max(0.0, rest_kwh) / others_kwh for start_s, kwh in others.items()}
        changed = [(kwh, device, s) for s, kwh in values.items() if abs(kwh - booked[s]) > _ROUNDING_KWH]
        db.executemany(f"UPDATE energy SET {column} = ? WHERE device = ? AND start_s = ?", changed)


def _value(db: LedgerConnection, query: str, *values: object) -> float:
    """Return the one number that a query gives, or NaN for NULL, with which every comparison is false."""
    (value,) = db.execute(query, values).fetchone()
    return math.nan if value is None else float(value)
