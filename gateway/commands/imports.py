"""`sitegate import`. What is imported is learned from and replayed, but is never exported as booked."""

import sys
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from sqlite3 import Connection

from gateway.ledger import past
from gateway.ledger.energy import split
from gateway.ledger.past import Visit
from gateway.ledger.store import sole_writer
from gateway.sitefile.load import load_site
from gateway.sitefile.past_sessions import Flaws, read_past_sessions
from gateway.sitefile.schema import SiteFile
from gateway.sitefile.sessions import known_ids
from optimizer.spec import LARGEST
from protocols.errors import InputError
from protocols.files.table import read_table

_SAME_START_S = 120
_LONGEST_STAY_S = 14 * 86400
_Quarters = dict[tuple[str, int], list[float]]


def import_records(path: Path, records: str, file: Path) -> None:
    loaded = load_site(path)
    site, flaws = loaded.site, Flaws()
    if not loaded.ledger_path.parent.is_dir():
        loaded.refuse([(("storage", "path"), f"the folder {loaded.ledger_path.parent} does not exist")])
    visits = read_past_sessions(file, site, flaws) if records == "sessions" else []
    quarters = _read_energy(file, site) if records == "energy" else {}
    with sole_writer(loaded.ledger_path) as db, db:
        db.execute("BEGIN")
        visits = list(_not_booked(db, visits, flaws))
        past.add_visits(db, visits)
        # A meter's values hold the cars too, which must not be learned as the building's load.
        for verb, rows in (("INSERT OR IGNORE", _at_once(site, visits)), ("REPLACE", quarters)):
            db.executemany(f"{verb} INTO past_energy VALUES (?, ?, ?, ?)", ((*key, *kwh) for key, kwh in rows.items()))
    for line in flaws.lines():
        print(f"{file}: {line}", file=sys.stderr)
    what = f"{len(visits)} sessions" if records == "sessions" else f"{len(quarters)} quarter-hour values"
    print(f"Imported {what} into {loaded.ledger_path}.")


def _not_booked(db: Connection, visits: list[Visit], flaws: Flaws) -> Iterator[Visit]:
    starts_s = defaultdict(list)
    for charger, connector, start_s in db.execute("SELECT charger, connector, start_s FROM sessions ORDER BY start_s"):
        starts_s[charger, connector].append(start_s)
    for visit in visits:
        own_s = starts_s[visit.charger, visit.connector]
        if bisect_left(own_s, visit.arrival_s - _SAME_START_S) < bisect_left(own_s, visit.arrival_s + _SAME_START_S):
            flaws.add("already_booked", visit.charger)
        else:
            yield visit


def _at_once(site: SiteFile, visits: list[Visit]) -> _Quarters:
    ratings_kw = {charger.id: charger.max_kw for charger in site.chargers}
    quarters: _Quarters = defaultdict(lambda: [0.0, 0.0])
    for visit in visits:
        charging_s = min(_LONGEST_STAY_S, 3600 * visit.energy_kwh / ratings_kw[visit.charger])
        for start_s, share in split(visit.arrival_s, visit.arrival_s + charging_s):
            quarters[visit.charger, start_s][0] += share * visit.energy_kwh
    return quarters


def _read_energy(path: Path, site: SiteFile) -> _Quarters:
    table = read_table(path, required=["start", "import_kwh"])
    if table.has("device"):
        devices = known_ids(table, "device", [asset.id for asset in site.assets] + [m.id for m in site.meters])
    elif site.grid_meter:
        devices = [site.grid_meter.id] * len(table.rows)
    else:
        raise InputError.at(path, table.header_line, "needs a column 'device', since the site has no grid meter")
    rows_of = defaultdict(list)
    for row, device in enumerate(devices):
        rows_of[device].append(row)
    moments = table.moments("start", zone=site.zone, rising=len(rows_of) == 1)[0]
    imports_kwh = table.numbers("import_kwh", 0, LARGEST)
    exports_kwh = table.numbers("export_kwh", 0, LARGEST) if table.has("export_kwh") else [0.0] * len(table.rows)
    starts_s = [moment.timestamp() for moment in moments]
    quarters: _Quarters = defaultdict(lambda: [0.0, 0.0])
    steps_s = Counter(b - a for a, b in pairwise(sorted(set(starts_s))))
    if (step_s := min(steps_s, key=lambda s: (-steps_s[s], s), default=900)) > 3600:
        raise InputError.at(path, None, f"its rows are {step_s / 60:g} minutes apart; they may be an hour at most")
    for device, rows in rows_of.items():
        rows.sort(key=starts_s.__getitem__)
        for before, row in pairwise(rows):
            if starts_s[row] - starts_s[before] < step_s:
                raise table.error(row, f"overlaps the {step_s / 60:g} minutes that begin on line {table.lines[before]}")
        amounts_kwh = [imports_kwh[row] for row in rows]
        if len(rows) > 48 and amounts_kwh == sorted(amounts_kwh) and amounts_kwh[0] < amounts_kwh[len(rows) // 2]:
            raise table.error(rows[0], "import_kwh only ever rises, like a counter; give the energy of each period")
        for row in rows:
            for start_s, share in split(starts_s[row], starts_s[row] + step_s):
                quarters[device, start_s][0] += share * imports_kwh[row]
                quarters[device, start_s][1] += share * exports_kwh[row]
    return quarters
