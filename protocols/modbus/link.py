"""A Modbus connection over TCP or a serial line, and its errors."""

import asyncio
import termios
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from protocols.errors import DeviceError

_TIMEOUT_S = 2
MAX_REGISTERS = 125  # the most that Modbus allows in one read
_CHARACTER_BITS, _EXCHANGE_CHARACTERS = 11, 264  # an exchange is the longest request with its answer
# The meanings of Modbus exception codes.
_PERMANENT_EXCEPTIONS = {1: "no such function", 2: "no such address", 3: "a bad value"}
_TRANSIENT_EXCEPTIONS = {5: "busy", 6: "busy", 10: "no such unit", 11: "no such unit"}


class Refused(DeviceError):
    """The device is reachable, but cannot or will not do what is asked."""


class Unavailable(Refused):
    """The unit is busy, or a Modbus gateway cannot reach it. That says nothing about its registers."""


class NoSuchAddress(Refused):
    """The device answered with Modbus exception 2, illegal data address."""


class NoConnection(DeviceError):
    """The TCP connection or the serial port could not be opened."""


class ModbusLine(NamedTuple):
    """The settings of a connection: either a TCP address or a serial port."""

    host: str | None = None
    port: int = 502
    rtu_over_tcp: bool = False
    serial: str | None = None
    baudrate: int = 9600
    parity: str = "N"
    stopbits: int = 1
    pause_seconds: float = 0

    @property
    def name(self) -> str:
        return self.serial or f"{self.host}:{self.port}"

    @property
    def timeout_s(self) -> float:
        """The timeout of one request. It includes the transmission time, which is seconds on a slow serial line."""
        return _TIMEOUT_S + (_EXCHANGE_CHARACTERS * _CHARACTER_BITS / self.baudrate if self.serial else 0)

    @property
    def gap_s(self) -> float:
        """The pause before each request.

        On a serial line only 3.5 characters of silence end a frame, and pymodbus's asyncio client leaves none.
        """
        return max(self.pause_seconds, max(3.5 * _CHARACTER_BITS / self.baudrate, 0.00175) if self.serial else 0)


def _client(line: ModbusLine) -> AsyncModbusSerialClient | AsyncModbusTcpClient:
    if line.serial:
        return AsyncModbusSerialClient(
            line.serial,
            baudrate=line.baudrate,
            parity=line.parity,
            stopbits=line.stopbits,
            timeout=line.timeout_s,
            retries=0,
            reconnect_delay=0,
        )
    framer = FramerType.RTU if line.rtu_over_tcp else FramerType.SOCKET
    return AsyncModbusTcpClient(
        line.host or "", port=line.port, framer=framer, timeout=line.timeout_s, retries=0, reconnect_delay=0
    )


class ModbusLink:
    """One connection, shared by every unit behind it because many devices accept only one.

    Requests go out one at a time and are never repeated. A missing answer, or one that does not fit its request, closes
    the connection, and the next request opens it again.
    """

    def __init__(self, line: ModbusLine) -> None:
        self.address, self._pause_s = line.name, line.gap_s
        self._client = _client(line)
        self._lock = asyncio.Lock()
        # For tracing: called with the unit, "in" or "out", and a description of each request and reply.
        self.tap: Callable[[int, str, str], None] = lambda unit, direction, text: None

    async def read(self, unit: int, address: int, count: int, *, from_input: bool = False) -> list[int]:
        """Read holding or input registers, in several requests if there are more than MAX_REGISTERS."""
        first_count = min(count, MAX_REGISTERS)
        read = self._client.read_input_registers if from_input else self._client.read_holding_registers
        self.tap(unit, "out", f"read {first_count} {'input' if from_input else 'holding'} registers at {address}")
        send = partial(read, address, count=first_count, device_id=unit)
        reply = await self._request(unit, f"reading {address}", send, lambda reply: len(reply.registers) == first_count)
        rest = (
            await self.read(unit, address + first_count, count - first_count, from_input=from_input)
            if count > first_count
            else []
        )
        return [*reply.registers, *rest]

    async def write(self, unit: int, address: int, values: list[int], *, single: bool = False) -> None:
        """Write registers with function 16, or with function 6 if `single` is set and there is one value."""
        self.tap(unit, "out", f"write {values} at {address}")
        if single and len(values) == 1:
            send = partial(self._client.write_register, address, values[0], device_id=unit)
        else:
            send = partial(self._client.write_registers, address, values, device_id=unit)
        await self._request(unit, f"writing {address}", send, lambda reply: reply.address == address)

    async def _request(
        self, unit: int, action: str, send: Callable[[], Awaitable[ModbusPDU]], fits: Callable[[ModbusPDU], bool]
    ) -> ModbusPDU:
        """Send a request and return its reply, which must satisfy `fits`. `action` describes it in errors."""
        action, task = f"{action} of unit {unit}", asyncio.current_task()
        assert task
        cancels = task.cancelling()
        async with self._lock:
            try:
                if not self._client.connected and not await self._client.connect():
                    raise NoConnection(f"no connection to {self.address}")
                if self._pause_s:
                    await asyncio.sleep(self._pause_s)
                reply = await send()
            except (ModbusException, OSError, ValueError):
                self.close()  # a late answer must not be taken for the next one
                raise DeviceError(f"no usable answer from {self.address} when {action}") from None
            except termios.error:  # pyserial lets it through, and it is no OSError
                raise DeviceError(f"{self.address} refuses its settings for speed, parity or stop bits") from None
            finally:
                # Python 3.11's wait_for, which pymodbus uses, drops a cancellation that comes with the answer.
                if task.cancelling() > cancels:
                    raise asyncio.CancelledError
        self.tap(unit, "in", f"exception {reply.exception_code}" if reply.isError() else str(reply.registers or "done"))
        if reply.isError():
            code = reply.exception_code
            meaning = (_PERMANENT_EXCEPTIONS | _TRANSIENT_EXCEPTIONS).get(code, "a fault in the device")
            kind = Unavailable if code in _TRANSIENT_EXCEPTIONS else NoSuchAddress if code == 2 else Refused
            raise kind(f"Modbus exception {code} ({meaning}) when {action}")
        if not fits(reply):  # pymodbus compares only the unit and the function, and RTU has no transaction ids
            self.close()
            raise DeviceError(f"the answer from {self.address} does not fit the request when {action}")
        return reply

    def close(self) -> None:
        self._client.close()
