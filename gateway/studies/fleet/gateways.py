"""A client for the HTTP interface that a running gateway offers to grid operators."""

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

_MAX_BYTES = 2**20  # of a reply


class _ReplyModel(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class AvailablePeriod(_ReplyModel):
    """A gateway's planned power in one period, and how far it could go up (consume less) or down."""

    start: AwareDatetime
    baseline_kw: Number
    up_kw: NonNegative
    down_kw: NonNegative


class Available(_ReplyModel):
    """A gateway's available flexibility, from the running period on."""

    step_minutes: int
    periods: list[AvailablePeriod] = Field(min_length=2)


class CommittedPeriod(_ReplyModel):
    """The change from its baseline to which a gateway has committed in one period."""

    start: AwareDatetime
    baseline_kw: Number
    available_kw: NonNegative


class Answer(_ReplyModel):
    """A gateway's answer to a flexibility request."""

    cost: Number
    periods: list[CommittedPeriod]


_Reply = TypeVar("_Reply", bound=_ReplyModel)


@dataclass(frozen=True)
class Gateway:
    """One running gateway. Every call raises DeviceError if it cannot be reached or refuses."""

    session: aiohttp.ClientSession
    url: str
    token: str = field(repr=False)
    tls: ssl.SSLContext | None

    async def available(self) -> Available:
        return await self._call("GET", "flexibility/available", None, Available)

    async def request(self, body: dict[str, Any]) -> Answer:
        return await self._call("POST", "flexibility/requests", body, Answer)

    async def cancel(self, request_id: str) -> None:
        await self._call("DELETE", f"flexibility/requests/{quote(request_id, safe='')}", None, _ReplyModel)

    async def limit(self, group_id: str, kind: ForecastType, blocks: Sequence[tuple[float, float, float]]) -> None:
        """Send an OSCP capacity forecast. Each block is a start, an end and a power in kW."""
        body = forecast(group_id, kind, ((start_s, end_s, int(1000 * kw) / 1000) for start_s, end_s, kw in blocks))
        await self._call("POST", "oscp/fp/2.0/update_group_capacity_forecast", body, _ReplyModel)

    async def _call(self, method: str, route: str, body: object, model: type[_Reply]) -> _Reply:
        """Make one HTTP call and validate the reply. A DELETE of something that is already gone succeeds."""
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
