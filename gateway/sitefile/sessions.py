"""Reads the charging sessions to plan for from a table."""

from collections.abc import Sequence

from gateway.sitefile.schema import SiteFile
from optimizer.assets.car import Session
from optimizer.spec import LARGEST
from protocols.errors import excerpt, suggestion
from protocols.files.table import Source, Table, name_key, read_table

_YES, _NO = ("1", "true", "yes", "y", "x"), ("", "0", "false", "no", "n")


def read_sessions(source: Source, site: SiteFile) -> tuple[Session, ...]:
    """Read and validate a table of sessions. Raises InputError, naming the line."""
    table = read_table(source, required=["charger", "arrival", "departure", "energy_kwh"])
    arrivals, departures = table.moments("arrival", "departure", zone=site.zone)
    energies_kwh = table.numbers("energy_kwh", 0, LARGEST)
    priorities = table.texts("priority") if table.has("priority") else [""] * len(table.rows)
    sessions = []
    for row, charger in enumerate(known_ids(table, "charger", [charger.id for charger in site.chargers])):
        if departures[row].timestamp() <= arrivals[row].timestamp():
            raise table.error(row, "the departure is not after the arrival")
        if priorities[row].lower() not in _YES + _NO:
            raise table.error(row, f"priority: {excerpt(priorities[row])} is neither yes nor no")
        sessions.append(
            Session(
                charger=charger,
                arrival=arrivals[row],
                departure=departures[row],
                energy_kwh=energies_kwh[row],
                priority=priorities[row].lower() in _YES,
            )
        )
    _refuse_overlaps(table, sessions, {charger.id: charger.connectors for charger in site.chargers})
    return tuple(sessions)


def known_ids(table: Table, column: str, known: Sequence[str]) -> list[str]:
    """Return a column's ids as the site file spells them. Raises InputError for an unknown one.

    A leading apostrophe, which marks a cell as text in a spreadsheet, is ignored.
    """
    ids, found = {name_key(name): name for name in known} | {name: name for name in known}, []
    for row, name in enumerate(table.texts(column)):
        if (spelt := ids.get(name) or ids.get(name_key(name.removeprefix("'")))) is None:
            raise table.error(row, f"the site has no {column} {excerpt(name)}{suggestion(name, known)}")
        found.append(spelt)
    return found


def _refuse_overlaps(table: Table, sessions: list[Session], connectors: dict[str, int]) -> None:
    """Raise InputError if a charger has more sessions at one time than it has connectors."""
    present: dict[str, list[int]] = {}
    for row in sorted(range(len(sessions)), key=lambda row: sessions[row].arrival.timestamp()):
        charger, arrival_s = sessions[row].charger, sessions[row].arrival.timestamp()
        others = [r for r in present.get(charger, []) if sessions[r].departure.timestamp() > arrival_s]
        if len(others) >= connectors[charger]:
            raise table.error(row, f"overlaps the session on {charger} on line {table.lines[others[-1]]}")
        present[charger] = [*others, row]
