"""Runs an HTTP server, and reads the token and the body of a request for its routes."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from aiohttp import web

from gateway.runtime.refusal import Refusal

MAX_BODY_BYTES = 2**20
TOO_LARGE = f"the body is larger than {MAX_BODY_BYTES} bytes", 413  # the arguments of a Refusal
_BODY_TIMEOUT_S = 10  # the time that a client has to send its body


@asynccontextmanager
async def http_server(
    host: str, port: int, routes: Iterable[web.RouteDef], tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    """Serve the routes on a port for the length of the block."""
    app = web.Application(client_max_size=MAX_BODY_BYTES)
    app.add_routes(routes)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port, ssl_context=tls).start()
        yield
    finally:
        await runner.cleanup()


def token_of(request: web.Request) -> str:
    """Return the token of an `Authorization: Bearer` or `Authorization: Token` header, or an empty string."""
    scheme, _, token = request.headers.get("Authorization", "").strip().partition(" ")
    return token.strip() if scheme.lower() in ("bearer", "token") else ""


async def body_of(request: web.Request) -> bytes:
    """Read a request's body. Raise Refusal if it is too large, too slow or incomplete."""
    try:
        async with asyncio.timeout(_BODY_TIMEOUT_S):
            return await request.read()
    except web.HTTPRequestEntityTooLarge:
        raise Refusal(*TOO_LARGE) from None
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise Refusal("the body did not arrive whole") from None
