"""What any device can report. None always means unknown, never zero."""

from typing import NamedTuple

PhaseCurrents = tuple[float | None, float | None, float | None]
NO_CURRENTS: PhaseCurrents = (None, None, None)


class Reading(NamedTuple):
    power_kw: float | None = None  # positive is consuming
    current_a: PhaseCurrents = NO_CURRENTS
    import_kwh: float | None = None
    export_kwh: float | None = None
    soc: float | None = None
    temperature_c: float | None = None
    on: bool | None = None
