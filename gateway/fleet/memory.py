"""What a fleet remembers from run to run, in a JSON file beside its own."""

from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from gateway.fleet.load import Fleet
from gateway.sitefile.load import causes
from protocols.errors import InputError
from protocols.files.text import read_text

_MAX_MEGABYTES = 256


class FixedBaseline(BaseModel):
    place: tuple[str, str]
    start: AwareDatetime
    power_kw: float = Field(allow_inf_nan=False)


class Memory(BaseModel):
    """A field may be added, with a default, but never removed."""

    model_config = ConfigDict(extra="forbid")

    format: Literal[1] = 1
    activations: dict[str, list[AwareDatetime]] = {}  # when each unit's curtailments began
    baselines: list[FixedBaseline] = []  # of requests that have been sent

    def note_activations(self, starts: dict[str, list[datetime]], from_s: float, to_s: float) -> None:
        """They replace what an earlier run has noted for the same time."""
        for name, new in starts.items():
            kept = [start for start in self.activations.get(name, ()) if not from_s <= start.timestamp() < to_s]
            self.activations[name] = sorted([*kept, *new])


def _path(fleet: Fleet) -> Path:
    return fleet.folder / (fleet.file.memory or f"{fleet.tree.path.stem}.memory.json")


def recall(fleet: Fleet) -> Memory:
    if not (path := _path(fleet)).exists():
        return Memory()
    try:
        return Memory.model_validate_json(read_text(path, _MAX_MEGABYTES))
    except ValidationError as error:
        raise InputError.at(
            path, None, f"is not a fleet's memory that this version can read: {causes(error, Memory)}"
        ) from None


def keep(fleet: Fleet, memory: Memory) -> None:
    whole = _path(fleet).with_suffix(".new")
    whole.write_text(memory.model_dump_json(indent=1), encoding="utf-8")
    whole.replace(_path(fleet))
