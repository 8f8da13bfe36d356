"""A connection to the broker that comes back by itself, with its subscriptions and retained state."""

import asyncio
import logging
import socket
import ssl
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import aiomqtt

from protocols.errors import DeviceError
from protocols.retry import Backoff

_TIMEOUT_S = 5
_MAX_QUEUED = 10_000
_MAX_EVENTS = 2000
_RETAINED_PER_SECOND = 100  # a large site's state must not crowd out readings and commands
_QUIET = logging.Logger("mqtt", logging.CRITICAL)


@dataclass(frozen=True)
class Account:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


def _stop_if_cancelled() -> None:
    """aiomqtt can lose a cancellation: to an answer that arrives with it, or to an error in disconnecting."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


class Link:
    def __init__(self, account: Account, status_topic: str | None, changed: Callable[[str | None], None]) -> None:
        """`changed` gets None on connecting, or else the reason why there is no connection."""
        self._account, self._status_topic, self._changed = account, status_topic, changed
        self._client: aiomqtt.Client | None = None
        self._handlers: dict[str, list[tuple[Callable[[bytes], None], bool]]] = {}
        self._parents: dict[str, Callable[[str, bytes], None]] = {}
        self._overhear: Callable[[str, bool], None] | None = None
        self._retained: dict[str, str] = {}
        self._unsent: dict[str, None] = {}
        self._events: deque[tuple[str, str]] = deque(maxlen=_MAX_EVENTS)
        self._wake = asyncio.Event()
        self.has_successor = False  # then the status stays online when this link ends

    @property
    def connected(self) -> bool:
        return self._client is not None

    def subscribe(self, topic: str, handler: Callable[[bytes], None], *, retained: bool = False) -> None:
        """Call before `run`. Retained messages are dropped unless asked for: nobody knows how old they are."""
        self._handlers.setdefault(topic, []).append((handler, retained))

    def subscribe_below(self, parent: str, handler: Callable[[str, bytes], None]) -> None:
        """As `subscribe`, for each topic one level down. The handler gets that level's name too."""
        self._parents[parent] = handler

    def overhear(self, handler: Callable[[str, bool], None]) -> None:
        """Call before `run`. The handler gets the topic of every message on the broker, and whether it is retained."""
        self._overhear = handler

    def retain(self, topic: str, payload: str) -> None:
        """Keep a topic at a value. Only the newest is sent, and only if it changed."""
        if self._retained.get(topic) != payload:
            self._retained[topic], self._unsent[topic] = payload, None
            self._wake.set()

    def announce(self, topic: str, payload: str) -> None:
        """Not retained. It waits for a connection, so it should carry its own time."""
        self._events.append((topic, payload))
        self._wake.set()

    def is_up_to_date(self, topics: Iterable[str]) -> bool:
        return self.connected and not any(topic in self._unsent for topic in topics)

    def publish_again(self) -> None:
        self._unsent = dict.fromkeys(self._retained)
        self._wake.set()

    async def send(self, topic: str, payload: str) -> None:
        """Never retained, and never queued: a late command is worse than none."""
        if self._client is None:
            raise DeviceError("no connection to the broker")
        try:
            await self._client.publish(topic, payload, qos=1)
        except aiomqtt.MqttError as error:
            raise DeviceError(f"the broker did not take the message: {error}") from None

    async def run(self) -> None:
        backoff = Backoff(first_s=0.5, longest_s=5)
        while True:
            try:
                await self._session(backoff)
            except* aiomqtt.MqttError as errors:
                self._changed(str(errors.exceptions[0]))
            _stop_if_cancelled()
            await asyncio.sleep(backoff.failed())

    async def _session(self, backoff: Backoff) -> None:
        account, status = self._account, self._status_topic
        async with aiomqtt.Client(
            account.host,
            account.port,
            username=account.username,
            password=account.password,
            tls_context=account.tls,
            will=aiomqtt.Will(status, "offline", qos=1, retain=True) if status else None,
            timeout=_TIMEOUT_S,
            keepalive=15,
            max_queued_incoming_messages=_MAX_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_QUIET,
        ) as client:
            if topics := [*self._handlers, *(f"{parent}/+" for parent in self._parents)]:
                # QoS 0: a reading is replaced by the next, and counters are cumulative.
                await client.subscribe([(topic, 0) for topic in ([*topics, "#"] if self._overhear else topics)])
            if status:
                await client.publish(status, "online", qos=1, retain=True)
            self._client = client
            self.publish_again()
            backoff.succeeded()
            self._changed(None)
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._publish_waiting(client))
                    await self._receive(client)
            except asyncio.CancelledError:
                if status and not self.has_successor:  # a clean disconnect sends no will
                    with suppress(aiomqtt.MqttError):
                        await client.publish(status, "offline", qos=1, retain=True, timeout=1)
                raise
            finally:
                self._client = None

    async def _receive(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            if self._overhear:
                self._overhear(message.topic.value, message.retain)
            parent, _, name = message.topic.value.rpartition("/")
            if parent in self._parents and not message.retain:
                self._parents[parent](name, message.payload)
            for handler, takes_retained in self._handlers.get(message.topic.value, ()):
                if takes_retained or not message.retain:
                    handler(message.payload)

    async def _publish_waiting(self, client: aiomqtt.Client) -> None:
        while True:
            self._wake.clear()
            while self._unsent or self._events:
                if self._events:
                    await client.publish(*self._events.popleft())
                if topic := next(iter(self._unsent), None):
                    del self._unsent[topic]
                    await client.publish(topic, self._retained[topic], retain=True)
                _stop_if_cancelled()
                await asyncio.sleep(1 / _RETAINED_PER_SECOND)
            await self._wake.wait()
