"""`sitegate export`: prints records from the ledger. It works while the gateway runs."""

import csv
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

from gateway.base.times import iso
from gateway.cli.backup import site_for_reading
from gateway.ledger import energy_queries, session_queries, trades
from gateway.ledger.database import LedgerConnection
from gateway.ledger.lock import ask_to_flush
from gateway.ledger.schema import opened
from gateway.ledger.state import state_json
from gateway.operators import record
from gateway.sitefile.load import load_site
from gateway.sitefile.schema import SiteFile
from protocols.errors import InputError


def export_records(path: Path, records: str) -> None:
    """Print one kind of record: a table as CSV, or a stored planning problem as JSON."""
    # The grid operators' rows depend on the site's meters, circuits and devices, so they need the whole site file.
    loaded = load_site(path) if records == "operators" else site_for_reading(path, {"site": {"timezone": {}}})
    if records in ("energy", "problem"):
        ask_to_flush(loaded.ledger_path)
    if records not in _TABLES:
        print(_stored_problem(loaded.ledger_path, records))
        return
    (header, rows), writer = _TABLES[records], csv.writer(sys.stdout, lineterminator="\n")
    if not loaded.ledger_path.exists():
        print(f"{loaded.ledger_path} does not exist: nothing has been booked yet", file=sys.stderr)
        writer.writerow(header)
        return
    with opened(loaded.ledger_path, write=False) as db:
        writer.writerow(header)
        writer.writerows(rows(db, loaded.site))


def _stored_problem(path: Path, key: str) -> str:
    if path.exists():
        with opened(path, write=False) as db:
            if text := state_json(db, key):
                return text
    raise InputError.at(path, None, f"holds no {key.replace('-', ' ')} yet")


def _text(text: str | None) -> str:
    """Escape a text that a spreadsheet would otherwise run as a formula."""
    return f"'{text}" if text and text[0] in "=+-@" else text or ""


def _time(time_s: float | None, zone: ZoneInfo) -> str:
    return "" if time_s is None else iso(time_s, zone)


def _energy(db: LedgerConnection, site: SiteFile) -> Iterator[tuple[object, ...]]:
    for start_s, device, *amounts_kwh in energy_queries.all_rows(db):
        yield _time(start_s, site.zone), _text(device), *(f"{kwh:.6f}" for kwh in amounts_kwh)


def _sessions(db: LedgerConnection, site: SiteFile) -> Iterator[tuple[object, ...]]:
    for session, charger, connector, tag, start_s, stop_s, kwh, reason, flags in session_queries.all_sessions(db):
        times = _time(start_s, site.zone), _time(stop_s, site.zone)
        yield session, _text(charger), connector, _text(tag), *times, f"{kwh or 0:.6f}", _text(reason), flags


def _operators(db: LedgerConnection, site: SiteFile) -> Iterator[list[object]]:
    for row in record.rows(db, site):
        row |= {key: _time(row[key], site.zone) for key in ("received", "start", "end")}
        yield [_text(value) if isinstance(value := row.get(key), str) else value for key in record.COLUMNS]


def _market(db: LedgerConnection, site: SiteFile) -> Iterator[list[object]]:
    for trade in trades.between(db, 0, math.inf):
        if trade.scheduled_kw is not None:
            yield [_time(trade.start_s, site.zone), *list(trades.as_record(trade).values())[1:]]


_SESSION_COLUMNS = (
    "session",
    "charger",
    "connector",
    "tag",
    "arrival",
    "departure",
    "energy_kwh",
    "stop_reason",
    "flags",
)
_TABLES: dict[str, tuple[Sequence[str], Callable[[LedgerConnection, SiteFile], Iterator[Sequence[object]]]]] = {
    "energy": (("start", "device", "import_kwh", "export_kwh", "idle_kwh"), _energy),
    "sessions": (_SESSION_COLUMNS, _sessions),
    "operators": (record.COLUMNS, _operators),
    "market": (trades.COLUMNS, _market),
}
