"""Everything that a plan depends on: the site, the series, and the state that the past has left."""

from collections.abc import Iterator, Sequence, Sized
from functools import cached_property
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from optimizer.assets.arrivals import Arrivals
from optimizer.assets.asset import Asset, WiredAsset
from optimizer.assets.battery import Battery
from optimizer.assets.car import Charger, Session
from optimizer.assets.generator import Generator
from optimizer.assets.heat_pump import HeatPump
from optimizer.assets.space_heater import Activations, SpaceHeater
from optimizer.assets.storage_heater import StorageHeater
from optimizer.assets.water_heater import WaterHeater, WaterHeaterState
from optimizer.electrical import Facet, GridType, facets
from optimizer.market.terms import Trading
from optimizer.obligations import Obligations
from optimizer.signal import Amount, Signal
from optimizer.spec import LARGEST, Celsius, KeyPath, NonNegative, Share, Spec, SpecError
from optimizer.tariff.terms import Tariff
from optimizer.timegrid import StepMinutes, TimeGrid
from optimizer.wiring import MAX_CIRCUIT_DEPTH, Circuit, Connection

MAX_ASSETS = 10_000


class Planning(Spec):
    """How plans are made: the length of a period, the solver's time limits, and the goal."""

    step_minutes: StepMinutes | None = None  # unset: the step of the series, or 15 in the daemon
    time_limit_seconds: float = Field(default=30, gt=0, le=3600)
    # How long to go on improving and proving a plan that is in hand. Unset: all the time, or 5 s in the daemon.
    improve_seconds: float | None = Field(default=None, ge=0, le=3600)
    goal: Literal["cost", "least_import", "balance"] = "cost"
    peak_hours: Amount | None = None  # for least_import
    balance_method: Literal["optimise", "iterative"] = "optimise"

    @model_validator(mode="after")
    def _goal_is_whole(self) -> Self:
        if (self.goal == "least_import") != (self.peak_hours is not None):
            raise SpecError(("goal",), "`goal: least_import` and peak_hours go together")
        if self.balance_method == "iterative" and self.goal != "balance":
            raise SpecError(("balance_method",), "needs `goal: balance`")
        return self


class Site(Spec):
    """The sections of a site file that the planner reads: the connection, the tariff, circuits and assets."""

    site: Connection = Field(default_factory=Connection)
    planning: Planning = Field(default_factory=Planning)
    tariff: Tariff = Field(default_factory=Tariff)
    circuits: tuple[Circuit, ...] = ()
    chargers: tuple[Charger, ...] = ()
    batteries: tuple[Battery, ...] = ()
    pv: tuple[Generator, ...] = ()
    chp: tuple[Generator, ...] = ()
    water_heaters: tuple[WaterHeater, ...] = ()
    space_heaters: tuple[SpaceHeater, ...] = ()
    heat_pumps: tuple[HeatPump, ...] = ()
    storage_heaters: tuple[StorageHeater, ...] = ()

    def listed(self) -> Iterator[tuple[KeyPath, Spec]]:
        """Yield every circuit and device, with its place in the site file."""
        for key in type(self).model_fields:
            entries = getattr(self, key)
            if isinstance(entries, tuple):
                yield from (((key, i), entry) for i, entry in enumerate(entries) if hasattr(entry, "id"))

    @cached_property
    def assets(self) -> list[Asset]:
        return [entry for _, entry in self.listed() if isinstance(entry, Asset)]

    @property
    def generators(self) -> Sequence[Generator]:
        return (*self.pv, *self.chp)

    @cached_property
    def signals(self) -> list[tuple[KeyPath, Signal]]:
        """Every value that may vary over time, with its place in the site file."""
        return [(path, value) for path, value in self.walk() if isinstance(value, Signal)]

    @cached_property
    def _parents(self) -> dict[str, str | None]:
        return {circuit.id: circuit.parent for circuit in self.circuits}

    def circuits_above(self, circuit_id: str | None) -> list[str]:
        """Return a circuit and those that feed it, nearest first. The list is finite even if they form a cycle."""
        chain: list[str] = []
        while circuit_id is not None and len(chain) <= MAX_CIRCUIT_DEPTH:
            chain.append(circuit_id)
            circuit_id = self._parents[circuit_id]
        return chain

    @cached_property
    def facets(self) -> list[Facet]:
        """The linear limits that hold each fuse's lines. There are two for a line if any device lies between lines."""
        supply = self.site.supply
        wired = (asset for asset in self.assets if isinstance(asset, WiredAsset))
        between_lines = supply.grid is GridType.DELTA or any(asset.supply.between_lines for asset in wired)
        return facets(supply.loaded_lines, between_lines=between_lines)

    @cached_property
    def per_line(self) -> bool:
        """Whether the site file says anything about single lines. If not, plans take every fuse as evenly loaded."""
        return bool(
            self.site.grid
            or self.site.max_imbalance_a
            or any(place.continuous_factor != 1 for place in (self.site, *self.circuits))
            or any(asset.wiring for asset in self.assets if isinstance(asset, WiredAsset))
        )

    @model_validator(mode="after")
    def _connect_devices(self) -> Self:
        for path, entry in self.listed():
            if isinstance(entry, WiredAsset):
                try:
                    entry.connect(self.site)
                except SpecError as error:
                    raise SpecError((*path, *error.path), str(error)) from None
        return self

    @model_validator(mode="after")
    def _references_hold(self) -> Self:
        """Check that ids are unique, that every named circuit exists, and that the circuits form a tree."""
        seen: dict[str, KeyPath] = {}
        for path, entry in self.listed():
            values = vars(entry)
            if (first := seen.setdefault(values["id"], path)) != path:
                raise SpecError((*path, "id"), f"{values['id']!r} is already used in {first[0]}")
            if len(seen) > MAX_ASSETS:
                raise SpecError(path, f"a site has at most {MAX_ASSETS} devices and circuits")
            for key in ("circuit", "parent"):
                if values.get(key) is not None and values[key] not in self._parents:
                    known = ", ".join(list(self._parents)[:10]) or "none"
                    raise SpecError((*path, key), f"no circuit is called {values[key]!r} (known: {known})")
        for index, circuit in enumerate(self.circuits):
            chain = self.circuits_above(circuit.id)
            if circuit.id in chain[1:]:
                loop = " -> ".join(chain[: chain.index(circuit.id, 1) + 1])
                raise SpecError(("circuits", index, "parent"), f"the circuits form a cycle: {loop}")
            if len(chain) > MAX_CIRCUIT_DEPTH and len(set(chain)) == len(chain):
                raise SpecError(("circuits", index), f"circuits nest at most {MAX_CIRCUIT_DEPTH} deep")
        return self


class State(Spec):
    """The measured state from which a plan starts. Anything left out starts as the site file says."""

    soc: dict[str, Share] = Field(default_factory=dict)
    water_heaters: dict[str, WaterHeaterState] = Field(default_factory=dict)
    temperature_c: dict[str, Celsius] = Field(default_factory=dict)
    activations: dict[str, Activations] = Field(default_factory=dict)
    hour_import_kwh: NonNegative = 0  # so far in the clock hour in which the plan starts
    quarter_import_kwh: NonNegative = 0
    peak_kw: NonNegative | None = None  # so far in the billing period
    caution: float = Field(default=1, ge=1, le=100)  # multiplies the risk of letting a car wait


class Problem(Site):
    """The complete input of one plan. Its JSON form is the saved problem."""

    format: Literal[1] = 1
    grid: TimeGrid
    series: dict[str, list[float]] = Field(default_factory=dict)
    sessions: tuple[Session, ...] = ()
    arrivals: tuple[Arrivals, ...] = ()
    obligations: Obligations = Field(default_factory=Obligations)
    trading: Trading | None = None
    wants_leeway: bool = False  # whether the plan is to include the available flexibility
    state: State = Field(default_factory=State)

    @classmethod
    def of(cls, site: Site, **parts: Any) -> Self:
        """Make a problem from a site's settings, the time grid and any other fields."""
        return cls(**{key: getattr(site, key) for key in Site.model_fields} | parts)

    def replaced(self, **parts: Any) -> Self:
        """Return a validated copy with some fields replaced. Unlike `model_copy`, it keeps no cached values."""
        return type(self)(**{key: getattr(self, key) for key in type(self).model_fields} | parts)

    @model_validator(mode="after")
    def _inputs_fit(self) -> Self:
        self._check_series()
        self._check_periods()
        phases = {charger.id: charger.phases for charger in self.chargers}
        for index, session in enumerate(self.sessions):
            if session.charger not in phases:
                raise SpecError(("sessions", index), f"no charger is called {session.charger!r}")
            if not set(session.phases or ()) <= set(range(phases[session.charger])):
                raise SpecError(("sessions", index, "phases"), "names a phase that the charger does not have")
        for index, arrivals in enumerate(self.arrivals):
            if unknown := arrivals.chargers.keys() - phases.keys():
                raise SpecError(("arrivals", index), f"no charger is called {min(unknown)!r}")
        return self

    def _check_series(self) -> None:
        """Check that each column has one value for each period, and that every signal finds its columns in range."""
        for name, values in self.series.items():
            if len(values) != self.grid.periods:
                raise SpecError(("series", name), f"has {len(values)} values for {self.grid.periods} periods")
        for path, signal in self.signals:
            for name in signal.columns:
                if name not in self.series:
                    raise SpecError(path, f"the series has no column {name!r}")
                if not all(signal.lowest_allowed - 1e-9 <= value <= LARGEST for value in self.series[name]):
                    raise SpecError(("series", name), "has a value that is out of range")

    def _check_periods(self) -> None:
        """Check that the arrivals, the obligations and the imbalance prices fit the time grid."""
        for index, arrivals in enumerate(self.arrivals):
            if {len(arrivals.at_once_kw), len(arrivals.connected_kw), len(arrivals.leaving)} != {self.grid.periods}:
                raise SpecError(("arrivals", index), f"needs {self.grid.periods} values in each list")
        obligations, periods = self.obligations, self.grid.periods
        by_period: list[Sized | None] = [*obligations.capacity_kw.values(), *obligations.scheduled_kw.values()]
        by_period += [obligations.export_capacity_kw, self.trading.imbalance if self.trading else None]
        by_period += [values for lines in obligations.capacity_a.values() for values in lines.values()]
        lengths = map(len, filter(None, by_period))
        if any(length != periods for length in lengths) or any(
            target.period >= periods for target in obligations.targets
        ):
            raise SpecError(("obligations",), f"do not fit the {periods} periods")

    @cached_property
    def sessions_by_charger(self) -> dict[str, list[int]]:
        """The indices of each charger's sessions."""
        places: dict[str, list[int]] = {}
        for index, session in enumerate(self.sessions):
            places.setdefault(session.charger, []).append(index)
        return places

    @cached_property
    def departure_ranks(self) -> dict[int, float]:
        """A rank for each session's index, from 1 for the session that leaves first down towards 0."""
        order = sorted(range(len(self.sessions)), key=lambda i: self.sessions[i].departure.timestamp())
        return {index: 1 - place / len(order) for place, index in enumerate(order)}

    def values(self, signal: Signal) -> list[float]:
        return signal.over(self.grid, self.series)

    @property
    def peak_so_far_kw(self) -> float:
        return self.tariff.peak_so_far_kw if self.state.peak_kw is None else self.state.peak_kw

    @cached_property
    def buy_prices(self) -> list[float]:
        """What an imported kWh costs in each period, with fees, tax and VAT."""
        return list(map(self.tariff.all_told, zip(*map(self.values, self.tariff.import_parts), strict=True)))

    def unmanaged(self) -> "Problem":
        """Return the same site with nothing controlled and no limit kept."""
        parts = {key: getattr(self, key) for key in type(self).model_fields}
        for key, entries in parts.items():
            if isinstance(entries, tuple) and entries and isinstance(entries[0], Asset):
                parts[key] = tuple(a.unmanaged().model_copy(update={"circuit": None}) for a in entries)
        no_limits = dict.fromkeys(("import_limit_kw", "export_limit_kw", "fuse_a", "max_imbalance_a"))
        parts["site"] = self.site.model_copy(update=no_limits)
        parts["tariff"] = self.tariff.model_copy(update={"dynamic_capacity": None})
        parts["obligations"] = Obligations()
        parts |= {"circuits": (), "planning": Planning(time_limit_seconds=self.planning.time_limit_seconds)}
        return Problem(**parts)
