"""A grid operator on loopback: it calls the gateway, and notes what the gateway sends it."""

import itertools
import json
from contextlib import asynccontextmanager
from typing import NamedTuple

import aiohttp
from aiohttp import web

from gateway.runtime.http import http_server
from protocols.oscp.messages import stamp
from tests.support.rig import START_S


class Received(NamedTuple):
    message: str
    body: dict
    headers: dict


def block(capacity, from_h=0, to_h=24, unit="KW", phase="ALL"):
    times = {"start_time": stamp(START_S + 3600 * from_h), "end_time": stamp(START_S + 3600 * to_h)}
    return {"capacity": capacity, "phase": phase, "unit": unit} | times


def forecast(*blocks, group="test", kind="CONSUMPTION"):
    return {"group_id": group, "type": kind, "forecasted_blocks": list(blocks)}


def asking(name, from_h, to_h, **size):
    return {
        "id": name,
        "blocks": [{"start": stamp(START_S + 3600 * from_h), "end": stamp(START_S + 3600 * to_h)} | size],
    }


class Operator:
    def __init__(self, rig):
        self.rig, self.port = rig, rig.operator_port
        self.url, self.gateway = f"http://127.0.0.1:{self.port}/oscp/cp/2.0", f"http://127.0.0.1:{rig.http_port}"
        self.token, self.role, self.tls = "fixed", "fp", True
        self.received, self.status, self._ids = [], 204, itertools.count(1)

    @property
    def fixed(self):
        """The site file's section for a grid operator that needs no registration."""
        return {"token": "fixed", "operator_url": self.url, "operator_token": "theirs"}

    @asynccontextmanager
    async def serving(self, tls=None):
        async def note(request):
            self.received.append(Received(request.match_info["message"], await request.json(), request.headers.copy()))
            return web.Response(status=self.status, headers={"Location": f"{self.url}/elsewhere"})

        async with http_server("127.0.0.1", self.port, [web.post("/oscp/cp/2.0/{message}", note)], tls):
            yield self

    def got(self, message):
        return [received for received in self.received if received.message == message]

    async def call(self, path, body=None, *, method="POST", token=None, request_id=None, **headers):
        """Returns the status and the body."""
        token = self.token if token is None else token
        headers |= {"X-Request-ID": request_id or f"r{next(self._ids)}"} | (
            {"Authorization": f"Token {token}"} if token else {}
        )
        url = self.gateway + (path if path.startswith("/") else f"/oscp/{self.role}/2.0/{path}")
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        async with aiohttp.request(method, url, data=data, headers=headers, ssl=self.tls) as reply:
            text = await reply.text()
        await self.rig.clock.settle()
        return reply.status, json.loads(text) if text.startswith("{") else None

    async def limit(self, *blocks, request_id=None, **keys):
        assert await self.call("update_group_capacity_forecast", forecast(*blocks, **keys), request_id=request_id) == (
            204,
            None,
        )

    async def beat(self, seconds):
        body = {"offline_mode_at": stamp(self.rig.clock.now() + seconds)}
        assert await self.call("heartbeat", body) == (204, None)
