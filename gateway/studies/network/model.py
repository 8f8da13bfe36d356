"""The one network model behind all four studies: a grid, its loads and generation over time, and its limits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np

from gateway.base.validation import refuse
from gateway.studies.network.engine import Diverged, Engine, Flow
from gateway.studies.network.file import NetworkFile
from optimizer.aliases import Progress
from optimizer.network.grid import Array, Grid, Limits
from optimizer.signal import Signal
from optimizer.spec import KeyPath
from optimizer.timegrid import TimeGrid
from protocols.errors import InputError
from protocols.files.pandapower_file import GridTables
from protocols.files.yaml_tree import Tree

MAX_OPTIMISED_BUSES = 3000


class SitePower(NamedTuple):
    """The power and available flexibility of a fleet's sites, summed by bus and period."""

    buses: list[str]
    power_kw: Array
    up_kw: Array
    down_kw: Array


@dataclass(frozen=True)
class Network:
    """A loaded network file: the grid, its loads and generation in each period, and its limits.

    Arrays are by bus and period here. The optimiser's are by node, because closed switches join several buses into one
    node. `at_nodes` and `at_buses` convert between the two.
    """

    tree: Tree
    file: NetworkFile
    tables: GridTables
    engine: Engine
    times: TimeGrid
    timed: bool  # if false, the study has one period of an hour, at no particular time
    columns: dict[str, list[float]] = field(default_factory=dict)
    sites: SitePower | None = None
    remarks: Sequence[str] = ()

    @cached_property
    def buses(self) -> list[str]:
        return [row["name"] for row in self.tables.rows["bus"]]

    @cached_property
    def places(self) -> dict[str, int]:
        """The index of each bus, by name."""
        return {name: place for place, name in enumerate(self.buses)}

    @cached_property
    def branches(self) -> list[str]:
        return [row["name"] for table in ("line", "trafo") for row in self.tables.rows[table]]

    @property
    def hours(self) -> float:
        """The length of one period."""
        return self.times.step_minutes / 60

    def start(self, period: int) -> str | None:
        return self.times.starts[period].isoformat() if self.timed else None

    def refuse(self, keys: KeyPath, cause: str) -> NoReturn:
        """Raise InputError for the line of `keys`, or for the whole file if `keys` is empty."""
        refuse(self.tree, [(keys, cause)] * bool(keys))
        raise InputError.at(self.tree.path, None, cause)

    def values(self, signal: Signal) -> Array:
        return np.array(signal.over(self.times, self.columns), float)

    def on_buses(self, parts: Iterable[tuple[Sequence[str], Array | list[float]]]) -> Array:
        """Sum powers by bus and period. Each part is some bus names, and the power on each of those buses."""
        total_kva = np.zeros((len(self.buses), self.times.periods), complex)
        for names, kva in parts:
            np.add.at(total_kva, [self.places[name] for name in names], kva)
        return total_kva

    def _tables_kva(self, *tables: str) -> Array:
        """Return the power, by bus, of the elements in these tables of a pandapower file."""
        total_kva = np.zeros((len(self.buses), 1), complex)
        for row in (row for table in tables for row in self.tables.rows[table] if row["in_service"]):
            total_kva[row["bus"]] += 1000 * row["scaling"] * complex(row["p_mw"], row["q_mvar"])
        return total_kva

    @cached_property
    def demand_kva(self) -> Array:
        """The complex power of all loads, storage and fleet sites."""
        loads = self.on_buses(
            (load.bus, (self.values(load.power_kw) + 1j * self.values(load.reactive_kvar)) * self.values(load.profile))
            for load in self.file.loads
        )
        tables_kva = self._tables_kva("load") * self.values(self.file.load_profile) + self._tables_kva("storage")
        return np.asarray(loads + tables_kva + (self.sites.power_kw if self.sites else 0))

    def generation_kva(self, rated_kw: float | None = None) -> Array:
        """Return the complex power of all generation. `rated_kw` replaces the rating of every entry under `pv`."""
        units = (
            (pv.bus, (pv.rated_kw if rated_kw is None else rated_kw) * self.values(pv.profile)) for pv in self.file.pv
        )
        return np.asarray(self.on_buses(units) + self._tables_kva("sgen") * self.values(self.file.generation_profile))

    @cached_property
    def load_kva(self) -> Array:
        """The net load, which is demand less generation."""
        return np.asarray(self.demand_kva - self.generation_kva())

    @cached_property
    def bounds(self) -> Array:
        """The lowest and highest voltage and the highest loading, by period."""
        limits = self.file.limits
        return np.array(
            [self.values(s) for s in (limits.min_voltage_pu, limits.max_voltage_pu, limits.max_loading_percent)]
        )

    def flow(self, load_kva: Array, report: Progress, periods: Array | None = None) -> Flow:
        """Run the AC power flow, and raise InputError with the period if it does not converge.

        `periods` says which periods `load_kva` has, if not all.
        """
        try:
            return self.engine.flow(load_kva, report)
        except Diverged as error:
            start = self.start(error.period if periods is None else periods[error.period])
            kw = load_kva[:, error.period].real
            largest = f"{kw[abs(kw).argmax()]:.0f} kW of it on {self.buses[abs(kw).argmax()]!r}"
            cause = f"the power flow does not converge{f' at {start}' if start else ''}: the grid cannot carry"
            self.refuse((), f"{cause} a net load of {kw.sum():.0f} kW, {largest}. Check the units of loads and lines")

    @cached_property
    def grid(self) -> Grid:
        """The optimiser's model of the grid. It raises InputError for a grid that only `network flow` supports."""
        if len(self.buses) > MAX_OPTIMISED_BUSES:
            self.refuse((), f"has {len(self.buses)} buses; only `network flow` takes more than {MAX_OPTIMISED_BUSES}")
        for row in (row for row in self.tables.rows["gen"] if row["in_service"]):
            cause = f"a `gen` controls the voltage of {self.buses[row['bus']]!r}, which only `network flow` supports"
            self.refuse((), f"{cause}; make it an `sgen`")
        if not len((grid := self.engine.admittances.grid).free):
            self.refuse((), "has no bus but its source")
        return grid

    @property
    def nodes(self) -> Array:
        """The node of each bus, or -1 where the bus is disconnected."""
        return self.engine.admittances.nodes

    def node(self, bus: str) -> int:
        return int(self.nodes[self.places[bus]])

    def at_nodes(self, kva: Array) -> Array:
        """Sum power by bus into power by node."""
        return self.grid.spread(self.nodes[self.nodes >= 0], kva[self.nodes >= 0])

    def at_buses(self, values: Array) -> Array:
        """Give each bus its node's value, such as a voltage or a price. A disconnected bus gets NaN."""
        return np.where(self.nodes[:, None] >= 0, values[..., self.nodes, :], np.nan)

    @cached_property
    def first_buses(self) -> dict[int, int]:
        """The first bus of each node. The open end of a line is a node with no bus, and is left out."""
        return {int(node): bus for bus, node in reversed(list(enumerate(self.nodes))) if node >= 0}

    def on_first_buses(self, kva: Array) -> Array:
        """Convert power by node to power by bus, by putting each node's power on its first bus."""
        by_bus = np.zeros((len(self.buses), kva.shape[1]), complex)
        by_bus[list(self.first_buses.values())] = kva[list(self.first_buses)]
        return by_bus

    def limits(self, *, voltages: bool = True) -> Limits:
        """Return the optimiser's limits on branch loading and, if `voltages`, on node voltages."""
        grid, (lowest_pu, highest_pu, loading_percent) = self.grid, self.bounds
        shape = grid.gauges.shape[0], self.times.periods
        low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
        high[grid.nodes :] = loading_percent / 100
        if voltages:
            watched = np.intersect1d(self.nodes, grid.free)
            low[watched], high[watched] = lowest_pu, highest_pu
        return Limits(low, high)
