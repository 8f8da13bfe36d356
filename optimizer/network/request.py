"""Finds the cheapest flexibility that keeps a grid within its limits, by successive linear programs.

This is the multi-period AC optimal power flow of INVADE D5.4, 11.7, with the cost on the size of each move. Each linear
program is exact at the last solution, and gains a row only for a limit that is broken. They end when the AC flow agrees
to 0.00001 at every limit, or after 30 linearisations. The result is a local optimum, 0.00005 inside the limits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optimizer.network.arrays import Linear, Model
from optimizer.network.grid import Array, Grid, Limits
from optimizer.network.guard import LimitGuard, Units

MARGIN = 5e-5  # of a gauge: sites follow a request only to about a watt
_EXCESS_WORTH = 1e3  # in the dearest price: a source is used even if it has a thousandth of the best one's effect
_HALVINGS = 24  # steps of the search in `headroom_share`


@dataclass(frozen=True)
class FlexibilitySources:
    """The flexibility on offer. Each array is by source, and all but the first two also by period."""

    nodes: Array
    energy_kwh: Array  # how far its running sum may get from zero
    up_kw: Array
    down_kw: Array
    reactive_kvar: Array
    price: Array
    reactive_price: Array


class Purchase(NamedTuple):
    """The flexibility that is bought from each source, and its effect on the grid."""

    power_kva: Array  # by source and period
    costs: Array  # likewise
    change_kva: Array  # by node and period
    voltages_pu: Array  # as the last linear model has them
    rounds: int


def cheapest(grid: Grid, load_kva: Array, limits: Limits, sources: FlexibilitySources, hours: float) -> Purchase:
    """Return the cheapest changes of active and reactive power that keep the limits, or that come closest."""
    model, shape = Model(), sources.price.shape
    dearest = max(sources.price.max(), sources.reactive_price.max()) or 1.0

    def traded(less: Array, more: Array, price: Array) -> Array:
        """Add columns for a change either way that costs its size. Even a free one has a tiny price, to avoid waste."""
        net, rows = model.columns(shape, -less, more), model.rows(shape)
        model.put(rows, 1, net)
        for sign, most in ((1, less), (-1, more)):
            model.put(rows, sign, model.columns(shape, 0, most, np.maximum(price / dearest, 1e-5)))
        return net

    active = traded(sources.up_kw, sources.down_kw, sources.price)
    reactive = traded(sources.reactive_kvar, sources.reactive_kvar, sources.reactive_price)
    limited = np.isfinite(sources.energy_kwh)
    most_kwh, stores = sources.energy_kwh[limited, None], active[limited]
    sums, rows = model.columns(stores.shape, -most_kwh, most_kwh), model.rows(stores.shape)
    model.put(rows, 1, sums)
    model.put(rows[:, 1:], -1, sums[:, :-1])
    model.put(rows, -hours, stores)

    units = Units(sources.nodes, active, reactive if sources.reactive_kvar.any() else None)
    guard = LimitGuard(Linear(model), units, grid, [load_kva], limits.inside(MARGIN), _EXCESS_WORTH)
    rounds = guard.converge(MARGIN / 5, model.low, model.high)
    kw, kvar = guard.values[active], guard.values[reactive]
    costs = hours * (sources.price * abs(kw) + sources.reactive_price * abs(kvar))
    return Purchase(kw + 1j * kvar, costs, guard.change_kva, guard.readings()[0, : grid.nodes], rounds)


def headroom_share(grid: Grid, load_kva: Array, limits: Limits, weights_kw: Array) -> Array:
    """Return the largest multiple of `weights_kw`, up to 1000, that all nodes can add at once in each period."""
    readings = grid.readings(load_kva)
    inner = limits.inside(MARGIN)
    # What is over its limit already must only get no worse.
    allowed = Limits(np.minimum(inner.low, readings), np.maximum(inner.high, readings)).inside(-1e-8)
    low, high = np.zeros(load_kva.shape[1]), np.full(load_kva.shape[1], np.inf)
    for _ in range(_HALVINGS):
        tried = np.where(np.isinf(high), np.minimum(2 * low + 0.25, 1000), (low + high) / 2)
        holds = allowed.excess(grid.readings(load_kva + weights_kw[:, None] * tried)).max(0) <= 0
        low, high = np.where(holds, tried, low), np.where(holds, high, tried)
    return low
