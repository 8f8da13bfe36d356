"""A connection to the broker that comes back by itself, with its subscriptions and retained state."""

import asyncio
import logging
import socket
import ssl
import uuid
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from protocols.errors import DeviceError, excerpt
from protocols.retry import Backoff

_TIMEOUT_S = 5
_MAX_EVENTS = 2000
_RETAINED_PER_SECOND = 100  # a large site's state must not crowd out readings and commands
_QUIET = logging.Logger("mqtt", logging.CRITICAL)
_REFUSED = 0x80
_BAD_ACCOUNT = (0x86, 0x87)  # a bad name or password; not authorised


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


class MqttLink:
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
        self.faulted: Callable[[str, str], None] = lambda topic, text: None
        if status_topic:
            self.subscribe(status_topic, partial(self._heard_status, status_topic))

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
                error = errors.exceptions[0]
                bad_account = isinstance(error, MqttConnectError) and error.rc in _BAD_ACCOUNT
                self._changed(f"{error}{'; check mqtt.username and mqtt.password' * bad_account}")
            _stop_if_cancelled()
            await asyncio.sleep(backoff.failed())

    @asynccontextmanager
    async def _connection(self) -> AsyncIterator[aiomqtt.Client]:
        account, status, deliver = self._account, self._status_topic, self._deliver

        class NoQueue(asyncio.Queue[aiomqtt.Message]):
            """aiomqtt fills a queue faster than it can be emptied, and old readings would then pass for new."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(item)

        client = aiomqtt.Client(
            account.host,
            account.port,
            identifier=f"sitegate{uuid.uuid4().hex[:15]}",  # a broker need take no empty one, and none longer than 23
            username=account.username,
            password=account.password,
            tls_context=account.tls,
            will=aiomqtt.Will(status, "offline", qos=1, retain=True) if status else None,
            timeout=_TIMEOUT_S,
            keepalive=15,
            queue_type=NoQueue,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_QUIET,
        )
        async with AsyncExitStack() as stack:
            try:
                await stack.enter_async_context(client)
            except aiomqtt.MqttError:
                client._client.disconnect()  # aiomqtt leaves the socket open, and a late answer would keep it so
                raise
            # Or asyncio logs an error for a connection that ends before we listen for messages.
            client._disconnected.add_done_callback(asyncio.Future.exception)
            yield client

    async def _session(self, backoff: Backoff) -> None:
        status = self._status_topic
        async with self._connection() as client:
            await self._subscribe_all(client)
            if status:
                await client.publish(status, "online", qos=1, retain=True)
            self._client = client
            self.publish_again()
            backoff.succeeded()
            self._changed(None)
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._publish_waiting(client))
                    await anext(client.messages)  # raises when the connection ends
            except asyncio.CancelledError:
                if status and not self.has_successor:  # a clean disconnect sends no will
                    with suppress(aiomqtt.MqttError):
                        await client.publish(status, "offline", qos=1, retain=True, timeout=1)
                raise
            finally:
                self._client = None

    async def _subscribe_all(self, client: aiomqtt.Client) -> None:
        if topics := [*self._handlers, *(f"{parent}/+" for parent in self._parents), *["#"] * bool(self._overhear)]:
            # QoS 0: a reading is replaced by the next, and counters are cumulative.
            codes = await client.subscribe([(topic, 0) for topic in topics])
            for topic, code in zip(topics, codes, strict=False):
                if code == _REFUSED:
                    self.faulted(topic, f"the broker refuses the subscription to {topic}; check its access rules")

    def _heard_status(self, topic: str, payload: bytes) -> None:
        """The will of a connection that died unnoticed can come after the next has been made."""
        if payload == b"offline":
            self._retained[topic], self._unsent[topic] = "online", None
            self._wake.set()

    def _deliver(self, message: aiomqtt.Message) -> None:
        topic = message.topic.value
        parent, _, name = topic.rpartition("/")
        if self._overhear:
            self._overhear(topic, message.retain)
        handlers = [handler for handler, takes_old in self._handlers.get(topic, ()) if takes_old or not message.retain]
        if parent in self._parents and not message.retain:
            handlers.append(partial(self._parents[parent], name))
        for handler in handlers:
            try:
                handler(message.payload)
            except Exception:  # a retained message would otherwise end every connection that follows
                logging.getLogger("sitegate").exception("mqtt: failed on a message on %s", excerpt(topic))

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
