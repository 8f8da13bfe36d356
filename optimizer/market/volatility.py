"""The historical volatility of one day's prices (3.5): the standard deviation of their returns from hour to hour."""

from typing import NamedTuple

import numpy as np

from optimizer.aliases import Array


class Volatility(NamedTuple):
    """The standard deviation of the simple returns, and that of the logarithmic ones."""

    arithmetic: float
    logarithmic: float


def volatility(hourly_prices: Array) -> Volatility | None:
    """Return the volatility, or None with fewer than two returns. Returns from or to a price <= 0 are left out."""
    before, after = hourly_prices[:-1], hourly_prices[1:]
    positive = (before > 0) & (after > 0)
    if len(ratios := after[positive] / before[positive]) < 2:
        return None
    return Volatility(float(np.std(ratios - 1, ddof=1)), float(np.std(np.log(ratios), ddof=1)))
