"""Builds a planning problem from files alone, for the commands that work without a running gateway."""

from dataclasses import dataclass, replace
from pathlib import Path

from gateway.sitefile.load import LoadedSite
from gateway.sitefile.quantities import learned
from gateway.sitefile.schema import Prices, SiteFile
from gateway.sitefile.series import read_prices, read_series
from gateway.sitefile.sessions import read_sessions
from optimizer.problem import Problem
from protocols.errors import InputError
from protocols.files.table import Source, path_of
from protocols.prices.curve import utc


@dataclass(frozen=True)
class Inputs:
    """The tables and the price area given for one plan. Series, prices and area default to the site file's."""

    series: Source | None
    sessions: Source | None
    prices: Path | None = None
    area: str | None = None


def with_price_file(loaded: LoadedSite, given: Path | None, area: str | None) -> SiteFile:
    """Return the site with its prices from the given file, from its own, or else from the series. No API is used."""
    site, stated = loaded.site, loaded.site.prices
    file = given or loaded.prices_path
    if not given:
        loaded.require_file(("prices", "file"), file)
    columns = [stated.column] if stated else site.tariff.buy.columns
    if file and not columns:
        raise InputError.at(loaded.tree.path, None, "tariff.buy names no column for the prices: write `buy: price`")
    area = area or (stated.area if stated and not stated.api else None)
    return site.replaced(prices=Prices.model_construct(column=columns[0], file=file, area=area) if file else None)


def require_forecasts(loaded: LoadedSite, used: SiteFile) -> None:
    """Raise InputError if a device has no forecast, since only a running gateway can learn one."""
    loaded.refuse((q.keys, "is missing; only a running site can learn it") for q in learned(used) if q.device)


def site_problem(loaded: LoadedSite, inputs: Inputs) -> Problem:
    """Build the planning problem that covers all rows of the series. Raises InputError."""
    path = loaded.tree.path
    require_forecasts(loaded, loaded.site)
    site, table = with_price_file(loaded, inputs.prices, inputs.area), inputs.series or loaded.series_path
    prices = read_prices(site.prices.file, site) if site.prices and site.prices.file else None
    if table:
        series = replace(read_series(table, site), prices=prices)
    elif prices and not site.series_signals:
        series = prices
    else:
        raise InputError.at(path, None, "names no series, and none is given (--series, or `series=` in Python)")
    grid = series.whole_grid(path_of(table or path), site.planning.step_minutes)
    if prices and site.prices and not prices.start_s <= grid.edges_s[0] < grid.edges_s[-1] <= prices.end_s:
        has, needs = (
            f"{utc(from_s)} to {utc(to_s)}"
            for from_s, to_s in ((prices.start_s, prices.end_s), grid.edges_s[:: grid.periods])
        )
        raise InputError.at(site.prices.file, None, f"covers {has}, but the series covers {needs}")
    sessions = read_sessions(inputs.sessions, site) if inputs.sessions else ()
    return Problem.of(site, grid=grid, series=series.on(grid), sessions=sessions)
