"""The site as a list of bounds, and how much of each bound every device uses."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.control.state import ExternalLimit
from gateway.sitefile.schema import ChargerEntry, HeaterEntry, SiteFile
from optimizer.assets.asset import Asset
from optimizer.assets.car import LEAST_CURRENT_A
from optimizer.electrical import Channel, Wiring
from optimizer.wiring import CONNECTION

_NAMEPLATE_A = 0.15  # "11 kW" means 16 A, and "22 kW" 32 A
Coefficients = tuple[tuple[int, float], ...]  # bounds, and the use of each per ampere or per kW


class Constraint(NamedTuple):
    """One phase of a fuse, or a limit on power."""

    node: str  # the connection, a circuit, or a station
    channel: Channel
    limit: float  # infinite where it varies in time
    reserve: float | None  # the most that other loads take of it
    name: str

    @property
    def unit(self) -> str:
        return "kW" if self.channel == Channel.POWER else "A"


@dataclass
class ChargerLayout:
    spec: ChargerEntry
    wiring: Wiring
    min_a: int
    max_a: int
    nodes: list[str]
    coefficients_by_phases: dict[tuple[int, ...], Coefficients] = field(default_factory=dict)

    @property
    def all_phases(self) -> tuple[int, ...]:
        return (0, 1, 2)[: self.spec.phases]

    def wiring_on(self, phases: tuple[int, ...]) -> Wiring:
        """Return the wiring of a car that uses these phases of the charger."""
        return self.wiring if len(phases) == self.wiring.phases else self.wiring.using(phases)


class Layout:
    def __init__(self, site: SiteFile) -> None:
        self.site, self.supply = site, site.site.supply
        self.constraints: list[Constraint] = []
        self._by_node: dict[str, list[int]] = {}
        connection = site.site
        self._add(CONNECTION, connection.fuse_a, connection.reserve_a, math.inf, "the main fuse", "the import limit")
        self.grid_power = self._by_node[CONNECTION][-1]
        for c in site.circuits:
            self._add(
                c.id,
                c.fuse_a,
                c.reserve_a,
                None if c.limit_kw is None else math.inf,
                f"the fuse of {c.id}",
                f"the limit of {c.id}",
            )
        self.chargers = {charger.id: self._charger(charger) for charger in site.chargers}
        self.meters = {meter.circuit or CONNECTION: meter.id for meter in site.meters if meter.role != "other"}
        self.per_kw = {battery.id: self.per_kw_of(battery, connection.phases) for battery in site.batteries}
        self.per_kw |= {heater.id: self.per_kw_of(heater, heater.phases) for heater in site.heaters}

    def _add(
        self, node: str, fuse_a: float | None, reserve_a: float | None, limit_kw: float | None, fuse: str, limit: str
    ) -> None:
        first = len(self.constraints)
        if fuse and self.site.oscp:  # an operator may limit any phase or power of a group
            fuse_a, limit_kw = fuse_a or math.inf, math.inf
        if fuse_a is not None:
            self.constraints += [
                Constraint(node, line, fuse_a, reserve_a, f"{line.name} of {fuse}") for line in self.supply.loaded_lines
            ]
        if limit_kw is not None:
            reserve_kw = None if reserve_a is None else self.supply.power_kw(reserve_a)
            self.constraints.append(Constraint(node, Channel.POWER, limit_kw, reserve_kw, limit))
        self._by_node[node] = list(range(first, len(self.constraints)))

    def _charger(self, spec: ChargerEntry) -> ChargerLayout:
        wiring = spec.supply._replace(lines=self._lines_of(spec))
        max_a = math.floor(wiring.current_a(spec.max_kw) + _NAMEPLATE_A)
        min_a = min(max_a, max(LEAST_CURRENT_A, math.ceil(wiring.current_a(spec.least_kw) - _NAMEPLATE_A)))
        self._add(spec.id, None, 0.0, spec.station_kw, "", f"the limit of station {spec.id}")
        return ChargerLayout(
            spec, wiring, min_a if spec.control == "smooth" else max_a, max_a, [spec.id, *self.nodes_above(spec)]
        )

    def nodes_above(self, asset: Asset) -> list[str]:
        return [*self.site.circuits_above(asset.circuit), CONNECTION]

    def constraints_of(self, nodes: Iterable[str]) -> list[int]:
        return [index for node in nodes for index in self._by_node[node]]

    def per_kw_of(self, asset: Asset | None, phases: int) -> Coefficients:
        """None is the building. Nobody says which phase a small load is on, so it counts on each."""
        per_kw = self.site.site.wiring_of(phases).line_currents_a(1) | {Channel.POWER: 1.0}
        return tuple(
            (i, per_kw[self.constraints[i].channel])
            for i in self.constraints_of(self.nodes_above(asset) if asset else [CONNECTION])
        )

    def _lines_of(self, spec: ChargerEntry) -> tuple[Channel, ...] | None:
        """Return the site's line on each of the charger's phases, or None where that is unknown."""
        if spec.wiring:
            return tuple(Channel[name] for name in spec.wiring)
        return self.supply.lines if self.supply.phases == 1 else None

    def coefficients(self, charger: ChargerLayout, phases: tuple[int, ...]) -> Coefficients:
        """Per ampere on these phases of the charger. Where the wiring is unknown, it counts on all of the site's."""
        if phases not in charger.coefficients_by_phases:
            wiring = charger.wiring_on(phases)
            per_a = dict.fromkeys(wiring.loaded_lines, 1.0) | {Channel.POWER: wiring.power_kw(1)}
            channels = ((i, self.constraints[i].channel) for i in self.constraints_of(charger.nodes))
            charger.coefficients_by_phases[phases] = tuple((i, per_a[c]) for i, c in channels if c in per_a)
        return charger.coefficients_by_phases[phases]

    def limits(self, limits_kw: Mapping[str, float], external_limits: Iterable[ExternalLimit] = ()) -> list[float]:
        limits = [
            min(b.limit, limits_kw.get(b.node, math.inf)) if b.channel == Channel.POWER else b.limit
            for b in self.constraints
        ]
        for node, channel, value, *_ in external_limits:
            for index in self._by_node[node]:
                if self.constraints[index].channel == channel:
                    limits[index] = min(limits[index], value)
        return limits

    def unmetered_loads(self, load_kw: float, heaters: Iterable[HeaterEntry]) -> list[float]:
        """What to keep free on each bound while no meter shows the other loads: the reserve, or else the forecast."""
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
    for index, per_unit in coefficients:
        amounts[index] += per_unit * size


def max_within(headroom: list[float], coefficients: Coefficients) -> tuple[float, int]:
    """How much fits, and the bound that allows no more."""
    return min(((headroom[index] + 1e-6) / per_unit, index) for index, per_unit in coefficients)
