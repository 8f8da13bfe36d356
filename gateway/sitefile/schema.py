"""The site file's schema: the planner's keys, plus those for reaching devices and running the gateway.

The docstrings of these classes are published as descriptions in the JSON Schema, so they are written for the user.
"""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from gateway.base.logs import Form, Level
from gateway.sitefile.addresses import Host, ModbusAddress, MqttAddress, Port, Tls
from gateway.sitefile.operators import Buyer, Oscp
from gateway.sitefile.secrets import Secret
from optimizer.assets.battery import Battery
from optimizer.assets.car import LEAST_CURRENT_A, Charger
from optimizer.assets.generator import Generator
from optimizer.assets.heat_pump import HeatPump
from optimizer.assets.space_heater import SpaceHeater
from optimizer.assets.storage_heater import StorageHeater
from optimizer.assets.water_heater import WaterHeater
from optimizer.problem import Site
from optimizer.signal import Amount, Signal, Varying
from optimizer.spec import KeyPath, MinuteOfDay, Name, NonNegative, Positive, Spec, SpecError, require_order
from optimizer.wiring import Circuit, Connection, Line
from protocols.errors import excerpt, suggestion
from protocols.mqtt.profile import Topic
from protocols.ocpp.quirks import Quirks
from protocols.oscp.client import URL_PATTERN

LEARNED = replace(Signal.of(0), stated=False)  # the default of a forecast that the gateway learns


class Cars(Spec):
    """What to assume about a car when its driver has entered nothing. Values that are not set are learned."""

    stay_hours: float | None = Field(default=None, gt=0, le=48)
    energy_kwh: Positive | None = None


class Driver(Spec):
    """A driver's usual departure time, energy need and priority, recognised by RFID tag."""

    tag: str = Field(min_length=1, repr=False)
    departure: MinuteOfDay | None = None
    energy_kwh: NonNegative | None = None
    priority: bool = False


class ConnectionEntry(Connection):
    """The site and its grid connection: the main fuse, the power limits and the building's load."""

    load_kw: Varying = LEARNED
    reserve_a: NonNegative | None = None

    @model_validator(mode="after")
    def _reserve_fits(self) -> Self:
        require_order(self, "reserve_a", "fuse_a")
        return self


class CircuitEntry(Circuit):
    """A circuit below the main fuse, with its own fuse or power limit. `reserve_a` is for its other loads."""

    reserve_a: NonNegative = 0


class ChargerEntry(Charger):
    """A charging station that connects over OCPP 1.6J."""

    password: Secret | None = None
    allow_no_password: bool = False
    floor_a: int | None = Field(default=None, ge=0, le=1000)  # the fallback limit
    cars: Cars | None = None
    ocpp: Quirks = Quirks()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.floor_a and self.floor_a < LEAST_CURRENT_A:
            raise SpecError(("floor_a",), f"must be 0, or at least {LEAST_CURRENT_A}")
        if self.password and self.allow_no_password:
            raise SpecError(("allow_no_password",), "cannot be set beside a password")
        return self

    @property
    def identity(self) -> str:
        """The charge point identity: the last part of the URL that the charger connects to."""
        return self.id if self.ocpp.identity is None else self.ocpp.identity


class BatteryEntry(Battery):
    """A stationary battery. The gateway needs `modbus` to control it."""

    modbus: ModbusAddress | None = None


class GeneratorEntry(Generator):
    """A PV system or CHP unit. The gateway needs `modbus` or `mqtt` to read or curtail it."""

    forecast_kw: Amount = LEARNED
    modbus: ModbusAddress | None = None
    mqtt: MqttAddress | None = None

    @model_validator(mode="after")
    def _one_protocol(self) -> Self:
        if self.modbus and self.mqtt:
            raise SpecError(("mqtt",), "set modbus or mqtt, not both")
        return self


class Switched(Spec):
    """The keys that the gateway needs to control any kind of heater."""

    mqtt: MqttAddress | None = None


class WaterHeaterEntry(WaterHeater, Switched):
    """An electric water heater, switched over MQTT."""

    baseline_kw: Amount = LEARNED


class SpaceHeaterEntry(SpaceHeater, Switched):
    """An electric room heater with a thermostat, controlled over MQTT."""

    heat_loss_kw: Varying = LEARNED


class HeatPumpEntry(HeatPump, Switched):
    """A heat pump, controlled over MQTT."""


class StorageHeaterEntry(StorageHeater, Switched):
    """An electric storage heater, controlled over MQTT."""

    heat_demand_kw: Amount = LEARNED


HeaterEntry = WaterHeaterEntry | SpaceHeaterEntry | HeatPumpEntry | StorageHeaterEntry


class Meter(Spec):
    """An electricity meter. By its `role`, it measures the whole site, one circuit, or something only recorded."""

    id: Name
    role: Literal["grid", "circuit", "other"] = "other"
    circuit: Name | None = None
    stale_seconds: Positive = 30
    max_kw: Positive | None = None
    unmeasured: Line | None = None  # a line whose current it does not measure, whatever it sends
    modbus: ModbusAddress | None = None
    mqtt: MqttAddress | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.modbus is None) == (self.mqtt is None):
            raise SpecError((), "needs either modbus or mqtt")
        if (self.role == "circuit") != (self.circuit is not None):
            raise SpecError(("role",), "`role: circuit` and the key `circuit` go together")
        return self


class Storage(Spec):
    """Where the ledger (the gateway's database) is, and how long it keeps raw readings."""

    path: Path | None = None  # unset: beside the site file, under its name
    raw_days: int = Field(default=14, ge=8, le=3650)  # a wrong clock is corrected for up to a week back


class Log(Spec):
    """The format and level of the log."""

    format: Form = "text"
    level: Level = "info"


class Ocpp(Spec):
    """The OCPP server that chargers connect to. If `rfid_tags` is set, only those tags may charge."""

    host: Host = "0.0.0.0"
    port: Port = 9000
    tls: Tls | None = None
    rfid_tags: tuple[str, ...] | None = Field(default=None, repr=False)


class Http(Spec):
    """The HTTP server for the status page, the API and the metrics."""

    host: Host = "127.0.0.1"
    port: Port = 8080
    token: Secret | None = None
    tls: Tls | None = None


class Mqtt(Spec):
    """The MQTT broker, embedded or external, and the topics that the gateway publishes under."""

    host: Host = "127.0.0.1"
    port: Port = 1883
    embedded: bool = False
    username: str | None = None
    password: Secret | None = None
    tls: bool = False
    ca_file: Path | None = None  # unset: the system's authorities
    prefix: Topic | None = None
    home_assistant: bool = False
    discovery_prefix: Topic = "homeassistant"

    @model_validator(mode="after")
    def _account_is_complete(self) -> Self:
        if self.password and not self.username:
            raise SpecError(("password",), "needs a username")
        if self.tls and self.embedded:
            raise SpecError(("tls",), "the embedded broker has no TLS; use Mosquitto")
        if self.ca_file and not self.tls:
            raise SpecError(("ca_file",), "needs `tls: true`")
        return self


class Prices(Spec):
    """The source of day-ahead prices: a file, an MQTT topic or an API. The tariff refers to them by `column`."""

    column: Name = "price"
    file: Path | None = None
    topic: Topic | None = None
    api: Literal["entsoe", "energy-charts", "awattar"] | None = None
    area: Name | None = None
    token: Secret | None = None
    base_url: str | None = Field(default=None, pattern=URL_PATTERN)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.file, self.topic, self.api)) != 1:
            raise SpecError((), "needs exactly one of file, topic and api")
        if self.api and not self.area:
            raise SpecError(("api",), "needs an area")
        if self.api == "entsoe" and not (self.token and len(self.area or "") == 16):
            raise SpecError(("api",), "ENTSO-E needs a token, and the area as an EIC code such as 10YNL----------L")
        if self.api == "awattar" and (self.area or "").upper() not in ("AT", "DE"):
            raise SpecError(("area",), "aWATTar serves AT and DE")
        return self


class Market(Spec):
    """Trading with one battery on the day-ahead market and, given imbalance prices, on the imbalance market."""

    battery: Name | None = None  # unset: the only one
    gate_closure: MinuteOfDay = 12 * 60
    imbalance_topic: Topic | None = None
    imbalance_file: Path | None = None
    past_prices_file: Path | None = None  # day-ahead, for imbalance prices from before the gateway ran
    stale_minutes: float = Field(default=30, ge=1, le=24 * 60)

    @property
    def balances(self) -> bool:
        """Whether the site has a source of imbalance prices."""
        return bool(self.imbalance_topic or self.imbalance_file)


class Control(Spec):
    """How long commands stay valid, how long a car's turn lasts, and whether commands are sent at all."""

    lease_seconds: int = Field(default=300, ge=20, le=3600)  # the validity of expiring limits and setpoints
    turn_minutes: Positive = 15
    phase_switch_minutes: float = Field(default=10, ge=1, le=24 * 60)  # the least time between two switches of a car
    read_only: bool = False


class SiteFile(Site):
    """A site: its grid connection, tariff and devices, and the settings of its gateway."""

    site: ConnectionEntry = Field(default_factory=ConnectionEntry)
    circuits: tuple[CircuitEntry, ...] = ()
    chargers: tuple[ChargerEntry, ...] = ()
    batteries: tuple[BatteryEntry, ...] = ()
    pv: tuple[GeneratorEntry, ...] = ()
    chp: tuple[GeneratorEntry, ...] = ()
    water_heaters: tuple[WaterHeaterEntry, ...] = ()
    space_heaters: tuple[SpaceHeaterEntry, ...] = ()
    heat_pumps: tuple[HeatPumpEntry, ...] = ()
    storage_heaters: tuple[StorageHeaterEntry, ...] = ()
    meters: tuple[Meter, ...] = ()
    cars: Cars = Field(default_factory=Cars)
    drivers: tuple[Driver, ...] = ()
    series: Path | None = None
    prices: Prices | None = None
    storage: Storage = Field(default_factory=Storage)
    control: Control = Field(default_factory=Control)
    log: Log = Field(default_factory=Log)
    ocpp: Ocpp = Field(default_factory=Ocpp)
    http: Http = Field(default_factory=Http)
    mqtt: Mqtt = Field(default_factory=lambda: Mqtt(embedded=True))
    market: Market | None = None
    oscp: Oscp | None = None
    buyers: tuple[Buyer, ...] = ()

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        """Check the rules that span several entries or sections. Only the first mistake is reported."""
        self._check_unique_entries()
        self._check_oscp_group()
        self._check_traded_battery()
        self._check_prices_are_used()
        return self

    def _check_unique_entries(self) -> None:
        """Refuse a second meter for the site or a circuit, and a repeated charger identity, buyer or RFID tag."""
        for key, field, values in (
            ("meters", "role", [None if m.role == "other" else m.circuit or "" for m in self.meters]),
            ("chargers", "id", [charger.identity for charger in self.chargers]),
            ("buyers", "name", [buyer.name for buyer in self.buyers]),
            ("drivers", "tag", [driver.tag.casefold() for driver in self.drivers]),
        ):
            seen: dict[str, int] = {}
            for index, value in enumerate(values):
                if value is not None and (first := seen.setdefault(value, index)) != index:
                    raise SpecError((key, index, field), f"the same as in entry {first + 1} of {key}")

    def _check_oscp_group(self) -> None:
        if self.oscp and (self.oscp.group_id or self.site.name) in [circuit.id for circuit in self.circuits]:
            raise SpecError(("oscp", "group_id"), "must differ from every circuit's id, which names a group too")

    def _check_traded_battery(self) -> None:
        if self.market and self.traded_battery is None:
            known = ", ".join(battery.id for battery in self.batteries[:10]) or "none"
            raise SpecError(("market", "battery"), f"must name one of the batteries (known: {known})")

    def _check_prices_are_used(self) -> None:
        """Refuse prices that no key refers to, pointing at a misspelt column name if there is one."""
        if self.prices and not any(self.prices.column in signal.columns for _, signal in self.signals):
            for keys, _, column in self.series_signals:
                if hint := suggestion(column, [self.prices.column]):
                    raise SpecError(keys, f"names the column {excerpt(column)}, and nothing uses the prices{hint}")
            raise SpecError(("prices",), f"nothing uses them: write `buy: {self.prices.column}` under tariff")

    def replaced(self, **parts: Any) -> "SiteFile":
        """Return an unvalidated copy with some sections replaced. Unlike `model_copy`, it drops cached properties."""
        return SiteFile.model_construct(**{key: getattr(self, key) for key in SiteFile.model_fields} | parts)

    @cached_property
    def series_signals(self) -> list[tuple[KeyPath, Signal, str]]:
        """Each use of a column that the series file must have, as its key path, signal and column name."""
        uses = ((keys, signal, name) for keys, signal in self.signals for name in signal.columns)
        return [use for use in uses if not self.prices or use[2] != self.prices.column]

    @property
    def advise_only(self) -> bool:
        return bool(self.oscp and self.oscp.advise_only)

    @property
    def read_only(self) -> bool:
        return self.control.read_only or self.advise_only

    @property
    def traded_battery(self) -> BatteryEntry | None:
        """The battery that `market.battery` names, or else the only one. None if there is no single match."""
        name = self.market and self.market.battery
        found = [battery for battery in self.batteries if name in (None, battery.id)]
        return found[0] if len(found) == 1 else None

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.site.timezone)

    @cached_property
    def generators(self) -> list[GeneratorEntry]:
        return [asset for asset in self.assets if isinstance(asset, GeneratorEntry)]

    @cached_property
    def heaters(self) -> list[HeaterEntry]:
        return [asset for asset in self.assets if isinstance(asset, HeaterEntry)]

    @cached_property
    def grid_meter(self) -> Meter | None:
        return next((meter for meter in self.meters if meter.role == "grid"), None)
