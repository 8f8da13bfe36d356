"""The embedded MQTT broker, for sites that have none: amqtt, with authentication and resource limits added."""

import asyncio
import hmac
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from amqtt.adapters import BufferReader
from amqtt.broker import Broker
from amqtt.errors import AMQTTError, MQTTError, NoDataError
from amqtt.mqtt.connack import NOT_AUTHORIZED, UNACCEPTABLE_PROTOCOL_VERSION, ConnackPacket
from amqtt.mqtt.connect import ConnectPacket
from amqtt.session import Session

from protocols.errors import excerpt
from protocols.mqtt.link import Account
from protocols.mqtt.peer import MALFORMED, MAX_CONNECT_BYTES, BrokerClient, is_topic

MAX_HANDSHAKES = 200  # unfinished at one time; beyond this, the oldest is dropped
_PROTOCOL_HEADER = b"\x00\x04MQTT\x04"  # the protocol name and level of MQTT 3.1.1
_GRACE = 1.5  # MQTT drops a client that is silent for this many keep-alive intervals


class _Broker(Broker):  # type: ignore[misc]
    """An amqtt broker that is handed each connection only after its CONNECT packet has been checked."""

    def __init__(self, account: Account, refused: Callable[[str], None]) -> None:
        # Passwords are checked in `_handshake`: amqtt ends the session of the same id before it checks one.
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        super().__init__({"listeners": {"default": {"type": "external"}}, "plugins": plugins})
        self._account, self._refused = account, refused
        self._handshakes: dict[BrokerClient, None] = {}
        self._peers: dict[str, BrokerClient] = {}

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        address = (writer.get_extra_info("peername") or ("?",))[0]
        peer = BrokerClient(reader, writer, lambda cause: self._refused(f"dropped a client at {address}: {cause}"))
        try:
            if connect := await self._handshake(peer):
                await self._session(peer, connect)
        finally:
            peer.drop()
            peer.ended.set()

    async def _handshake(self, peer: BrokerClient) -> ConnectPacket | None:
        """Read and authenticate a client's CONNECT packet. Return None if the client is refused or has left."""
        self._handshakes[peer] = None
        if len(self._handshakes) > MAX_HANDSHAKES:
            del self._handshakes[oldest := next(iter(self._handshakes))]
            oldest.drop(f"{MAX_HANDSHAKES} newer ones are waiting to connect")
        packet = await peer.next_packet(MAX_CONNECT_BYTES)
        self._handshakes.pop(peer, None)
        if not packet:
            return None
        if _PROTOCOL_HEADER not in packet[:11]:
            peer.write(ConnackPacket.build(0, UNACCEPTABLE_PROTOCOL_VERSION).to_bytes())
            peer.drop("it does not speak MQTT 3.1.1")
            return None
        try:
            connect = await ConnectPacket.from_stream(BufferReader(packet))
        except (AMQTTError, MQTTError, NoDataError):
            connect = None
        if connect is None or (connect.will_flag and not is_topic(connect.will_topic)):
            peer.drop(MALFORMED)
        elif not self._is_authenticated(connect):
            peer.write(ConnackPacket.build(0, NOT_AUTHORIZED).to_bytes())
            user = connect.username
            peer.drop(f"wrong or missing password for {excerpt(user)}" if user else "it gave no user name")
        else:
            return connect
        return None

    def _is_authenticated(self, connect: ConnectPacket) -> bool:
        given, account = f"{connect.username or ''}\0{connect.password or ''}", self._account
        wanted = f"{account.username or ''}\0{account.password}"
        return not account.password or hmac.compare_digest(given.encode(), wanted.encode())

    async def _session(self, peer: BrokerClient, connect: ConnectPacket) -> None:
        """Hand an authenticated client to amqtt until it leaves, after ending any connection with the same id."""
        name, idle_timeout_s = connect.client_id, _GRACE * connect.keep_alive
        if not connect.clean_session_flag:
            self._refused(f"{excerpt(name)} gets no stored session, so it has to subscribe each time that it connects")
        # BrokerClient enforces the keep-alive. No session is stored, as an absent client's queue would have no limit.
        connect.keep_alive, connect.clean_session_flag = 0, True
        peer.admit(connect.to_bytes(), idle_timeout_s, lambda: self._backlog(name))
        while old := self._peers.get(name):  # its will must be published before the new connection's messages
            old.drop()
            await old.ended.wait()
        self._peers[name] = peer
        try:
            await self.external_connected(peer, peer, "default")
        finally:
            peer.drop()
            try:
                await self._cleanup_session(name)
            finally:
                del self._peers[name]

    def _backlog(self, name: str) -> int:
        """Count the messages, from this client or already being broadcast, that amqtt has yet to pass on."""
        from_client = self.sessions[name][0].delivered_message_queue.qsize() if name in self.sessions else 0
        return int(from_client + self._broadcast_queue.qsize())

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """Send retained messages only to a session that holds the subscription.

        amqtt calls this with every client's subscriptions whenever any client connects.
        """
        if any(holder is session for holder, _ in self.subscriptions.get(subscription[0], ())):
            # At QoS 0, or amqtt would wait for an acknowledgement that lies behind the client's own backlog.
            await super()._publish_retained_messages_for_subscription((subscription[0], 0), session)

    def drop_all(self) -> None:
        for peer in (*self._handshakes, *self._peers.values()):
            peer.drop()


@asynccontextmanager
async def embedded_broker(account: Account, refused: Callable[[str], None] = lambda why: None) -> AsyncIterator[None]:
    """Run the broker for the duration of the context. Raises OSError if the port cannot be bound.

    `refused` is called with the reason whenever a client is refused or dropped, or is denied a stored session.
    """
    broker = _Broker(account, refused)
    await broker.start()
    try:
        server = await asyncio.start_server(broker.serve, account.host, account.port)
        try:
            yield
        finally:
            server.close()
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), 2)
        broker.drop_all()
