"""Serves grid operators and buyers over MQTT.

The topic identifies the sender, so the broker must restrict access to it.
"""

import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from gateway.operators.dispatcher import RequestDispatcher, read_fields, request_id
from gateway.operators.exchange import MESSAGES
from gateway.operators.flexibility import KINDS, Answer
from gateway.runtime.topic_names import level, prefix
from gateway.sitefile.operators import OSCP_SENDER
from protocols.errors import DeviceError
from protocols.mqtt.link import MqttLink

_MOST_WAITING = 100  # with this many messages in progress, further ones are dropped
_Act = Callable[[dict[str, Any]], Awaitable[Answer | None]]


class MqttEndpoint:
    """Subscribes to the OSCP and flexibility topics, and publishes each answer on the sender's `reply` topic."""

    def __init__(self, dispatcher: RequestDispatcher, link: MqttLink) -> None:
        self._dispatcher, self._link, site = dispatcher, link, dispatcher.context.site
        for message in MESSAGES if site.oscp and site.oscp.mqtt else ():
            base = f"{prefix(site)}/oscp"
            link.subscribe(f"{base}/in/{message}", partial(self._take, base, partial(self._oscp, message)))
        for buyer in (buyer for buyer in site.buyers if buyer.mqtt):
            base = f"{prefix(site)}/flexibility/{level(buyer.name)}"
            for kind in (*KINDS, "cancel"):
                link.subscribe(
                    f"{base}/{kind}", partial(self._take, base, partial(self._flexibility, kind, buyer.name))
                )

    def _take(self, base: str, act: _Act, payload: bytes) -> None:
        if len(self._dispatcher.working) >= _MOST_WAITING:
            self._dispatcher.context.event_log.fault(
                "operators", "mqtt", f"dropped a message: {_MOST_WAITING} are waiting"
            )
            return
        self._dispatcher.spawn(self._answer(base, act, payload))

    async def _answer(self, base: str, act: _Act, payload: bytes) -> None:
        """Handle a message and publish the answer, with the message's ids so that the sender can match it."""
        ids: Answer = {}

        async def work() -> Answer | None:
            fields = read_fields(payload)
            ids.update({k: v for k in ("id", "request_id") if isinstance(v := fields.get(k), str) and len(v) <= 128})
            return await act(fields)

        status, body = await self._dispatcher.attempt(work)
        with suppress(DeviceError):
            await self._link.send(
                f"{base}/reply", json.dumps(ids | {"ok": status < 300, "code": status} | (body or {}))
            )

    async def _flexibility(self, kind: str, sender: str, fields: dict[str, Any]) -> Answer:
        self._dispatcher.count(sender, kind)
        return await self._dispatcher.flexibility(kind, sender, fields)

    async def _oscp(self, message: str, fields: dict[str, Any]) -> None:
        assert self._dispatcher.exchange
        self._dispatcher.count(OSCP_SENDER, "oscp")
        await self._dispatcher.exchange.take(message, fields, request_id(fields.get("request_id")))
