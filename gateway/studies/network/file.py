"""The schema of the network file. One file can serve all four studies."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from optimizer.assets.battery import Cells
from optimizer.signal import Amount, Limit, Signal, Varying
from optimizer.spec import Name, NonNegative, Positive, Share, Spec, SpecError, Timezone, require_order

Buses = Annotated[
    tuple[Name, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given), Field(min_length=1)
]
_ZERO, _ONE = Signal.of(0), Signal.of(1)


class GridSource(Spec):
    """The bus at which the grid is fed, at a fixed voltage."""

    bus: Name
    voltage_kv: Positive
    voltage_pu: float = Field(default=1, ge=0.5, le=1.5)


class Branch(Spec):
    """A line or a transformer between two buses."""

    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    id: Name | None = None

    @property
    def name(self) -> str:
        return self.id or f"{self.start}-{self.end}"


class Transformer(Branch):
    """A transformer from its high-voltage to its low-voltage side. Its impedance is referred to the low side."""

    voltage_kv: Positive  # of the low side
    rating_kva: Positive
    r_ohm: NonNegative
    x_ohm: Positive


class Cable(Spec):
    """A type of cable, with its impedance per kilometre and its rated current."""

    r_ohm_per_km: Positive
    x_ohm_per_km: NonNegative
    c_nf_per_km: NonNegative = 0
    max_a: Positive


class Line(Branch):
    """A length of one of the `cables` between two buses."""

    cable: Name
    length_m: float = Field(ge=0.1, le=1e6)


class GridLayout(Spec):
    """A grid written in YAML. Its buses are those that the source, the transformers and the lines name."""

    source: GridSource
    cables: dict[Name, Cable] = Field(default_factory=dict)
    transformers: tuple[Transformer, ...] = ()
    lines: tuple[Line, ...] = ()


class GridLimits(Spec):
    """The voltage band of every bus, and the highest loading of every line and transformer."""

    min_voltage_pu: Amount = Signal.of(0.9)
    max_voltage_pu: Limit = Signal.of(1.1)
    max_loading_percent: Limit = Signal.of(100)


class Load(Spec):
    """A load that is placed in full on each of its buses."""

    bus: Buses
    power_kw: Varying
    reactive_kvar: Varying = _ZERO
    profile: Varying = _ONE  # multiplies both


class Pv(Spec):
    """A PV system on each of its buses. It generates `rated_kw` times `profile`."""

    bus: Buses
    rated_kw: NonNegative
    profile: Amount = _ONE
    curtail_price: Amount | None = None  # for `community`


class Flexibility(Spec):
    """Flexibility that can be bought on each of its buses, and its price."""

    bus: Buses
    up_kw: Limit = _ZERO  # less consumption, or more generation
    down_kw: Limit = _ZERO
    price: Amount = _ZERO  # per kWh, either way
    reactive_kvar: Limit = _ZERO  # either way
    reactive_price: Amount = _ZERO
    energy_kwh: NonNegative | None = None  # limits the running sum of the energy moved, either way


class RequestStudy(Spec):
    """The settings of `network request`: the flexibility that is on offer."""

    flexibility: tuple[Flexibility, ...] = ()
    fleet_price: Amount | None = None  # per kWh that the sites of --fleet move


class Community(Spec):
    """An energy community, which consists of a bus and everything behind it."""

    id: Name
    bus: Name


class PowerPlant(Spec):
    """A dispatchable generator on each of its buses, with its price per kWh."""

    bus: Buses
    max_kw: Limit
    price: Varying


class _Cells(Cells):
    @model_validator(mode="after")
    def _in_order(self) -> Self:
        require_order(self, "min_soc", "initial_soc", "max_soc")
        return self


class PlacedBattery(_Cells):
    """A battery of a given size on each of its buses."""

    bus: Buses
    capacity_kwh: Positive
    charge_kw: NonNegative
    discharge_kw: NonNegative


class Scenario(Spec):
    """One run of the community market, with some of its features switched off."""

    id: Name
    generators: bool = True
    batteries: bool = True
    tariff: bool = True
    voltage_limits: bool = True


class CommunityStudy(Spec):
    """The settings of `network community`: the communities, their assets and the prices."""

    price: Varying  # per kWh, at the source
    communities: tuple[Community, ...] = Field(min_length=1, max_length=200)
    tariff_price: Amount = _ZERO  # per kWh that a community imports
    shedding_price: Positive = 20
    generators: tuple[PowerPlant, ...] = ()
    batteries: tuple[PlacedBattery, ...] = ()
    scenarios: tuple[Scenario, ...] = Field(default=(), max_length=32)

    @model_validator(mode="after")
    def _ids_differ(self) -> Self:
        for key in ("communities", "scenarios"):
            ids = ["operator" * (key == "communities"), *(item.id for item in getattr(self, key))]
            for index, name in enumerate(ids[1:]):
                if ids.index(name) <= index:
                    raise SpecError((key, index, "id"), f"{name!r} is already used")
        return self


class BatteryKind(_Cells):
    """The type of battery to be sized, with its price and its power per kWh of capacity."""

    annual_price: Positive  # of a kWh of capacity, for a year
    kw_per_kwh: float = Field(default=1, gt=0, le=20)


class ForecastUncertainty(Spec):
    """The share by which prices may be worse (`level`), and load and generation off (`level` less `tolerance`)."""

    level: Share = 0  # sigma
    tolerance: Share = 0  # delta


class Sweep(Spec):
    """Other values for which the sizing is repeated, changing one at a time."""

    pv_kw: tuple[NonNegative, ...] = Field(default=(), max_length=32)
    max_kwh: tuple[Positive, ...] = Field(default=(), max_length=32)
    uncertainty: tuple[ForecastUncertainty, ...] = Field(default=(), max_length=32)


class SizeStudy(Spec):
    """The settings of `network size`: the battery, where it may go, and the price of energy."""

    price: Varying  # per kWh, in and out
    battery: BatteryKind
    max_kwh: Positive  # of each distributed battery
    central_max_kwh: Positive | None = None  # unset: that of all distributed ones together
    bus: Buses | None = None  # unset: all but the source
    uncertainty: ForecastUncertainty = Field(default_factory=ForecastUncertainty)
    representative_days: int = Field(default=12, ge=1, le=1000)
    sweep: Sweep = Field(default_factory=Sweep)


class NetworkFile(Spec):
    """A grid with its loads, generation and limits, and the settings of each study."""

    grid: GridLayout | None = None
    grid_file: Path | None = None  # a layout in YAML, or pandapower's JSON
    series: Path | None = None
    timezone: Timezone = "UTC"
    limits: GridLimits = Field(default_factory=GridLimits)
    loads: tuple[Load, ...] = ()
    pv: tuple[Pv, ...] = ()
    load_profile: Varying = _ONE  # these two multiply a pandapower file's own loads and generators
    generation_profile: Varying = _ONE
    request: RequestStudy | None = None
    community: CommunityStudy | None = None
    size: SizeStudy | None = None

    @model_validator(mode="after")
    def _has_one_grid(self) -> Self:
        if (self.grid is None) == (self.grid_file is None):
            raise SpecError((), "needs either `grid` or `grid_file`")
        return self
