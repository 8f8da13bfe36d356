"""A running gateway, through its interface for grid operators."""

import ssl
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import quote

import aiohttp
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from optimizer.spec import NonNegative, Number
from protocols.errors import DeviceError, excerpt
from protocols.json_values import parse_json
from protocols.oscp.messages import ForecastType, forecast

_MAX_BYTES = 2**20


class _Part(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class AvailablePeriod(_Part):
    start: AwareDatetime
    baseline_kw: Number
    up_kw: NonNegative
    down_kw: NonNegative


class Available(_Part):
    step_minutes: int
    periods: list[AvailablePeriod] = Field(min_length=2)


class Promised(_Part):
    start: AwareDatetime
    baseline_kw: Number
    available_kw: NonNegative


class Answer(_Part):
    cost: Number
    periods: list[Promised]


_Reply = TypeVar("_Reply", bound=_Part)


@dataclass(frozen=True)
class Gateway:
    session: aiohttp.ClientSession
    url: str
    token: str = field(repr=False)
    tls: ssl.SSLContext | None

    async def available(self) -> Available:
        return await self._call("GET", "flexibility/available", None, Available)

    async def request(self, body: dict[str, Any]) -> Answer:
        return await self._call("POST", "flexibility/requests", body, Answer)

    async def cancel(self, request_id: str) -> None:
        await self._call("DELETE", f"flexibility/requests/{quote(request_id, safe='')}", None, _Part)

    async def limit(self, group_id: str, kind: ForecastType, blocks: Sequence[tuple[float, float, float]]) -> None:
        """Each block has a start, an end and kW."""
        body = forecast(group_id, kind, ((start_s, end_s, int(1000 * kw) / 1000) for start_s, end_s, kw in blocks))
        await self._call("POST", "oscp/fp/2.0/update_group_capacity_forecast", body, _Part)

    async def _call(self, method: str, route: str, body: object, model: type[_Reply]) -> _Reply:
        """Raises DeviceError."""
        url = f"{self.url.rstrip('/')}/{route}"
        headers = {"Authorization": f"Token {self.token}", "X-Request-ID": uuid.uuid4().hex}
        try:
            async with self.session.request(
                method, url, json=body, headers=headers, ssl=self.tls or True, allow_redirects=False
            ) as reply:
                data = bytearray()
                while len(data) <= _MAX_BYTES and (chunk := await reply.content.readany()):
                    data += chunk
        except TimeoutError:
            raise DeviceError("it does not answer in time") from None
        except (aiohttp.ClientError, ValueError) as error:
            raise DeviceError(f"it cannot be reached: {excerpt(str(error), 160)}") from None
        try:
            fields = {} if reply.status == 204 else parse_json(data.decode())
            if reply.status in (200, 204) or (method, reply.status) == ("DELETE", 404):
                return model.model_validate(fields)
            cause = f": {excerpt(fields['message'], 160)}"
        except (ValidationError, ValueError, KeyError, TypeError):
            cause = ", and not as a gateway would"
        raise DeviceError(f"it answers with status {reply.status}{cause}")
