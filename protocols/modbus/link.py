"""One Modbus TCP connection, shared by every unit behind it: many devices accept only one."""

import asyncio
from collections.abc import Awaitable, Callable

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from protocols.errors import DeviceError

_TIMEOUT_S = 2
_MAX_REGISTERS = 125


class Refused(DeviceError):
    """The device is there, but cannot or will not do what is asked."""


class Link:
    def __init__(self, host: str, port: int) -> None:
        self.address = f"{host}:{port}"
        self._client = AsyncModbusTcpClient(host, port=port, timeout=_TIMEOUT_S, retries=0, reconnect_delay=0)
        self._turn = asyncio.Lock()

    async def read(self, unit: int, address: int, count: int) -> list[int]:
        first = min(count, _MAX_REGISTERS)
        reply = await self._request(
            lambda: self._client.read_holding_registers(address, count=first, device_id=unit),
            f"reading {address} of unit {unit}",
        )
        if len(reply.registers) != first:
            raise DeviceError(f"{len(reply.registers)} registers came back for {first} at {address}")
        rest = await self.read(unit, address + first, count - first) if count > first else []
        return [*reply.registers, *rest]

    async def write(self, unit: int, address: int, values: list[int]) -> None:
        await self._request(
            lambda: self._client.write_registers(address, values, device_id=unit), f"writing {address} of unit {unit}"
        )

    async def _request(self, send: Callable[[], Awaitable[ModbusPDU]], what: str) -> ModbusPDU:
        async with self._turn:
            try:
                if not self._client.connected and not await self._client.connect():
                    raise DeviceError(f"no connection to {self.address}")
                reply = await send()
            except (ModbusException, OSError, ValueError):
                self.close()  # a late answer must not be taken for the next one
                # pymodbus reports a cancelled request as its own error.
                if (task := asyncio.current_task()) and task.cancelling():
                    raise asyncio.CancelledError from None
                raise DeviceError(f"no usable answer from {self.address} when {what}") from None
        if reply.isError():
            raise Refused(f"Modbus exception {reply.exception_code} when {what}")
        return reply

    def close(self) -> None:
        self._client.close()
