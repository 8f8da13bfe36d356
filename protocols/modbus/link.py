"""One Modbus connection, shared by every unit behind it: many devices accept only one."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from protocols.errors import DeviceError

_TIMEOUT_S = 2
_MAX_REGISTERS = 125
_MEANINGS = {1: "no such function", 2: "no such address", 3: "a bad value"}
_PASSING = {5: "busy", 6: "busy", 10: "no such unit", 11: "no such unit"}


class Refused(DeviceError):
    """The device is there, but cannot or will not do what is asked."""


class Unavailable(Refused):
    """The unit is busy, or a gateway cannot reach it. That says nothing about its registers."""


class Line(NamedTuple):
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


def _client(line: Line) -> AsyncModbusSerialClient | AsyncModbusTcpClient:
    if line.serial:
        return AsyncModbusSerialClient(
            line.serial,
            baudrate=line.baudrate,
            parity=line.parity,
            stopbits=line.stopbits,
            timeout=_TIMEOUT_S,
            retries=0,
            reconnect_delay=0,
        )
    framer = FramerType.RTU if line.rtu_over_tcp else FramerType.SOCKET
    return AsyncModbusTcpClient(
        line.host or "", port=line.port, framer=framer, timeout=_TIMEOUT_S, retries=0, reconnect_delay=0
    )


class Link:
    def __init__(self, line: Line) -> None:
        self.address, self._pause_s = line.name, line.pause_seconds
        self._client = _client(line)
        self._turn = asyncio.Lock()
        self.tap: Callable[[int, str, str], None] = lambda unit, direction, text: None

    async def read(self, unit: int, address: int, count: int, *, from_input: bool = False) -> list[int]:
        first = min(count, _MAX_REGISTERS)
        read = self._client.read_input_registers if from_input else self._client.read_holding_registers
        self.tap(unit, "out", f"read {first} {'input' if from_input else 'holding'} registers at {address}")
        reply = await self._request(unit, lambda: read(address, count=first, device_id=unit), f"reading {address}")
        if len(reply.registers) != first:
            raise DeviceError(f"{len(reply.registers)} registers came back for {first} at {address}")
        rest = await self.read(unit, address + first, count - first, from_input=from_input) if count > first else []
        return [*reply.registers, *rest]

    async def write(self, unit: int, address: int, values: list[int], *, single: bool = False) -> None:
        """With function 16, or with function 6 if `single` and the value fills one register."""
        what = f"writing {address}"
        self.tap(unit, "out", f"write {values} at {address}")
        if single and len(values) == 1:
            await self._request(unit, lambda: self._client.write_register(address, values[0], device_id=unit), what)
        else:
            await self._request(unit, lambda: self._client.write_registers(address, values, device_id=unit), what)

    async def _request(self, unit: int, send: Callable[[], Awaitable[ModbusPDU]], what: str) -> ModbusPDU:
        what = f"{what} of unit {unit}"
        async with self._turn:
            try:
                if not self._client.connected and not await self._client.connect():
                    raise DeviceError(f"no connection to {self.address}")
                if self._pause_s:
                    await asyncio.sleep(self._pause_s)
                reply = await send()
            except (ModbusException, OSError, ValueError):
                self.close()  # a late answer must not be taken for the next one
                # pymodbus reports a cancelled request as its own error.
                if (task := asyncio.current_task()) and task.cancelling():
                    raise asyncio.CancelledError from None
                raise DeviceError(f"no usable answer from {self.address} when {what}") from None
        self.tap(unit, "in", f"exception {reply.exception_code}" if reply.isError() else str(reply.registers or "done"))
        if reply.isError():
            code = reply.exception_code
            meaning = (_MEANINGS | _PASSING).get(code, "a fault in the device")
            raise (Unavailable if code in _PASSING else Refused)(f"Modbus exception {code} ({meaning}) when {what}")
        return reply

    def close(self) -> None:
        self._client.close()
