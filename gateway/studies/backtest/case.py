"""Gathers what really happened on a site, from files and from its ledger, as the input of a backtest."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from gateway.base.series import Series
from gateway.base.times import to_the_minute
from gateway.base.validation import dotted
from gateway.forecast import measured
from gateway.forecast.forecaster import PAST_S
from gateway.ledger import past
from gateway.ledger.database import LedgerConnection
from gateway.ledger.past import PastSession
from gateway.ledger.schema import opened
from gateway.ledger.session_queries import running_sessions
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.offline import with_price_file
from gateway.sitefile.past_sessions import Flaws, mended, read_past_sessions
from gateway.sitefile.quantities import learned, quantities, with_columns, with_signals
from gateway.sitefile.schema import LEARNED, Meter, SiteFile
from gateway.sitefile.series import read_prices, read_series
from optimizer.aliases import Array
from optimizer.timegrid import DAY_S, QUARTER_S, day_of, midnight_s, quarter_start_s
from protocols.errors import InputError

MAX_DAYS = 1100
_DEFAULT_DAYS = 28
_DAY = timedelta(days=1)
_LOOK_AHEAD_S = 2 * DAY_S


@dataclass(frozen=True)
class BacktestSources:
    """The files and days that the user chose on the command line."""

    series: Path | None = None
    sessions: Path | None = None
    prices: Path | None = None
    area: str | None = None
    first_day: date | None = None
    last_day: date | None = None


@dataclass(frozen=True)
class Case:
    """The input of a backtest. `history` has the sessions before the start, and `visits` those to replay."""

    site: SiteFile  # as the gateway sees it: measured quantities have to be forecast
    series: Series  # what happened, by quarter-hour, from some weeks before the start; NaN where unknown
    start_s: int
    end_s: int
    history: list[PastSession]
    visits: list[PastSession]
    flaws: Flaws = field(default_factory=Flaws)
    filled_quarters: dict[str, int] = field(default_factory=dict)

    @property
    def real_site(self) -> SiteFile:
        """The site as it really behaved, with each learned quantity replaced by its column of `series`."""
        return with_columns(self.site)

    @property
    def quarters(self) -> int:
        return (self.end_s - self.start_s) // QUARTER_S

    def remarks(self) -> Iterator[str]:
        """Yield warnings for the user about the quality of the input."""
        if self.end_s - self.start_s < DAY_S - 3600:  # the clocks may skip an hour
            yield "less than a day is replayed, so the figures say little; a fair comparison takes some weeks"
        yield from self.flaws.lines()
        for column, count in self.filled_quarters.items():
            yield f"{count} quarters of {column} were missing; the same time on the nearest day stands in"


def load_case(loaded: LoadedSite, sources: BacktestSources) -> Case:
    """Load the sessions and series for the chosen days, and fill the gaps in them."""
    site, flaws = with_price_file(loaded, sources.prices, sources.area), Flaws()
    with opened(loaded.ledger_path, write=False) if _uses_ledger(loaded, site, sources) else nullcontext() as db:
        visits = _sessions(site, sources.sessions, db, flaws)
        db = None if sources.series else db
        files = _files(site, sources.series or loaded.series_path, must_have_all=db is None)
        if not (known_s := _known_span_s(site, files, visits, db)):
            raise InputError.at(sources.sessions or loaded.ledger_path, None, "holds no history to replay yet")
        start_s, end_s = _period_s(site, sources, *known_s)
        from_s, quarters = start_s - PAST_S, (end_s + _LOOK_AHEAD_S - start_s + PAST_S) // QUARTER_S
        columns = _columns(site, files, db, from_s, quarters)
        site = _leave_to_learn(loaded, site, columns, db, from_s, quarters)
    used = {name: columns[name] for name in _used_columns(site)}
    filled = _fill_columns(used, site, start_s, end_s, sources.series or loaded.tree.path)
    limits = frozenset(name for _, signal in site.signals if signal.is_limit for name in signal.columns)
    series = Series(site.zone, from_s, QUARTER_S, quarters, {n: values.tolist() for n, values in used.items()}, limits)
    history = [visit for visit in visits if visit.arrival_s < start_s]
    replayed = list(_sessions_until(site, visits[len(history) :], end_s, flaws, chosen=end_s < known_s[1] - QUARTER_S))
    return Case(site, series, start_s, end_s, history, replayed, flaws, filled)


def _uses_ledger(loaded: LoadedSite, site: SiteFile, sources: BacktestSources) -> bool:
    """Return whether to read the ledger. Raise InputError if it is needed and does not exist.

    With --series, only that file supplies values. Otherwise the ledger comes first, and the site's files fill in.
    """
    wanted = sources.series is None or (sources.sessions is None and bool(site.chargers))
    has_ledger = wanted and loaded.ledger_path.exists()
    if not has_ledger and not sources.sessions and (site.chargers or not (sources.series or loaded.series_path)):
        raise InputError.at(loaded.ledger_path, None, "does not exist yet; give --sessions and --series")
    return has_ledger


def _used_columns(site: SiteFile) -> list[str]:
    """Return the names of the columns that describe what really happened on the site."""
    return sorted({name for _, signal in with_columns(site).signals for name in signal.columns})


def _sessions(site: SiteFile, path: Path | None, db: LedgerConnection | None, flaws: Flaws) -> list[PastSession]:
    """Return the sessions of the file if one is given, and otherwise those of the ledger."""
    if path:
        return read_past_sessions(path, site, flaws)
    return _recorded_sessions(db, site, flaws) if db else []


def _recorded_sessions(db: LedgerConnection, site: SiteFile, flaws: Flaws) -> list[PastSession]:
    """Return the ledger's finished sessions, with their flaws repaired and counted in `flaws`."""

    def place(charger: str, time_s: float) -> str:
        return f"{charger} at {to_the_minute(time_s, site.zone)}"

    for session in running_sessions(db):
        flaws.add("unfinished", place(session.charger, session.start_s))
    return mended(((place(v.charger, v.arrival_s), v) for v in past.visits(db, -math.inf, math.inf)), site, flaws)


def _files(site: SiteFile, path: Path | None, *, must_have_all: bool) -> list[Series]:
    """Read the price file and the series file. With a ledger, the series may lack prices that a feed supplies."""
    files = [read_prices(site.prices.file, site)] if site.prices and site.prices.file else []
    if path and site.series_signals and (must_have_all or path.exists()):
        files.append(read_series(path, site, only_present=not must_have_all))
    return files


def _known_span_s(
    site: SiteFile, files: list[Series], visits: list[PastSession], db: LedgerConnection | None
) -> list[float]:
    """Return the first and the last moment for which there is something to replay, or an empty list."""
    moments: list[float] = []
    if visits:
        moments += [
            visits[0].arrival_s,
            midnight_s(day_of(max(v.departure_s for v in visits), site.zone) + _DAY, site.zone),
        ]
    if db and (booked := past.span_s(db)):
        last_s = max([booked[1], *(visit.departure_s + QUARTER_S for visit in visits)])
        return [min([booked[0], *moments]), last_s]
    if not visits or any(quantity.signal.columns for quantity in quantities(site)):
        moments += [time_s for file in files for time_s in (file.start_s, file.end_s)]
    return [min(moments), min([max(moments), *(file.end_s for file in files)])] if moments else []


def _period_s(site: SiteFile, sources: BacktestSources, first_s: float, last_s: float) -> tuple[int, int]:
    """Return the start and end of the replay, from the user's choice and the span for which there is data."""
    if any(day and not 1990 <= day.year < 2200 for day in (sources.first_day, sources.last_day)):
        raise InputError("--from and --to must lie between 1990 and 2200")
    end_s = min(last_s, midnight_s(sources.last_day + _DAY, site.zone)) if sources.last_day else last_s
    # Unless told otherwise: the last four weeks, and at most half of all, so that there is a past to learn from.
    default_s = max(end_s - _DEFAULT_DAYS * DAY_S, (first_s + end_s) / 2)
    start_s, end_s = (
        midnight_s(sources.first_day or day_of(default_s, site.zone), site.zone),
        quarter_start_s(end_s),
    )
    if sources.first_day is None:
        start_s = max(start_s, quarter_start_s(first_s))
    if start_s >= end_s or end_s <= first_s:
        known = " to ".join(day_of(time_s, site.zone).isoformat() for time_s in (first_s, last_s - 1))
        raise InputError(f"there is nothing to replay on those days: sessions and series together cover {known}")
    if end_s - start_s > MAX_DAYS * DAY_S:
        raise InputError(f"a replay covers at most {MAX_DAYS} days; choose fewer with --from and --to")
    return start_s, end_s


def _columns(
    site: SiteFile, files: list[Series], db: LedgerConnection | None, from_s: int, count: int
) -> dict[str, Array]:
    """Return each column that the site names, by quarter-hour: from the ledger, else from a file, else NaN."""
    columns = {}
    for name in {name for _, signal in site.signals for name in signal.columns}:
        values = columns[name] = past.column(db, name, from_s, count) if db else np.full(count, np.nan)
        for file in (file for file in files if name in file.columns):
            for q in np.flatnonzero(np.isnan(values)).tolist():
                if file.start_s <= (start_s := from_s + QUARTER_S * q) <= file.end_s - QUARTER_S:
                    values[q] = file.mean(name, start_s, start_s + QUARTER_S)
    return columns


def _leave_to_learn(
    loaded: LoadedSite,
    site: SiteFile,
    columns: dict[str, Array],
    db: LedgerConnection | None,
    from_s: int,
    count: int,
) -> SiteFile:
    """Return the site with its measured quantities marked as learned, and add their real values to `columns`.

    A column of load, PV or heater demand is what happened, so the gateway has to forecast it. Only a number or a rule
    in the site file can have been known beforehand.
    """
    table = Series(site.zone, from_s, QUARTER_S, count, {name: values.tolist() for name, values in columns.items()})
    booked_kw = measured.past_kw(db, site, table, from_s, count) if db else {}
    unknown = {}
    for quantity in quantities(site):
        if quantity.column in booked_kw and not np.isnan(booked_kw[quantity.column][PAST_S // QUARTER_S :]).all():
            columns[quantity.column] = booked_kw[quantity.column]
        elif quantity.signal.columns or (quantity.device is None and not quantity.signal.stated):
            times_s = range(from_s, from_s + QUARTER_S * count, QUARTER_S)
            columns[quantity.column] = np.array([table.value(quantity.signal, time_s) for time_s in times_s])
        elif quantity.signal.stated:
            continue
        else:
            loaded.refuse([(quantity.keys[:-1], f"nothing says what it did: name a column at {dotted(quantity.keys)}")])
        unknown[quantity.keys] = LEARNED
    return _with_main_meter(with_signals(site, unknown), columns)


def _with_main_meter(site: SiteFile, columns: dict[str, Array]) -> SiteFile:
    """Return the site without its price source, and with only a main meter, or none if it has nothing to measure."""
    only_chargers = len(site.assets) == len(site.chargers) and not np.any([columns[q.column] for q in learned(site)])
    needed = site.grid_meter or not only_chargers or site.tariff.peak_price or site.tariff.overconsumption_price
    meter = site.grid_meter or Meter.model_construct(id="(grid)", role="grid")
    return site.replaced(meters=(meter,) if needed else (), prices=None)


def _fill_columns(columns: dict[str, Array], site: SiteFile, start_s: int, end_s: int, path: Path) -> dict[str, int]:
    """Fill the gaps in the columns, and return how many replayed quarter-hours were missing in each that had any.

    The columns begin `PAST_S` before `start_s`. Raise InputError for `path` if most of one is missing.
    """
    filled = {}
    inside = slice(PAST_S // QUARTER_S, (end_s - start_s + PAST_S) // QUARTER_S)
    for name, values in columns.items():
        if (missing := int(np.isnan(values[inside]).sum())) > (inside.stop - inside.start) / 2:
            span = " to ".join(day_of(time_s, site.zone).isoformat() for time_s in (start_s, end_s - 1))
            cause = f"{name!r} is unknown for most of {span}; choose days with --from and --to, or give --series"
            raise InputError.at(path, None, f"{cause} or --prices")
        if missing:
            filled[name] = missing
        _fill_gaps(values, inside.start)
    return filled


def _fill_gaps(values: Array, first: int) -> None:
    """Fill the NaNs from index `first` on, in place: from the day before, else the day after, else by interpolation."""
    day, gaps = DAY_S // QUARTER_S, first + np.flatnonzero(np.isnan(values[first:]))
    for q in gaps:
        values[q] = values[q - day]
    for q in gaps[::-1]:
        values[q] = values[q + day] if np.isnan(values[q]) and q + day < len(values) else values[q]
    known, still = np.flatnonzero(~np.isnan(values)), gaps[np.isnan(values[gaps])]
    values[still] = np.interp(still, known, values[known])


def _sessions_until(
    site: SiteFile, visits: list[PastSession], end_s: int, flaws: Flaws, *, chosen: bool
) -> Iterator[PastSession]:
    """Yield the sessions that arrive before `end_s`, shortening those that run past it.

    `chosen` says that the user set the end, so leaving out later sessions is not reported as a flaw.
    """
    ratings_kw = {charger.id: charger.max_kw for charger in site.chargers}
    for visit in visits:
        place = f"{visit.charger} on {day_of(visit.arrival_s, site.zone)}"
        if visit.arrival_s >= end_s:
            if not chosen:
                flaws.add("after_end", place)
        elif visit.departure_s > end_s:
            flaws.add("cut_off", place)
            possible_kwh = ratings_kw[visit.charger] * (end_s - visit.arrival_s) / 3600
            yield visit._replace(departure_s=end_s, energy_kwh=min(visit.energy_kwh, possible_kwh))
        else:
            yield visit
