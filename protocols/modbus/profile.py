"""The format of a Modbus device profile. Addresses are those on the wire, counted from 0."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from protocols.profiles import ProfilePart, Terms
from protocols.readings import Quantity

Role = Literal["meter", "battery", "generator"]
_Module = Annotated[int, Field(ge=1, le=32)]


def _number(written: object) -> object:
    """Parse a decimal or hexadecimal integer. Vendors list addresses in both, and YAML scalars arrive as text."""
    if isinstance(written, str) and re.fullmatch(r"0x[0-9a-f]{1,8}|[0-9]{1,9}", text := written.lower()):
        return int(text, 16 if "x" in text else 10)
    return written


class Location(ProfilePart):
    """The address and data type of a value."""

    address: Annotated[int, BeforeValidator(_number)] = Field(ge=0, le=65531)
    type: Literal["int16", "uint16", "int32", "uint32", "uint64", "float32"]
    unit: int | None = Field(default=None, ge=0, le=255)  # unset: the device's


class Register(Location):
    """A value to read, and the factor that converts it to the unit of its quantity."""

    scale: float = 1


class Write(Location):
    """A value to write: a constant (`value`), the setpoint times `per_kw`, or the content of another register."""

    value: float | None = None
    per_kw: float | None = None
    copy_of: Location | None = None
    stored: bool = False  # kept in flash, so it is written only if it differs, and restored on release

    @model_validator(mode="after")
    def _one_value(self) -> Self:
        if sum(part is not None for part in (self.value, self.per_kw, self.copy_of)) != 1:
            raise ValueError("needs exactly one of value, per_kw and copy_of")
        if self.stored and self.value is None:
            raise ValueError("a stored register takes only a fixed value: setpoints would wear it out")
        return self


class Commanding(ProfilePart):
    """How to control a device: `set` is written for each setpoint, and `release` returns it to its own control."""

    set: Terms[Write]
    release: Terms[Write] | None = None
    grid_kw: Terms[Register] | None = None  # for a device that takes a grid setpoint: its reading of grid power
    renew_seconds: float = Field(default=60, ge=0.5, le=60)
    expires: bool = False  # the device drops a setpoint that is not renewed

    @model_validator(mode="after")
    def _can_be_released(self) -> Self:
        if not (self.release or any(write.stored for write in self.set)):
            raise ValueError("needs `release`, or a stored register to put back")
        return self


class SunSpec(ProfilePart):
    """Marks a SunSpec device. For a hybrid inverter, it says which DC inputs of model 160 are which, from 1."""

    pv_modules: tuple[_Module, ...] = ()
    charge_module: _Module | None = None
    discharge_module: _Module | None = None

    @model_validator(mode="after")
    def _each_once(self) -> Self:
        modules = [number for number in (*self.pv_modules, self.charge_module, self.discharge_module) if number]
        if len(set(modules)) < len(modules):
            raise ValueError("names a DC input twice")
        return self


class ModbusProfile(ProfilePart):
    """A Modbus device model: either a SunSpec device, or a map of the registers to read and write."""

    unit: int = Field(default=1, ge=0, le=255)
    sunspec: SunSpec | None = None
    table: Literal["holding", "input"] = "holding"
    low_word_first: bool = False
    # For 16-bit values. Wider ones are always written with function 16.
    write_function: Annotated[Literal[6, 16], BeforeValidator(_number)] = 16
    readings: dict[Quantity, Terms[Register]] = Field(default_factory=dict)
    battery: Commanding | None = None
    generator: Commanding | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.sunspec is None) == (not self.readings):
            raise ValueError("needs either `sunspec` or `readings`")
        return self

    def commanding(self, role: Role) -> Commanding | None:
        return {"battery": self.battery, "generator": self.generator, "meter": None}[role]
