"""The two ways in, HTTP and MQTT: who is speaking, how often they may, and how they are answered."""

import asyncio
import json
import re
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from aiohttp import web

from gateway.devices.context import Context
from gateway.ledger.store import NotStored
from gateway.operators.desk import KINDS, Answer, Desk
from gateway.operators.exchange import MESSAGES, Exchange
from gateway.operators.peer import digest, same
from gateway.operators.refusal import Refusal
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.operators import OSCP_SENDER, Role
from gateway.views.topics import level, prefix
from protocols.errors import DeviceError
from protocols.json_values import parse_json
from protocols.mqtt.link import Link

MAX_BODY_BYTES = 2**20
_BODY_S = 10
_MOST_WAITING = 100
_RATES = {"oscp": (10.0, 200), "request": (0.5, 20), "other": (5.0, 50)}  # a second, and at once
_Work = Callable[[], Awaitable[Answer | None]]


def _fields(payload: bytes) -> dict[str, Any]:
    if len(payload) > MAX_BODY_BYTES:
        raise Refusal(f"the body is larger than {MAX_BODY_BYTES} bytes", 413)
    try:
        fields = parse_json(payload.decode("utf-8-sig")) if payload.strip() else {}
    except ValueError as error:
        raise Refusal(f"the body is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise Refusal("the body is not a JSON object")
    return fields


def _request_id(given: object) -> str:
    if given is not None and not re.fullmatch(r"[!-~]{1,128}", str(given)):
        raise Refusal("a request id has 1 to 128 characters of ASCII, and no space")
    return str(uuid.uuid4() if given is None else given)


class Doors:
    def __init__(
        self,
        context: Context,
        loaded: LoadedSite,
        link: Link,
        exchange: Exchange | None,
        desk: Desk,
        leeway: Callable[[], Answer | None],
    ) -> None:
        self._context, self._link, self._exchange, self._desk, self._leeway = context, link, exchange, desk, leeway
        site = self._site = context.site
        self._digests = {b.name: digest(token) for b in site.buyers if (token := loaded.reveal(b.token))}
        self._roles: dict[str, Role] = {buyer.name: buyer.role for buyer in site.buyers} | {
            OSCP_SENDER: "grid_operator"
        }
        self._allowances: dict[tuple[str, str], tuple[float, float]] = {}
        self._waiting: set[asyncio.Task[None]] = set()
        for message in MESSAGES if site.oscp and site.oscp.mqtt else ():
            self._listen(f"oscp/in/{message}", "oscp/reply", partial(self._oscp_by_mqtt, message))
        for buyer in (buyer for buyer in site.buyers if buyer.mqtt):
            for kind in (*KINDS, "cancel"):
                base = f"flexibility/{level(buyer.name)}"
                self._listen(f"{base}/{kind}", f"{base}/reply", partial(self._flexibility, kind, buyer.name))

    def _count(self, sender: str, kind: str) -> None:
        (per_s, at_once), now_s = _RATES[kind], self._context.clock.now()
        left, then_s = self._allowances.get((sender, kind), (at_once, now_s))
        if (left := min(at_once, left + per_s * abs(now_s - then_s))) < 1:
            raise Refusal(f"too many messages: at most {60 * per_s:g} a minute", 429)
        self._allowances[sender, kind] = left - 1, now_s

    async def _attempt(self, work: _Work) -> tuple[int, Answer | None]:
        try:
            with self._context.clock.busy():
                answer = await work()
        except NotStored:
            return 503, {"message": "could not be stored; send it again"}
        except Refusal as refusal:
            self._context.journal.fault("operators", str(refusal.status), f"refused a message: {refusal}")
            return refusal.status, {"message": str(refusal)}
        return 204 if answer is None else 200, answer

    async def _flexibility(self, kind: str, sender: str, fields: dict[str, Any]) -> Answer:
        self._count(sender, "request" if kind == "request" else "other")
        if kind == "cancel":
            return await self._desk.cancel(sender, _request_id(fields.get("id", "")))
        return await self._desk.take(kind, sender, self._roles[sender], fields)

    # HTTP

    def routes(self) -> list[web.RouteDef]:
        routes = [web.get("/flexibility/available", self._handler(self._available))]
        for kind in KINDS:
            routes.append(web.post(f"/flexibility/{kind}s", self._handler(partial(self._post, kind))))
            routes += [
                web.route(m, f"/flexibility/{kind}s/{{id}}", self._handler(self._one)) for m in ("GET", "DELETE")
            ]
        if oscp := self._site.oscp:
            ways = [*(("POST", m) for m in MESSAGES), *((method, "register") for method in ("POST", "PUT", "DELETE"))]
            routes += [
                web.route(method, f"{oscp.path}/{m}", self._handler(partial(self._oscp, m))) for method, m in ways
            ]
        return routes

    def _handler(
        self, act: Callable[[web.Request], Awaitable[Answer | None]]
    ) -> Callable[[web.Request], Awaitable[web.Response]]:
        async def handle(request: web.Request) -> web.Response:
            # A sender that hangs up must not leave a change on disk but not applied.
            status, body = await asyncio.shield(self._attempt(partial(act, request)))
            headers = {"WWW-Authenticate": "Token"} if status == 401 else {}
            return (
                web.Response(status=status) if body is None else web.json_response(body, status=status, headers=headers)
            )

        return handle

    def _sender(self, request: web.Request, oscp_message: str | None = None) -> str:
        scheme, _, token = request.headers.get("Authorization", "").strip().partition(" ")
        if scheme.lower() not in ("token", "bearer") or not (token := token.strip()):
            raise Refusal("send the header `Authorization: Token <token>`", 401)
        if self._exchange and self._exchange.peer.knows(token, oscp_message or ""):
            return OSCP_SENDER
        known = [name for name, known in self._digests.items() if same(token, known) and not oscp_message]
        if not known:
            raise Refusal("the token is not known", 403)
        return known[0]

    async def _body(self, request: web.Request) -> dict[str, Any]:
        try:
            async with asyncio.timeout(_BODY_S):
                return _fields(await request.read())
        except web.HTTPRequestEntityTooLarge:
            raise Refusal(f"the body is larger than {MAX_BODY_BYTES} bytes", 413) from None
        except (TimeoutError, ConnectionError, web.RequestPayloadError):
            raise Refusal("the body did not arrive whole") from None

    async def _oscp(self, message: str, request: web.Request) -> None:
        assert self._exchange
        self._count(self._sender(request, message), "oscp")
        if not re.fullmatch(r"[0-9]{1,4}", segment := request.headers.get("X-Segment-Index", "1")):
            raise Refusal("X-Segment-Index: must be a small number")
        request_id = _request_id(request.headers.get("X-Request-ID"))
        await self._exchange.take(message, await self._body(request), request_id, request.method, max(1, int(segment)))

    async def _post(self, kind: str, request: web.Request) -> Answer:
        return await self._flexibility(kind, self._sender(request), await self._body(request))

    async def _one(self, request: web.Request) -> Answer:
        sender, fields = self._sender(request), {"id": request.match_info["id"]}
        if request.method == "DELETE":
            return await self._flexibility("cancel", sender, fields)
        self._count(sender, "other")
        return self._desk.status(sender, _request_id(fields["id"]))

    async def _available(self, request: web.Request) -> Answer:
        self._count(self._sender(request), "other")
        if (leeway := self._leeway()) is None:
            raise Refusal("there is no plan yet", 503)
        return leeway

    # MQTT

    def _listen(self, topic: str, reply_topic: str, act: Callable[[dict[str, Any]], Awaitable[Answer | None]]) -> None:
        async def answer(payload: bytes) -> None:
            ids: Answer = {}

            async def work() -> Answer | None:
                fields = _fields(payload)
                ids.update(
                    {k: v for k in ("id", "request_id") if isinstance(v := fields.get(k), str) and len(v) <= 128}
                )
                return await act(fields)

            status, body = await self._attempt(work)
            with suppress(DeviceError):
                reply = ids | {"ok": status < 300, "code": status} | (body or {})
                await self._link.send(f"{prefix(self._site)}/{reply_topic}", json.dumps(reply))

        def take(payload: bytes) -> None:
            if len(self._waiting) >= _MOST_WAITING:
                self._context.journal.fault("operators", "mqtt", f"dropped a message: {_MOST_WAITING} are waiting")
                return
            self._waiting.add(task := asyncio.create_task(answer(payload)))
            task.add_done_callback(self._waiting.discard)

        self._link.subscribe(f"{prefix(self._site)}/{topic}", take)

    async def _oscp_by_mqtt(self, message: str, fields: dict[str, Any]) -> None:
        assert self._exchange
        self._count(OSCP_SENDER, "oscp")
        await self._exchange.take(message, fields, _request_id(fields.get("request_id")))

    def close(self) -> None:
        for task in self._waiting:
            task.cancel()
