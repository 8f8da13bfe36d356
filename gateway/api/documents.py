"""Defines the JSON objects in which MQTT and HTTP publish the site's state.

The OpenAPI description is generated from these classes, so their names and docstrings are shown to users.
"""

from typing import Literal, NotRequired

from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from gateway.base.alarms import AlarmKind
from optimizer.electrical import GridType

DeviceKind = Literal["charger", "battery", "generator", "heater", "meter"]


class Today(TypedDict):
    """Totals since local midnight. The cost and the saving cover energy only, without peak fees."""

    import_kwh: float
    export_kwh: float
    cost: float
    saving: float


class Supply(TypedDict):
    """The site's supply. `voltage_v` is from line to neutral on a wye, and otherwise between lines."""

    grid: GridType
    phases: int
    voltage_v: float
    description: str


class Fuse(TypedDict):
    """A fuse and the current on each line of the supply, which is held to `usable_a`.

    `circuit` is null for the main fuse. `estimated` marks each current that no meter measures. Unless the fuse is
    `metered`, those currents are the cars' alone.
    """

    circuit: str | None
    fuse_a: float
    usable_a: float
    current_a: list[float]
    estimated: list[bool]
    metered: bool


class Imbalance(TypedDict):
    """The difference between the highest and the lowest line current at the connection. It is null without a meter."""

    current_a: float | None
    limit_a: float
    estimated: bool


class Site(TypedDict):
    """The site's present power, limits and price. Positive power is consumption.

    An unknown value is null. The power of a car with no recent sample is counted in `load_kw`.
    """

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
    supply: Supply
    fuses: list[Fuse]
    imbalance: Imbalance | None
    today: Today | None


class Override(TypedDict):
    """A user's temporary override of the plan for one device or connector."""

    kind: Literal["charge_now", "pause", "boost", "hold"]
    until: str


class Connector(TypedDict):
    """A charger's connector and its session.

    `departure` and `wanted_kwh` are estimates, unless the driver has stated them. `power_kw`, `current_a` and
    `limit_a` are on the grid's side. A DC connector also has `outlet_kw` and `limit_kw`, which are at its outlet.
    `phases` is the number that a charger with phase switching has been told to use.
    """

    connector: int
    status: str | None
    session: int | None
    delivered_kwh: float | None
    power_kw: float | None
    current_a: list[float | None] | None
    limit_a: int | None
    reason: str | None
    outlet_kw: NotRequired[float | None]
    limit_kw: NotRequired[float | None]
    soc: NotRequired[float]
    phases: NotRequired[int]
    departure: NotRequired[str]
    departure_stated: NotRequired[bool]
    wanted_kwh: NotRequired[float]
    wanted_stated: NotRequired[bool]
    priority: NotRequired[bool]
    override: NotRequired[Override]


class Command(TypedDict, total=False):
    """The setpoint or limit that the gateway gives a battery, generator or heater.

    A null `power_kw` hands a battery back to its own control, and a null `limit_kw` lifts a generator's limit.
    """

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
    """One device's state. Measurements that are stale are left out.

    `import_kwh` and `export_kwh` are the totals of all the energy in the ledger.
    """

    id: str
    kind: DeviceKind
    online: bool


class Alarm(TypedDict):
    """An active alarm. Its `subject` is the device or the part of the gateway that it concerns."""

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
    """The whole state of the site. `plan_count` changes when there is a new plan to fetch."""

    version: str
    site: Site
    devices: list[Device]
    alarms: list[Alarm]
    plan_count: int
