"""The connection to the grid and the circuits behind it."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from optimizer.electrical import LINES, GridType, Wiring
from optimizer.signal import Limit, Signal, Varying
from optimizer.spec import Name, Positive, Spec, SpecError, Timezone

Phases = Annotated[int, Field(ge=1, le=3)]
Voltage = Annotated[float, Field(ge=90, le=1000)]
Line = Literal["L1", "L2", "L3"]
ContinuousFactor = Annotated[float, Field(ge=0.5, le=1)]
MAX_CIRCUIT_DEPTH = 16
CONNECTION = ""  # stands for the grid connection wherever circuits go by their ids


class Fused(Spec):
    """The keys of a place that may have a fuse."""

    fuse_a: Positive | None = None
    continuous_factor: ContinuousFactor = 1  # the share of the fuse's rating that may be used for hours

    @property
    def usable_a(self) -> float | None:
        """The current that each line is held to, if there is a fuse."""
        return None if self.fuse_a is None else self.fuse_a * self.continuous_factor


class Connection(Fused):
    """The site's connection to the grid: its limits, its supply, and the load that is not controlled."""

    name: Name = "site"
    timezone: Timezone = "UTC"
    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    grid: GridType | None = None  # unset: a wye, whose chargers have 230 V unless they say otherwise
    phases: Phases = 3
    voltage_v: Voltage = 230
    max_imbalance_a: Positive | None = None
    load_kw: Varying = Signal.of(0)

    @model_validator(mode="after")
    def _supply_is_possible(self) -> Self:
        """Check the keys against the type of grid, and fill in a split-phase supply's defaults."""
        if self.grid is GridType.SPLIT_PHASE:
            self.default_to(phases=2, voltage_v=240)
        lines = {GridType.DELTA: 3, GridType.SPLIT_PHASE: 2}.get(self.grid or GridType.WYE, self.phases)
        if self.phases != lines:
            raise SpecError(("phases",), f"a {self.grid} supply has {lines} lines, so leave this key out")
        if self.max_imbalance_a and self.phases == 1:
            raise SpecError(("max_imbalance_a",), "needs a supply with more than one line")
        return self

    @property
    def supply(self) -> Wiring:
        """The connection's phases and voltage, for converting between current and power."""
        return Wiring(self.phases, self.voltage_v, LINES[: self.phases], self.grid or GridType.WYE)


class Circuit(Fused):
    """A fuse or power limit that some of the site's devices share. It is fed by `parent`, or by the connection."""

    id: Name
    parent: Name | None = None
    limit_kw: Limit | None = None

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.limit_kw is None and self.fuse_a is None:
            raise SpecError((), "a circuit needs limit_kw or fuse_a")
        return self
