"""Chooses a cautious constant for a series column of which the gateway has never read a value."""

from collections.abc import Iterable

from gateway.sitefile.schema import SiteFile
from optimizer.spec import KeyPath

_LEAST_CHARGING_A = 6
# By key of the site file. No generation is counted on, no heater is held off, and no hour is cheaper than another.
_CONSTANTS = {
    "export_limit_kw": 0.0,
    "peak_hours": 1.0,
    "forecast_kw": 0.0,
    "flex_allowed": 0.0,
    "charge_allowed": 1.0,
    "cop": 3.0,
    "outdoor_c": 0.0,
    "buy": 0.25,
    "sell": 0.0,
    "grid_fee": 0.0,
    "tax": 0.0,
}


def stand_ins(site: SiteFile, columns: Iterable[str]) -> dict[str, float]:
    """Return a value for each column. One with several uses gets the lowest of its limits, or else the highest."""
    values = {}
    for column in columns:
        uses = [(keys, signal) for keys, signal, name in site.series_signals if name == column]
        limits = [_stand_in(site, keys) for keys, signal in uses if signal.is_limit]
        value = min(limits) if limits else max(_stand_in(site, keys) for keys, _ in uses)
        values[column] = max(value, *(signal.lowest_allowed for _, signal in uses))
    return values


def _stand_in(site: SiteFile, keys: KeyPath) -> float:
    connection = site.site
    match keys:
        case (*_, "import_limit_kw" | "limit_kw"):
            return connection.supply.power_kw(_LEAST_CHARGING_A)
        case (*_, "load_kw"):
            if amps := connection.reserve_a or connection.fuse_a:
                return connection.supply.power_kw(amps)
            least_kw, limit = connection.supply.power_kw(_LEAST_CHARGING_A), connection.import_limit_kw
            return max(limit.possible(lambda _: [least_kw])) if limit else least_kw
        case (str(section), int(index), "baseline_kw" | "heat_loss_kw" | "heat_demand_kw"):
            return float(getattr(site, section)[index].max_kw)
    return _CONSTANTS[str(keys[-1])]
