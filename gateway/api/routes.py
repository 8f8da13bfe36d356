"""Serves the status page, the JSON API and the metrics over HTTP, and checks who may use them."""

import hmac
import json
from collections.abc import Awaitable, Callable, Mapping
from functools import cache, partial
from importlib.resources import files
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import web

from gateway.api.documents import Status
from gateway.api.state import SiteStatus
from gateway.api.user_commands import COMMANDS, MAX_WAITING, UserCommands
from gateway.runtime.context import Context
from gateway.runtime.http import body_of, token_of
from gateway.runtime.refusal import Refusal
from gateway.sitefile.connections import is_loopback

_FILES = {"/": ("index.html", "text/html"), "/page.css": ("page.css", "text/css")}
_FILES |= {f"/{name}": (name, "text/javascript") for name in ("page.js", "chart.js", "elements.js")}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")
_Handler = Callable[[web.Request], Awaitable[web.Response]]


class Health(NamedTuple):
    """Says whether the control step is running, and how much work the daemon has done."""

    healthy: bool
    plans: int
    work: Mapping[str, float | None]  # the daemon's timings and counters, for the metrics


@cache
def _version() -> str:
    from importlib.metadata import version

    return version("sitegate")


def _refusal(status: int, error: str) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return web.json_response({"ok": False, "error": error}, status=status, headers=headers)


def _host_of(authority: str) -> str:
    """Return the host in a `host:port` string, or an empty string if that is malformed."""
    try:
        return urlsplit(f"//{authority}").hostname or ""
    except ValueError:
        return ""


class Api:
    """Handles the HTTP routes for users.

    The page's files, the health check and the OpenAPI description are open to anyone. Reading the state needs the token
    unless the request is local, and a command always needs it.
    """

    def __init__(
        self,
        context: Context,
        token: str | None,
        state: SiteStatus,
        commands: UserCommands,
        get_health: Callable[[], Health],
    ) -> None:
        self._context, self._token, self._state, self._commands, self._get_health = (
            context,
            token,
            state,
            commands,
            get_health,
        )
        self._cached_status: tuple[object, str] = None, ""
        self._commands_waiting = 0

    def routes(self) -> list[web.RouteDef]:
        anyone: dict[str, _Handler] = {path: partial(self._file, *file) for path, file in _FILES.items()}
        anyone |= {"/healthz": self._health, "/openapi.json": self._openapi}
        readers = {"/api/status": self._status, "/api/plan": self._plan, "/metrics": self._metrics}
        return [
            *(web.get(path, self._guarded(handler, lambda _: None)) for path, handler in anyone.items()),
            *(web.get(path, self._guarded(handler, self._check_read)) for path, handler in readers.items()),
            web.post("/api/commands/{name}", self._guarded(self._command, self._check_command)),
        ]

    def _guarded(self, handler: _Handler, guard: Callable[[web.Request], web.Response | None]) -> _Handler:
        """Wrap a handler so that `guard` can refuse the request first, and add the security headers either way."""

        async def handle(request: web.Request) -> web.Response:
            response = await handler(request) if (refusal := guard(request)) is None else refusal
            response.headers.update(_HEADERS)
            return response

        return handle

    def _check_read(self, request: web.Request) -> web.Response | None:
        """Return a refusal unless the request is local or has the token.

        Listening on loopback does not make a request local. Another website can point its own name at loopback (DNS
        rebinding), and a reverse proxy forwards requests from anywhere.
        """
        local = is_loopback(self._context.site.http.host) and is_loopback(_host_of(request.host))
        return (
            None
            if local and not any(name in request.headers for name in _PROXY_HEADERS)
            else self._check_token(request)
        )

    def _check_command(self, request: web.Request) -> web.Response | None:
        """Return a refusal if a command comes from another website's page or lacks the token.

        No cookie is used, so such a page has no token to send. The origin check is a second defence against cross-site
        request forgery.
        """
        fetch_site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
        same_origin = (
            fetch_site in ("same-origin", "none")
            if fetch_site
            else origin is None or origin.partition("://")[2] == request.host
        )
        return self._check_token(request) if same_origin else _refusal(403, "another site's page cannot send commands")

    def _check_token(self, request: web.Request) -> web.Response | None:
        """Return a refusal unless the request has the right bearer token."""
        if self._token is None:
            return _refusal(403, "this needs a token, and the site file sets no http.token")
        if not (given := token_of(request)):
            return _refusal(401, "send the header `Authorization: Bearer <http.token>`")
        if hmac.compare_digest(given.encode(errors="replace"), self._token.encode()):
            return None
        self._context.event_log.fault("http", "token", f"refused a wrong token from {request.remote}")
        return _refusal(401, "the token is wrong")

    async def _file(self, name: str, kind: str, _: web.Request) -> web.Response:
        return web.Response(text=(files("gateway.api") / "page" / name).read_text("utf-8"), content_type=kind)

    async def _health(self, _: web.Request) -> web.Response:
        if self._get_health().healthy:
            return web.Response(text="ok\n")
        return web.Response(status=503, text="the control step is not running\n")

    async def _openapi(self, _: web.Request) -> web.Response:
        return web.Response(text=_description(), content_type="application/json")

    def _status_document(self) -> Status:
        state = self._state
        return {
            "version": _version(),
            "site": state.site(),
            "devices": [state.device(name) for name in state.kinds],
            "alarms": state.alarms(),
            "plan_count": self._get_health().plans,
        }

    async def _status(self, _: web.Request) -> web.Response:
        if self._cached_status[0] is not self._state.moment:  # built once per control step, however many clients ask
            self._cached_status = self._state.moment, json.dumps(self._status_document())
        return web.Response(text=self._cached_status[1], content_type="application/json")

    async def _plan(self, _: web.Request) -> web.Response:
        return web.json_response(periods) if (periods := self._state.periods) else _refusal(503, "there is no plan yet")

    async def _metrics(self, _: web.Request) -> web.Response:
        from gateway.api.metrics import metrics

        body = metrics(self._status_document(), self._get_health().work)
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _command(self, request: web.Request) -> web.Response:
        """Run a user command and return its reply, unless too many are waiting already."""
        name = request.match_info["name"]
        if self._commands_waiting >= MAX_WAITING:
            return _refusal(429, f"{MAX_WAITING} commands are waiting")
        self._commands_waiting += 1
        try:
            payload = await body_of(request)
            with self._context.clock.busy():
                reply = await self._commands.answer("http", name, payload)
        except Refusal as refusal:
            return _refusal(refusal.status, str(refusal))
        finally:
            self._commands_waiting -= 1
        self._cached_status = None, ""
        return web.json_response(reply, status=200 if reply["ok"] else 400 if name in COMMANDS else 404)


@cache
def _description() -> str:
    from gateway.api.openapi import description

    return json.dumps(description(_version()))
