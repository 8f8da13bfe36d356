"""Reads a network file and the files that it names, and reports invalid input before anything is solved."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from gateway.base.validation import ValidationIssue, refuse, validated
from gateway.sitefile.series import read_columns
from gateway.studies.network.engine import Engine
from gateway.studies.network.file import GridLayout, NetworkFile
from gateway.studies.network.layout import layout_tables
from gateway.studies.network.model import Network
from gateway.studies.network.sites import SiteLoads
from optimizer.signal import Signal
from optimizer.timegrid import TimeGrid
from protocols.errors import InputError, suggestion
from protocols.files.pandapower_file import GridTables, is_pandapower, read_pandapower
from protocols.files.yaml_tree import Tree, read_yaml

MAX_BUSES = 20_000
MAX_BUS_PERIODS = 20_000_000
_MOST_NAMED = 8


def load_network(path: Path, sites: SiteLoads | None = None) -> Network:
    """Load a network file, or a pandapower file on its own. `sites` adds a fleet's sites as loads."""
    tree = Tree(path, {"grid_file": path.name}) if is_pandapower(path) else read_yaml(path)
    if not isinstance(tree.data, dict):
        raise InputError.at(path, 1, "a network file is a set of keys, such as `grid:` and `loads:`")
    file = validated(tree, NetworkFile)
    source, tables = _tables(tree, file)
    times, columns = _times(tree, file, sites)
    count = len(tables.rows["bus"])
    if count > MAX_BUSES or count * (times.periods if times else 1) > MAX_BUS_PERIODS:
        limits = f"a study takes {MAX_BUSES:,} buses, and {MAX_BUS_PERIODS:,} buses times periods"
        raise InputError.at(path, None, f"is too large: {limits}")
    hour = TimeGrid(start=datetime(2000, 1, 3, tzinfo=UTC), step_minutes=60, periods=1, timezone="UTC")
    network = Network(tree, file, tables, Engine(tables), times or hour, times is not None, columns)
    unused = _unused(network, source)
    refuse(tree, _misplaced(network, unused))
    for key, table, section in (("load_profile", "load", "loads"), ("generation_profile", "sgen", "pv")):
        if key in file.model_fields_set and not tables.rows[table]:
            cause = f"multiplies a pandapower file's `{table}`, and this grid has none; set `profile` under `{section}`"
            network.refuse((key,), cause)
    if (crossed := network.bounds[0] >= network.bounds[1]).any():
        network.refuse(("limits",), f"min_voltage_pu is not below max_voltage_pu in period {crossed.argmax() + 1}")
    spare = [network.buses[bus] for bus in unused if tables.rows["bus"][bus]["in_service"]]
    remarks = [f"{source}: left out, as an island with nothing on it: {_listed(spare)}"] * bool(spare)
    return replace(network, remarks=remarks, sites=sites.on(network, unused) if sites else None)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_MOST_NAMED])) + f" and {len(names) - _MOST_NAMED} more" * (
        len(names) > _MOST_NAMED
    )


def _tables(tree: Tree, file: NetworkFile) -> tuple[Path, GridTables]:
    """Return the file that defines the grid, and the grid's tables."""
    if file.grid:
        return tree.path, layout_tables(file.grid, tree, ("grid",))
    assert file.grid_file
    if is_pandapower(path := tree.path.parent / file.grid_file):
        return path, read_pandapower(path)
    return path, layout_tables(validated(grid_tree := read_yaml(path), GridLayout), grid_tree, ())


def _times(tree: Tree, file: NetworkFile, sites: SiteLoads | None) -> tuple[TimeGrid | None, dict[str, list[float]]]:
    """Return the periods and the series' columns on them.

    The periods are those of a fleet's plan, or else the series' rows. With neither, they are None.
    """
    signals = [(keys, value) for keys, value in file.walk() if isinstance(value, Signal)]
    times = sites.times(file.timezone) if sites else None
    if file.series is None:
        varying = [keys for keys, signal in signals if signal.columns or (len(signal.rules) > 1 and not times)]
        refuse(tree, ((keys, "varies over time, but `series` is not set") for keys in varying))
        return times, {}
    series = read_columns(path := tree.path.parent / file.series, signals, ZoneInfo(file.timezone), 60)
    if times is None:
        return series.whole_grid(path, None, "use a step that divides an hour"), series.columns
    if not series.start_s <= times.edges_s[0] < times.edges_s[-1] <= series.end_s:
        refuse(tree, [(("series",), f"does not cover the fleet's plan, which starts at {times.starts[0].isoformat()}")])
    return times, series.on(times)


def _unused(network: Network, source: Path) -> set[int]:
    """Return the buses that are out of service, or disconnected with nothing on them.

    Raise InputError if there is no source, or if a disconnected bus has a load or a generator.
    """
    rows = network.tables.rows
    live = [row["in_service"] for row in rows["bus"]]
    feeding = (row for row in (*rows["ext_grid"], *rows["gen"]) if row.get("slack", True))
    if not any(row["in_service"] and live[row["bus"]] for row in feeding):
        raise InputError.at(source, None, "has no ext_grid in service, so all of it is an island")
    cut_off = [bus for bus in network.engine.cut_off() if live[bus]]
    used = {row["bus"] for table in ("load", "sgen", "storage", "gen") for row in rows[table] if row["in_service"]}
    if used.intersection(cut_off):
        names = _listed([network.buses[bus] for bus in cut_off])
        raise InputError.at(source, None, f"has an island: nothing connects these buses to a source: {names}")
    return {*cut_off, *map(int, np.flatnonzero(np.logical_not(live)))}


def _misplaced(network: Network, unused: set[int]) -> Iterator[ValidationIssue]:
    """Yield a validation issue for each `bus` key that names an unknown or unused bus."""
    named: Iterator[tuple[Any, Any]] = network.file.walk()
    for keys, name in named:
        if keys[0] != "grid" and "bus" in keys[-2:] and isinstance(name, str):
            if name not in network.places:
                yield keys, f"no bus is called {name!r}{suggestion(name, network.buses[:1000])}"
            elif network.places[name] in unused:
                yield keys, f"{name!r} is out of service, or on an island"
