"""What ties the sites of a fleet together: constraints on the sum of their power."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from optimizer.aliases import Array
from optimizer.problem import Problem

NOTICEABLE_KW = 1e-3  # less is the solver's noise


class Worth(float, Enum):
    """What a kWh weighs, in typical prices, when not everything can be had. Sites' own limits always hold.

    The ratios are 64 for a zone's limit, 16 for a car's energy, 4 for a grid operator's request and 1 for a balance
    responsible party's.
    """

    BALANCE_PARTY = 50
    GRID_OPERATOR = 200
    CARS = 800
    LIMIT = 3200


@dataclass(frozen=True)
class Coupling:
    """A shared constraint: `sign` times the members' net power is at most `most_kw`, which may be infinite."""

    name: str
    members: NDArray[np.int64]
    sign: int
    most_kw: Array
    worth: Worth

    def excess_kw(self, profiles_kw: Array) -> Array:
        """Return by how much the sites' powers pass the constraint in each period. Headroom is negative."""
        return np.asarray(self.sign * profiles_kw[self.members].sum(0) - self.most_kw)

    def among(self, sites: Sequence[int], profiles_kw: Array) -> "Coupling":
        """Return the constraint for these sites alone, numbered anew, while the others keep their power."""
        others_kw = self.sign * profiles_kw[np.setdiff1d(self.members, sites)].sum(0)
        return replace(self, members=np.flatnonzero(np.isin(sites, self.members)), most_kw=self.most_kw - others_kw)


def typical_price(problems: Sequence[Problem]) -> float:
    """Return the mean absolute price of import over all sites, by which penalties are scaled."""
    return fmean(abs(price) for problem in problems for price in problem.buy_prices) or 0.1
