"""Builds TLS contexts, the broker account and URLs from the site file."""

import ssl
from ipaddress import ip_address

from gateway.sitefile.addresses import Tls
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.schema import SiteFile
from protocols.mqtt.link import Account


def server_tls(loaded: LoadedSite, tls: Tls | None) -> ssl.SSLContext | None:
    """Build the TLS context of a server, or return None if it has no TLS. Raises OSError."""
    if tls is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # OCPP's security profile 2 requires two suites without forward secrecy, which Python leaves out.
    context.set_ciphers("ECDHE+AESGCM:ECDHE+CHACHA20:AES256-GCM-SHA384:AES128-GCM-SHA256")
    load_certificate(context, loaded, tls)
    return context


def load_certificate(context: ssl.SSLContext, loaded: LoadedSite, tls: Tls) -> None:
    context.load_cert_chain(loaded.folder / tls.certificate, loaded.folder / tls.key, password="")


def mqtt_account(loaded: LoadedSite) -> Account:
    mqtt = loaded.site.mqtt
    # The embedded broker may listen on every address, and we reach it on loopback.
    host = "127.0.0.1" if mqtt.host == "0.0.0.0" else mqtt.host
    return Account(host, mqtt.port, mqtt.username, loaded.reveal(mqtt.password), broker_tls(loaded))


def broker_tls(loaded: LoadedSite) -> ssl.SSLContext | None:
    """Build the TLS context for connecting to the broker, or return None if TLS is off. Raises OSError."""
    mqtt = loaded.site.mqtt
    return ssl.create_default_context(cafile=mqtt.ca_file and loaded.folder / mqtt.ca_file) if mqtt.tls else None


def operator_tls(loaded: LoadedSite) -> ssl.SSLContext | None:
    """Build a TLS context that trusts `oscp.ca_file`, or return None if that is not set. Raises OSError."""
    ca_file = loaded.site.oscp and loaded.site.oscp.ca_file
    return ssl.create_default_context(cafile=loaded.folder / ca_file) if ca_file else None


def http_url(site: SiteFile) -> str:
    """Return the URL at which this machine reaches the gateway's HTTP server."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(site.http.host, site.http.host)
    return f"http{'s' * bool(site.http.tls)}://{f'[{host}]' if ':' in host else host}:{site.http.port}/"


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
