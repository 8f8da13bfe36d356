"""Posts one message to a peer."""

import ssl
from typing import NamedTuple

import aiohttp

from protocols.errors import DeviceError

TIMEOUT_S = 10.0
URL_PATTERN = r"^https?://[^\s?#@/\\]+(/[^\s?#]*)?$"


class OutgoingMessage(NamedTuple):
    message: str  # the last part of the path
    body: str
    request_id: str
    correlation_id: str | None = None


async def post(base_url: str, token: str, letter: OutgoingMessage, tls: ssl.SSLContext | None) -> int:
    """Returns the status. Raises DeviceError, whose text never holds the token."""
    headers = {"Authorization": f"Token {token}", "Content-Type": "application/json", "X-Request-ID": letter.request_id}
    if letter.correlation_id:
        headers["X-Correlation-ID"] = letter.correlation_id
    url, timeout = f"{base_url.rstrip('/')}/{letter.message}", aiohttp.ClientTimeout(total=TIMEOUT_S)
    try:
        # A redirect could take the token, and us, anywhere.
        async with aiohttp.request(
            "POST", url, data=letter.body, headers=headers, timeout=timeout, allow_redirects=False, ssl=tls or True
        ) as reply:
            return reply.status
    except TimeoutError:
        raise DeviceError(f"no answer within {TIMEOUT_S:g} s") from None
    except aiohttp.ClientSSLError:
        raise DeviceError("its certificate is not trusted, or TLS failed") from None
    except (aiohttp.ClientError, ValueError) as error:
        raise DeviceError(f"the request failed ({type(error).__name__})") from None
