"""A simulated battery (unit 1) and PV inverter (unit 2) behind a real SunSpec Modbus server."""

import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gateway.base.clock import Clock
from gateway.studies.simulation.physics import ExpiringValue, PhysicalBattery, Solar
from protocols.modbus.sunspec import END, MARKER, SunSpecBlock, points

_BASE = 40000  # the address of the SunSpec marker


class _RegisterMap:
    """The holding registers of one SunSpec device, with access to its points by model and name."""

    def __init__(self, *model_ids: int) -> None:
        self.registers, self._offsets = list(MARKER), {}
        for model_id in model_ids:
            length = sum(point.size for point in points(model_id).values())
            self._offsets[model_id] = len(self.registers)
            self.registers += [model_id, length - 2] + [0] * (length - 2)
        self.registers += [END, 0]

    def _block(self, model_id: int) -> SunSpecBlock:
        return SunSpecBlock(model_id, _BASE + self._offsets[model_id], self.registers[self._offsets[model_id] :])

    def address(self, model_id: int, name: str) -> int:
        return _BASE + self._offsets[model_id] + points(model_id)[name].offset

    def get(self, model_id: int, name: str) -> float:
        return self._block(model_id).value(name) or 0.0

    def set(self, model_id: int, **values: float) -> None:
        for name, value in values.items():
            words, offset = self._block(model_id).encode(name, value), self.address(model_id, name) - _BASE
            self.registers[offset : offset + len(words)] = words


class Inverters:
    """Serves the simulated battery and PV inverter over Modbus TCP, and applies the commands written to them."""

    def __init__(self, battery: PhysicalBattery, solar: Solar, clock: Clock) -> None:
        self._battery, self._solar, self._clock = battery, solar, clock
        self.messages = 0
        self._storage, self._pv = _RegisterMap(701, 704, 713), _RegisterMap(103, 121, 123)
        self._storage.set(713, Pct_SF=-2)
        self._pv.set(121, WMax=1000 * solar.rated_kw)
        self._pv.set(123, WMaxLimPct_SF=-2, WMaxLimPct=100)

    @asynccontextmanager
    async def serving(self, port: int) -> AsyncIterator[None]:
        units = [self._unit(1, self._storage, self._sync_battery), self._unit(2, self._pv, self._sync_solar)]
        server = ModbusTcpServer(units, address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        try:
            yield
        finally:
            await server.shutdown()  # type: ignore[no-untyped-call]

    def _unit(self, unit: int, device: _RegisterMap, sync: Callable[[int | None], None]) -> SimDevice:
        """Build a Modbus unit that calls `sync` on every access, with the written address or None for a read."""

        async def access(
            _code: int,
            start: int,
            address: int,
            _count: int,
            registers: list[int],
            written: list[int] | list[bool] | None,
        ) -> None:
            self.messages += 1
            if written:
                device.registers[address - start : address - start + len(written)] = written
            sync(address if written else None)
            registers[: len(device.registers)] = device.registers

        return SimDevice(
            unit, [SimData(_BASE, values=list(device.registers), datatype=DataType.REGISTERS)], action=access
        )

    def _expiring(self, value: float | None, timer_s: float) -> ExpiringValue:
        """Return a command that expires after SunSpec's reversion time. A time of zero means never."""
        return ExpiringValue(value, self._clock.now() + timer_s if timer_s else math.inf)

    def _sync_battery(self, written: int | None) -> None:
        """Apply a setpoint that has just been written, and refresh the battery's measurements."""
        battery, device = self._battery, self._storage
        if written in (device.address(704, "WSet"), device.address(704, "WSetEna")):
            enabled = device.get(704, "WSetEna") == 1 and device.get(704, "WSetMod") == 1
            battery.setpoint = self._expiring(
                -device.get(704, "WSet") / 1000 if enabled else None, device.get(704, "WSetRvrtTms")
            )
        counters = battery.counters
        device.set(
            701, W=-1000 * battery.power_kw, TotWhAbs=1000 * counters.import_kwh, TotWhInj=1000 * counters.export_kwh
        )
        device.set(713, SoC=100 * max(0.0, battery.soc))

    def _sync_solar(self, written: int | None) -> None:
        """Apply a power limit that has just been written, and refresh the inverter's measurements."""
        solar, device = self._solar, self._pv
        if written in (device.address(123, "WMaxLimPct"), device.address(123, "WMaxLim_Ena")):
            limit_kw = device.get(123, "WMaxLimPct") / 100 * solar.rated_kw if device.get(123, "WMaxLim_Ena") else None
            solar.limit = self._expiring(limit_kw, device.get(123, "WMaxLimPct_RvrtTms"))
        device.set(103, W=-1000 * solar.power_kw(self._clock.now()), WH=1000 * solar.counters.export_kwh)
