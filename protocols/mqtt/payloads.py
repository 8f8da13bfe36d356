"""The `json` device profile."""

import json
from dataclasses import dataclass
from typing import Any

from protocols.errors import DeviceError, excerpt
from protocols.json_values import number, parse_json
from protocols.readings import NO_CURRENTS, Reading

MAX_PAYLOAD_BYTES = 65_536
_MOST_AMPS = 20_000  # above it lie only the codes for "no value"
_RANGES = {
    "power_kw": (-1e6, 1e6),
    "import_kwh": (0, 1e12),
    "export_kwh": (0, 1e12),
    "soc": (0, 1),
    "temperature_c": (-60, 150),
}


@dataclass(frozen=True)
class Switching:
    """A command to a heater or generator. When its time is up, the device goes back to its own control."""

    on: bool = True
    setpoint_c: float | None = None
    limit_kw: float | None = None

    def encode(self, lease_s: int) -> str:
        fields = {key: value for key, value in vars(self).items() if value is not None}
        return json.dumps(fields if self == Switching() else fields | {"for_seconds": lease_s})


def read_object(payload: bytes) -> dict[str, Any]:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise DeviceError(f"the payload is larger than {MAX_PAYLOAD_BYTES} bytes")
    try:
        fields = parse_json(payload.decode("utf-8-sig"))
    except ValueError:
        fields = None
    if not isinstance(fields, dict):
        raise DeviceError(f"the payload is not a JSON object: {excerpt(payload)}")
    return fields


def read_reading(payload: bytes) -> tuple[Reading, list[str]]:
    """Whatever is usable, and the keys that are not."""
    fields = {key: value for key, value in read_object(payload).items() if value is not None}
    values: dict[str, Any] = {}
    for key, (lowest, highest) in _RANGES.items():
        if (value := number(fields.get(key))) is not None and lowest <= value <= highest:
            values[key] = value
    if isinstance(fields.get("on"), bool):
        values["on"] = fields["on"]
    written = fields.get("current_a")
    numbers = (number(a) for a in (written if isinstance(written, list) else [written]))
    amps = [a if a is not None and abs(a) <= _MOST_AMPS else None for a in numbers]
    if len(amps) <= 3 and (current_a := (*amps, *NO_CURRENTS)[:3]) != NO_CURRENTS:
        values["current_a"] = current_a
    return Reading(**values), [key for key in (*_RANGES, "on", "current_a") if key in fields and key not in values]
