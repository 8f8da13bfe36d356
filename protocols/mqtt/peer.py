"""Enforces limits on each client of the embedded broker. amqtt has none for packet size, silence or backlog."""

import asyncio
import time
from collections.abc import Callable
from io import BytesIO

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.errors import MQTTError, NoDataError
from amqtt.mqtt.packet import DISCONNECT, PUBLISH, MQTTFixedHeader

MAX_PACKET_BYTES = 4 * 2**20
MAX_CONNECT_BYTES = 2**16
MAX_UNREAD_BYTES = 16 * 2**20
CONNECT_S = 10  # how long a new client may take to send CONNECT
_MAX_BACKLOG = 20  # messages that the broker has yet to pass on
MALFORMED = "it sent a malformed packet"


def is_topic(text: str | None) -> bool:
    """Tell whether a client may publish to this topic: it is not empty or reserved, and has no wildcard."""
    return bool(text and text[0] != "$" and not set(text) & set("+#\0"))


class BrokerClient(StreamWriterAdapter):  # type: ignore[misc]
    """One client's socket, which amqtt uses as both its reader and its writer.

    `dropped` is called with the reason if the client is disconnected for breaking a rule.
    """

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, dropped: Callable[[str], None]
    ) -> None:
        super().__init__(writer)
        self._stream, self._transport, self._dropped = StreamReaderAdapter(reader), writer.transport, dropped
        self._packet, self._heard_s = BytesIO(), time.monotonic()
        self._backlog: Callable[[], int] = lambda: 0
        self._timer: asyncio.TimerHandle | None = None
        self._aborted, self.ended = False, asyncio.Event()
        self._check_idle(CONNECT_S)

    def admit(self, connect: bytes, idle_timeout_s: float, backlog: Callable[[], int]) -> None:
        """Prepare the socket for amqtt, which will read the packet `connect` first. A timeout of 0 means none."""
        self._packet, self._backlog = BytesIO(connect), backlog
        self._check_idle(idle_timeout_s)

    def _check_idle(self, idle_timeout_s: float) -> None:
        """Drop the client if it has been silent for the timeout, or else schedule the next check."""
        if self._timer:
            self._timer.cancel()
        if (left_s := self._heard_s + idle_timeout_s - time.monotonic()) > 0:
            self._timer = asyncio.get_running_loop().call_later(left_s, self._check_idle, idle_timeout_s)
        elif idle_timeout_s:
            self.drop(f"it has said nothing for {idle_timeout_s:g} s")

    def drop(self, cause: str | None = None) -> None:
        """Abort the connection, and report the cause if it was not aborted before."""
        if cause and not self._aborted:
            self._dropped(cause)
        if self._timer:
            self._timer.cancel()
        self._aborted = True
        self._transport.abort()

    async def next_packet(self, max_bytes: int) -> bytes:
        """Read and check one whole packet. Return empty bytes once the connection has ended."""
        try:
            header = None if self._aborted else await MQTTFixedHeader.from_stream(self._stream)
            if header and header.remaining_length > max_bytes:
                self.drop(f"it sent a packet of more than {max_bytes} bytes")
            elif header:
                body = await self._stream.read(header.remaining_length)
                self._heard_s = time.monotonic()
                if header.packet_type != PUBLISH or is_topic(body[2 : 2 + int.from_bytes(body[:2])].decode()):
                    return bytes(header.to_bytes() + body)
                self.drop("it published to a topic that is empty, starts with $ or has a wildcard")
        except (MQTTError, UnicodeError):
            self.drop(MALFORMED)
        except (EOFError, OSError):
            pass
        return b""

    async def read(self, n: int = -1) -> bytes:
        """Give amqtt bytes of the current packet, fetching the next only when the broker's backlog is small."""
        data = self._packet.read(n)
        if n == 1 and not data:  # amqtt begins each packet with its first byte
            await self._wait_for_backlog(_MAX_BACKLOG)
            packet = await self.next_packet(MAX_PACKET_BYTES)
            if not packet or packet[0] >> 4 == DISCONNECT:
                await self._wait_for_backlog(0)  # amqtt discards what a client that has left still had waiting
            self._packet = BytesIO(packet)
            return self._packet.read(1)
        if len(data) < n:
            self.drop(MALFORMED)
            raise NoDataError
        return data

    async def _wait_for_backlog(self, max_waiting: int) -> None:
        await asyncio.sleep(0)
        while self._backlog() > max_waiting and not self._aborted:  # noqa: ASYNC110
            await asyncio.sleep(0.001)

    def write(self, data: bytes) -> None:
        if self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size() > MAX_UNREAD_BYTES:
            self.drop(f"it has left more than {MAX_UNREAD_BYTES} bytes unread")
        else:
            self._transport.write(data)

    async def drain(self) -> None:
        """Return at once. While this waited, amqtt would keep a task for each outgoing message."""

    async def close(self) -> None:
        self._transport.close()
