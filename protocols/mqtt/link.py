"""The MQTT client, which reconnects by itself and then restores its subscriptions and retained state."""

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
_REFUSED = 0x80  # the SUBACK code for a refused subscription
_BAD_ACCOUNT = (0x86, 0x87)  # a bad name or password; not authorised


@dataclass(frozen=True)
class Account:
    """The address of a broker, and the credentials for it."""

    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


def _stop_if_cancelled() -> None:
    """Raise a cancellation that aiomqtt has swallowed.

    It loses one that arrives together with an answer, or with an error in disconnecting.
    """
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


class MqttLink:
    """A connection to the broker that is kept up while `run` runs.

    `status_topic` is kept at "online", with "offline" as the will. `changed` is called with None on connecting, and
    with the reason when there is no connection.
    """

    def __init__(self, account: Account, status_topic: str | None, changed: Callable[[str | None], None]) -> None:
        self._account, self._status_topic, self._changed = account, status_topic, changed
        self._client: aiomqtt.Client | None = None
        self._handlers: dict[str, list[tuple[Callable[[bytes], None], bool]]] = {}
        self._parents: dict[str, Callable[[str, bytes], None]] = {}
        self._overhear: Callable[[str, bool], None] | None = None
        self._retained: dict[str, str] = {}
        self._unsent: dict[str, None] = {}
        self._events: deque[tuple[str, str]] = deque(maxlen=_MAX_EVENTS)
        self._wake = asyncio.Event()
        self._failed_topics: set[str] = set()
        self.has_successor = False  # set when another link takes over, so that the status stays online
        self.faulted: Callable[[str, str], None] = lambda topic, text: None  # reports a problem on a topic
        if status_topic:
            self.subscribe(status_topic, partial(self._correct_status, status_topic))

    @property
    def connected(self) -> bool:
        return self._client is not None

    def subscribe(self, topic: str, handler: Callable[[bytes], None], *, retained: bool = False) -> None:
        """Register a handler for a topic, before `run`.

        Retained messages are dropped by default: their age is unknown.
        """
        self._handlers.setdefault(topic, []).append((handler, retained))

    def subscribe_below(self, parent: str, handler: Callable[[str, bytes], None]) -> None:
        """Register a handler for every topic one level below `parent`. It is also given the name of that level."""
        self._parents[parent] = handler

    def overhear(self, handler: Callable[[str, bool], None]) -> None:
        """Register a handler, before `run`, that gets the topic and retain flag of every message on the broker."""
        self._overhear = handler

    def retain(self, topic: str, payload: str) -> None:
        """Queue a retained message. Only a topic's newest payload is sent, and only if it has changed."""
        if self._retained.get(topic) != payload:
            self._retained[topic], self._unsent[topic] = payload, None
            self._wake.set()

    def announce(self, topic: str, payload: str) -> None:
        """Queue a message that is not retained. It may wait for a connection, so it should carry a timestamp."""
        self._events.append((topic, payload))
        self._wake.set()

    def is_up_to_date(self, topics: Iterable[str]) -> bool:
        """Tell whether the link is connected and has no retained message waiting for any of these topics."""
        return self.connected and not any(topic in self._unsent for topic in topics)

    def publish_again(self) -> None:
        self._unsent = dict.fromkeys(self._retained)
        self._wake.set()

    async def send(self, topic: str, payload: str) -> None:
        """Publish a command at QoS 1, or raise DeviceError. It is not retained or queued: late is worse than never."""
        if self._client is None:
            raise DeviceError("no connection to the broker")
        try:
            await self._client.publish(topic, payload, qos=1)
        except aiomqtt.MqttError as error:
            raise DeviceError(f"the broker did not take the message: {error}") from None

    async def run(self) -> None:
        """Stay connected until cancelled, reconnecting with backoff."""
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
            """Delivers each message at once. aiomqtt's queue can back up, and old readings would pass for new."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(item)

        client = aiomqtt.Client(
            account.host,
            account.port,
            identifier=f"sitegate{uuid.uuid4().hex[:15]}",  # brokers need only accept 1 to 23 characters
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
            # Retrieve the exception, or asyncio logs it if the connection ends before messages are awaited.
            client._disconnected.add_done_callback(asyncio.Future.exception)
            yield client

    async def _session(self, backoff: Backoff) -> None:
        """Connect, subscribe, and publish what is queued until the connection ends."""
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

    def _correct_status(self, topic: str, payload: bytes) -> None:
        """Publish "online" again if the will of an earlier connection arrives after this one was made."""
        if payload == b"offline":
            self._retained[topic], self._unsent[topic] = "online", None
            self._wake.set()

    def _deliver(self, message: aiomqtt.Message) -> None:
        topic = message.topic.value
        parent, _, name = topic.rpartition("/")
        calls: list[Callable[[], None]] = [partial(self._overhear, topic, message.retain)] if self._overhear else []
        calls += [
            partial(handler, message.payload)
            for handler, takes_retained in self._handlers.get(topic, ())
            if takes_retained or not message.retain
        ]
        if parent in self._parents and not message.retain:
            calls.append(partial(self._parents[parent], name, message.payload))
        for call in calls:
            try:
                call()
            except Exception as error:  # a retained message would otherwise end every connection that follows
                self._handler_failed(topic if topic in self._handlers else parent, error)

    def _handler_failed(self, topic: str, error: Exception) -> None:
        """Log the traceback of the first error on a topic. Later ones are faults, since they may come every second."""
        if topic in self._failed_topics:
            self.faulted(topic, f"failed on a message on {excerpt(topic)}")
        else:
            self._failed_topics.add(topic)
            logging.getLogger("sitegate").error("mqtt: failed on a message on %s", excerpt(topic), exc_info=error)

    async def _publish_waiting(self, client: aiomqtt.Client) -> None:
        """Publish queued events and retained messages in turn, at a limited rate."""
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
