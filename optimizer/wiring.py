"""The connection to the grid and the circuits behind it."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from optimizer.signal import Limit, Signal, Varying
from optimizer.spec import Name, Positive, Spec, SpecError, Timezone

Phases = Annotated[int, Field(ge=1, le=3)]
Voltage = Annotated[float, Field(ge=90, le=1000)]
MAX_CIRCUIT_DEPTH = 16
CONNECTION = ""  # stands for the grid connection wherever circuits go by their ids


class Connection(Spec):
    name: Name = "site"
    timezone: Timezone = "UTC"
    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    fuse_a: Positive | None = None
    phases: Phases = 3
    voltage_v: Voltage = 230
    load_kw: Varying = Signal.of(0)

    def balanced_kw(self, current_a: float) -> float:
        """The power of the same current on every phase."""
        return current_a * self.phases * self.voltage_v / 1000


class Circuit(Spec):
    id: Name
    parent: Name | None = None
    limit_kw: Limit | None = None
    fuse_a: Positive | None = None

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.limit_kw is None and self.fuse_a is None:
            raise SpecError((), "a circuit needs limit_kw or fuse_a")
        return self
