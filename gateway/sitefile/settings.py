"""Reads and checks everything that a site file refers to, so that none of it can fail once the gateway runs.

Data files are the exception. Other programs write them, so a bad one raises an alarm and does not stop the gateway.
"""

import ssl
from dataclasses import dataclass, replace

from gateway.base.series import Series
from gateway.sitefile.connections import mqtt_account, server_tls
from gateway.sitefile.live_series import read_live_series
from gateway.sitefile.load import LoadedSite, load_site
from gateway.sitefile.running import obstacles
from gateway.sitefile.series import read_series
from gateway.sitefile.wired import ModbusDevice, MqttDevice, wired_devices
from protocols.mqtt.link import Account
from protocols.prices.curve import Price
from protocols.prices.read import read_price_file

# Keys that a reload cannot change, because the ledger, the OCPP server and the embedded broker keep running.
_FIXED = {"storage": ("path",), "ocpp": ("host", "port")}
_BROKER = ("embedded", "host", "port", "username", "password", "tls", "ca_file")


@dataclass(frozen=True)
class Settings:
    """What the gateway runs on: the site file, its series, device profiles, broker account and TLS contexts."""

    loaded: LoadedSite
    series: Series
    devices: list[ModbusDevice | MqttDevice]
    account: Account
    tls: dict[str, ssl.SSLContext | None]

    @property
    def http_addresses(self) -> dict[str, tuple[str, int]]:
        """The host and port of each HTTP server. OSCP has an entry only if it has its own port."""
        http, oscp = self.loaded.site.http, self.loaded.site.oscp
        separate = {"oscp": (oscp.host or http.host, oscp.port)} if oscp and oscp.port else {}
        return separate | {"http": (http.host, http.port)}


def filed_series(loaded: LoadedSite) -> Series:
    """Read the series file, if the site has one. Raises InputError."""
    loaded.require_file(("series",), loaded.series_path)
    return read_series(loaded.series_path, loaded.site)


def filed_prices(loaded: LoadedSite) -> list[Price]:
    """Read the prices in `prices.file`, or return an empty list if it is not set. Raises InputError."""
    site, path = loaded.site, loaded.prices_path
    loaded.require_file(("prices", "file"), path)
    return read_price_file(path, site.prices.area, site.zone) if site.prices and path else []


def settings_of(loaded: LoadedSite) -> Settings:
    """Check that a site can run, and load all that its file refers to. Raises InputError, but not for a data file."""
    loaded.refuse(obstacles(loaded))
    site, series = loaded.site, read_live_series(loaded).series
    servers = {"ocpp": site.ocpp.tls, "http": site.http.tls, "oscp": site.oscp.tls if site.oscp else None}
    contexts = {key: server_tls(loaded, tls) for key, tls in servers.items()}
    return Settings(loaded, series, wired_devices(loaded), mqtt_account(loaded), contexts)


def read_again(running: LoadedSite) -> tuple[Settings, list[str]]:
    """Reload the site file, and return the new settings and the changed keys that need a restart.

    Those keys keep their running values in the settings. Raises InputError.
    """
    new, old = load_site(running.tree.path), running.site
    new.refuse(obstacles(new))
    if old.advise_only != new.site.advise_only:
        new.refuse([(("oscp", "advise_only"), "can be changed only by a restart")])
    _refuse_new_bad_data(running, new)
    fixed: dict[str, tuple[str, ...]] = {**_FIXED, "mqtt": _BROKER * (old.mqtt.embedded or new.site.mqtt.embedded)}
    fixed["ocpp"] += ("tls",) * (bool(old.ocpp.tls) != bool(new.site.ocpp.tls))
    sections, need_restart = {}, []
    for section, keys in fixed.items():
        old_section, new_section = getattr(old, section), getattr(new.site, section)
        kept = {
            key: getattr(old_section, key) for key in keys if getattr(old_section, key) != getattr(new_section, key)
        }
        sections[section] = new_section.model_copy(update=kept)
        need_restart += [f"{section}.{key}" for key in kept]
    password = old.mqtt.password if old.mqtt.embedded else None
    if password and password == new.site.mqtt.password and running.reveal(password) != new.reveal(password):
        need_restart.append("mqtt.password")  # its file has changed
    revealed = new.revealed | ({password: running.revealed[password]} if password else {})
    new = replace(new, site=new.site.replaced(**sections), revealed=revealed, last_series=dict(running.last_series))
    return settings_of(new), need_restart


def _refuse_new_bad_data(running: LoadedSite, new: LoadedSite) -> None:
    """Raise InputError if a reload asks for a data file, column or area that is new and cannot be read.

    That is probably a mistake in the edit, and the old settings are better than stand-in values. A file that is in use
    already and is bad at the moment does not hold up a reload.
    """
    old_columns, new_columns = ({name for _, _, name in loaded.site.series_signals} for loaded in (running, new))
    if new.series_path != running.series_path or new_columns - old_columns:
        filed_series(new)
    old_area, new_area = (loaded.site.prices and loaded.site.prices.area for loaded in (running, new))
    if (new.prices_path, new_area) != (running.prices_path, old_area):
        filed_prices(new)
