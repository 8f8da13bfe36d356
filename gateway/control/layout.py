"""Describes the site as a list of linear constraints, and each device by its coefficients on them.

A constraint is one phase of a fuse, in A, or a limit on power, in kW. It belongs to a node: the grid connection, a
circuit, or a charging station. A device loads the constraints of every node above it. For example, each ampere of a
single-phase car on L2 at 230 V adds 1 A to L2 of the main fuse, and 0.23 kW to the import limit.

Limits, loads and headroom are plain lists with one value for each constraint. `add_load` and `max_within` are the two
operations on them, so that most rules need not know about phases or nested circuits.
"""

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

_NAMEPLATE_A = 0.15  # a tolerance for rounded ratings: "11 kW" means 16 A, and "22 kW" 32 A
Coefficients = tuple[tuple[int, float], ...]  # pairs of a constraint's index and the load on it per A or per kW


class Constraint(NamedTuple):
    """One phase of a fuse, or a limit on power."""

    node: str  # the connection, a circuit, or a station
    channel: Channel
    limit: float  # infinite where it varies in time
    reserve: float | None  # the most that the building takes of it, from `reserve_a`
    name: str  # how reasons refer to it

    @property
    def unit(self) -> str:
        return "kW" if self.channel == Channel.POWER else "A"


@dataclass
class ChargerLayout:
    """A charger's range of current on each connector, and its place in the site's wiring."""

    spec: ChargerEntry
    wiring: Wiring
    min_a: int
    max_a: int
    nodes: list[str]  # the station itself, and every node above it
    coefficients_by_phases: dict[tuple[int, ...], Coefficients] = field(default_factory=dict)  # a cache

    @property
    def all_phases(self) -> tuple[int, ...]:
        return (0, 1, 2)[: self.spec.phases]

    def wiring_on(self, phases: tuple[int, ...]) -> Wiring:
        """Return the wiring of a car that uses these phases of the charger."""
        return self.wiring if len(phases) == self.wiring.phases else self.wiring.using(phases)


class Layout:
    """The constraints of one site file, and the coefficients of its devices. A reload builds a new one."""

    def __init__(self, site: SiteFile) -> None:
        self.site, self.supply = site, site.site.supply
        self.constraints: list[Constraint] = []
        self._by_node: dict[str, list[int]] = {}
        connection = site.site
        self._add(CONNECTION, connection.fuse_a, connection.reserve_a, math.inf, "the main fuse", "the import limit")
        self.grid_power = self._by_node[CONNECTION][-1]  # the index of the import limit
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
        self,
        node: str,
        fuse_a: float | None,
        reserve_a: float | None,
        limit_kw: float | None,
        fuse_name: str,
        limit_name: str,
    ) -> None:
        """Add a node's constraints: one for each phase of its fuse and one for its power, where it has such limits."""
        first = len(self.constraints)
        if fuse_name and self.site.oscp:  # a grid operator may limit any phase or power of a group
            fuse_a, limit_kw = fuse_a or math.inf, math.inf
        if fuse_a is not None:
            self.constraints += [
                Constraint(node, line, fuse_a, reserve_a, f"{line.name} of {fuse_name}")
                for line in self.supply.loaded_lines
            ]
        if limit_kw is not None:
            reserve_kw = None if reserve_a is None else self.supply.power_kw(reserve_a)
            self.constraints.append(Constraint(node, Channel.POWER, limit_kw, reserve_kw, limit_name))
        self._by_node[node] = list(range(first, len(self.constraints)))

    def _charger(self, spec: ChargerEntry) -> ChargerLayout:
        """Lay out a charger, and add a constraint for the power that its connectors share, if that is limited."""
        wiring = spec.supply._replace(lines=self._lines_of(spec))
        max_a = math.floor(wiring.current_a(spec.max_kw) + _NAMEPLATE_A)
        min_a = min(max_a, max(LEAST_CURRENT_A, math.ceil(wiring.current_a(spec.least_kw) - _NAMEPLATE_A)))
        self._add(spec.id, None, 0.0, spec.station_kw, "", f"the limit of station {spec.id}")
        return ChargerLayout(
            spec, wiring, min_a if spec.control == "smooth" else max_a, max_a, [spec.id, *self.nodes_above(spec)]
        )

    def nodes_above(self, asset: Asset) -> list[str]:
        """Return the circuits that a device's current flows through, and the grid connection."""
        return [*self.site.circuits_above(asset.circuit), CONNECTION]

    def constraints_of(self, nodes: Iterable[str]) -> list[int]:
        """Return the indexes of these nodes' constraints."""
        return [index for node in nodes for index in self._by_node[node]]

    def per_kw_of(self, asset: Asset | None, phases: int) -> Coefficients:
        """Return the coefficients for one kW of a device, or of the building if `asset` is None.

        The site file does not say which phase a single-phase device is on, so it counts on each.
        """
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
        """Return the coefficients for one ampere on these phases of a charger.

        Where its wiring is unknown, the ampere counts on all of the site's phases.
        """
        if phases not in charger.coefficients_by_phases:
            wiring = charger.wiring_on(phases)
            per_a = dict.fromkeys(wiring.loaded_lines, 1.0) | {Channel.POWER: wiring.power_kw(1)}
            channels = ((i, self.constraints[i].channel) for i in self.constraints_of(charger.nodes))
            charger.coefficients_by_phases[phases] = tuple((i, per_a[c]) for i, c in channels if c in per_a)
        return charger.coefficients_by_phases[phases]

    def limits(self, limits_kw: Mapping[str, float], external_limits: Iterable[ExternalLimit] = ()) -> list[float]:
        """Return each constraint's limit: the lowest of its own, its node's in `limits_kw`, and any external limit."""
        limits = [
            min(c.limit, limits_kw.get(c.node, math.inf)) if c.channel == Channel.POWER else c.limit
            for c in self.constraints
        ]
        for node, channel, value, *_ in external_limits:
            for index in self._by_node[node]:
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
