"""A grid as admittances, and its AC power flow for many periods at once.

Voltages are per unit. Everything else is on a base of 1 kVA, so a power reads as kW and kvar.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

Array = NDArray[Any]
_MOST_SWEEPS = 300  # of a fixed-point iteration, before it counts as not converging


class Branches(NamedTuple):
    """Lines and transformers, each as a pi section behind an ideal transformer at its start."""

    start: Array
    end: Array
    impedance: Array
    shunt: Array  # both halves together
    ratio: Array
    rating_kva: Array  # at 1 pu, for the start and for the end; infinite where there is none


class Limits(NamedTuple):
    """The lowest and the highest allowed reading of each gauge in each period."""

    low: Array
    high: Array

    def during(self, periods: Array | slice) -> "Limits":
        return Limits(self.low[:, periods], self.high[:, periods])

    def inside(self, margin: float | Array) -> "Limits":
        """Return the limits narrowed by a margin on both sides."""
        return Limits(self.low + margin, self.high - margin)

    def excess(self, readings: Array) -> Array:
        """Return how far each reading is past its limit. Headroom is negative, and a flow that diverged counts as 1."""
        excess: Array = np.maximum(self.low - readings, readings - self.high)
        return np.nan_to_num(excess, nan=1.0, neginf=-1.0)


def settled(step: Callable[[Array], Array], start: Array, tolerance: float) -> Array:
    """Iterate `step` to its fixed point in each column, and return NaN for a column that does not converge."""
    with np.errstate(all="ignore"):
        for _ in range(_MOST_SWEEPS):
            before, start = start, step(start)
            moving = np.abs(start - before).max(0, initial=0) > tolerance
            if not moving.any():
                return start
    return np.where(moving, np.nan, start)


@dataclass(frozen=True)
class Grid:
    """A network of nodes and branches, with its AC power flow.

    A gauge is a complex value whose size is limited: each node's voltage, and then currents as shares of a rating.
    """

    node_shunt: Array
    sources: Array  # the nodes whose voltage is given
    source_pu: Array
    branches: Branches

    @property
    def nodes(self) -> int:
        return len(self.node_shunt)

    @cached_property
    def free(self) -> Array:
        """The nodes that are no source, whose voltage follows from the load."""
        return np.setdiff1d(np.arange(self.nodes), self.sources)

    def _at(self, nodes: Array, values: Array | float = 1.0) -> Any:
        """Return a sparse matrix with one row for each of the nodes, which has its value in that node's column."""
        rows = np.arange(len(nodes))
        return sparse.csr_array((values * np.ones(len(nodes)), (rows, nodes)), shape=(len(nodes), self.nodes))

    @cached_property
    def _currents(self) -> tuple[Any, Any]:
        """The matrices from node voltages to the current into each branch, at its start and at its end."""
        start, end, impedance, shunt, ratio, _ = self.branches
        own = 1 / impedance + shunt / 2
        return (
            self._at(start, own / abs(ratio) ** 2) - self._at(end, 1 / (impedance * ratio.conj())),
            self._at(end, own) - self._at(start, 1 / (impedance * ratio)),
        )

    @cached_property
    def admittance(self) -> Any:
        into_start, into_end = self._currents
        branches = self._at(self.branches.start).T @ into_start + self._at(self.branches.end).T @ into_end
        return sparse.csr_array(branches + sparse.diags_array(self.node_shunt))

    @cached_property
    def _factors(self) -> Any:
        return splu(self.admittance[self.free][:, self.free].tocsc())

    def impedance_times(self, currents: Array, *, transposed: bool = False) -> Array:
        """Return the change of each node's voltage that injected currents cause, with the sources held fixed."""
        result = np.zeros(currents.shape, complex)
        result[self.free] = self._factors.solve(currents[self.free].astype(complex), "T" if transposed else "N")
        return result

    @cached_property
    def idle_pu(self) -> Array:
        """The voltages with no load."""
        given = np.zeros((self.nodes, 1), complex)
        given[self.sources, 0] = self.source_pu
        return np.asarray(given - self.impedance_times(self.admittance @ given))

    def voltages(self, load_kva: Array) -> Array:
        """Solve the power flow by fixed-point iteration (the Z-bus method). A period with no solution gets NaN."""
        return settled(lambda pu: self.idle_pu - self.impedance_times((load_kva / pu).conj()), self.idle_pu, 1e-9)

    def supply_kw(self, load_kva: Array, voltages: Array) -> Array:
        """Return what the sources deliver together, losses included."""
        into_grid = voltages[self.sources] * (self.admittance[self.sources] @ voltages).conj()
        return np.asarray((into_grid + load_kva[self.sources]).real.sum(0))

    @cached_property
    def _gauged(self) -> tuple[Array, Array]:
        """The branches that need a gauge at their start, and those whose end can differ from it."""
        rating, branches = self.branches.rating_kva, self.branches
        rated = np.isfinite(rating[0])
        alike = (branches.shunt == 0) & np.isclose(rating[0] * abs(branches.ratio), rating[1])
        return np.flatnonzero(rated), np.flatnonzero(rated & ~alike)

    @cached_property
    def gauge_branches(self) -> Array:
        """The branch of each gauge after the nodes'."""
        return np.concatenate(self._gauged)

    @cached_property
    def gauges(self) -> Any:
        """The matrix from node voltages to the gauges' complex values."""
        ends = zip(self._currents, self.branches.rating_kva, self._gauged, strict=True)
        shares = [currents[chosen].multiply(1 / rating[chosen, None]) for currents, rating, chosen in ends]
        return sparse.csr_array(sparse.vstack([sparse.eye_array(self.nodes), *shares]))

    def readings(self, load_kva: Array) -> Array:
        """Return the size of each gauge in each period under a load."""
        return np.asarray(abs(self.gauges @ self.voltages(load_kva)))

    @cached_property
    def gauge_kw(self) -> Array:
        """Roughly the power at the best node that moves each gauge by 1, to put voltages and currents on one scale."""
        own = np.concatenate(
            [
                abs(self.impedance_times(sparse.eye_array(self.nodes, min(256, self.nodes - k), k=-k).toarray())).max(0)
                for k in range(0, self.nodes, 256)
            ]
        )
        voltages_kw = 1 / np.where(own > 0, own, own.max())
        return np.concatenate([voltages_kw, self.branches.rating_kva[0, self.gauge_branches]])

    def spread(self, nodes: Array, power: Array) -> Array:
        """Sum the power of units by the nodes that they are on."""
        total = np.zeros((self.nodes, power.shape[1]), complex)
        np.add.at(total, nodes, power)
        return total
