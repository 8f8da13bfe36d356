"""The connection to the grid and the circuits behind it."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from optimizer.electrical import LINES, Wiring
from optimizer.signal import Limit, Signal, Varying
from optimizer.spec import Name, Positive, Spec, SpecError, Timezone

Phases = Annotated[int, Field(ge=1, le=3)]
Voltage = Annotated[float, Field(ge=90, le=1000)]
MAX_CIRCUIT_DEPTH = 16
CONNECTION = ""  # stands for the grid connection wherever circuits go by their ids


class Connection(Spec):
    """The site's connection to the grid: its limits, its supply, and the load that is not controlled."""

    name: Name = "site"
    timezone: Timezone = "UTC"
    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    fuse_a: Positive | None = None
    phases: Phases = 3
    voltage_v: Voltage = 230
    load_kw: Varying = Signal.of(0)

    @property
    def supply(self) -> Wiring:
        """The connection's phases and voltage, for converting between current and power."""
        return Wiring(self.phases, self.voltage_v, LINES[: self.phases])

    def wiring_of(self, phases: int) -> Wiring:
        """Return the wiring of a device on this supply of which only the number of phases is known."""
        return Wiring(phases, self.voltage_v)


class Circuit(Spec):
    """A fuse or power limit that some of the site's devices share. It is fed by `parent`, or by the connection."""

    id: Name
    parent: Name | None = None
    limit_kw: Limit | None = None
    fuse_a: Positive | None = None

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.limit_kw is None and self.fuse_a is None:
            raise SpecError((), "a circuit needs limit_kw or fuse_a")
        return self
