"""Fetches day-ahead prices from ENTSO-E, Energy-Charts or aWATTar."""

import asyncio
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal

import aiohttp

from protocols.errors import excerpt
from protocols.json_values import number
from protocols.prices.curve import NoPricesYet, Price, PriceError
from protocols.prices.read import read_price_document

TIMEOUT_S = 30.0
MAX_REPLY_BYTES = 4 * 2**20
Api = Literal["entsoe", "energy-charts", "awattar"]
_BAN_S, _LONGEST_BAN_S = 600, 86400  # ENTSO-E bans for ten minutes, and does not say so


class AskedTooOften(PriceError):
    """The API answered with HTTP status 429. `wait_s` is how long to wait before the next request."""

    def __init__(self, retry_after: str | None) -> None:
        self.wait_s = min(max(_BAN_S, number(retry_after) or 0), _LONGEST_BAN_S)
        super().__init__(f"HTTP status 429: too many requests, so the next is in {self.wait_s / 60:.0f} minutes")


@dataclass(frozen=True)
class PriceSource:
    """A price API and the bidding zone to ask it for.

    `base_url` replaces the API's own address. The path `/api` (ENTSO-E), `/price` (Energy-Charts) or `/v1/marketdata`
    (aWATTar) is appended to it.
    """

    api: Api
    area: str
    base_url: str | None = None
    token: str | None = field(default=None, repr=False)

    def request(self, from_s: int, to_s: int) -> tuple[str, dict[str, str]]:
        """Return the URL and the query parameters for a time range."""
        start, end = (datetime.fromtimestamp(time_s, UTC) for time_s in (from_s, to_s))
        if self.api == "entsoe":
            base, path = "https://web-api.tp.entsoe.eu", "/api"
            query = {"documentType": "A44", "contract_MarketAgreement.type": "A01", "securityToken": self.token or ""}
            query |= {"in_Domain": self.area, "out_Domain": self.area}
            query |= {"periodStart": f"{start:%Y%m%d%H}00", "periodEnd": f"{end:%Y%m%d%H}00"}
        elif self.api == "energy-charts":
            base, path = "https://api.energy-charts.info", "/price"
            query = {"bzn": self.area, "start": f"{start:%Y-%m-%d}", "end": f"{end:%Y-%m-%d}"}
        else:
            base, path = f"https://api.awattar.{self.area.lower()}", "/v1/marketdata"
            query = {"start": str(1000 * from_s), "end": str(1000 * to_s)}
        return (self.base_url or base).rstrip("/") + path, query

    async def fetch(self, from_s: int, to_s: int) -> list[Price]:
        """Fetch the prices of a time range, or an empty list if they are not published yet.

        Raises PriceError, whose text never contains the token.
        """
        try:
            status, text = await self._get(*self.request(from_s, to_s))
            if status == 404 and "no content available" in text:  # Energy-Charts, for days that it lacks
                return []
            if "Acknowledgement_MarketDocument" in text:
                # ENTSO-E's reason, under any status. Redacted first, as an excerpt could end within the token.
                text = self._redacted(text)
            elif status != 200:
                raise PriceError(f"HTTP status {status}: {excerpt(' '.join(self._redacted(text).split()))}")
            return await asyncio.to_thread(read_price_document, text, None)
        except NoPricesYet:
            return []
        except AskedTooOften:
            raise
        except PriceError as error:
            raise PriceError(self._redacted(str(error))) from None
        except TimeoutError:
            raise PriceError(f"no answer within {TIMEOUT_S:g} s") from None
        except (aiohttp.ClientError, UnicodeError) as error:  # its text may quote the address, and so the token
            raise PriceError(f"the request failed ({type(error).__name__})") from None

    async def _get(self, url: str, query: dict[str, str]) -> tuple[int, str]:
        # A redirect could take the token elsewhere.
        timeout = aiohttp.ClientTimeout(total=TIMEOUT_S)
        async with aiohttp.request("GET", url, params=query, timeout=timeout, allow_redirects=False) as reply:
            if reply.status == 429:
                raise AskedTooOften(reply.headers.get("Retry-After"))
            body = bytearray()
            async for chunk in reply.content.iter_any():
                body += chunk
                if len(body) > MAX_REPLY_BYTES:
                    raise PriceError(f"the answer is larger than {MAX_REPLY_BYTES >> 20} MB")
            return reply.status, body.decode(errors="replace")

    def _redacted(self, text: str) -> str:
        return text.replace(self.token, "***") if self.token else text
