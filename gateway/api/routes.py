"""The status page and its data over HTTP, and who may have them."""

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
_PROXIED = ("Forwarded", "X-Forwarded-For", "X-Real-IP")
_Handler = Callable[[web.Request], Awaitable[web.Response]]


class Health(NamedTuple):
    healthy: bool
    plans: int
    work: Mapping[str, float | None]  # for the metrics


@cache
def _version() -> str:
    from importlib.metadata import version

    return version("sitegate")


def _refusal(status: int, error: str) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return web.json_response({"ok": False, "error": error}, status=status, headers=headers)


def _host_of(authority: str) -> str:
    try:
        return urlsplit(f"//{authority}").hostname or ""
    except ValueError:
        return ""


class Api:
    def __init__(
        self,
        context: Context,
        token: str | None,
        state: SiteStatus,
        requests: UserCommands,
        vitals: Callable[[], Health],
    ) -> None:
        self._context, self._token, self._state, self._requests, self._vitals = context, token, state, requests, vitals
        self._shown: tuple[object, str] = None, ""
        self._commanding = 0

    def routes(self) -> list[web.RouteDef]:
        anyone: dict[str, _Handler] = {path: partial(self._file, *file) for path, file in _FILES.items()}
        anyone |= {"/healthz": self._health, "/openapi.json": self._openapi}
        readers = {"/api/status": self._status, "/api/plan": self._plan, "/metrics": self._metrics}
        return [
            *(web.get(path, self._guarded(handler, lambda _: None)) for path, handler in anyone.items()),
            *(web.get(path, self._guarded(handler, self._may_not_read)) for path, handler in readers.items()),
            web.post("/api/commands/{name}", self._guarded(self._command, self._may_not_change)),
        ]

    def _guarded(self, handler: _Handler, guard: Callable[[web.Request], web.Response | None]) -> _Handler:
        async def handle(request: web.Request) -> web.Response:
            response = await handler(request) if (refusal := guard(request)) is None else refusal
            response.headers.update(_HEADERS)
            return response

        return handle

    def _may_not_read(self, request: web.Request) -> web.Response | None:
        # Another site's page can point its own name at loopback, and a proxy brings the world there.
        local = is_loopback(self._context.site.http.host) and is_loopback(_host_of(request.host))
        return None if local and not any(name in request.headers for name in _PROXIED) else self._lacks_token(request)

    def _may_not_change(self, request: web.Request) -> web.Response | None:
        # No cookie is used, so another site's page has no token to send. This is the second lock.
        site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
        own = site in ("same-origin", "none") if site else origin is None or origin.partition("://")[2] == request.host
        return self._lacks_token(request) if own else _refusal(403, "another site's page cannot send commands")

    def _lacks_token(self, request: web.Request) -> web.Response | None:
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
        if self._vitals().healthy:
            return web.Response(text="ok\n")
        return web.Response(status=503, text="the control step is not running\n")

    async def _openapi(self, _: web.Request) -> web.Response:
        return web.Response(text=_description(), content_type="application/json")

    def _whole(self) -> Status:
        state = self._state
        return {
            "version": _version(),
            "site": state.site(),
            "devices": [state.device(name) for name in state.kinds],
            "alarms": state.alarms(),
            "plan_count": self._vitals().plans,
        }

    async def _status(self, _: web.Request) -> web.Response:
        if self._shown[0] is not self._state.moment:  # however many ask, it is made once a step
            self._shown = self._state.moment, json.dumps(self._whole())
        return web.Response(text=self._shown[1], content_type="application/json")

    async def _plan(self, _: web.Request) -> web.Response:
        return web.json_response(periods) if (periods := self._state.periods) else _refusal(503, "there is no plan yet")

    async def _metrics(self, _: web.Request) -> web.Response:
        from gateway.api.metrics import metrics

        body = metrics(self._whole(), self._vitals().work)
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _command(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        if self._commanding >= MAX_WAITING:
            return _refusal(429, f"{MAX_WAITING} commands are waiting")
        self._commanding += 1
        try:
            payload = await body_of(request)
            with self._context.clock.busy():
                reply = await self._requests.answer("http", name, payload)
        except Refusal as refusal:
            return _refusal(refusal.status, str(refusal))
        finally:
            self._commanding -= 1
        self._shown = None, ""
        return web.json_response(reply, status=200 if reply["ok"] else 400 if name in COMMANDS else 404)


@cache
def _description() -> str:
    from gateway.api.openapi import description

    return json.dumps(description(_version()))
