"""Posts OSCP messages to a peer over HTTP."""

import ssl
from typing import NamedTuple

import aiohttp

from protocols.errors import DeviceError

TIMEOUT_S = 10.0
URL_PATTERN = r"^https?://[^\s?#@/\\]+(/[^\s?#]*)?$"


class OutgoingMessage(NamedTuple):
    """A message ready to post. `correlation_id` is the request id of the message that it answers."""

    message: str  # the last part of the path
    body: str
    request_id: str
    correlation_id: str | None = None


async def post(base_url: str, token: str, outgoing: OutgoingMessage, tls: ssl.SSLContext | None) -> int:
    """Post a message and return the HTTP status. Raises DeviceError, whose text never contains the token."""
    headers = {
        "Authorization": f"Token {token}",
        "Content-Type": "application/json",
        "X-Request-ID": outgoing.request_id,
    }
    if outgoing.correlation_id:
        headers["X-Correlation-ID"] = outgoing.correlation_id
    url, timeout = f"{base_url.rstrip('/')}/{outgoing.message}", aiohttp.ClientTimeout(total=TIMEOUT_S)
    try:
        # Following a redirect could send the token to another host.
        async with aiohttp.request(
            "POST", url, data=outgoing.body, headers=headers, timeout=timeout, allow_redirects=False, ssl=tls or True
        ) as reply:
            return reply.status
    except TimeoutError:
        raise DeviceError(f"no answer within {TIMEOUT_S:g} s") from None
    except aiohttp.ClientSSLError:
        raise DeviceError("its certificate is not trusted, or TLS failed") from None
    except (aiohttp.ClientError, ValueError) as error:
        raise DeviceError(f"the request failed ({type(error).__name__})") from None
