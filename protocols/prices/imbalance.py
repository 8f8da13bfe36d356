"""sitegate's own MQTT message format for the regulation state and imbalance prices."""

from typing import Annotated, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

_Price = Annotated[float, Field(ge=-1000, le=1000)]  # per kWh


class ImbalanceQuarter(BaseModel):
    """One quarter-hour: either its shortage and surplus prices, or its regulation state and regulation prices."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    start: AwareDatetime | None = None  # unset: the current quarter-hour
    regulation_state: Literal[-1, 0, 1, 2] | None = None
    shortage_price: _Price | None = None
    surplus_price: _Price | None = None
    up_price: _Price | None = None
    down_price: _Price | None = None
    mid_price: _Price | None = None


class ImbalanceMessage(BaseModel):
    """Several quarter-hours in one message."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    quarters: Annotated[list[ImbalanceQuarter], Field(min_length=1, max_length=500)]
