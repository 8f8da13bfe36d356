"""Shares out requests and capacities among sites of which only the plan and the available flexibility are known."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from optimizer.aliases import Array
from optimizer.fleet.coupling import Coupling, Worth

LEAST_KW = 0.01  # the smallest change that a site can be asked for
_BUSY_WEIGHT = 10  # of a site whose flexible load runs: a car's last quarter-hour needs more than its mean


def moves_kw(couplings: Sequence[Coupling], power_kw: Array, flexibility_kw: Mapping[int, Array]) -> Array:
    """Return the change of power to ask of each site in each period, to remove every constraint's excess.

    The constraints of highest worth go first. A few sites give all that they can, since a car cannot give a little.
    `flexibility_kw` is keyed by the sign of the constraint that it would relieve.
    """
    moves, kept = np.zeros(power_kw.shape), list[Coupling]()
    for coupling in sorted(couplings, key=lambda c: (-c.worth, len(c.members))):
        sign, members = coupling.sign, coupling.members
        left_kw = np.where(flexibility_kw[sign] > 0, flexibility_kw[sign] + sign * moves, 0)[members].clip(0)
        for other in (other for other in kept if other.sign != sign):  # use only the headroom of earlier ones
            shared, headroom_kw = np.isin(members, other.members), (-other.excess_kw(power_kw + moves)).clip(0)
            left_kw[shared] *= np.minimum(1, headroom_kw / np.maximum(1e-9, left_kw[shared].sum(0)))
        excess_kw = coupling.excess_kw(power_kw + moves)
        needed_kw = np.where(excess_kw > 1e-6, excess_kw + LEAST_KW, 0)
        # One order for all periods, so that a site which gives way is not asked back at once.
        order = np.argsort(-(left_kw * (needed_kw > 0)).sum(1), kind="stable")
        before_kw = np.cumsum(left_kw[order], 0) - left_kw[order]
        shares_kw = np.minimum(left_kw[order], needed_kw - before_kw).round(2)
        moves[members[order]] -= sign * np.where(shares_kw >= LEAST_KW, shares_kw, 0)
        kept.append(coupling)
    return moves


def _limits(couplings: Sequence[Coupling], sign: int) -> list[Coupling]:
    return [coupling for coupling in couplings if coupling.worth == Worth.LIMIT and coupling.sign == sign]


def alone_kw(couplings: Sequence[Coupling], shape: tuple[int, ...], sign: int) -> Array:
    """Return the power that each site could have if the others took nothing."""
    most_kw = np.full(shape, np.inf)
    for limit in _limits(couplings, sign):
        most_kw[limit.members] = np.minimum(most_kw[limit.members], limit.most_kw.clip(0))
    return most_kw


def capacities_kw(
    couplings: Sequence[Coupling], power_kw: Array, flexibility_kw: Array, capped: NDArray[np.bool_], sign: int
) -> Array:
    """Return each capped site's capacity: its plan, plus a part of its zones' headroom. It is infinite without a limit.

    Where the plans pass a limit, the capped ones are reduced in proportion.
    """
    held_kw, extra_kw = sign * power_kw, np.full(power_kw.shape, np.inf)
    held_kw[capped] = held_kw[capped].clip(0)
    limits = sorted(_limits(couplings, sign), key=lambda limit: len(limit.members))
    for limit in limits:
        sharing = limit.members[capped[limit.members]]
        excess_kw = (sign * power_kw[limit.members]).sum(0) - limit.most_kw
        held_kw[sharing] *= (1 - excess_kw / np.maximum(1e-9, held_kw[sharing].sum(0))).clip(0, 1)
    for limit in limits:
        sharing = limit.members[capped[limit.members]]
        headroom_kw = (limit.most_kw - held_kw[limit.members].sum(0)).clip(0)
        weights = np.where(flexibility_kw[sharing] > 0, _BUSY_WEIGHT, 1)
        extra_kw[sharing] = np.minimum(extra_kw[sharing], headroom_kw * weights / np.maximum(1, weights.sum(0)))
    return np.asarray(held_kw + extra_kw)
