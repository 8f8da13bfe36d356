"""Protocol-independent readings from devices, and commands to switched devices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

PhaseCurrents = tuple[float | None, float | None, float | None]
NO_CURRENTS: PhaseCurrents = (None, None, None)


class Reading(NamedTuple):
    """The values that a device reported at one time. None always means unknown, never zero."""

    power_kw: float | None = None  # positive is consuming
    current_a: PhaseCurrents = NO_CURRENTS
    import_kwh: float | None = None
    export_kwh: float | None = None
    soc: float | None = None
    temperature_c: float | None = None
    on: bool | None = None


@dataclass(frozen=True)
class Switching:
    """A command to a heater or generator. When it expires, the device returns to its own control."""

    on: bool = True
    setpoint_c: float | None = None
    limit_kw: float | None = None


Quantity = Literal[
    "power_kw", "current_l1_a", "current_l2_a", "current_l3_a", "import_kwh", "export_kwh", "soc", "temperature_c"
]
_CURRENT_RANGE_A = (-20_000, 20_000)  # anything larger is a device's code for "no value"
# The lowest and highest plausible value of each quantity.
_RANGES = {
    "power_kw": (-1e6, 1e6),
    **dict.fromkeys(("current_l1_a", "current_l2_a", "current_l3_a"), _CURRENT_RANGE_A),
    **dict.fromkeys(("import_kwh", "export_kwh"), (0, 1e12)),
    "soc": (0, 1),
    "temperature_c": (-60, 150),
}


def reading_of(values: Mapping[str, float | None]) -> tuple[Reading, list[str]]:
    """Build a reading from quantities by name, and return it with the names of those left out as implausible."""
    known = {name: value for name, value in values.items() if value is not None and name in _RANGES}
    valid = {name: round(value, 9) for name, value in known.items() if _RANGES[name][0] <= value <= _RANGES[name][1]}
    reading = Reading(
        power_kw=valid.get("power_kw"),
        current_a=(valid.get("current_l1_a"), valid.get("current_l2_a"), valid.get("current_l3_a")),
        import_kwh=valid.get("import_kwh"),
        export_kwh=valid.get("export_kwh"),
        soc=valid.get("soc"),
        temperature_c=valid.get("temperature_c"),
    )
    return reading, [name for name in known if name not in valid]
