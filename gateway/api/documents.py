"""The shapes of the state that MQTT and HTTP give out. The OpenAPI description is made from these."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from gateway.base.alarms import AlarmKind

DeviceKind = Literal["charger", "battery", "generator", "heater", "meter"]


class Today(TypedDict):
    """Since local midnight. Costs are of energy alone, without fees on the peak."""

    import_kwh: float
    export_kwh: float
    cost: float
    saving: float


class Fuse(TypedDict):
    """`circuit` is null for the main fuse. Without a meter, the currents are those of the cars alone."""

    circuit: str | None
    fuse_a: float
    current_a: list[float]
    metered: bool


class Site(TypedDict):
    """Positive power is consumption. What is not known is null, but a car with no recent sample counts as building."""

    name: str
    time: str
    timezone: str
    read_only: bool
    grid_kw: float | None
    load_kw: float | None
    cars_kw: float
    batteries_kw: float | None
    generators_kw: float | None
    heaters_kw: float | None
    import_limit_kw: float | None
    export_limit_kw: float | None
    price: float | None
    session_count: int
    fuses: list[Fuse]
    today: Today | None


class Override(TypedDict):
    kind: Literal["charge_now", "pause", "boost", "hold"]
    until: str


class Connector(TypedDict):
    """`departure` and `wanted_kwh` are forecasts, unless the driver has stated them."""

    connector: int
    status: str | None
    session: int | None
    delivered_kwh: float | None
    power_kw: float | None
    current_a: list[float | None] | None
    limit_a: int | None
    reason: str | None
    departure: NotRequired[str]
    departure_stated: NotRequired[bool]
    wanted_kwh: NotRequired[float]
    wanted_stated: NotRequired[bool]
    priority: NotRequired[bool]
    override: NotRequired[Override]


class Command(TypedDict, total=False):
    """A null power hands a battery back to its own control, and a null limit lifts a generator's."""

    power_kw: float | None
    limit_kw: float | None
    on: bool
    setpoint_c: float | None


class _Measured(TypedDict, total=False):
    power_kw: float
    current_a: list[float | None]
    soc: float
    temperature_c: float
    on: bool
    import_kwh: float
    export_kwh: float
    floor_a: int | None
    model: str
    connectors: list[Connector]
    command: Command
    reason: str
    override: Override


class Device(_Measured):
    """Only values that are fresh are there. The two counters hold all that was ever booked."""

    id: str
    kind: DeviceKind
    online: bool


class Alarm(TypedDict):
    subject: str
    kind: AlarmKind
    text: str
    since: str


class Periods(TypedDict):
    """The plan, with one value for each period in each list."""

    time: str
    start: str
    step_minutes: int
    price: list[float]
    grid_kw: list[float]
    cars_kw: list[float]
    batteries_kw: list[float]
    generators_kw: list[float]
    heaters_kw: list[float]


class Status(TypedDict):
    """`plan_count` changes when there is a new one to fetch."""

    version: str
    site: Site
    devices: list[Device]
    alarms: list[Alarm]
    plan_count: int
