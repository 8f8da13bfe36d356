"""The state that a fleet keeps from run to run, in a JSON file beside the fleet file.

For `fleet dispatch` it holds each site's last plan and capacities, the requests sent to it, and each request's first
baseline. For `--remember` it holds the times of the curtailment activations.
"""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from gateway.base.validation import causes, refuse
from gateway.studies.fleet.load import Fleet
from optimizer.aliases import Array
from optimizer.spec import Number
from optimizer.timegrid import QUARTER_S, TimeGrid
from protocols.errors import InputError
from protocols.files.json_file import read_json
from protocols.files.writing import write_text

_MAX_MEGABYTES = 256


class FixedBaseline(BaseModel):
    """The power from which requests for one place and quarter-hour are measured, fixed when first dispatched."""

    place: tuple[str, str]
    start: AwareDatetime
    power_kw: float = Field(allow_inf_nan=False)


class Standing(BaseModel):
    """A running gateway's last known plan and its import and export capacities, for each quarter-hour."""

    start_s: int = 0
    quarters_kw: list[tuple[Number, Number | None, Number | None]] = []
    requests: list[str] = []  # not yet cancelled

    @classmethod
    def of(cls, grid: TimeGrid, rows_kw: Sequence[Array], requests: list[str]) -> Self:
        """Build it from three rows by period: plan, import capacity and export capacity. NaN means unknown."""
        quarters = [[None if np.isnan(kw) else round(kw, 3) for kw in row] for row in np.transpose(rows_kw).tolist()]
        return cls.model_validate({"start_s": grid.edges_s[0], "quarters_kw": quarters, "requests": requests})

    def on(self, grid: TimeGrid) -> Array:
        """Return the plan and the two capacities as rows on `grid`, with NaN for what is unknown."""
        indices = ((int(start_s) - self.start_s) // QUARTER_S for start_s in grid.edges_s[:-1])
        return np.array(
            [self.quarters_kw[q] if 0 <= q < len(self.quarters_kw) else [None] * 3 for q in indices], float
        ).T


class FleetMemory(BaseModel):
    """The contents of the memory file.

    Files of earlier releases must stay readable, so a field may be added, with a default, but never removed.
    """

    model_config = ConfigDict(extra="forbid")

    format: Literal[1] = 1
    activations: dict[str, list[AwareDatetime]] = {}  # when each unit's curtailments began
    baselines: list[FixedBaseline] = []  # of requests that have been sent
    sites: dict[str, Standing] = {}

    def note_activations(self, starts: dict[str, list[datetime]], from_s: float, to_s: float) -> None:
        """Record activations in place of those already recorded for that time, so that a rerun counts once."""
        for name, new in starts.items():
            kept = [start for start in self.activations.get(name, ()) if not from_s <= start.timestamp() < to_s]
            self.activations[name] = sorted([*kept, *new])


def _path(fleet: Fleet) -> Path:
    return fleet.folder / (fleet.file.memory or f"{fleet.tree.path.stem}.memory.json")


def recall(fleet: Fleet) -> FleetMemory:
    """Read the fleet's memory file, or return an empty memory if there is none yet."""
    if not (path := _path(fleet)).exists():
        refuse(fleet.tree, [(("memory",), "its folder does not exist")] * (not path.parent.is_dir()))
        return FleetMemory()
    try:
        return FleetMemory.model_validate(read_json(path, _MAX_MEGABYTES))
    except ValidationError as error:
        raise InputError.at(
            path, None, f"is not a fleet's memory that this version can read: {causes(error, FleetMemory)}"
        ) from None


def keep(fleet: Fleet, memory: FleetMemory) -> None:
    """Write the fleet's memory file."""
    write_text(_path(fleet), memory.model_dump_json())
