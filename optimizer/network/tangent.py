"""The power flow, made linear around an operating point. It is exact there, and holds for meshes too."""

import numpy as np

from optimizer.errors import SolverError
from optimizer.network.grid import Array, Grid, settled

_MOST_HALVINGS = 12  # of a change of load that the grid cannot carry


class Tangent:
    """The gauges of a grid as linear functions of a change of load."""

    def __init__(self, grid: Grid, load_kva: Array, change_kva: Array) -> None:
        """Linearise around `load_kva` plus a change, or as much of that change as the grid can carry."""
        self._grid, self._change_kva = grid, change_kva.copy()
        for _ in range(_MOST_HALVINGS):
            self._pu = grid.voltages(load_kva + self._change_kva)
            if not (collapsed := np.isnan(self._pu).any(0)).any():
                break
            self._change_kva[:, collapsed] /= 2
        else:
            raise SolverError("the grid is too close to a voltage collapse to be optimised")
        self._bend = ((load_kva + self._change_kva) / self._pu**2).conj()
        self.own: Array = grid.gauges @ self._pu  # the gauges' values at the operating point

    def values(self, change_kva: Array) -> Array:
        """Return each gauge's complex value. A voltage moves only along its own direction, so its limits are linear."""
        grid, pushed = self._grid, ((change_kva - self._change_kva) / self._pu).conj()
        moved = settled(lambda dv: grid.impedance_times(self._bend * dv.conj() - pushed), 0 * pushed, 1e-9)
        values, along = self.own + grid.gauges @ moved, self._pu / abs(self._pu)
        values[: grid.nodes] = along * (values[: grid.nodes] * along.conj()).real
        return np.asarray(values)

    def rows(self, gauges: Array, periods: Array, directions: Array) -> tuple[Array, Array]:
        """Return gauges along given directions as slopes by node (per kW real, per kvar imaginary) and constants."""
        grid, bend = self._grid, self._bend[:, periods]
        weights = grid.gauges[gauges].toarray().T * directions.conj()
        first = grid.impedance_times(weights, transposed=True)
        adjoint = settled(lambda u: first + grid.impedance_times((bend * u).conj(), transposed=True), first, 1e-11)
        slopes = -adjoint / self._pu[:, periods].conj()
        if np.isnan(slopes).any():
            raise SolverError("the grid is too close to a voltage collapse to be optimised")
        at_point = (self.own[gauges, periods] * directions.conj()).real
        return slopes, at_point - (slopes * self._change_kva[:, periods].conj()).real.sum(0)
