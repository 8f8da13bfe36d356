"""Builds evenly spaced time series from tables and from prices."""

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from gateway.base.series import Series
from gateway.base.validation import dotted
from gateway.sitefile.schema import SiteFile
from optimizer.signal import Signal
from optimizer.spec import LARGEST, KeyPath
from protocols.errors import InputError
from protocols.files.table import NoSuchColumn, Source, Table, read_table
from protocols.prices.curve import Price, gaps
from protocols.prices.read import read_price_file


def read_series(
    source: Source | None, site: SiteFile, *, only_present: bool = False, skipped: list[str] | None = None
) -> Series:
    """Read the columns that the site file names. The options are those of `read_columns`."""
    if source is None:
        return Series(site.zone)
    uses = [(keys, signal) for keys, signal in site.signals if signal.columns]
    elsewhere = site.prices.column if site.prices else None
    return read_columns(
        source,
        uses,
        site.zone,
        site.planning.step_minutes,
        elsewhere=elsewhere,
        only_present=only_present,
        skipped=skipped,
    )


def read_columns(
    source: Source,
    uses: Sequence[tuple[KeyPath, Signal]],
    zone: ZoneInfo,
    step_minutes: int | None = None,
    *,
    elsewhere: str | None = None,
    only_present: bool = False,
    skipped: list[str] | None = None,
) -> Series:
    """Read the columns that the signals in `uses` name, sorted by time. Raises InputError.

    `step_minutes` is the step of a table with only one row. The column `elsewhere` has another source and is skipped.
    With `only_present`, missing columns are not an error. With `skipped`, a column that is missing or has a bad cell is
    left out, and its error is added to that list.
    """
    table, column = read_timed_table(source)
    if not table.rows:
        raise InputError.at(table.path, table.header_line, "there are no rows below the header")
    times_s = [round(moment.timestamp()) for moment in table.moments(column, zone=zone, rising=True)[0]]
    order = sorted(range(len(times_s)), key=times_s.__getitem__)
    step_s = _step_s(table, times_s, order, step_minutes)
    columns = {}
    for name, (keys, lowest) in _wanted_columns(uses).items():
        if name == elsewhere or (only_present and not table.has(name)):
            continue
        try:
            _require_column(table, name, dotted(keys))
            values = table.numbers(name, lowest, LARGEST)
            columns[name] = [values[row] for row in order]
        except InputError as error:
            if skipped is None:
                raise
            skipped.append(str(error))
    limits = frozenset(name for _, signal in uses if signal.is_limit for name in signal.columns)
    return Series(zone, times_s[order[0]], step_s, len(order), columns, limits)


def price_series(prices: list[Price], site: SiteFile) -> Series:
    """Build a series from the last run of prices that has no gap. Without any prices, the price is always 0."""
    assert site.prices
    first = max((i for i in range(1, len(prices)) if prices[i - 1].end_s != prices[i].start_s), default=0)
    if not (prices := prices[first:]):
        return Series(site.zone, columns={site.prices.column: [0.0]})
    step_s = max(60, math.gcd(*(price.end_s - price.start_s for price in prices)))
    values = [price.per_kwh for price in prices for _ in range(price.start_s, price.end_s, step_s)]
    return Series(site.zone, prices[0].start_s, step_s, len(values), {site.prices.column: values})


def read_prices(path: Path, site: SiteFile) -> Series:
    """Read a price file as a series. Raises InputError, also if it has a gap."""
    assert site.prices
    prices = read_price_file(path, site.prices.area, site.zone)
    if missing := gaps(prices):
        raise InputError.at(path, None, f"there are no prices from {missing[0]}")
    return price_series(prices, site)


def read_timed_table(source: Source) -> tuple[Table, str]:
    """Read a table, and return it with the name of its time column: `time`, or `start` as in prices and exports."""
    try:
        return read_table(source, required=["time"]), "time"
    except NoSuchColumn as no_time:
        try:
            return read_table(source, required=["start"]), "start"
        except NoSuchColumn:
            raise no_time from None


def _wanted_columns(uses: Sequence[tuple[KeyPath, Signal]]) -> dict[str, tuple[KeyPath, float]]:
    """Return each column with the first key that names it, and the lowest value that all of its uses allow."""
    wanted: dict[str, tuple[KeyPath, float]] = {}
    for keys, signal, name in ((*use, name) for use in uses for name in use[1].columns):
        first, lowest = wanted.get(name, (keys, -LARGEST))
        wanted[name] = first, max(lowest, signal.lowest_allowed)
    return wanted


def _require_column(table: Table, name: str, key: str) -> None:
    try:
        table.texts(name)
    except InputError as error:
        raise InputError(f"{error} (it is named at {key})") from None


def _step_s(table: Table, times_s: list[int], order: list[int], step_minutes: int | None) -> int:
    """Return the time between rows. Raises InputError at the first duplicate, gap or uneven step."""
    steps = [(times_s[after] - times_s[before], before, after) for before, after in pairwise(order)]
    sizes = sorted(size for size, _, _ in steps if size)
    usual_s = sizes[(len(sizes) - 1) // 2] if sizes else 60 * (step_minutes or 15)
    for size, before, after in steps:
        if size == 0:
            raise table.error(after, f"a duplicate of the time on line {table.lines[before]}")
        if size != usual_s:
            what = "a gap" if size > usual_s else "out of step"
            cause = f"{size / 60:g} minutes after line {table.lines[before]}, where rows are {usual_s / 60:g} apart"
            raise table.error(after, f"{what}: this time is {cause}")
    if usual_s < 60:
        raise table.error(order[1], "rows must be at least a minute apart")
    return usual_s
