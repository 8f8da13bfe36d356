"""What Modbus and MQTT device profiles have in common. A profile is a YAML file, shipped or written by the user."""

from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

T = TypeVar("T")
# One entry, or a list of them whose values are added up.
Terms = Annotated[
    tuple[T, ...], BeforeValidator(lambda v: [v] if isinstance(v, dict) else v), Field(min_length=1, max_length=16)
]


class ProfilePart(BaseModel):
    """The base of every section of a profile. It is immutable and rejects unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def shipped(protocol: str) -> dict[str, Path]:
    """Return the paths of the profiles that ship for "modbus" or "mqtt", by name."""
    return {path.stem: path for path in sorted((Path(__file__).parent / protocol / "profiles").glob("*.yaml"))}
