"""The bodies of OSCP messages: lenient models for those received, and builders for those sent."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

VERSION = "2.0"
MAX_BLOCKS = 3000  # a week of quarter-hours on three phases
_LARGEST = 1e12
PHASES = ("ONE", "TWO", "THREE")


def _plausible(moment: datetime) -> datetime:
    if not 1970 <= moment.year < 9000:
        raise ValueError("is out of range")
    return moment


def _reject_number(written: object) -> object:
    """Reject a time that is written as a number. Pydantic would take 20270105 for seconds since 1970."""
    if not isinstance(written, datetime) and not (isinstance(written, str) and ":" in written):
        raise ValueError("must be a date and time like 2027-01-05T16:00:00Z")
    return written


def _reject_boolean(written: object) -> object:
    if isinstance(written, bool):
        raise ValueError("must be a number, not true or false")
    return written


_upper = BeforeValidator(lambda text: text.upper() if isinstance(text, str) else text)
Moment = Annotated[AwareDatetime, BeforeValidator(_reject_number), AfterValidator(_plausible)]
Phase = Annotated[Literal["UNKNOWN", "ONE", "TWO", "THREE", "ALL"], _upper]
Unit = Annotated[Literal["A", "W", "KW", "WH", "KWH"], _upper]
Value = Annotated[float, Field(ge=-_LARGEST, le=_LARGEST), BeforeValidator(_reject_boolean)]
Text = Annotated[str, Field(min_length=1, max_length=256)]
ForecastType = Literal["CONSUMPTION", "GENERATION", "FALLBACK_CONSUMPTION", "FALLBACK_GENERATION", "OPTIMUM"]
Json = dict[str, Any]


class Body(BaseModel):
    """The base of every received body. Unknown fields are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Block(Body):
    """A ForecastedBlock: the capacity during one period."""

    capacity: Value
    phase: Phase = "ALL"
    unit: Unit
    start_time: Moment
    end_time: Moment

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if (self.end_time - self.start_time).total_seconds() < 1:
            raise ValueError("end_time is not after start_time")
        return self


class Forecast(Body):
    """The body of UpdateGroupCapacityForecast: a group's capacity of one type over time."""

    group_id: Text
    type: Annotated[ForecastType, _upper]
    forecasted_blocks: list[Block] = Field(min_length=1, max_length=MAX_BLOCKS)

    @model_validator(mode="after")
    def _signs_fit(self) -> Self:
        if self.type.endswith("CONSUMPTION") and any(block.capacity < 0 for block in self.forecasted_blocks):
            raise ValueError("a capacity for consumption cannot be negative")
        return self


class VersionUrl(Body):
    """The base URL at which a peer serves one version of OSCP."""

    version: Text
    base_url: str = Field(max_length=1000)


class OscpRegister(Body):
    """The body of Register: the token and the URLs with which to call the sender."""

    token: str = Field(pattern=r"^[!-~]{1,512}$", repr=False)
    version_url: list[VersionUrl] = Field(min_length=1, max_length=20)


class Behaviour(Body):
    """What a peer requires in a handshake: a heartbeat interval in seconds, and kinds of measurement."""

    heartbeat_interval: Annotated[float, Field(ge=0, le=86400), BeforeValidator(_reject_boolean)] | None = None
    measurement_configuration: list[Annotated[Literal["CONTINUOUS", "INTERMITTENT"], _upper]] = Field(
        default=[], max_length=10
    )


class Handshake(Body):
    """The body of Handshake and of HandshakeAcknowledge."""

    required_behaviour: Behaviour | None = None


class OscpHeartbeat(Body):
    """The body of Heartbeat: when to consider the sender offline, unless another one arrives."""

    offline_mode_at: Annotated[datetime, BeforeValidator(_reject_number), AfterValidator(_plausible)]

    @property
    def offline_s(self) -> float:
        """`offline_mode_at` as Unix time. Some peers leave the zone out, and UTC is then assumed."""
        return self.offline_mode_at.replace(tzinfo=self.offline_mode_at.tzinfo or UTC).timestamp()


class Energy(Body):
    """An EnergyMeasurement: the energy since `initial_measure_time`, or a counter if that is not set."""

    value: Value
    phase: Phase = "ALL"
    unit: Annotated[Literal["WH", "KWH"], _upper]
    direction: Annotated[Literal["NET", "IMPORT", "EXPORT"], _upper] = "IMPORT"
    measure_time: Moment
    initial_measure_time: Moment | None = None

    @property
    def kwh(self) -> float:
        return self.value / 1000 if self.unit == "WH" else self.value


class AssetMeasurement(Body):
    """The energy measurement of one asset, if it has one."""

    asset_id: Text
    energy_measurement: Energy | None = None


class AssetMeasurements(Body):
    """The body of UpdateAssetMeasurements."""

    group_id: Text
    measurements: list[AssetMeasurement] = Field(max_length=MAX_BLOCKS)


def stamp(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def blocks(spans_kw: Iterable[tuple[float, float, float]]) -> list[Json]:
    """Build ForecastedBlocks from tuples of start, end and power. Generation is negative."""
    return [
        {"capacity": kw, "phase": "ALL", "unit": "KW", "start_time": stamp(start_s), "end_time": stamp(end_s)}
        for start_s, end_s, kw in spans_kw
    ]


def forecast(group_id: str, kind: ForecastType, spans_kw: Iterable[tuple[float, float, float]]) -> Json:
    return {"group_id": group_id, "type": kind, "forecasted_blocks": blocks(spans_kw)}


def energy(kwh: float, direction: str, from_s: float | None, to_s: float) -> Json:
    """Build an EnergyMeasurement. Without `from_s`, it is a counter that never resets."""
    since = {} if from_s is None else {"initial_measure_time": stamp(from_s)}
    return {
        "value": round(kwh, 4),
        "phase": "ALL",
        "unit": "KWH",
        "direction": direction,
        "measure_time": stamp(to_s),
    } | since


def register(token: str, base_url: str) -> Json:
    return {"token": token, "version_url": [{"version": VERSION, "base_url": base_url}]}


def handshake(heartbeat_s: int | None) -> Json:
    wanted = {"heartbeat_interval": heartbeat_s} if heartbeat_s else {}
    return {"required_behaviour": wanted | {"measurement_configuration": []}}
