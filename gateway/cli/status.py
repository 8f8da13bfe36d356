"""`sitegate status` and `sitegate watch`: show the state of the running gateway, fetched from its HTTP port."""

import json
import ssl
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import cast
from urllib.parse import urlsplit

from rich.console import Console
from rich.live import Live
from rich.text import Text

from gateway.api.documents import Status
from gateway.cli.terminal import status_view
from gateway.sitefile.connections import http_url, is_loopback
from gateway.sitefile.load import LoadedSite, load_site

_TIMEOUT_S = 5
_REFRESH_S = 1


def _fetch(loaded: LoadedSite) -> Status:
    """Return the gateway's status, or raise `OSError` with a message for the user."""
    http, url, headers = loaded.site.http, http_url(loaded.site), {}
    if not is_loopback(http.host):  # on loopback no token is needed, and the user may be unable to read its file
        try:
            headers["Authorization"] = f"Bearer {loaded.reveal(http.token)}"
        except ValueError as error:
            loaded.refuse([(("http", "token"), str(error))])
    connection = HTTPConnection(urlsplit(url).netloc, timeout=_TIMEOUT_S)
    if http.tls:  # trust exactly the site file's certificate, whichever host name it has
        trust = ssl.create_default_context(cafile=loaded.folder / http.tls.certificate)
        trust.check_hostname, trust.verify_flags = False, ssl.VERIFY_X509_PARTIAL_CHAIN
        connection = HTTPSConnection(urlsplit(url).netloc, timeout=_TIMEOUT_S, context=trust)
    try:
        with closing(connection):
            connection.request("GET", "/api/status", headers=headers)
            body = json.load(connection.getresponse())
    except OSError as error:
        raise OSError(f"no gateway answers at {url}: {error.strerror or error}") from None
    except (HTTPException, ValueError):
        body = None
    if not isinstance(body, dict) or not body.keys() >= Status.__required_keys__:
        cause = body.get("error") if isinstance(body, dict) else None
        raise OSError(f"{url} gives no status: {cause or 'something else listens there'}")
    return cast(Status, body)


def _load_http_settings(path: Path) -> LoadedSite:
    """Load only the `http` section, so that the status can be shown despite a mistake elsewhere in the file."""
    return load_site(path, only={"http": {}})


def show_status(path: Path, *, as_json: bool) -> None:
    status = _fetch(_load_http_settings(path))
    if as_json:
        print(json.dumps(status))
    else:
        console = Console()
        console.width = console.width if console.is_terminal else 200
        console.print(status_view(status))


def watch_status(path: Path) -> None:
    """Show the status every second until Ctrl-C, also while the gateway restarts."""
    loaded, console = _load_http_settings(path), Console()
    with suppress(KeyboardInterrupt), Live(console=console, auto_refresh=False, screen=console.is_terminal) as live:
        while True:
            try:
                view = status_view(_fetch(loaded))
            except OSError as error:  # it may be restarting
                view = Text(str(error), "red")
            if console.is_terminal:
                live.update(view, refresh=True)
            else:
                console.print(view, end="\n\n")
            time.sleep(_REFRESH_S)
