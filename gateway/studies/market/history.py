"""Gathers the days of a market replay from a site file and two price files."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gateway.base.series import Series
from gateway.base.times import to_the_minute
from gateway.forecast.local_time import day_and_hour
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.offline import require_forecasts
from gateway.sitefile.schema import SiteFile
from gateway.sitefile.series import read_series
from optimizer.ceilings import export_limits_kw
from optimizer.market.day import TradingDay
from optimizer.market.spreads import PriceHistory
from optimizer.problem import Problem
from optimizer.signal import Signal
from optimizer.timegrid import QUARTER_S, TimeGrid, day_of, midnight_s
from protocols.errors import InputError
from protocols.prices.curve import Price
from protocols.prices.read import read_price_file

MAX_DAYS = 3700
_MOST_NAMED = 8
_PRICE = "/day-ahead"  # the column of day-ahead prices; no user's column has this name


@dataclass(frozen=True)
class MarketSources:
    """The files and days that the user chose on the command line."""

    prices: Path
    imbalance: Path
    series: Path | None = None
    area: str | None = None
    first_day: date | None = None
    last_day: date | None = None
    skip_gaps: bool = False


@dataclass(frozen=True)
class PastDay:
    """One day to replay, for which all prices are known."""

    date: date
    day: TradingDay
    part: slice  # of the history's quarter-hours
    step_minutes: int  # of its day-ahead prices


@dataclass(frozen=True)
class MarketHistory:
    """The input of a market replay. `quarters` also has the prices before the first day, to learn from."""

    site: SiteFile
    quarters: PriceHistory
    days: list[PastDay]
    remarks: list[str]


def load_history(loaded: LoadedSite, sources: MarketSources) -> MarketHistory:
    """Load the whole days that all files cover, with remarks on what was left out."""
    site, zone = _traded_part(loaded), loaded.site.zone
    day_ahead, imbalance = _read_prices(sources, zone)
    spans = [
        (p, prices[0].start_s, prices[-1].end_s)
        for p, prices in ((sources.prices, day_ahead), (sources.imbalance, imbalance))
    ]
    series = Series(zone)
    if uses := [use for use in site.series_signals if use[2] != _PRICE]:
        if (path := sources.series or loaded.series_path) is None:
            loaded.refuse([(uses[0][0], f"names the column {uses[0][2]!r}: give --series")])
        series = read_series(path, site.replaced(tariff=site.tariff.model_copy(update={"buy": Signal.of(0)})))
        spans.append((path or sources.prices, int(series.start_s), int(series.end_s)))
    shared_first, first, last, remarks = _shared_days(site, spans, sources)

    from_s, to_s = midnight_s(shared_first, zone), midnight_s(last + timedelta(days=1), zone)
    starts_s = range(from_s, to_s, QUARTER_S)
    price, lengths_s = _on_quarters(day_ahead, starts_s)[[0, 2]]
    shortage, surplus = _on_quarters(imbalance, starts_s)[:2]
    quarters = PriceHistory(*day_and_hour(starts_s, zone), price, shortage, surplus)
    begin = (midnight_s(first, zone) - from_s) // QUARTER_S
    for path, values in ((sources.prices, price), (sources.imbalance, shortage)):
        remarks += _gap_remarks(site, path, starts_s[begin:], values[begin:], skip_gaps=sources.skip_gaps)
    days = []
    for local in (first + timedelta(days=n) for n in range((last - first).days + 1)):
        part = slice(*((midnight_s(local + timedelta(days=n), zone) - from_s) // QUARTER_S for n in (0, 1)))
        if not np.isnan(price[part] + shortage[part]).any():
            step_s = math.gcd(3600, QUARTER_S * (part.stop - part.start), *lengths_s[part].astype(int))
            day = _day(site, series, starts_s[part], price[part].tolist())
            days.append(PastDay(local, day, part, max(15, step_s // QUARTER_S * 15)))
    if not days:
        raise InputError.at(sources.imbalance, None, f"no day from {first} to {last} has all its prices")
    remarks += _omissions(loaded.site, site, days)
    return MarketHistory(site, quarters, days, remarks)


def _read_prices(sources: MarketSources, zone: ZoneInfo) -> tuple[list[Price], list[Price]]:
    """Read the day-ahead and the imbalance prices, and check that each file is of its kind."""
    day_ahead = read_price_file(sources.prices, sources.area, zone)
    imbalance = read_price_file(sources.imbalance, None, zone)
    if day_ahead[0].surplus_per_kwh is not None:
        raise InputError.at(sources.prices, None, "holds imbalance prices; give it to --imbalance")
    if imbalance[0].surplus_per_kwh is None:
        raise InputError.at(sources.imbalance, None, "has no shortage and surplus prices, as TenneT's downloads do")
    return day_ahead, imbalance


def _gap_remarks(site: SiteFile, path: Path, starts_s: range, prices: np.ndarray, *, skip_gaps: bool) -> list[str]:
    """Return a remark if a file lacks prices. Without `skip_gaps`, raise InputError instead."""
    if not (missing := list(_gaps(site, starts_s, np.isnan(prices)))):
        return []
    named = ", ".join(missing[:_MOST_NAMED]) + f" and {len(missing) - _MOST_NAMED} more" * (len(missing) > _MOST_NAMED)
    if not skip_gaps:
        raise InputError.at(path, None, f"has no prices for {named}; --skip-gaps leaves those days out")
    return [f"{path.name} has no prices for {named}. Those days are left out."]


def _omissions(whole_site: SiteFile, site: SiteFile, days: list[PastDay]) -> list[str]:
    """Return remarks on the devices and savings that a replay of `site`, the traded part, leaves out."""
    remarks = []
    if len(site.assets) < len(whole_site.assets):
        remarks.append("Chargers, heaters and other batteries are left out.")
    if any(((past.day.rest_kw < 0) & (past.day.rest_kw + past.day.export_kw < 1e-6)).any() for past in days):
        remarks.append("Generation reaches the export limit. What the battery could save of the rest is not counted.")
    if site.tariff.peak_price or site.tariff.overconsumption_price:
        remarks.append("The battery also keeps down the fees on power. What that saves is not in the revenue.")
    return remarks


def _traded_part(loaded: LoadedSite) -> SiteFile:
    """Return the site as a replay sees it: the traded battery, beside a load and generators that it does not move."""
    site = loaded.site
    if (battery := site.traded_battery) is None:
        loaded.refuse(
            [(("batteries",), "name the one that trades, under market.battery" if site.batteries else "is missing")]
        )
    tariff = site.tariff.model_copy(update={"buy": Signal.of(_PRICE), "sell": Signal.of(0)})
    unmoved = dict.fromkeys(("chargers", "water_heaters", "space_heaters", "heat_pumps", "storage_heaters"), ())
    part = site.replaced(tariff=tariff, batteries=(battery,), prices=None, planning=type(site.planning)(), **unmoved)
    require_forecasts(loaded, part)
    return part


def _shared_days(
    site: SiteFile, spans: list[tuple[Path, int, int]], sources: MarketSources
) -> tuple[date, date, date, list[str]]:
    """Return the first whole day that all files have, the first and the last day to replay, and any remark."""
    zone, day = site.zone, timedelta(days=1)
    covered = "; ".join(f"{path} covers {_span(site, start_s, end_s)}" for path, start_s, end_s in spans)
    shared_first = day_of(max(start_s for _, start_s, _ in spans) - 1, zone) + day
    shared_last = day_of(min(end_s for *_, end_s in spans), zone) - day
    if shared_first > shared_last:
        raise InputError(f"The files share no whole day in the zone {site.site.timezone}: {covered}")
    first, last = max(shared_first, sources.first_day or date.min), min(shared_last, sources.last_day or date.max)
    if first > last:
        raise InputError(
            f"--from and --to leave none of the days that the files share, {shared_first} to {shared_last}"
        )
    if (last - shared_first).days >= MAX_DAYS:
        raise InputError(f"The files share {shared_first} to {last}; a replay has at most {MAX_DAYS} days")
    whole = midnight_s(shared_first, zone), midnight_s(shared_last + day, zone)
    uneven = any(span[1:] != whole for span in spans)
    return shared_first, first, last, [f"Only the whole days that all files share count: {covered}."] * uneven


def _span(site: SiteFile, start_s: int, end_s: int) -> str:
    return f"{to_the_minute(start_s, site.zone)} to {to_the_minute(end_s, site.zone)}"


def _gaps(site: SiteFile, starts_s: range, missing: np.ndarray) -> Iterator[str]:
    """Yield the time span of each run of missing quarter-hours, as text."""
    for _, run in groupby(enumerate(np.flatnonzero(missing).tolist()), lambda pair: pair[1] - pair[0]):
        indices = [index for _, index in run]
        yield _span(site, starts_s[indices[0]], starts_s[indices[-1]] + QUARTER_S)


def _on_quarters(prices: list[Price], starts_s: range) -> np.ndarray:
    """Return three rows by quarter-hour: the price, the surplus price, and the length of the price's period.

    A quarter-hour that the prices do not cover completely is NaN.
    """
    sums, covered_s = np.zeros((3, len(starts_s))), np.zeros(len(starts_s))
    for start_s, end_s, per_kwh, surplus, _ in prices:
        first, last = ((time_s - starts_s.start) // QUARTER_S for time_s in (start_s, end_s - 1))
        for q in range(max(0, first), min(last + 1, len(starts_s))):
            seconds = min(end_s, starts_s[q] + QUARTER_S) - max(start_s, starts_s[q])
            sums[:, q] += np.multiply(seconds / QUARTER_S, (per_kwh, surplus or 0.0, max(QUARTER_S, end_s - start_s)))
            covered_s[q] += seconds
    return np.where(covered_s == QUARTER_S, sums, np.nan)


def _day(site: SiteFile, series: Series, starts_s: range, prices: list[float]) -> TradingDay:
    """Build a trading day. Generators that can be curtailed are reduced to keep the export limit."""
    grid = TimeGrid.ahead(starts_s[0], len(starts_s) / 4, 15, site.site.timezone)
    problem = Problem.of(site, grid=grid, series=series.on(grid) | {_PRICE: prices})
    rest_kw = np.array(problem.values(site.site.load_kw), dtype=float)
    curtailable_kw = np.zeros(grid.periods)
    for generator in site.generators:
        rest_kw -= problem.values(generator.forecast_kw)
        curtailable_kw += np.multiply(problem.values(generator.forecast_kw), generator.curtail_price is not None)
    rest_kw += np.clip(-rest_kw - export_limits_kw(problem), 0, curtailable_kw)
    return TradingDay.within(problem, slice(None), site.batteries[0], rest_kw)
