"""The interface to pandapower: its AC power flow, and the admittances that it derives from a grid."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandapower
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus

from optimizer.aliases import Progress
from optimizer.network.grid import Array, Branches, Grid
from protocols.files.pandapower_file import COLUMNS, SWITCHED, GridTables, bus_columns

_BUSES_AT_ONCE = 12_000  # buses times periods in one run
_ELECTRICAL = ("bus", "line", "trafo", "switch", "ext_grid", "gen", "shunt")


class Diverged(Exception):
    """The power flow of one period has no solution."""

    def __init__(self, period: int) -> None:
        self.period = period


class Flow(NamedTuple):
    """The result of a power flow, with periods on the last axis. Elements out of service or disconnected are NaN."""

    voltages_pu: Array
    loading_percent: Array  # lines, then transformers
    losses_kw: Array
    supply_kw: Array


class Admittances(NamedTuple):
    """The optimiser's model of a grid, and how its nodes and branches map to pandapower's elements."""

    grid: Grid
    nodes: Array  # of each bus: closed switches join several into one. -1 where it is cut off
    elements: Array  # of each branch, its index among lines and transformers; -1 for a switch


@contextmanager
def quietly() -> Iterator[None]:
    """Silence pandapower and its libraries, whose warnings are either checked here or of no use to the user."""
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@cache
def _empty_net(frequency_hz: float) -> Any:
    """Return an empty network to copy, because creating one takes ten times as long as copying it."""
    return pandapower.create_empty_network(f_hz=frequency_hz, add_stdtypes=False)


class Engine:
    """Runs pandapower on the tables of one grid."""

    def __init__(self, tables: GridTables) -> None:
        self._tables, self._rows = tables, tables.rows
        self._last: tuple[int, Any] = 0, None

    def net(self, copies: int = 1) -> Any:
        """Build a pandapower network of `copies` separate copies of the grid, with a zero load on each bus.

        Each run has an overhead of 50 ms, so many periods are solved in one run, as one copy each.
        """
        net = deepcopy(_empty_net(self._tables.frequency_hz))
        loads = [
            {"bus": bus, "p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0, "in_service": True}
            for bus in range(len(self._rows["bus"]))
        ]
        for table, rows in (*((name, self._rows[name]) for name in _ELECTRICAL), ("load", loads)):
            if not rows:
                continue
            columns = {key: np.tile([row[key] for row in rows], copies) for key in (*COLUMNS[table], "in_service")}
            copy = np.repeat(np.arange(copies), len(rows))
            for key in bus_columns(table):
                columns[key] = columns[key] + copy * len(loads)
            if table == "switch":
                columns["element"] += copy * np.tile([len(self._rows[SWITCHED[row["et"]]]) for row in rows], copies)
            unset = {
                key: np.full(len(copy), {"f": 0.0 if key.startswith("const_") else np.nan, "b": False}.get(kind.kind))
                for key, kind in net[table].dtypes.items()
            }
            net[table] = pd.DataFrame(unset | ({"slack_weight": 1.0} if "slack_weight" in unset else {}) | columns)
        return net

    def _run(self, net: Any) -> None:
        # pandapower's usual start, a DC flow, divides by each reactance.
        start = "auto" if all(row["x_ohm_per_km"] for row in self._rows["line"]) else "flat"
        with quietly():
            pandapower.runpp(net, numba=False, max_iteration=30, init=start, voltage_depend_loads=False)

    def flow(self, load_kva: Array, report: Progress = lambda *_: None) -> Flow:
        """Solve every period, in batches. Raise Diverged for the first period that has no solution."""
        periods, parts = load_kva.shape[1], []
        size = -(-periods // -(-load_kva.size // _BUSES_AT_ONCE))
        for first in range(0, periods, size):
            report("AC power flow", first / periods)
            parts.append(self._flow(load_kva[:, first : first + size], first))
        return Flow(*(np.concatenate(part, -1) for part in zip(*parts, strict=True)))

    def _flow(self, load_kva: Array, first: int) -> Flow:
        """Solve a batch that starts at period `first`. If it diverges, bisect it to find the period at fault."""
        copies = load_kva.shape[1]
        if self._last[0] != copies:
            self._last = copies, self.net(copies)
        net = self._last[1]
        net.load["p_mw"], net.load["q_mvar"] = load_kva.real.T.ravel() / 1000, load_kva.imag.T.ravel() / 1000
        try:
            self._run(net)
        except (pandapower.LoadflowNotConverged, FloatingPointError):
            if copies == 1:
                raise Diverged(first) from None
            halves = (
                self._flow(load_kva[:, : copies // 2], first),
                self._flow(load_kva[:, copies // 2 :], first + copies // 2),
            )
            return Flow(*(np.concatenate(part, -1) for part in zip(*halves, strict=True)))

        def result(column: str, *tables: str) -> Array:
            parts = [
                net[f"res_{name}"][column].to_numpy(float).reshape(copies, len(self._rows[name])) for name in tables
            ]
            return np.concatenate(parts, 1).T

        slack = np.array([row["slack"] for row in self._rows["gen"]], bool)
        supply_mw = np.nansum(result("p_mw", "ext_grid"), 0) + np.nansum(result("p_mw", "gen")[slack], 0)
        loading = result("loading_percent", "line", "trafo")
        losses_kw = 1000 * np.nansum(result("pl_mw", "line", "trafo"), 0)
        return Flow(
            result("vm_pu", "bus"), np.where(np.isfinite(loading), loading, np.nan), losses_kw, 1000 * supply_mw
        )

    def cut_off(self) -> list[int]:
        """Return the buses in service that no source reaches."""
        with quietly():
            return sorted(map(int, pandapower.topology.unsupplied_buses(self.net())))

    @cached_property
    def admittances(self) -> Admittances:
        """The grid's admittances and branch ratings.

        They are read from the internals of a run with no load, because pandapower has no public way to get them that
        keeps the numbering.
        """
        self._run(net := self.net())
        inner, lookups = net._ppc["internal"], net._pd2ppc_lookups
        buses, branches, base_kva = inner["bus"].real, inner["branch"].real, 1000 * inner["baseMVA"]
        ratings, elements = np.full((2, len(inner["branch_is"])), np.inf), np.full(len(inner["branch_is"]), -1)
        levels_kv = net.bus.vn_kv.to_numpy()
        for table, (first, last) in lookups["branch"].items():
            if table == "line":
                kva = (
                    3**0.5
                    * 1000
                    * net.line.max_i_ka.to_numpy()
                    * levels_kv[net.line[["from_bus", "to_bus"]].to_numpy().T]
                )
            elif table == "trafo":
                steps = (
                    levels_kv[net.trafo[["hv_bus", "lv_bus"]].to_numpy().T]
                    / net.trafo[["vn_hv_kv", "vn_lv_kv"]].to_numpy().T
                )
                kva = 1000 * net.trafo.sn_mva.to_numpy() * steps
            else:
                continue
            ratings[:, first:last] = np.where(kva > 0, kva * (net[table].df * net[table].parallel).to_numpy(), np.inf)
            elements[first:last] = np.arange(last - first) + len(net.line) * (table == "trafo")
        live, sources = inner["branch_is"], inner["ref"]
        taps = np.where(branches[:, idx_brch.TAP], branches[:, idx_brch.TAP], 1)
        links = Branches(
            branches[:, idx_brch.F_BUS].astype(int),
            branches[:, idx_brch.T_BUS].astype(int),
            (branches[:, idx_brch.BR_R] + 1j * branches[:, idx_brch.BR_X]) / base_kva,
            (branches[:, idx_brch.BR_G] + 1j * branches[:, idx_brch.BR_B]) * base_kva,
            taps * np.exp(1j * np.radians(branches[:, idx_brch.SHIFT])),
            ratings[:, live],
        )
        grid = Grid(1000 * (buses[:, idx_bus.GS] + 1j * buses[:, idx_bus.BS]), sources, inner["V"][sources], links)
        nodes = np.where(net.res_bus.vm_pu.notna(), lookups["bus"][: len(net.bus)], -1)
        return Admittances(grid, nodes, elements[live])
