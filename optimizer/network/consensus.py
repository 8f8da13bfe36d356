"""The two ways in which parties come to agree at their boundaries: in one program, or by ADMM.

In ADMM each party passes on only active power, reactive power and voltage at its boundary, and the periods in which it
is inexact. Each solve stops after 400 rounds. This is separate from the fleet's ADMM, which shares a constraint on
active power alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optimizer.aliases import Progress
from optimizer.network.arrays import ArraySolution, Conic, Model
from optimizer.network.grid import Array
from optimizer.network.party import LocalMarket, Party, Tightening

_MOST_ROUNDS = 400
# What counts as agreed: shares of a community's usual exchange, and a squared voltage.
_CLOSE = np.array([1e-3, 2e-3, 2e-5])[:, None]
_STEADY = 2e-3  # a dual residual below this share of the price at the boundary has converged

Solved = list[tuple[Party, ArraySolution]]


class ConsensusRound(NamedTuple):
    """The residuals of one round of ADMM: how far the parties are apart, and how far the prices are off."""

    primal_kw: float
    primal_pu: float
    dual: float  # per kWh


class BoundaryTerms(NamedTuple):
    """Values and prices at the boundaries, by community, quantity (P, Q and squared voltage) and period."""

    values: Array
    prices: Array


def _costs(model: Model, parties: Sequence[Party]) -> tuple[Array, Array]:
    """Return the linear and quadratic cost of each column, including each party's pull towards its tangent point."""
    cost, squares = model.cost.copy(), np.zeros(len(model.cost))
    for columns, weights, centres in (party.pull for party in parties):
        cost[columns] -= weights * centres
        squares[columns] += weights
    return cost, squares


def together(market: LocalMarket, units_kva: Array, tightenings: Sequence[Tightening]) -> tuple[Solved, BoundaryTerms]:
    """Solve all parties in one program, with rows that make their boundary values equal."""
    model = Model()
    grid_operator, *communities = parties = [
        Party(model, market, i, units_kva, tightening) for i, tightening in enumerate(tightenings)
    ]
    rows = model.rows((len(communities), 3, len(market.price)))
    for place, community in enumerate(communities):
        model.put(rows[place], 1, grid_operator.boundary[place])
        model.put(rows[place], -1, community.boundary[0])
    solution = Conic(model).solve(*_costs(model, parties))
    values = solution.values[grid_operator.boundary.astype(int)].reshape(rows.shape)
    return [(party, solution) for party in parties], BoundaryTerms(values, solution.prices[rows])


class _Agent:
    """A party's own program. All that it gets and gives are values and prices at its boundary."""

    def __init__(self, market: LocalMarket, index: int, units_kva: Array, tightening: Tightening) -> None:
        self.party = Party(model := Model(), market, index, units_kva, tightening)
        self._conic, self._costs = Conic(model), _costs(model, [self.party])

    def answer(self, other: Array, prices: Array, steepness: Array) -> Array:
        """Return the best boundary values at these prices, with a quadratic penalty for differing from `other`."""
        cost, squares = (part.copy() for part in self._costs)
        np.add.at(cost, self.party.boundary, prices - steepness * other)
        np.add.at(squares, self.party.boundary, steepness)
        self.solution = self._conic.solve(cost, squares)
        return np.asarray(self.solution.values[self.party.boundary])


class Admm:
    """Solves the market party by party. It keeps its state, so that after a tightening it goes on from where it was."""

    def __init__(self, start: BoundaryTerms, report: Progress) -> None:
        self._terms, self._report, self.rounds, self.agreed = start, report, list[ConsensusRound](), False
        self._steepening = np.ones(start.values.shape)

    def __call__(
        self, market: LocalMarket, units_kva: Array, tightenings: Sequence[Tightening]
    ) -> tuple[Solved, BoundaryTerms]:
        """Run rounds until the parties agree: the communities answer, then the grid operator, and then prices move.

        The steepness is the weight of the penalty. It rises where the parties stay apart, and falls where they agree
        but keep moving.
        """
        grid_operator, *communities = agents = [
            _Agent(market, i, units_kva, tightening) for i, tightening in enumerate(tightenings)
        ]
        offered, prices = self._terms
        usual_kw = np.array([units_kva[area.branches].max() for area in market.areas[1:]])[:, None, None]
        # A community can move its voltage about as far with its usual exchange as a tenth of this scale does.
        scale = np.where(np.arange(3)[:, None] < 2, usual_kw, 0.1)
        worth = market.typical_price * market.hours * usual_kw
        gentle, last_way, pace = 0.1 * worth / scale**2, np.zeros(offered.shape), np.ones(offered.shape)
        close = _CLOSE * np.where(np.arange(3)[:, None] < 2, usual_kw, 1)
        for count in range(_MOST_ROUNDS):
            steepness = gentle * self._steepening
            wanted = np.concatenate(
                [agent.answer(offered[[i]], prices[[i]], steepness[[i]]) for i, agent in enumerate(communities)]
            )
            before, offered = offered, grid_operator.answer(wanted, -prices, steepness)
            prices = prices + steepness * (wanted - offered)
            apart = abs(wanted - offered) / close
            moved = steepness * abs(offered - before) / (_STEADY * np.maximum(worth / scale, abs(prices)))
            apart_kw, apart_pu = (float(abs(wanted - offered)[:, part].max()) for part in (0, 2))
            dual = float((steepness * abs(offered - before))[:, 0].max()) / market.hours
            self.rounds.append(ConsensusRound(apart_kw, apart_pu / 2, dual))
            self._report(f"ADMM round {len(self.rounds)}, {apart_kw:.2f} kW apart", 0)
            if agreed := bool(max(apart.max(), moved.max()) < 1):
                break
            if count < _MOST_ROUNDS // 2:  # it is only sure to converge once the steepness rests
                way = 1.0 * (apart > np.maximum(1, 5 * moved)) - (moved > np.maximum(1, 5 * apart))
                pace[way * last_way < 0] *= 0.7  # or it swings up and down, and the terms with it
                last_way = np.where(way, way, last_way)
                self._steepening *= 2 ** (way * pace)
        self._terms, self.agreed = BoundaryTerms(offered, prices), agreed
        return [(agent.party, agent.solution) for agent in agents], self._terms
