"""Serves grid operators and buyers over HTTP. The token identifies the sender."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from functools import partial

from aiohttp import web

from gateway.operators.dispatcher import RequestDispatcher, read_fields, request_id
from gateway.operators.exchange import MESSAGES
from gateway.operators.flexibility import KINDS, Answer
from gateway.operators.peer import digest, matches_digest
from gateway.runtime.http import body_of, token_of
from gateway.runtime.refusal import Refusal
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.operators import OSCP_SENDER


class HttpEndpoint:
    """The OSCP and flexibility routes, which authenticate each request and pass it to the dispatcher."""

    def __init__(
        self, dispatcher: RequestDispatcher, loaded: LoadedSite, flexibility: Callable[[], Awaitable[Answer | None]]
    ) -> None:
        self._dispatcher, self._exchange, self._site, self._flexibility = (
            dispatcher,
            dispatcher.exchange,
            loaded.site,
            flexibility,
        )
        self._digests = {b.name: digest(token) for b in loaded.site.buyers if (token := loaded.reveal(b.token))}

    def routes(self) -> list[web.RouteDef]:
        routes = [web.get("/flexibility/available", self._handler(self._available))]
        for kind in KINDS:
            routes.append(web.post(f"/flexibility/{kind}s", self._handler(partial(self._post, kind))))
            routes += [
                web.route(m, f"/flexibility/{kind}s/{{id}}", self._handler(self._status_or_cancel))
                for m in ("GET", "DELETE")
            ]
        if oscp := self._site.oscp:
            endpoints = [
                *(("POST", m) for m in MESSAGES),
                *((method, "register") for method in ("POST", "PUT", "DELETE")),
            ]
            routes += [
                web.route(method, f"{oscp.path}/{m}", self._handler(partial(self._oscp, m))) for method, m in endpoints
            ]
        return routes

    def _handler(
        self, act: Callable[[web.Request], Awaitable[Answer | None]]
    ) -> Callable[[web.Request], Awaitable[web.Response]]:
        """Wrap an action as an aiohttp handler that answers with the dispatcher's status and body."""

        async def handle(request: web.Request) -> web.Response:
            # A sender that hangs up must not leave a change on disk but not applied.
            status, body = await asyncio.shield(self._dispatcher.spawn(self._dispatcher.attempt(partial(act, request))))
            headers = {"WWW-Authenticate": "Token"} if status == 401 else {}
            return (
                web.Response(status=status) if body is None else web.json_response(body, status=status, headers=headers)
            )

        return handle

    def _sender(self, request: web.Request, oscp_message: str | None = None) -> str:
        """Return the name of the sender whose token a request carries. A buyer's token is not valid for OSCP."""
        if not (token := token_of(request)):
            raise Refusal("send the header `Authorization: Token <token>`", 401)
        if self._exchange and self._exchange.peer.knows(
            token, registering=(request.method, oscp_message) == ("POST", "register")
        ):
            return OSCP_SENDER
        known = [name for name, known in self._digests.items() if matches_digest(token, known) and not oscp_message]
        if not known:
            raise Refusal("the token is not known", 403)
        return known[0]

    async def _oscp(self, message: str, request: web.Request) -> None:
        assert self._exchange
        self._dispatcher.count(self._sender(request, message), "oscp")
        if not re.fullmatch(r"[0-9]{1,4}", segment := request.headers.get("X-Segment-Index", "1")):
            raise Refusal("X-Segment-Index: must be a small number")
        message_id = request_id(request.headers.get("X-Request-ID"))
        await self._exchange.take(
            message, read_fields(await body_of(request)), message_id, request.method, max(1, int(segment))
        )

    async def _post(self, kind: str, request: web.Request) -> Answer:
        self._dispatcher.count(sender := self._sender(request), kind)  # before the body, which may be large and broken
        return await self._dispatcher.flexibility(kind, sender, read_fields(await body_of(request)))

    async def _status_or_cancel(self, request: web.Request) -> Answer:
        """Return the status of one request or order, or cancel it."""
        sender, fields = self._sender(request), {"id": request.match_info["id"]}
        self._dispatcher.count(sender, "other")
        if request.method == "DELETE":
            return await self._dispatcher.flexibility("cancel", sender, fields)
        return self._dispatcher.flexibility_service.status(sender, request_id(fields["id"]))

    async def _available(self, request: web.Request) -> Answer:
        self._dispatcher.count(self._sender(request), "other")
        if (flexibility := await self._flexibility()) is None:
            raise Refusal("there is no plan yet", 503)
        return flexibility
