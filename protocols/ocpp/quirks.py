"""Settings that differ from one charger model to the next."""

from functools import cache
from importlib.resources import files
from typing import Any, Literal
from zoneinfo import ZoneInfo

import yaml
from pydantic import BaseModel, ConfigDict, Field, model_validator

from protocols.errors import suggestion


@cache
def presets() -> dict[str, dict[str, Any]]:
    """Return the shipped settings for known charger models, by preset name."""
    return dict(yaml.safe_load((files("protocols.ocpp") / "presets.yaml").read_text(encoding="utf-8")))


class Quirks(BaseModel):
    """How to speak OCPP with this charger model. Keys that are set here override those of the `preset`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    preset: str | None = None
    identity: str | None = None  # the last part of the charger's URL, where that is not its id
    rate_unit: Literal["auto", "A", "W"] = "auto"
    profile_kind: Literal["absolute", "relative"] = "absolute"
    stack_level: int = Field(default=0, ge=0, le=100)
    max_periods: int | None = Field(default=None, ge=1)  # in a charging schedule; unset: what the charger reports
    timezone: ZoneInfo = ZoneInfo("UTC")  # of timestamps that name none
    energy_scale: float = Field(default=1, gt=0, le=1e6)  # multiplies its energy register
    sample_seconds: int = Field(default=10, ge=1, le=900)
    configure: bool = True  # whether we may change the charger's metering settings
    clear_profiles: bool = True  # whether we may remove profiles that others have installed
    verify: bool = True  # whether its composite schedule is asked for, and believed
    require_subprotocol: bool = True
    needs_floor: bool = False  # a fallback limit of 0 A ends its sessions

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, written: Any) -> Any:
        name = written.get("preset") if isinstance(written, dict) else None
        if not isinstance(name, str):
            return written
        if name not in presets():
            raise ValueError(f"no preset is called {name!r}{suggestion(name, presets())}")
        return presets()[name] | written
