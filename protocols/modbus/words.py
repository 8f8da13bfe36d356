"""Converts between numbers and 16-bit registers, with the high word first."""

import math
import struct

from protocols.modbus.link import Refused

# By type: the struct format, and the value that means "not implemented".
TYPES = {
    "int16": ("h", -0x8000),
    "sunssf": ("h", -0x8000),
    "uint16": ("H", 0xFFFF),
    "enum16": ("H", 0xFFFF),
    "bitfield16": ("H", 0xFFFF),
    "int32": ("i", -0x80000000),
    "uint32": ("I", 0xFFFFFFFF),
    "acc32": ("I", 0),
    "uint64": ("Q", 2**64 - 1),
    "float32": ("f", math.nan),
}


def size(kind: str) -> int:
    """Return the number of registers that a type takes."""
    return struct.calcsize(f">{TYPES[kind][0]}") // 2


def decode(kind: str, words: list[int]) -> float | None:
    """Convert registers to a number, or to None if they hold the type's code for "not implemented"."""
    form, missing = TYPES[kind]
    (raw,) = struct.unpack(f">{form}", struct.pack(f">{len(words)}H", *words))
    return None if raw == missing or not math.isfinite(raw) else float(raw)


def encode(kind: str, raw: float) -> list[int]:
    """Convert a number to registers. Integers are truncated towards zero, so that a limit is never rounded up."""
    try:
        if not math.isfinite(raw):
            raise OverflowError
        data = struct.pack(f">{TYPES[kind][0]}", raw if kind == "float32" else math.trunc(round(raw, 6)))
    except (struct.error, OverflowError):
        raise Refused(f"{raw:g} does not fit a register of type {kind}") from None
    return list(struct.unpack(f">{size(kind)}H", data))
