"""What device profiles have in common. They are YAML files, shipped or the user's own."""

from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

T = TypeVar("T")
# One entry, or a list of them whose values are added up.
Terms = Annotated[
    tuple[T, ...], BeforeValidator(lambda v: [v] if isinstance(v, dict) else v), Field(min_length=1, max_length=16)
]


class ProfilePart(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def shipped(protocol: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((Path(__file__).parent / protocol / "profiles").glob("*.yaml"))}
