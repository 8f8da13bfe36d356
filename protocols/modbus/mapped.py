"""Reads and controls a Modbus device through the register map in its profile."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from protocols.modbus import words
from protocols.modbus.link import MAX_REGISTERS, ModbusLink, Refused
from protocols.modbus.originals import Originals
from protocols.modbus.profile import Commanding, Location, ModbusProfile, Register, Role, Write
from protocols.readings import Reading, reading_of


@dataclass
class MappedDevice:
    """A meter, battery or generator whose registers are listed in a profile, not discovered through SunSpec."""

    link: ModbusLink
    unit: int
    profile: ModbusProfile
    role: Role
    originals: Originals
    shift: int = 0  # added to each address that is read, so that `probe` can detect a map that is off by one
    _unconfirmed: set[str] = field(default_factory=set)  # stored registers not yet seen to hold what we wrote

    @property
    def description(self) -> str:
        return f"unit {self.unit}"

    @property
    def expires(self) -> bool:
        """Whether a setpoint expires in the device if it is not renewed."""
        return bool((commanding := self.profile.commanding(self.role)) and commanding.expires)

    async def read(self) -> Reading:
        readings = self.profile.readings
        raw = await self._read_all(register for terms in readings.values() for register in terms)
        return reading_of({name: _sum(terms, raw) for name, terms in readings.items()})[0]

    async def command(self, power_kw: float | None, _valid_for_s: int) -> None:
        """Write the profile's registers for a setpoint. None returns the device to its own control.

        If the device takes a grid setpoint instead, the rest of the site's power is added to `power_kw`.
        """
        if (commanding := self.profile.commanding(self.role)) is None:
            raise Refused(f"its profile cannot control a {self.role}")
        if power_kw is None:
            await self._release(commanding)
            return
        if commanding.grid_kw:
            device_power = self.profile.readings.get("power_kw", ())
            raw = await self._read_all((*commanding.grid_kw, *device_power))
            grid_kw, device_kw = _sum(commanding.grid_kw, raw), _sum(device_power, raw)
            if grid_kw is None or device_kw is None:
                raise Refused("it takes a target for the grid, but gives no reading of it")
            power_kw += grid_kw - device_kw
        for write in commanding.set:
            await self._write(write, power_kw)

    async def _release(self, commanding: Commanding) -> None:
        """Write the release registers, then restore the stored ones in reverse order.

        Every step is tried, because one refusal must not leave the device under external control.
        """
        refusals = []
        steps = [(write, False) for write in commanding.release or ()]
        for write, restoring in steps + [(write, True) for write in reversed(commanding.set)]:
            try:
                await (self._restore(write) if restoring else self._write(write, 0.0))
            except Refused as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]

    async def _restore(self, write: Write) -> None:
        if (original := self.originals.values.get(self._key(write))) is not None:
            if await self._read_setting(write) != original:
                self._unconfirmed.discard(self._key(write))
                await self._send(write, original)
            await self.originals.forget(self._key(write))

    def _key(self, location: Location) -> str:
        return f"{self._unit_of(location)}/{location.address}"

    def _unit_of(self, location: Location) -> int:
        return self.unit if location.unit is None else location.unit

    async def _write(self, write: Write, power_kw: float) -> None:
        if write.copy_of:
            value = await self._read_setting(write.copy_of) or 0.0
        else:
            value = power_kw * (write.per_kw or 0.0) if write.value is None else write.value
        await (self._store if write.stored else self._send)(write, value)

    async def _store(self, location: Location, value: float) -> None:
        """Write a register that is kept in flash, only if it differs and after saving its original value."""
        key, value = self._key(location), words.decode(location.type, words.encode(location.type, value)) or value
        if (present := await self._read_setting(location)) is None:
            raise Refused(f"the stored register {location.address} has no value to put back later")
        if present != value:
            await self.originals.keep(key, present)
            await self._send(location, value)
            if key not in self._unconfirmed:  # it may take a moment to show
                self._unconfirmed.add(key)
                return
            if await self._read_setting(location) != value:  # writing it at every renewal would wear it out
                raise Refused(f"the stored register {location.address} does not keep the value {value:g}")
        self._unconfirmed.discard(key)

    async def _read_setting(self, location: Location) -> float | None:
        return (await self._read_all([location], holding=True))[location]

    async def _send(self, location: Location, value: float) -> None:
        registers, single = self._ordered(words.encode(location.type, value)), self.profile.write_function == 6
        await self.link.write(self._unit_of(location), location.address, registers, single=single)

    def _ordered(self, registers: list[int]) -> list[int]:
        return registers[::-1] if self.profile.low_word_first else registers

    async def _read_all(self, locations: Iterable[Location], *, holding: bool = False) -> dict[Location, float | None]:
        """Read the unscaled values at these locations, with one request for each run of adjacent registers.

        No request spans a gap, because many devices refuse a range that includes an unmapped address.
        """
        runs: list[list[Location]] = []
        for location in sorted(locations, key=lambda each: (self._unit_of(each), each.address)):
            if runs and self._continues(runs[-1], location):
                runs[-1].append(location)
            else:
                runs.append([location])
        values = {}
        for run in runs:
            first, count = run[0].address, _end(run[-1]) - run[0].address
            from_input = self.profile.table == "input" and not holding
            registers = await self.link.read(
                self._unit_of(run[0]), max(0, first + self.shift), count, from_input=from_input
            )
            for location in run:
                value_words = registers[location.address - first :][: words.size(location.type)]
                values[location] = words.decode(location.type, self._ordered(value_words))
        return values

    def _continues(self, run: list[Location], location: Location) -> bool:
        """Tell whether a location directly follows a run and fits in the same request.

        A value must not be split over two requests, since it could change between them.
        """
        follows = self._unit_of(run[-1]) == self._unit_of(location) and _end(run[-1]) == location.address
        return follows and _end(location) - run[0].address <= MAX_REGISTERS


def _end(location: Location) -> int:
    return location.address + words.size(location.type)


def _sum(terms: Iterable[Register], raw: dict[Location, float | None]) -> float | None:
    """Add up the scaled values of these registers, or return None if any is unknown."""
    parts = [None if (value := raw[term]) is None else value * term.scale for term in terms]
    return None if None in parts else sum(part or 0.0 for part in parts)
