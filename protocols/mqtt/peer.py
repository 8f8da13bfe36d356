"""One client's socket at the embedded broker. amqtt sets no limit on size, silence or backlog, so they are set here."""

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
CONNECT_S = 10
_MAX_BACKLOG = 20  # messages that the broker has yet to pass on
MALFORMED = "it sent a malformed packet"


def is_topic(text: str | None) -> bool:
    return bool(text and text[0] != "$" and not set(text) & set("+#\0"))


class BrokerClient(StreamWriterAdapter):  # type: ignore[misc]
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, dropped: Callable[[str], None]
    ) -> None:
        super().__init__(writer)
        self._stream, self._transport, self._dropped = StreamReaderAdapter(reader), writer.transport, dropped
        self._packet, self._heard_s = BytesIO(), time.monotonic()
        self._backlog: Callable[[], int] = lambda: 0
        self._timer: asyncio.TimerHandle | None = None
        self._cut, self.ended = False, asyncio.Event()
        self._watch(CONNECT_S)

    def admit(self, connect: bytes, patience_s: float, backlog: Callable[[], int]) -> None:
        """`connect` is read first. A patience of 0 never runs out."""
        self._packet, self._backlog = BytesIO(connect), backlog
        self._watch(patience_s)

    def _watch(self, patience_s: float) -> None:
        if self._timer:
            self._timer.cancel()
        if (left_s := self._heard_s + patience_s - time.monotonic()) > 0:
            self._timer = asyncio.get_running_loop().call_later(left_s, self._watch, patience_s)
        elif patience_s:
            self.drop(f"it has said nothing for {patience_s:g} s")

    def drop(self, cause: str | None = None) -> None:
        if cause and not self._cut:
            self._dropped(cause)
        if self._timer:
            self._timer.cancel()
        self._cut = True
        self._transport.abort()

    async def next_packet(self, most_bytes: int) -> bytes:
        """Empty once the connection has ended."""
        try:
            header = None if self._cut else await MQTTFixedHeader.from_stream(self._stream)
            if header and header.remaining_length > most_bytes:
                self.drop(f"it sent a packet of more than {most_bytes} bytes")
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
        data = self._packet.read(n)
        if n == 1 and not data:  # amqtt begins each packet with its first byte
            await self._let_through(_MAX_BACKLOG)
            packet = await self.next_packet(MAX_PACKET_BYTES)
            if not packet or packet[0] >> 4 == DISCONNECT:
                await self._let_through(0)  # amqtt discards what a client that has left still had waiting
            self._packet = BytesIO(packet)
            return self._packet.read(1)
        if len(data) < n:
            self.drop(MALFORMED)
            raise NoDataError
        return data

    async def _let_through(self, most_waiting: int) -> None:
        await asyncio.sleep(0)
        while self._backlog() > most_waiting and not self._cut:  # noqa: ASYNC110
            await asyncio.sleep(0.001)

    def write(self, data: bytes) -> None:
        if self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size() > MAX_UNREAD_BYTES:
            self.drop(f"it has left more than {MAX_UNREAD_BYTES} bytes unread")
        else:
            self._transport.write(data)

    async def drain(self) -> None:
        """Never waits: amqtt would keep a task for each message meanwhile."""

    async def close(self) -> None:
        self._transport.close()
