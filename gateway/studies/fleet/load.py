"""Reads a fleet file and every site that it names, and reports invalid input before anything is solved."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gateway.base.series import Series
from gateway.base.validation import ValidationIssue, refuse, validated
from gateway.sitefile.load import load_site
from gateway.sitefile.offline import Inputs, site_problem
from gateway.sitefile.series import read_columns
from gateway.studies.fleet.file import FleetFile
from gateway.studies.requests import BusHeadroom, PlacedRequest, RequestFile
from optimizer.aliases import Array
from optimizer.problem import Problem
from optimizer.signal import Signal
from optimizer.spec import KeyPath
from optimizer.timegrid import TimeGrid
from protocols.errors import InputError, suggestion
from protocols.files.yaml_tree import Tree, read_yaml

_MAX_ERRORS_SHOWN = 20
Place = tuple[str, str]  # "zone" or "bus" and its name, or two empty texts for the whole fleet


@dataclass(frozen=True)
class Fleet:
    """A loaded fleet. Sites are identified by their index in the file, which is also that in `names`."""

    file: FleetFile
    tree: Tree
    names: list[str]
    problems: dict[str, Problem]  # of the sites that have a file
    requests: list[PlacedRequest]
    series: Series
    headrooms: tuple[BusHeadroom, ...] = ()

    @property
    def folder(self) -> Path:
        return self.tree.path.parent

    @cached_property
    def members(self) -> dict[Place, list[int]]:
        """The indices of the sites in each zone (with the zones below it), on each bus, and in the whole fleet."""
        found: dict[Place, list[int]] = {("zone", zone.id): [] for zone in self.file.zones}
        chains = {zone: self.file.zones_above(zone) for zone in {entry.zone for entry in self.file.sites}}
        for index, entry in enumerate(self.file.sites):
            for place in (
                ("", ""),
                *(("zone", zone) for zone in chains[entry.zone]),
                *([("bus", entry.bus)] if entry.bus else []),
            ):
                found.setdefault(place, []).append(index)
        return found

    @property
    def signals(self) -> list[tuple[KeyPath, Signal]]:
        """Every value in the fleet file that can vary over time, with its key path."""
        return [(keys, value) for keys, value in self.file.walk() if isinstance(value, Signal)]

    def with_series(self, path: Path) -> "Fleet":
        return replace(self, series=read_columns(path, self.signals, self.series.zone))

    def values(self, signal: Signal, grid: TimeGrid) -> Array:
        return np.array(signal.over(grid, self.series.on(grid) if signal.columns else {}), dtype=float)

    def other_kw(self, zone_id: str, grid: TimeGrid) -> Array:
        """Return the load in a zone, and in the zones below it, that does not belong to the fleet's sites."""
        below = [
            zone
            for zone in self.file.zones
            if zone.load_kw != Signal.of(0) and zone_id in self.file.zones_above(zone.id)
        ]
        return np.asarray(sum((self.values(zone.load_kw, grid) for zone in below), np.zeros(grid.periods)))

    def common_grid(self) -> TimeGrid:
        """Return the sites' time grid. Raise InputError unless all have a file, and series and requests align."""
        refuse(
            self.tree,
            ((("sites", i), "needs a file to be planned here") for i, e in enumerate(self.file.sites) if not e.file),
        )
        grid = self.problems[self.names[0]].grid
        refuse(self.tree, self._misaligned(grid))
        return grid

    def uncovered(self, grid: TimeGrid) -> Iterator[ValidationIssue]:
        """Yield a validation issue if the fleet's series does not cover `grid`."""
        if self.series.rows and not self.series.start_s <= grid.edges_s[0] < grid.edges_s[-1] <= self.series.end_s:
            yield ("series",), f"does not cover the sites' {_span(grid)}"

    def _misaligned(self, grid: TimeGrid) -> Iterator[ValidationIssue]:
        for index, problem in enumerate(self.problems.values()):
            if problem.grid.edges_s != grid.edges_s:
                yield (
                    ("sites", index),
                    f"its series has {_span(problem.grid)}, but that of {self.names[0]} has {_span(grid)}",
                )
        yield from self.uncovered(grid)
        for request in self.requests:
            if any(
                moment.timestamp() not in grid.edges_s
                for block in request.blocks
                for moment in (block.start, block.end)
            ):
                yield ("requests",), f"a block of {request.id!r} does not lie on the sites' {_span(grid)}"


def _span(grid: TimeGrid) -> str:
    return f"{grid.periods} periods of {grid.step_minutes} minutes from {grid.starts[0].isoformat(timespec='minutes')}"


def load_fleet(path: Path, requests: Path | None = None) -> Fleet:
    """Load a fleet file, adding the requests and bus headroom of the file `requests` if it is given."""
    tree = read_yaml(path)
    file, folder = validated(tree, FleetFile), path.parent
    zones, buses = file.parents.keys(), {entry.bus for entry in file.sites if entry.bus}
    refuse(tree, _unknown_zones(file))
    refuse(tree, _misplaced(file.requests, zones, buses))
    asked, headrooms = list(file.requests), tuple[BusHeadroom, ...]()
    if requests:
        more = validated(more_tree := read_yaml(requests), RequestFile)
        refuse(
            more_tree,
            [
                *_misplaced(more.requests, zones, buses),
                *[(("limits",), "a fleet's limits are its zones")] * bool(more.limits),
            ],
        )
        asked, headrooms = [*asked, *more.requests], tuple(headroom for headroom in more.room if headroom.bus in buses)

    names, problems = _load_sites(file, folder)
    refuse(tree, _duplicate_names(names))

    zone = next(iter(problems.values())).grid.zone if problems else ZoneInfo("UTC")
    fleet = Fleet(file, tree, names, problems, asked, Series(zone), headrooms)
    if file.series:
        return fleet.with_series(folder / file.series)
    refuse(
        tree,
        (
            (keys, f"names the column {s.columns[0]!r}, but `series` is not set")
            for keys, s in fleet.signals
            if s.columns
        ),
    )
    return fleet


def _load_sites(file: FleetFile, folder: Path) -> tuple[list[str], dict[str, Problem]]:
    """Return every site's name, and the problem of each site that has a file.

    The errors of several site files are raised together, so that the user can correct them in one go.
    """
    names, problems, errors = list[str](), dict[str, Problem](), list[str]()
    for entry in file.sites:
        inputs = Inputs(entry.series and folder / entry.series, entry.sessions and folder / entry.sessions)
        try:
            problem = site_problem(load_site(folder / entry.file), inputs) if entry.file else None
        except InputError as error:
            if len(errors := [*errors, str(error)]) >= _MAX_ERRORS_SHOWN:
                break
            continue
        names.append(entry.id or (problem.site.name if problem else ""))
        problems |= {names[-1]: problem} if problem else {}
    if errors:
        raise InputError("\n".join(dict.fromkeys(errors)))
    return names, problems


def _unknown_zones(file: FleetFile) -> Iterator[ValidationIssue]:
    """Yield a validation issue for each zone or site that names an unknown zone."""
    zones = file.parents.keys()
    named = [(("zones", i, "parent"), zone.parent) for i, zone in enumerate(file.zones)]
    named += [(("sites", i, "zone"), entry.zone) for i, entry in enumerate(file.sites)]
    for keys, name in named:
        if name and name not in zones:
            yield keys, f"no zone is called {name!r}{suggestion(name, zones)}"


def _duplicate_names(names: list[str]) -> Iterator[ValidationIssue]:
    first_indices: dict[str, int] = {}
    for index, name in enumerate(names):
        if first_indices.setdefault(name, index) != index:
            yield ("sites", index), f"{name!r} is already used: give it an id of its own"


def _misplaced(
    requests: tuple[PlacedRequest, ...], zones: Collection[str], buses: Collection[str]
) -> Iterator[ValidationIssue]:
    """Yield a validation issue for each request that names an unknown zone or bus."""
    for index, request in enumerate(requests):
        if request.zone and request.zone not in zones:
            yield ("requests", index, "zone"), f"no zone is called {request.zone!r}{suggestion(request.zone, zones)}"
        if request.bus and request.bus not in buses:
            yield ("requests", index, "bus"), f"no site is on the bus {request.bus!r}{suggestion(request.bus, buses)}"
