"""Copies the rows that can still be read from a damaged ledger into a sound database.

The schema and the upper pages of a table may be lost, so each page is assigned to a table by the shape of its records.
SQLite stores no checksums, so a value that was changed into another plausible one goes unnoticed.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from gateway.ledger.database import LedgerConnection
from gateway.ledger.inspection import is_json
from gateway.ledger.pages import PageFile, Record, Value
from gateway.ledger.wal import read_wal
from optimizer.timegrid import QUARTER_S

_Check = Callable[[Value], bool]


def _string(value: Value) -> bool:
    return isinstance(value, str)


def _text(value: Value) -> bool:
    return isinstance(value, str) and "\0" not in value


def _name(value: Value) -> bool:
    return isinstance(value, str) and value.isprintable() and bool(value)


def _number(value: Value) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e12  # SQLite stores a whole REAL as an integer


def _amount(value: Value) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e7


def _small(value: Value) -> bool:
    return isinstance(value, int) and 0 <= value < 100_000


def _time(value: Value) -> bool:
    return isinstance(value, int | float) and 1e8 < value < 1e10


def _quarter(value: Value) -> bool:
    return _time(value) and isinstance(value, int) and value % QUARTER_S == 0


def _null(value: Value) -> bool:
    return value is None


def _or_null(check: _Check) -> _Check:
    return lambda value: value is None or check(value)


def _transaction_id(value: Value) -> bool:
    return not isinstance(value, float)  # an integer up to format 2, and text since


_maybe = _or_null(_number)
# The fields of each table in the order in which they are stored, which is with the primary key first.
_WITHOUT_ROWID: dict[str, dict[str, _Check]] = {
    "energy": {"device": _name, "start_s": _quarter, "import_kwh": _amount, "export_kwh": _amount, "idle_kwh": _amount},
    "counters": {"device": _name, "name": _name, "time_s": _time, "total_kwh": _number, "offset_kwh": _number}
    | {"former_offset_kwh": _maybe, "suspect_s": _maybe, "suspect_kwh": _maybe},
    "readings": {"device": _name, "name": _name, "time_s": _time, "total_kwh": _number}
    | {"claimed_s": _maybe, "idle_kwh": _amount},
    "state": {"key": _name, "json": _string},
    "past_sessions": {"start_s": _time, "charger": _text, "connector": _small, "tag": _text}
    | {"stop_s": _time, "energy_kwh": _amount},
    "past_energy": {"device": _name, "start_s": _quarter, "import_kwh": _amount, "export_kwh": _amount},
    "endings": {"charger": _name, "connector": _small, "start_s": _time, "missing_kwh": _amount},
    "series": {"name": _name, "start_s": _quarter, "value": _number},
    "holds": {"device": _name, "start_s": _quarter},
}
# An INTEGER PRIMARY KEY is stored as NULL, and has the value of the rowid.
_WITH_ROWID: dict[str, dict[str, _Check]] = {
    "sessions": {"id": _null, "charger": _name, "connector": _small, "tag": _text, "transaction_id": _transaction_id}
    | {"start_s": _time, "claimed_start_s": _maybe, "meter_start_kwh": _maybe, "stop_s": _or_null(_time)}
    | {"claimed_stop_s": _maybe, "meter_stop_kwh": _maybe, "stop_reason": _or_null(_text)}
    | {"sampled": _small, "flags": _text},
    "dealings": {"sender": _text, "id": _text, "kind": _name, "received_s": _time}
    | {"body": _string, "answer": _string, "terms": _string, "open_until_s": _maybe},
    "trades": {"start_s": _null}
    | dict.fromkeys(("price", "scheduled_kw", "battery_kw", "target_kwh", "metered_kwh", "estimated"), _maybe)
    | dict.fromkeys(("shortage_price", "surplus_price", "regulation_state", "final"), _maybe)
    | dict.fromkeys(("day_ahead_cost", "imbalance_cost"), _maybe),
}
_JSON_COLUMNS = ("json", "body", "answer", "terms")
_ROWIDS: dict[str, _Check] = {
    "sessions": lambda rowid: isinstance(rowid, int) and 0 < rowid < 2**31,
    "trades": _quarter,
}
TABLES = _WITHOUT_ROWID | _WITH_ROWID


@dataclass
class Salvaged:
    """How much of a file could be read."""

    pages: int = 0
    damaged_pages: int = 0  # wholly or partly unreadable
    missing_pages: int = 0  # cut off the end, as far as the header tells
    log_damage: str | None = None
    rows: Counter[str] = field(default_factory=Counter)  # by table


def salvage(path: Path, into: LedgerConnection) -> Salvaged:
    """Add the readable rows of a file to an empty ledger. The file and its journals are only read. Raises OSError."""
    wal = read_wal(path)
    with path.open("rb", buffering=0) as file:
        pages = PageFile(file, wal)
        found = Salvaged(pages.count, 0, pages.missing, wal.damage)
        for records, whole in pages.pages():
            table, rows = _rows(records)
            found.damaged_pages += not whole or (bool(table) and len(rows) < len(records))
            if rows:
                columns = TABLES[table]
                query = f"INSERT OR IGNORE INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
                found.rows[table] += into.executemany(query, rows).rowcount
    return found


def _rows(records: list[Record]) -> tuple[str, list[tuple[Value, ...]]]:
    """Return the table that most of a page's records fit, and its sound rows. Other pages give no table.

    A record with invalid JSON counts towards the table, so that it does not take the page's other rows with it.
    """
    for table, columns in (_WITHOUT_ROWID if records and records[0].rowid is None else _WITH_ROWID).items():
        fitting = [record for record in records if _fits(record, table, columns)]
        if 2 * len(fitting) > len(records) and not (table == "endings" and _is_index(fitting)):
            at = [index for index, name in enumerate(columns) if name in _JSON_COLUMNS]
            sound = [record for record in fitting if all(is_json(record.values[index]) for index in at)]
            return table, [(rowid, *values[1:]) if table in _ROWIDS else values for rowid, values in sound]
    return "", []


def _fits(record: Record, table: str, columns: dict[str, _Check]) -> bool:
    if len(record.values) != len(columns) or (table in _ROWIDS and not _ROWIDS[table](record.rowid)):
        return False
    return all(check(value) for check, value in zip(columns.values(), record.values, strict=True))


def _is_index(records: list[Record]) -> bool:
    """Tell the index of sessions by start from `endings`. It has the same fields, but ends in a session's id."""
    return all(isinstance(last := record.values[-1], int) and last > 0 for record in records)
