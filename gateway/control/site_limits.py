"""The site's limits, load and price at a moment, and the worst that they will be."""

import math
from collections.abc import Callable, Mapping, Sequence

from gateway.base.series import Series
from gateway.control.state import ConnectorState, DeviceState, Snapshot
from gateway.sitefile.schema import SiteFile
from optimizer.signal import Signal
from optimizer.wiring import CONNECTION


def _limits_kw(site: SiteFile, values: Callable[[Signal], list[float]]) -> dict[str, float]:
    signals = {CONNECTION: site.site.import_limit_kw} | {c.id: c.limit_kw for c in site.circuits}
    limits_kw = {node: min(values(signal)) for node, signal in signals.items() if signal is not None}
    if (dynamic := site.tariff.dynamic_capacity) and any(values(dynamic.peak_hours)):
        limits_kw[CONNECTION] = min(dynamic.limit_kw, limits_kw.get(CONNECTION, math.inf))
    return limits_kw


def limits_now_kw(site: SiteFile, series: Series, now_s: float) -> dict[str, float]:
    return _limits_kw(site, lambda signal: [series.value(signal, now_s)])


def lowest_limits_kw(site: SiteFile, series: Series, now_s: float) -> dict[str, float]:
    return _limits_kw(site, lambda signal: series.to_come(signal, now_s))


def export_limit_kw(site: SiteFile, series: Series, now_s: float) -> float:
    connection = site.site
    fuse_kw = math.inf if connection.fuse_a is None else connection.supply.power_kw(connection.fuse_a)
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
    limits_kw, load_kw = limits_now_kw(site, series, now_s), series.value(site.site.load_kw, now_s)
    return Snapshot(now_s, limits_kw, export_limit_kw(site, series, now_s), load_kw, connectors, devices)


def highest_load_kw(site: SiteFile, series: Series, now_s: float) -> float:
    return max(series.to_come(site.site.load_kw, now_s))


def buy_price(site: SiteFile, series: Series, time_s: float) -> float:
    return site.tariff.all_told(series.value(signal, time_s) for signal in site.tariff.import_parts)
