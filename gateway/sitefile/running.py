"""Checks what a site file needs in order to run the gateway, beyond what planning needs."""

import re
from collections.abc import Iterator
from contextlib import suppress

from gateway.base.validation import ValidationIssue, dotted
from gateway.sitefile.connections import (
    broker_tls,
    is_loopback,
    operator_tls,
    server_tls,
)
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.schema import (
    BatteryEntry,
    ChargerEntry,
    GeneratorEntry,
    SiteFile,
    Switched,
)
from gateway.sitefile.secrets import Secret
from gateway.sitefile.supply import outlet_kw
from gateway.sitefile.supply_mistakes import supply_mistakes
from gateway.sitefile.wired import ModbusDevice, MqttDevice, wired_devices
from optimizer.assets.car import LEAST_CURRENT_A
from optimizer.spec import KeyPath

_RUNNING_KEYS = {"meters", "storage", "control", "ocpp", "http", "mqtt", "oscp", "buyers"}


def is_for_running(site: SiteFile) -> bool:
    """Tell whether a site file has any key for running, as opposed to being only for `sitegate plan`."""
    return bool(site.model_fields_set & _RUNNING_KEYS) or any(
        getattr(asset, key, None) for asset in site.assets for key in ("password", "modbus", "mqtt")
    )


def obstacles(loaded: LoadedSite) -> Iterator[ValidationIssue]:
    """Yield every issue that keeps the gateway from running on this site file.

    Raises InputError for a device profile that is unknown or invalid.
    """
    site = loaded.site
    if not site.advise_only:  # in that mode, another backend reaches the devices
        yield from _asset_issues(site)
    yield from ((keys, cause) for keys, cause, refused in supply_mistakes(site) if refused)
    yield from _unreadable_secrets(loaded)
    yield from _market_issues(site)
    yield from _embedded_broker_issues(site)
    devices = wired_devices(loaded)
    yield from _shared_addresses(site, devices)
    yield from _conflicting_line_settings(devices)
    for device in devices:
        yield from ((device.keys, lack) for lack in device.lacks())
    yield from ledger_obstacles(loaded)
    if site.series is None:
        for keys, _, column in site.series_signals:
            yield keys, f"names the column {column!r}, but `series` is not set"
    yield from _tls_issues(loaded)
    yield from _shared_tokens(loaded)
    yield from _weak_http_token(loaded)


def ledger_obstacles(loaded: LoadedSite) -> Iterator[ValidationIssue]:
    """Yield an issue if the ledger's path cannot hold a file."""
    inputs = loaded.tree.path, loaded.series_path, loaded.prices_path  # they would be set aside as damaged ledgers
    try:
        if loaded.ledger_path.is_dir():
            yield ("storage", "path"), "is a folder; name a file"
        elif loaded.ledger_path.resolve() in [path.resolve() for path in inputs if path]:
            yield ("storage", "path"), "is a file that the gateway reads; name another"
        elif not loaded.ledger_path.parent.is_dir():
            yield ("storage", "path"), f"the folder {loaded.ledger_path.parent} does not exist"
    except OSError as error:
        yield ("storage", "path"), f"cannot be used: {error.strerror}"


def _asset_issues(site: SiteFile) -> Iterator[ValidationIssue]:
    """Yield the issues of each charger, and one for each other asset that must be controlled but has no address."""
    for keys, entry in site.listed():
        if isinstance(entry, ChargerEntry):
            yield from _charger_issues(site, keys, entry)
        elif isinstance(entry, BatteryEntry) and not entry.modbus:
            yield keys, "needs `modbus` to be reached"
        elif isinstance(entry, Switched) and not entry.mqtt:
            yield keys, "needs `mqtt` to be reached"
        elif isinstance(entry, GeneratorEntry) and entry.curtail_price is not None and not (entry.modbus or entry.mqtt):
            yield (*keys, "curtail_price"), "curtailing needs `modbus` or `mqtt`"


def _charger_issues(site: SiteFile, keys: KeyPath, charger: ChargerEntry) -> Iterator[ValidationIssue]:
    """Yield an issue if a charger has no password, has a limit below its minimum, or uses a missing phase."""
    if not charger.password and not charger.allow_no_password:
        yield keys, "needs a password, or `allow_no_password: true`"
    if charger.current_type == "dc":
        if charger.floor_a and (fallback_kw := outlet_kw(charger, charger.floor_a)) < (charger.min_kw or 0):
            cause = f"{charger.floor_a} A from the grid gives {fallback_kw:.1f} kW, below min_kw ({charger.min_kw:g})"
            yield (*keys, "floor_a"), cause
    elif charger.max_kw < 0.97 * charger.supply.power_kw(LEAST_CURRENT_A):
        yield (*keys, "max_kw"), f"is less than {LEAST_CURRENT_A} A on {charger.phases} phases; set `phases`"
    if charger.phases > site.site.phases:
        yield (*keys, "phases"), f"the charger has {charger.phases} phases, and the site {site.site.phases}"


def _unreadable_secrets(loaded: LoadedSite) -> Iterator[ValidationIssue]:
    for keys, value in loaded.site.walk():
        if isinstance(value, Secret):
            try:
                loaded.reveal(value)
            except ValueError as error:
                yield keys, str(error)


def _market_issues(site: SiteFile) -> Iterator[ValidationIssue]:
    if site.market and site.grid_meter is None:
        yield ("market",), "needs a meter with `role: grid`, to hold each quarter's energy by"
    if site.market and site.planning.step_minutes not in (None, 15):
        yield ("planning", "step_minutes"), "must be 15 on a site that trades"
    if site.market and site.advise_only:
        yield ("market",), "an advise-only gateway runs no battery"


def _embedded_broker_issues(site: SiteFile) -> Iterator[ValidationIssue]:
    if site.mqtt.embedded and not site.mqtt.password and not is_loopback(site.mqtt.host):
        yield ("mqtt", "host"), "an embedded broker beyond loopback needs a username and password"
    if site.mqtt.embedded and ":" in site.mqtt.host:
        yield ("mqtt", "host"), "the embedded broker listens on IPv4 only"


def _tls_issues(loaded: LoadedSite) -> Iterator[ValidationIssue]:
    """Yield an issue for each certificate, key or CA file that cannot be loaded."""
    site, oscp = loaded.site, loaded.site.oscp
    for key, tls in (("ocpp", site.ocpp.tls), ("http", site.http.tls), ("oscp", oscp.tls if oscp else None)):
        try:
            server_tls(loaded, tls)
        except OSError as error:
            yield (key, "tls"), f"the certificate and key cannot be loaded: {error.strerror}"
    for key, client_tls in (("mqtt", broker_tls), ("oscp", operator_tls)):
        try:
            client_tls(loaded)
        except OSError as error:
            yield (key, "ca_file"), f"cannot be loaded: {error.strerror}"


def _weak_http_token(loaded: LoadedSite) -> Iterator[ValidationIssue]:
    with suppress(ValueError):  # an unreadable secret is reported separately
        if (token := loaded.reveal(loaded.site.http.token)) and not re.fullmatch(r"[!-~]{16,512}", token):
            yield ("http", "token"), "needs at least 16 characters of ASCII, and no space"


def _shared_tokens(loaded: LoadedSite) -> Iterator[ValidationIssue]:
    """Yield an issue for each incoming token that is used twice, since a token identifies its sender."""
    firsts: dict[str | None, KeyPath] = {}
    for keys, secret in loaded.site.walk():
        if isinstance(secret, Secret) and keys[0] in ("oscp", "buyers", "http") and keys[-1] != "operator_token":
            with suppress(ValueError):
                if (first := firsts.setdefault(loaded.reveal(secret), keys)) != keys:
                    yield keys, f"is the same as {dotted(first)}"


def _conflicting_line_settings(devices: list[ModbusDevice | MqttDevice]) -> Iterator[ValidationIssue]:
    """Yield an issue for each setting that differs between devices on the same Modbus connection."""
    firsts: dict[str, ModbusDevice] = {}
    for device in devices:
        if isinstance(device, ModbusDevice):
            line = device.address.line
            first = firsts.setdefault(line.name, device)
            for key, value, other in zip(line._fields, line, first.address.line, strict=True):
                if value != other:
                    yield (*device.keys, key), f"must be {other}, as for {first.id}, which shares the connection"


def _shared_addresses(site: SiteFile, devices: list[ModbusDevice | MqttDevice]) -> Iterator[ValidationIssue]:
    """Yield an issue for each server port or device address that is used twice."""
    ports = {"ocpp": site.ocpp.port, "http": site.http.port} | ({"mqtt": site.mqtt.port} if site.mqtt.embedded else {})
    ports |= {"oscp": site.oscp.port} if site.oscp and site.oscp.port else {}
    addresses: list[tuple[KeyPath, object]] = [((key, "port"), port) for key, port in ports.items()]
    addresses += [(device.keys, device.claim) for device in devices]
    taken: dict[object, KeyPath] = {}
    for keys, address in addresses:
        if (first := taken.setdefault(address, keys)) != keys:
            yield keys, f"is the same as {dotted(first)}"
