"""`sitegate check`: validates a site file, shows its supply and fallback limits, and warns of risky settings."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median

from gateway.base.series import Series
from gateway.base.times import to_the_minute
from gateway.base.validation import ValidationIssue, dotted
from gateway.cli.check_supply import fallback_warnings, show_supply, supply_warnings
from gateway.control import site_limits
from gateway.control.fallback import fallback_limits_a, overloads
from gateway.control.layout import Layout
from gateway.sitefile.connections import is_loopback
from gateway.sitefile.load import LoadedSite, load_site
from gateway.sitefile.running import is_for_running
from gateway.sitefile.schema import SiteFile
from gateway.sitefile.series import price_series, read_timed_table
from gateway.sitefile.settings import filed_prices, filed_series, settings_of
from gateway.sitefile.supply import outlet_kw
from gateway.sitefile.supply_mistakes import supply_mistakes
from gateway.sitefile.wired import wired_devices
from optimizer.spec import KeyPath
from protocols.errors import InputError
from protocols.files.cut_off import without_cut_row
from protocols.prices.curve import Price, gaps
from protocols.prices.read import read_price_file

_HIGHEST_USUAL_PER_KWH = 20  # a higher median suggests that the prices are per MWh
_MAX_RATING_TO_FUSE = 10  # a charger rated this far above the main fuse probably has its power in W


def check_site(path: Path) -> None:
    """Print a summary of a site file and its warnings, or raise `InputError` if it is invalid."""
    loaded = load_site(path)
    site, runs = loaded.site, is_for_running(loaded.site)
    if runs:
        settings_of(loaded)
    loaded.refuse((keys, cause) for keys, cause, refused in supply_mistakes(site) if refused)
    series, prices, now_s = filed_series(loaded), filed_prices(loaded), time.time()
    if site.prices:
        series = replace(series, prices=price_series(prices, site))
    kinds = dict.fromkeys(str(keys[0]) for keys, _ in site.listed())
    print(f"{path} is valid: {', '.join(f'{kind} {len(getattr(site, kind))}' for kind in kinds) or 'no devices'}.")
    warnings = _cut_rows(loaded) if runs else []
    if prices:
        hours, per_kwh = sum(p.end_s - p.start_s for p in prices) / 3600, [price.per_kwh for price in prices]
        until = to_the_minute(prices[-1].end_s, site.zone)
        print(f"Prices: {hours:g} hours until {until}, {min(per_kwh):z.2f} to {max(per_kwh):z.2f} per kWh.")
        warnings += _price_warnings(prices, now_s if runs else None)
    layout = Layout(site)
    if runs or site.site.grid:
        show_supply(layout)
        warnings += [_located(loaded, issue) for issue in supply_warnings(layout)]
    if not runs:
        print("It has no connection settings, so it serves `sitegate plan` but not `sitegate run`.")
    elif site.advise_only:
        print("It only advises: another backend runs the devices and guards the fuse.")
    else:
        warnings += _show_fallbacks(loaded, layout, series, now_s)
    for index, warning in enumerate(warnings):
        print(f"{'' if index else chr(10)}warning: {warning}")


def _located(loaded: LoadedSite, issue: ValidationIssue) -> str:
    """Return a warning with its file, line and key, in the form that errors have."""
    keys, cause = issue
    return str(InputError.at(loaded.tree.path, loaded.tree.line(keys), f"{dotted(keys)}: {cause}"))


def _cut_rows(loaded: LoadedSite) -> list[str]:
    """Name the last rows of data files that the gateway would leave out."""
    left_out: list[str] = []
    if loaded.series_path:
        table, cut = without_cut_row(read_timed_table(loaded.series_path)[0])
        left_out += [cut] if cut and table.rows else []
    if loaded.site.prices and loaded.prices_path:
        with suppress(InputError):  # no other row is left
            read_price_file(loaded.prices_path, loaded.site.prices.area, loaded.site.zone, left_out)
    return left_out


def _price_warnings(prices: list[Price], now_s: float | None) -> Iterator[str]:
    """Yield warnings about a price file. `now_s` is None for a study, whose prices may be in the past."""
    if now_s is not None and prices[-1].end_s <= now_s:
        yield "the prices have ended: put newer ones in prices.file"
    if missing := gaps(prices):
        yield f"there are no prices from {missing[0]}{', and there are more gaps' * (len(missing) > 1)}"
    if (usual_per_kwh := median(price.per_kwh for price in prices)) > _HIGHEST_USUAL_PER_KWH:
        yield f"the median price is {usual_per_kwh:g} per kWh: if they are per MWh, name the column `price_per_mwh`"


def _show_fallbacks(loaded: LoadedSite, layout: Layout, series: Series, now_s: float) -> list[str]:
    """Print each charger's fallback limit, and return the warnings for a site that the gateway controls."""
    site = loaded.site
    lowest_kw, load_kw = (
        site_limits.lowest_limits_kw(site, series, now_s),
        site_limits.highest_load_kw(site, series, now_s),
    )
    fallbacks = fallback_limits_a(layout, lowest_kw, load_kw)
    if fallbacks:
        print(f"\nIf the gateway dies, these fallback limits apply within {site.control.lease_seconds} s:")
        width = max(map(len, fallbacks))
        for charger in site.chargers:
            each = f" on each of {charger.connectors} connectors" if charger.connectors > 1 else ""
            note = " (not controlled)" if charger.control == "none" else ""
            dc = f" ({outlet_kw(charger, fallbacks[charger.id]):.1f} kW DC)" if charger.current_type == "dc" else ""
            print(f"  {charger.id:{width}}  {fallbacks[charger.id]:2} A{dc}{each}{note}")
    issues = [
        (_keys_of_limit(layout, text), f"without the gateway, {text}")
        for text in overloads(layout, fallbacks, lowest_kw, load_kw)
    ]
    unsafe = [_located(loaded, issue) for issue in (*issues, *fallback_warnings(layout, fallbacks))]
    unsafe += [
        f"{device.id} has no timer that we can set: if the gateway dies, its last command stays"
        for device in wired_devices(loaded)
        if device.commanded and not device.expires and not site.control.read_only
    ]
    return [*unsafe, *_warnings(site, series, fallbacks, now_s)]


def _keys_of_limit(layout: Layout, overload: str) -> KeyPath:
    """Return the entry that sets the limit which an overload's description starts with."""
    node = next((c.node for c in layout.constraints if overload.startswith(f"{c.name} (")), None)
    return next((keys for keys, entry in layout.site.listed() if getattr(entry, "id", "") == node), ("site",))


def _warnings(site: SiteFile, series: Series, fallbacks: dict[str, int], now_s: float) -> Iterator[str]:
    """Yield a warning for each setting that is valid but risky, or probably a mistake."""
    if site.control.read_only:
        yield "control.read_only is set: no limit or fallback limit is sent, so nothing guards the fuse"
    yield from _token_warnings(site)
    rated_kw, export_limit_kw = sum(generator.rated_kw or 0 for generator in site.generators), site.site.export_limit_kw
    if export_limit_kw and rated_kw > min(series.to_come(export_limit_kw, now_s)):
        yield f"without the gateway, up to {rated_kw:g} kW is fed in: set the export limit in the inverter too"
    yield from _meter_and_fuse_warnings(site)
    if stopped := [name for name, fallback_a in fallbacks.items() if not fallback_a]:
        yield f"without the gateway, cars do not charge at {', '.join(stopped[:8])}{' and more' * (len(stopped) > 8)}"
    yield from _charger_warnings(site)
    if series.rows and series.end_s <= now_s:
        yield f"the series ends at {to_the_minute(series.end_s, site.zone)}, so its last day is repeated"


def _token_warnings(site: SiteFile) -> Iterator[str]:
    """Yield warnings about HTTP ports beyond loopback that lack a token or TLS."""
    oscp = site.oscp
    if (oscp or site.buyers) and not (oscp and oscp.tls) and not is_loopback((oscp and oscp.host) or site.http.host):
        yield "operators' tokens travel unencrypted: set oscp.tls, or use a VPN"
    if not is_loopback(site.http.host) and not site.http.token:
        yield "the status page is closed: beyond loopback it needs http.token"
    elif not is_loopback(site.http.host) and not site.http.tls:
        yield "the status page's token travels unencrypted: set http.tls, or use a VPN"


def _meter_and_fuse_warnings(site: SiteFile) -> Iterator[str]:
    connection = site.site
    if site.buyers and site.grid_meter is None:
        yield "with no grid meter, the delivery of flexibility cannot be measured"
    if site.chargers and connection.fuse_a is None:
        yield "site.fuse_a is not set, so no phase is guarded"
    if site.chargers and connection.fuse_a is not None and connection.reserve_a is None:
        yield "site.reserve_a is not set: without meter or gateway, only load_kw is kept free for the building"
    if site.grid_meter is None and (site.chargers or site.batteries):
        yield "there is no grid meter, so the building's load is assumed rather than measured"


def _charger_warnings(site: SiteFile) -> Iterator[str]:
    connection = site.site
    for charger in site.chargers:
        if connection.fuse_a and charger.max_kw > _MAX_RATING_TO_FUSE * charger.supply.power_kw(connection.fuse_a):
            yield f"{charger.id} is rated {charger.max_kw:g} kW, many times the main fuse: is its max_kw in W?"
        if charger.allow_no_password:
            yield f"anyone who can reach the OCPP port can pose as {charger.id}"
