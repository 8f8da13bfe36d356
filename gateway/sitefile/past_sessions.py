"""Reads past charging sessions as other systems export them. Impossible ones are repaired or dropped, and counted."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from gateway.ledger.past import PastSession
from gateway.sitefile.schema import ChargerEntry, SiteFile
from gateway.sitefile.sessions import known_ids
from optimizer.spec import LARGEST
from protocols.files.table import Table, read_table

_DESCRIPTIONS = {
    "zero_energy": "took no energy; kept as a car that is full",
    "overlapping": "had not ended when the next began on the same connector; ended there",
    "too_much_energy": "had more energy than the charger could have given; cut to that",
    "duplicate": "repeated another; left out",
    "no_stay": "did not end after they began; left out",
    "implausible": "had negative energy, lasted months, or lay a year from all others; left out",
    "unfinished": "had no departure or no energy yet; left out",
    "unknown_charger": "were on a charger that the site file no longer has; left out",
    "already_booked": "were in the ledger already; left out",
    "cut_off": "stayed beyond the replay's end; ended there",
    "after_end": "began after the series ends; left out",
}
_ROUNDING_KWH = 0.002  # an excess up to this is rounding, and is not reported
_YEAR_S = 365 * 86400
_Placed = tuple[str, PastSession]  # a session and its place in the input, such as "line 7"


@dataclass
class Flaws:
    """The sessions that were repaired or dropped: for each kind of flaw, where in the input they are."""

    places: dict[str, list[str]] = field(default_factory=dict)

    def add(self, kind: str, place: str) -> None:
        self.places.setdefault(kind, []).append(place)

    @property
    def counts(self) -> dict[str, int]:
        return {kind: len(self.places.get(kind, ())) for kind in _DESCRIPTIONS}

    def lines(self) -> Iterator[str]:
        """Yield one line of the report for each kind of flaw that occurred."""
        for kind, description in _DESCRIPTIONS.items():
            if places := self.places.get(kind):
                count = "1 session" if len(places) == 1 else f"{len(places)} sessions"
                yield f"{count} {description} ({', '.join(places[:3])}{', ...' * (len(places) > 3)})"


def read_past_sessions(path: Path, site: SiteFile, flaws: Flaws) -> list[PastSession]:
    """Read and repair a table of past sessions, recording each repair in `flaws`. Raises InputError."""
    all_rows = read_table(path, required=["charger", "arrival", "departure", "energy_kwh"])
    ended = [all(cells) for cells in zip(all_rows.texts("departure"), all_rows.texts("energy_kwh"), strict=True)]
    for line, complete in zip(all_rows.lines, ended, strict=True):
        if not complete:
            flaws.add("unfinished", f"line {line}")
    table = all_rows.only([row for row, complete in enumerate(ended) if complete])
    arrivals, departures = table.moments("arrival", "departure", zone=site.zone)
    connectors = {charger.id: charger.connectors for charger in site.chargers}
    chargers = known_ids(table, "charger", list(connectors))
    numbered = _optional(table, "connector")
    stated_connectors = dict(zip(numbered.lines, numbered.numbers("connector", 0, 1000), strict=True))
    tags = table.texts("tag") if table.has("tag") else [""] * len(table.rows)
    with_departure, with_energy = _optional(table, "stated_departure"), _optional(table, "stated_energy_kwh")
    stated_times = dict(
        zip(with_departure.lines, with_departure.moments("stated_departure", zone=site.zone)[0], strict=True)
    )
    stated_kwh = dict(zip(with_energy.lines, with_energy.numbers("stated_energy_kwh", 0, LARGEST), strict=True))
    placed = []
    for row, (line, energy_kwh) in enumerate(
        zip(table.lines, table.numbers("energy_kwh", -LARGEST, LARGEST), strict=True)
    ):
        connector, available = int(stated_connectors.get(line, 0)), connectors[chargers[row]]
        if connector > available:
            raise table.error(row, f"connector: {chargers[row]} has {available}, not {connector}; set its `connectors`")
        stated_s = stated_times[line].timestamp() if line in stated_times else None
        stay_s = arrivals[row].timestamp(), departures[row].timestamp()
        session = PastSession(
            chargers[row], connector, tags[row], *stay_s, energy_kwh, None, stated_s, stated_kwh.get(line)
        )
        placed.append((f"line {line}", session))
    return mended(placed, site, flaws)


def _optional(table: Table, column: str) -> Table:
    """Return the rows that have a value in an optional column."""
    if not table.has(column):
        return Table(table.path, table.header_line, [column], [], [], table.separator)
    return table.only([row for row, text in enumerate(table.texts(column)) if text])


def mended(placed: Iterable[_Placed], site: SiteFile, flaws: Flaws) -> list[PastSession]:
    """Return the sessions in order of arrival, repaired and each on a connector, recording repairs in `flaws`.

    Each session comes with a label that says where it is in the input. Connector 0 means any connector.
    """
    chargers = {charger.id: charger for charger in site.chargers}
    ordered = sorted(placed, key=lambda pair: (pair[1].arrival_s, pair[1].departure_s))
    usable = _drop_unusable(ordered, chargers, flaws)
    return _cap_energy(_assign_connectors(usable, chargers, flaws), chargers, flaws)


def _drop_unusable(ordered: list[_Placed], chargers: Mapping[str, ChargerEntry], flaws: Flaws) -> Iterator[_Placed]:
    """Yield the sessions that can be kept, leaving out those that are impossible or repeated."""
    seen = set()
    for index, (place, session) in enumerate(ordered):
        around = ordered[max(0, index - 1) : index] + ordered[index + 1 : index + 2]
        alone = len(ordered) > 2 and all(abs(other.arrival_s - session.arrival_s) > _YEAR_S for _, other in around)
        if (charger := chargers.get(session.charger)) is None or session.connector > charger.connectors:
            flaws.add("unknown_charger", place)
        elif session.departure_s <= session.arrival_s:
            flaws.add("no_stay", place)
        elif alone or session.energy_kwh < 0 or session.departure_s - session.arrival_s > _YEAR_S / 4:
            flaws.add("implausible", place)
        elif session in seen:
            flaws.add("duplicate", place)
        else:
            seen.add(session)
            yield place, session


def _assign_connectors(ordered: Iterable[_Placed], chargers: Mapping[str, ChargerEntry], flaws: Flaws) -> list[_Placed]:
    """Put each session on its own connector or on the first to be free, ending any session that is still there."""
    kept: list[_Placed] = []
    latest: dict[tuple[str, int], int] = {}  # by charger and connector: the index in `kept` of its last session

    def free_from_s(key: tuple[str, int]) -> float:
        return kept[latest[key]][1].departure_s if key in latest else -1e18

    for place, session in ordered:
        charger = chargers[session.charger]
        numbers = [session.connector] if session.connector else range(1, charger.connectors + 1)
        key = min(((charger.id, n) for n in numbers), key=lambda key: max(session.arrival_s, free_from_s(key)))
        if free_from_s(key) > session.arrival_s:
            earlier_place, earlier = kept[latest[key]]
            flaws.add("overlapping", earlier_place)
            kept[latest[key]] = earlier_place, earlier._replace(departure_s=session.arrival_s)
        latest[key] = len(kept)
        kept.append((place, session._replace(connector=key[1])))
    return kept


def _cap_energy(kept: list[_Placed], chargers: Mapping[str, ChargerEntry], flaws: Flaws) -> list[PastSession]:
    """Limit each session's energy to what its charger could deliver, and drop sessions that have no time left."""
    sessions = []
    for place, session in kept:
        possible_kwh = chargers[session.charger].max_kw * (session.departure_s - session.arrival_s) / 3600
        if not session.energy_kwh:
            flaws.add("zero_energy", place)
        elif session.energy_kwh > possible_kwh + _ROUNDING_KWH:
            flaws.add("too_much_energy", place)
        if possible_kwh:
            sessions.append(session._replace(energy_kwh=min(session.energy_kwh, possible_kwh)))
    return sessions
