"""An HTTP port, and what every route reads of a request."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from aiohttp import web

from gateway.runtime.refusal import Refusal

MAX_BODY_BYTES = 2**20
TOO_LARGE = f"the body is larger than {MAX_BODY_BYTES} bytes", 413
_BODY_S = 10


@asynccontextmanager
async def http_server(
    host: str, port: int, routes: Iterable[web.RouteDef], tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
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
    """Empty if there is none."""
    scheme, _, token = request.headers.get("Authorization", "").strip().partition(" ")
    return token.strip() if scheme.lower() in ("bearer", "token") else ""


async def body_of(request: web.Request) -> bytes:
    """Raises Refusal."""
    try:
        async with asyncio.timeout(_BODY_S):
            return await request.read()
    except web.HTTPRequestEntityTooLarge:
        raise Refusal(*TOO_LARGE) from None
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise Refusal("the body did not arrive whole") from None
