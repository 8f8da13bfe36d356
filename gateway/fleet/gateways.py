"""A running gateway, through its interface for grid operators."""

import ssl
from dataclasses import dataclass, field
from typing import Any, TypeVar

import aiohttp
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from optimizer.spec import NonNegative, Number
from protocols.errors import DeviceError, excerpt
from protocols.json_values import parse_json

_MAX_BYTES = 2**20


class _Part(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Leeway(_Part):
    start: AwareDatetime
    baseline_kw: Number
    up_kw: NonNegative
    down_kw: NonNegative


class Available(_Part):
    step_minutes: int
    periods: list[Leeway] = Field(min_length=2)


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
        return await self._call("available", None, Available)

    async def request(self, body: dict[str, Any]) -> Answer:
        return await self._call("requests", body, Answer)

    async def _call(self, route: str, body: object, model: type[_Reply]) -> _Reply:
        """Raises DeviceError."""
        method, url = "GET" if body is None else "POST", f"{self.url.rstrip('/')}/flexibility/{route}"
        headers = {"Authorization": f"Token {self.token}"}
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
            fields = parse_json(data.decode())
            if reply.status == 200:
                return model.model_validate(fields)
            cause = f": {excerpt(fields['message'], 160)}"
        except (ValidationError, ValueError, KeyError, TypeError):
            cause = ", and not as a gateway would"
        raise DeviceError(f"it answers with status {reply.status}{cause}")
