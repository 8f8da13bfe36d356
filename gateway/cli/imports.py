"""`sitegate import`: adds past sessions or meter values to the ledger.

Forecasts and backtests use what is imported, but `sitegate export` never prints it.
"""

import sys
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from gateway.ledger import past
from gateway.ledger.database import LedgerConnection, transaction
from gateway.ledger.energy import split
from gateway.ledger.lock import held
from gateway.ledger.past import PastSession
from gateway.ledger.schema import opened
from gateway.ledger.session_queries import starts_by_connector
from gateway.sitefile.load import load_site
from gateway.sitefile.past_sessions import Flaws, read_past_sessions
from gateway.sitefile.running import ledger_obstacles
from gateway.sitefile.schema import SiteFile
from gateway.sitefile.sessions import known_ids
from optimizer.spec import LARGEST
from optimizer.timegrid import QUARTER_S
from protocols.errors import InputError
from protocols.files.table import Table, read_table

_SAME_START_S = 120  # sessions that start this close together on one connector are the same session
_Quarters = dict[tuple[str, int], list[float]]  # import and export in kWh, by device and start of the quarter-hour


def import_records(path: Path, records: str, file: Path) -> None:
    """Read a file of sessions or energy, and add it to the ledger in one transaction."""
    loaded = load_site(path)
    site, flaws = loaded.site, Flaws()
    loaded.refuse(ledger_obstacles(loaded))
    visits = read_past_sessions(file, site, flaws) if records == "sessions" else []
    quarters = _read_energy(file, site) if records == "energy" else {}
    with held(loaded.ledger_path), opened(loaded.ledger_path, write=True) as db, transaction(db):
        visits = list(_not_yet_recorded(db, visits, flaws))
        replaced = past.delete_superseded_sessions(db, visits)
        past.add_visits(db, visits)
        past.add_imported_energy(db, quarters)
    for line in flaws.lines():
        print(f"{file}: {line}", file=sys.stderr)
    what = f"{len(visits)} sessions" if records == "sessions" else f"{len(quarters)} quarter-hour values"
    print(f"Imported {what} into {loaded.ledger_path}{f', in place of {replaced} imported before' * bool(replaced)}.")


def _not_yet_recorded(db: LedgerConnection, visits: list[PastSession], flaws: Flaws) -> Iterator[PastSession]:
    """Yield the sessions that the gateway has not recorded itself, and note the others in `flaws`."""
    starts_s = starts_by_connector(db)
    for visit in visits:
        recorded_s = starts_s.get((visit.charger, visit.connector), [])
        if bisect_left(recorded_s, visit.arrival_s - _SAME_START_S) < bisect_left(
            recorded_s, visit.arrival_s + _SAME_START_S
        ):
            flaws.add("already_booked", visit.charger)
        else:
            yield visit


def _read_energy(path: Path, site: SiteFile) -> _Quarters:
    """Read a table of energy per period, and spread each row over the quarter-hours that it covers."""
    table = read_table(path, required=["start", "import_kwh"])
    rows_of = _rows_by_device(path, table, site)
    moments = table.moments("start", zone=site.zone, rising=len(rows_of) == 1)[0]
    imports_kwh = table.numbers("import_kwh", 0, LARGEST)
    exports_kwh = table.numbers("export_kwh", 0, LARGEST) if table.has("export_kwh") else [0.0] * len(table.rows)
    starts_s = [moment.timestamp() for moment in moments]
    quarters: _Quarters = defaultdict(lambda: [0.0, 0.0])
    for device, rows in rows_of.items():
        rows.sort(key=starts_s.__getitem__)
        step_s = _step_s(table, rows, starts_s, is_charger=any(charger.id == device for charger in site.chargers))
        amounts_kwh = [imports_kwh[row] for row in rows]
        if len(rows) > 48 and amounts_kwh == sorted(amounts_kwh) and amounts_kwh[0] < amounts_kwh[len(rows) // 2]:
            raise table.error(rows[0], "import_kwh only ever rises, like a counter; give the energy of each period")
        for row in rows:
            for start_s, share in split(starts_s[row], starts_s[row] + step_s):
                quarters[device, start_s][0] += share * imports_kwh[row]
                quarters[device, start_s][1] += share * exports_kwh[row]
    return quarters


def _rows_by_device(path: Path, table: Table, site: SiteFile) -> dict[str, list[int]]:
    """Return the indices of each device's rows. Without a column `device`, all rows are the grid meter's."""
    if table.has("device"):
        devices = known_ids(table, "device", [asset.id for asset in site.assets] + [m.id for m in site.meters])
    elif site.grid_meter:
        devices = [site.grid_meter.id] * len(table.rows)
    else:
        raise InputError.at(path, table.header_line, "needs a column 'device', since the site has no grid meter")
    rows_of = defaultdict(list)
    for row, device in enumerate(devices):
        rows_of[device].append(row)
    return rows_of


def _step_s(table: Table, rows: list[int], starts_s: list[float], *, is_charger: bool) -> float:
    """Return the length of one device's periods, which is the most common distance between its sorted rows.

    Raise `InputError` if that is more than an hour, or if two rows overlap.
    """
    steps_s = Counter(b - a for a, b in pairwise(sorted({starts_s[row] for row in rows})))
    step_s = min(((-count, size_s) for size_s, count in steps_s.items()), default=(0, QUARTER_S))[1]
    if is_charger:  # it has rows only while it charges, and those are quarter-hours
        step_s = min(step_s, QUARTER_S)
    if step_s > 3600:
        raise table.error(rows[0], f"the rows are {step_s / 60:g} minutes apart; they may be an hour at most")
    for before, row in pairwise(rows):
        if starts_s[row] - starts_s[before] < step_s:
            raise table.error(row, f"overlaps the {step_s / 60:g} minutes that begin on line {table.lines[before]}")
    return step_s
