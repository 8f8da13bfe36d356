"""Describes the site as a list of linear constraints, and each device by its coefficients on them.

A constraint is one line of a fuse, in A, or a limit on power, in kW. It belongs to a node: the grid connection, a
circuit, or a charging station. A device loads the constraints of every node above it. For example, each ampere of a
single-phase car on L2 at 230 V adds 1 A to L2 of the main fuse, and 0.23 kW to the import limit. Where devices lie
between two lines, each line has two constraints, which `optimizer.electrical` explains. The limit on imbalance is a
node of its own, which only unbalanced loads count on.

Limits, loads and headroom are plain lists with one value for each constraint. `add_load` and `max_within` are the two
operations on them, so that most rules need not know about phases or nested circuits.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.control.state import ExternalLimit
from gateway.sitefile.schema import ChargerEntry, CircuitEntry, ConnectionEntry, HeaterEntry, SiteFile
from optimizer.assets.asset import Asset, WiredAsset
from optimizer.assets.car import LEAST_CURRENT_A
from optimizer.electrical import Channel, Facet, Wiring
from optimizer.wiring import CONNECTION

IMBALANCE = "/imbalance"  # no circuit can have this id
_NAMEPLATE_A = 0.15  # a tolerance for rounded ratings: "11 kW" means 16 A, and "22 kW" 32 A
Coefficients = tuple[tuple[int, float], ...]  # pairs of a constraint's index and the load on it per A or per kW


class Constraint(NamedTuple):
    """One line of a fuse, or a limit on power."""

    node: str  # the connection, a circuit, a station, or `IMBALANCE`
    channel: Channel
    limit: float  # infinite where it varies in time
    reserve: float | None  # the most that the building takes of it, from `reserve_a`
    name: str  # how reasons refer to it
    toward: Channel | None = None  # tells a line's two facets apart
    rating: float = math.inf  # of the fuse, which `limit` is below by the continuous-load factor

    @property
    def unit(self) -> str:
        return "kW" if self.channel == Channel.POWER else "A"

    @property
    def facet(self) -> Facet:
        return Facet(self.channel, self.toward)


class CarWiring(NamedTuple):
    """What is known of how one car loads the supply."""

    phases: tuple[int, ...]  # the charger's phases that it may use
    balanced: bool = False  # it has been seen to load all three equally
    observed: tuple[Channel, ...] | None = None  # the charger's lines as the meter shows them, if the site file differs


@dataclass
class ChargerLayout:
    """A charger's range of current on each connector, and its place in the site's wiring.

    A DC charger is controlled by the current that it draws from each line. Its driver converts that to outlet power.
    """

    spec: ChargerEntry
    wiring: Wiring
    min_a: int
    max_a: int
    nodes: list[str]  # the station itself, and every node above it
    cached_coefficients: dict[CarWiring, Coefficients] = field(default_factory=dict)

    @property
    def all_phases(self) -> tuple[int, ...]:
        return (0, 1, 2)[: self.spec.phases]

    def wiring_on(self, phases: tuple[int, ...]) -> Wiring:
        """Return the wiring of a car that uses these phases of the charger."""
        return self.wiring.using(phases)


class Layout:
    """The constraints of one site file, and the coefficients of its devices. A reload builds a new one."""

    def __init__(self, site: SiteFile) -> None:
        self.site, self.supply = site, site.site.supply
        self.constraints: list[Constraint] = []
        self._by_node: dict[str, list[int]] = {}
        connection = site.site
        # A grid operator may limit any line or power of a group, and imbalance is worked out from the lines.
        self._add_fuse(CONNECTION, connection, "the main fuse", always=bool(site.oscp or connection.max_imbalance_a))
        self._add_power(CONNECTION, math.inf, connection.reserve_a, "the import limit")
        self.grid_power = self._by_node[CONNECTION][-1]  # the index of the import limit
        for circuit in site.circuits:
            self._add_fuse(circuit.id, circuit, f"the fuse of {circuit.id}", always=bool(site.oscp))
            if site.oscp or circuit.limit_kw is not None:
                self._add_power(circuit.id, math.inf, circuit.reserve_a, f"the limit of {circuit.id}")
        self._top_nodes = [CONNECTION]
        if limit_a := connection.max_imbalance_a:
            self._top_nodes.append(IMBALANCE)
            for line, toward in site.facets:
                self._add(Constraint(IMBALANCE, line, limit_a, None, f"the imbalance of {line.name}", toward))
        self.imbalance = self._by_node.get(IMBALANCE, [])
        self.chargers = {charger.id: self._charger(charger) for charger in site.chargers}
        self.meters = {meter.circuit or CONNECTION: meter.id for meter in site.meters if meter.role != "other"}
        self.switches_phases = any(charger.phase_switching for charger in site.chargers)
        self.states_wiring = self.supply.phases > 1 and any(charger.wiring for charger in site.chargers)
        self.unmeasured = {meter.id: Channel[meter.unmeasured] for meter in site.meters if meter.unmeasured}
        self.per_kw = {device.id: self.per_kw_of(device) for device in (*site.batteries, *site.heaters)}
        self.unbalancing_per_kw = {battery.id: self._unbalancing_per_kw(battery) for battery in site.batteries}
        self.relief_per_kw = {battery.id: self._relief_per_kw(battery) for battery in site.batteries}

    def _add(self, constraint: Constraint) -> None:
        self._by_node.setdefault(constraint.node, []).append(len(self.constraints))
        self.constraints.append(constraint)

    def _add_fuse(self, node: str, place: ConnectionEntry | CircuitEntry, name: str, *, always: bool) -> None:
        """Add the constraints of a fuse's lines. With `always`, they are added even if there is no fuse."""
        limit_a, rating_a = place.usable_a or math.inf, place.fuse_a or math.inf
        for line, toward in self.site.facets if always or place.fuse_a else ():
            self._add(Constraint(node, line, limit_a, place.reserve_a, f"{line.name} of {name}", toward, rating_a))

    def _add_power(self, node: str, limit_kw: float, reserve_a: float | None, name: str) -> None:
        reserve_kw = None if reserve_a is None else self.supply.power_kw(reserve_a)
        self._add(Constraint(node, Channel.POWER, limit_kw, reserve_kw, name))

    def _charger(self, spec: ChargerEntry) -> ChargerLayout:
        """Lay out a charger, and add a constraint for the power that its connectors share, if that is limited."""
        wiring, dc = spec.supply, spec.current_type == "dc"
        full_a, least_a = (wiring.current_a(kw / spec.efficiency) for kw in (spec.max_kw, spec.least_kw))
        max_a = math.ceil(full_a - 1e-6) if dc else math.floor(full_a + _NAMEPLATE_A)
        min_a = math.ceil(least_a - 1e-6) if dc else math.ceil(least_a - _NAMEPLATE_A)
        min_a = min(max_a, max(1 if dc else LEAST_CURRENT_A, min_a)) if spec.control == "smooth" else max_a
        if spec.station_kw is not None:
            self._add_power(spec.id, spec.station_kw / spec.efficiency, 0.0, f"the limit of station {spec.id}")
        return ChargerLayout(spec, wiring, min_a, max_a, [spec.id, *self.nodes_above(spec)])

    def nodes_above(self, asset: Asset) -> list[str]:
        """Return the circuits that a device's current flows through, and the nodes of the grid connection."""
        return [*self.site.circuits_above(asset.circuit), *self._top_nodes]

    def constraints_of(self, nodes: Iterable[str]) -> list[int]:
        """Return the indexes of these nodes' constraints."""
        return [index for node in nodes for index in self._by_node.get(node, ())]

    def _per_amp(self, wiring: Wiring, constraint: Constraint) -> float:
        """Return the most that one ampere on each of a device's phases adds to a constraint."""
        if constraint.channel == Channel.POWER:
            return wiring.power_kw(1)
        if constraint.node == IMBALANCE and wiring.is_balanced_on(self.supply):
            return 0.0
        return wiring.load_on(constraint.facet)

    def per_kw_of(self, device: WiredAsset | None) -> Coefficients:
        """Return the coefficients for one kW that a device draws, or for a balanced building if `device` is None."""
        wiring, nodes = (device.supply, self.nodes_above(device)) if device else (self.supply, [CONNECTION])
        per_amp = ((index, self._per_amp(wiring, self.constraints[index])) for index in self.constraints_of(nodes))
        return tuple((index, load * wiring.current_a(1)) for index, load in per_amp if load)

    def _relief_per_kw(self, device: WiredAsset) -> Coefficients:
        """Return the least that one kW which a device feeds in takes off each constraint. It eases no imbalance."""
        wiring, relief = device.supply, []
        for index, per_kw in self.per_kw[device.id]:
            constraint = self.constraints[index]
            if constraint.channel != Channel.POWER:
                share = wiring.relief_on(constraint.facet, self.supply) * (constraint.node != IMBALANCE)
                per_kw = share * wiring.current_a(1)
            relief.append((index, per_kw))
        return tuple((index, per_kw) for index, per_kw in relief if per_kw)

    def _unbalancing_per_kw(self, device: WiredAsset) -> Coefficients:
        """Return what one kW that a device feeds in adds to the imbalance of the other lines, by lowering its own."""
        wiring = device.supply
        others = (index for index in self.imbalance if self.constraints[index].channel not in (wiring.lines or ()))
        return () if wiring.is_balanced_on(self.supply) else tuple((index, wiring.current_a(1)) for index in others)

    def coefficients(self, charger: ChargerLayout, car: CarWiring | None = None) -> Coefficients:
        """Return the coefficients for one ampere of a car, or of any car that may come if `car` is None.

        Where the charger's wiring is unknown, the ampere counts on all of the site's lines. Where the meter contradicts
        the site file, it counts on the lines of both.
        """
        car = car or CarWiring(charger.all_phases)
        if car not in charger.cached_coefficients:
            wirings = [charger.wiring, *([charger.wiring._replace(lines=car.observed)] if car.observed else [])]
            loads = (
                (index, max(self._car_per_amp(charger, wiring, car, self.constraints[index]) for wiring in wirings))
                for index in self.constraints_of(charger.nodes)
            )
            charger.cached_coefficients[car] = tuple((index, load) for index, load in loads if load)
        return charger.cached_coefficients[car]

    def _car_per_amp(self, charger: ChargerLayout, wiring: Wiring, car: CarWiring, constraint: Constraint) -> float:
        unproven = len(car.phases) == 3 and not car.balanced and charger.spec.current_type == "ac"
        # Until a car is seen to use three phases, it may be one of those that use only the first or the first two.
        return self._per_amp(
            wiring.using((0, 1) if unproven and constraint.node == IMBALANCE else car.phases), constraint
        )

    def limits(self, limits_kw: Mapping[str, float], external_limits: Iterable[ExternalLimit] = ()) -> list[float]:
        """Return each constraint's limit: the lowest of its own, its node's in `limits_kw`, and any external limit."""
        limits = [
            min(c.limit, limits_kw.get(c.node, math.inf)) if c.channel == Channel.POWER else c.limit
            for c in self.constraints
        ]
        for node, channel, value, *_ in external_limits:
            for index in self._by_node.get(node, ()):
                if self.constraints[index].channel == channel:
                    limits[index] = min(limits[index], value)
        return limits

    def unmetered_loads(self, load_kw: float, heaters: Iterable[HeaterEntry]) -> list[float]:
        """Return the building's load to assume on each constraint while no meter shows it.

        That is the constraint's reserve, or the forecast `load_kw` plus the full power of `heaters` if that is more.
        """
        forecast = [0.0] * len(self.constraints)
        for index in self._by_node[CONNECTION]:
            per_kw = 1.0 if self.constraints[index].channel == Channel.POWER else self.supply.current_a(1)
            forecast[index] = max(0.0, load_kw) * per_kw
        for heater in heaters:
            add_load(forecast, self.per_kw[heater.id], heater.max_kw)
        return [
            max(load, constraint.reserve or 0.0) for load, constraint in zip(forecast, self.constraints, strict=True)
        ]


def add_load(amounts: list[float], coefficients: Coefficients, size: float) -> None:
    """Add a device's current or power to `amounts`, on each of its constraints. A negative size subtracts it."""
    for index, per_unit in coefficients:
        amounts[index] += per_unit * size


def max_within(headroom: list[float], coefficients: Coefficients) -> tuple[float, int]:
    """Return the most current or power of a device that fits into `headroom`, and the constraint that limits it.

    The amount is negative if one of the device's constraints is already exceeded.
    """
    return min(((headroom[index] + 1e-6) / per_unit, index) for index, per_unit in coefficients)
