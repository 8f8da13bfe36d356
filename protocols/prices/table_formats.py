"""Reads price tables: ENTSO-E's two CSV layouts, SMARD, TenneT's settlement prices, and plain times and prices."""

import re
from collections.abc import Callable
from datetime import tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from protocols.errors import InputError, excerpt
from protocols.files.cut_off import without_cut_row
from protocols.files.table import Table, find_table, name_key
from protocols.prices.curve import (
    MAX_PRICES,
    Curve,
    Price,
    PriceError,
    check_count,
    ends_s,
    kwh_per_unit,
    pick_area,
    regulation_state,
)

_CENTRAL_EUROPE = ZoneInfo("Europe/Brussels")
_ZONES = {"utc": "UTC", "wet": "Europe/Lisbon", "cet": "Europe/Brussels", "eet": "Europe/Helsinki"}
_OFFSET_HOURS = {"utc": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_HAS_OFFSET = r":\d\d.*(z|utc|gmt|[+-]\d\d(:?\d\d)?)$"
_NO_PRICE = ("", "-", "n/e", "n/a")


def _column(header: list[str], pattern: str) -> str | None:
    """Return the first column whose normalised name matches the pattern."""
    return next((name for name in header if re.fullmatch(pattern, name_key(name))), None)


def _with_prices(table: Table, column: str) -> Table:
    """Drop the rows without a price. Downloads have them for hours not yet published or skipped by a clock change."""
    return table.only([row for row, text in enumerate(table.texts(column)) if text.lower() not in _NO_PRICE])


def _per_kwh(table: Table, column: str, unit: str | None = None) -> list[float]:
    """Read a column as prices per kWh. Without `unit`, the column's name must state it."""
    if (divisor := kwh_per_unit(unit or column)) is None:
        raise InputError.at(table.path, table.header_line, f"{excerpt(unit or column)} does not say per MWh or per kWh")
    return [amount / divisor for amount in table.numbers(column)]


def _starts_s(table: Table, column: str, zone: tzinfo) -> list[int]:
    return [round(moment.timestamp()) for moment in table.moments(column, zone=zone, rising=True)[0]]


def _areas(table: Table) -> list[str]:
    areas = table.texts("area")
    if any(areas) and not all(areas):
        raise table.error(areas.index(""), "area: the cell is empty")
    return areas


def _entsoe(table: Table, area: str | None, _: tzinfo | None) -> list[Curve]:
    """Read one area's first auction from a download of ENTSO-E's Transparency Platform."""
    period, price = _column(table.header, r"mtu.*"), _column(table.header, r"day.ahead_price.*")
    assert period and price
    named = re.search(r"utc|wet|cet|eet", period.lower())
    if named is None:
        raise InputError.at(table.path, table.header_line, f"{excerpt(period)} names no time zone")
    table, in_header = _with_prices(table, price), _column(table.header, r"bzn\|.*") or ""
    areas = _areas(table) if table.has("area") else [in_header] * len(table.rows)
    sequences = table.texts("sequence") if table.has("sequence") else [""] * len(table.rows)
    if not table.rows:
        return []
    area = pick_area(areas, area)
    table = table.only(_first_auction_rows(table, areas, sequences, area))
    starts_s = _starts_s(table.rewritten(period, _period_start), period, ZoneInfo(_ZONES[named[0]]))
    prices = []
    for row, (start_s, text, per_kwh) in enumerate(
        zip(starts_s, table.texts(period), _per_kwh(table, price), strict=True)
    ):
        if len(minutes := re.findall(r" \d\d?:(\d\d)", text)) != 2:
            raise table.error(row, f"{period}: {excerpt(text)} is not a start and an end")
        prices.append(Price(start_s, start_s + 60 * ((int(minutes[1]) - int(minutes[0])) % 60 or 60), per_kwh))
    return [Curve(prices, area)]


def _first_auction_rows(table: Table, areas: list[str], sequences: list[str], area: str) -> list[int]:
    """Return the rows of an area whose auction is the first, or is not numbered."""
    for row, sequence in enumerate(sequences):
        if not re.fullmatch(r"(without_sequence|(sequence_)*\d+)?", name_key(sequence)):
            raise table.error(row, f"Sequence: {excerpt(sequence)} names no auction")
    return [
        row
        for row, (name, sequence) in enumerate(zip(areas, sequences, strict=True))
        if name == area and re.sub(r"\D", "", sequence) in ("", "1")
    ]


def _period_start(text: str) -> str:
    """Return the start of one of ENTSO-E's periods, with dots in the date to show that the day comes first.

    Around a clock change a zone name follows the time, and is replaced by its UTC offset.
    """

    def offset(match: re.Match[str]) -> str:
        zone = match[1].lower()
        return f"+0{_OFFSET_HOURS[zone]}:00" if zone in _OFFSET_HOURS else match[0]

    start = re.split(r" [-\u2013\u2014] ", text)[0].replace("/", ".")
    return re.sub(r" ?\((\w+)\)$", offset, start)


def _smard(table: Table, area: str | None, _: tzinfo | None) -> list[Curve]:
    """Read a download from SMARD, which has one column for each area."""
    start = _column(table.header, r"datum_von|start_date")
    assert start
    columns = {name.partition("[")[0].strip(): name for name in table.header if kwh_per_unit(name)}
    if not columns:
        raise PriceError("has no column of prices per MWh")
    area = pick_area(columns, area)
    # Its end times are wrong around clock changes, so only the starts are used.
    return [Curve(_until_the_next(table, start, columns[area], columns[area], _CENTRAL_EUROPE), area)]


def _until_the_next(table: Table, start: str, price: str, unit: str, zone: tzinfo) -> list[Price]:
    """Read prices whose periods have only a start, inferring their ends."""
    table = _with_prices(table, price)
    periods = sorted(zip(_starts_s(table, start, zone), _per_kwh(table, price, unit), strict=True))
    ends = dict(zip(starts_s := sorted({start_s for start_s, _ in periods}), ends_s(starts_s), strict=True))
    return [Price(start_s, ends[start_s], per_kwh) for start_s, per_kwh in periods]


def _imbalance(table: Table, _area: str | None, _zone: tzinfo | None) -> list[Curve]:
    """Read shortage and surplus prices by quarter-hour, with the regulation state if it is given."""
    start = _column(table.header, r"timeinterval_start_loc|start|time")
    shortage, surplus = (_column(table.header, rf"price_{side}|{side}_price.*") for side in ("shortage", "surplus"))
    if not (start and shortage and surplus):
        raise PriceError("an imbalance table needs a start, a shortage price and a surplus price")
    table, unit_column = _with_prices(table, shortage), "price measurement unit name"
    unit = table.texts(unit_column)[0] if table.has(unit_column) and table.rows else None
    states = table.numbers("regulation state", -1, 2) if table.has("regulation state") else None
    rows = zip(
        _starts_s(table, start, _CENTRAL_EUROPE),
        _per_kwh(table, shortage, unit),
        _per_kwh(table, surplus, unit),
        strict=True,
    )
    prices = [
        Price(start_s, start_s + 900, per_kwh, surplus_per_kwh, regulation_state(states[row] if states else None))
        for row, (start_s, per_kwh, surplus_per_kwh) in enumerate(rows)
    ]
    return [Curve(prices)]


def _plain(table: Table, area: str | None, zone: tzinfo | None) -> list[Curve]:
    """Read a table with a start and a price, and optionally an end and an area."""
    start, price = _column(table.header, r"start|time"), _price_column(table)
    assert start and price
    table = _with_prices(table, price)
    if table.has("area") and table.rows:
        area = pick_area(areas := _areas(table), area)
        table = table.only([row for row, name in enumerate(areas) if name == area])
    if zone is None:
        _require_offsets(table, start)
    unit, zone = "kWh" if name_key(price) == "price" else price, zone or _CENTRAL_EUROPE  # per kWh by default
    # A local end time is too often wrong around a clock change to be believed.
    if table.has("end") and all(re.search(_HAS_OFFSET, text.lower()) for text in table.texts("end")):
        columns = _starts_s(table, start, zone), _starts_s(table, "end", zone), _per_kwh(table, price, unit)
        return [Curve([Price(from_s, to_s, per_kwh) for from_s, to_s, per_kwh in zip(*columns, strict=True)])]
    return [Curve(_until_the_next(table, start, price, unit, zone))]


def _price_column(table: Table) -> str | None:
    """Return the one column that is called `price` or names a unit, or else the first that starts with `price`."""
    found = [name for name in table.header if re.fullmatch(r"price(.*[km]wh.*)?", name_key(name))]
    if len(found) > 1:
        raise InputError.at(
            table.path, table.header_line, f"has several columns of prices: {excerpt(', '.join(found))}"
        )
    return found[0] if found else _column(table.header, r"price.*")


def _require_offsets(table: Table, column: str) -> None:
    for row, text in enumerate(table.texts(column)):
        if not re.search(_HAS_OFFSET, text.lower()):
            raise table.error(row, f"{column}: it has no UTC offset; name its zone with --timezone")


_Reader = Callable[[Table, str | None, tzinfo | None], list[Curve]]
# The columns that identify each layout, and its reader. The first match is used.
_LAYOUTS: tuple[tuple[tuple[str, ...], _Reader], ...] = (
    ((r"mtu.*", r"day.ahead_price.*"), _entsoe),
    ((r"datum_von|start_date", r"datum_bis|end_date"), _smard),
    ((r"price_shortage|shortage_price.*",), _imbalance),
    ((r"start|time", r"price.*"), _plain),
)


def _reader(header: list[str]) -> _Reader | None:
    return next((reader for patterns, reader in _LAYOUTS if all(_column(header, p) for p in patterns)), None)


def read_price_table(
    path: Path, text: str | None, area: str | None, zone: tzinfo | None, left_out: list[str] | None = None
) -> list[Curve]:
    """Recognise a table's layout by its header, and read its curves. If `text` is given, no file is opened.

    With `left_out`, a last row that may be cut off is skipped, and named in that list.
    """
    check_count(text.count("\n") if text else 0, MAX_PRICES, "lines")
    table = find_table(path, lambda header: _reader(header) is not None, text)
    if table is None or (reader := _reader(table.header)) is None:
        raise PriceError("is no price download that we know, nor a table with the columns start and price_per_kwh")
    if left_out is not None:
        table, cut = without_cut_row(table)
        left_out += [cut] if cut else []
    return reader(table, area, zone)
