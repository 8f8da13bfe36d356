"""Looks up the site's limits, load and price in its time series: at one moment, or at their worst from then on."""

import math
from collections.abc import Callable, Mapping, Sequence

from gateway.base.series import Series
from gateway.control.connector_state import ConnectorState
from gateway.control.state import DeviceState, Snapshot
from gateway.sitefile.schema import SiteFile
from optimizer.signal import Signal
from optimizer.wiring import CONNECTION


def _limits_kw(site: SiteFile, values: Callable[[Signal], list[float]]) -> dict[str, float]:
    """Return the lowest of `values` for each node with a power limit. A capacity tariff's peak hours count too."""
    signals = {CONNECTION: site.site.import_limit_kw} | {c.id: c.limit_kw for c in site.circuits}
    limits_kw = {node: min(values(signal)) for node, signal in signals.items() if signal is not None}
    if (dynamic := site.tariff.dynamic_capacity) and any(values(dynamic.peak_hours)):
        limits_kw[CONNECTION] = min(dynamic.limit_kw, limits_kw.get(CONNECTION, math.inf))
    return limits_kw


def limits_now_kw(site: SiteFile, series: Series, now_s: float) -> dict[str, float]:
    """Return the power limits of the connection and the circuits at a moment."""
    return _limits_kw(site, lambda signal: [series.value(signal, now_s)])


def lowest_limits_kw(site: SiteFile, series: Series, now_s: float) -> dict[str, float]:
    """Return the lowest value that each power limit will have, which the fallback limits must fit."""
    return _limits_kw(site, lambda signal: series.to_come(signal, now_s))


def export_limit_kw(site: SiteFile, series: Series, now_s: float) -> float:
    """Return the most that may be fed in at a moment: the export limit, or what the main fuse carries if less."""
    connection = site.site
    fuse_kw = math.inf if connection.usable_a is None else connection.supply.power_kw(connection.usable_a)
    return (
        fuse_kw if connection.export_limit_kw is None else min(fuse_kw, series.value(connection.export_limit_kw, now_s))
    )


def snapshot(
    site: SiteFile,
    series: Series,
    connectors: Sequence[ConnectorState],
    devices: Mapping[str, DeviceState],
    now_s: float,
) -> Snapshot:
    """Return the control step's input for a moment, without external limits."""
    limits_kw, load_kw = limits_now_kw(site, series, now_s), series.value(site.site.load_kw, now_s)
    return Snapshot(now_s, limits_kw, export_limit_kw(site, series, now_s), load_kw, connectors, devices)


def highest_load_kw(site: SiteFile, series: Series, now_s: float) -> float:
    """Return the highest load that is forecast for the building from a moment on."""
    return max(series.to_come(site.site.load_kw, now_s))


def buy_price(site: SiteFile, series: Series, time_s: float) -> float:
    """Return the price of importing one kWh at a moment, with all parts of the tariff."""
    return site.tariff.all_told(series.value(signal, time_s) for signal in site.tariff.import_parts)
