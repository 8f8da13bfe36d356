"""Chooses a few days that stand for a year."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from optimizer.network.operation import Horizon


def representative(horizon: Horizon, count: int | None) -> dict[int, float]:
    """Return the chosen days, and how many days each stands for.

    Up to four days that are hardest for the grid stand for themselves. The others are clustered into `count` groups by
    price spread and by lowest and highest load, and the day nearest each group's centre stands for it.
    """
    days = horizon.days
    if count is None or len(days) <= count + 4:
        return dict.fromkeys(range(len(days)), 1.0)
    net_kw, excess_kw = np.mean([kva.real.sum(0) for kva in horizon.cases_kva], 0), horizon.excess_kw.max(0).clip(0)
    hardest = set()
    for way in (net_kw < 0, net_kw >= 0):
        for measure in (np.sum, np.max):
            if (sizes := np.array([measure((excess_kw * way)[day]) for day in days])).any():
                hardest.add(int(sizes.argmax()))
    rest = np.setdiff1d(np.arange(len(days)), list(hardest))
    features = np.array(
        [[_spread(horizon, days[day]), net_kw[days[day]].min(), net_kw[days[day]].max()] for day in rest]
    )
    features *= np.array([4, 1, 0.5]) / (features.std(0) + 1e-9)  # what a battery earns depends most on the first
    groups, weights = fcluster(linkage(features, "ward"), count, "maxclust"), dict.fromkeys(sorted(hardest), 1.0)
    for group in np.unique(groups):
        members = features[groups == group]
        middle = np.linalg.norm(members - members.mean(0), axis=1).argmin()
        weights[int(rest[groups == group][middle])] = float(len(members))
    return weights


def _spread(horizon: Horizon, periods: np.typing.NDArray[np.int64]) -> float:
    """Return what a kWh earns if bought in the cheapest sixth of a day and sold in the dearest, after losses."""
    count, equations = max(1, len(periods) // 6), horizon.cells.equations
    earned = equations.delivered_from(equations.stored_by(np.sort(horizon.sell[periods])[-count:].mean()))
    return max(0.0, float(earned - np.sort(horizon.buy[periods])[:count].mean()))
