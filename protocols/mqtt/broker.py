"""The embedded broker, for sites that have none."""

import asyncio
import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError
from amqtt.plugins.base import BaseAuthPlugin

from protocols.mqtt.link import Account


class OneAccount(BaseAuthPlugin):  # type: ignore[misc]
    """With a password set, every client needs it."""

    @dataclass
    class Config:
        username: str = ""
        password: str = field(default="", repr=False)

    async def authenticate(self, *, session: Any) -> bool:
        config = self.context.config
        given = f"{session.username or ''}\0{session.password or ''}".encode(errors="replace")
        return not config.password or hmac.compare_digest(given, f"{config.username}\0{config.password}".encode())


@asynccontextmanager
async def embedded_broker(account: Account) -> AsyncIterator[None]:
    """Raises OSError if the port cannot be had."""
    credentials = {"username": account.username or "", "password": account.password or ""}
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{account.host}:{account.port}"}},
            "plugins": {f"{__name__}.OneAccount": credentials},
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        raise error.__cause__ if isinstance(error.__cause__, OSError) else OSError(str(error)) from None
    try:
        yield
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), 2)
