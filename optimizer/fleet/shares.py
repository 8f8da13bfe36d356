"""Shares for sites of which only the planned power and an estimate of their leeway are known."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from optimizer.fleet.coupling import Array, Coupling, Worth

LEAST_KW = 0.01  # that a site can be asked for
_ROUNDING_KW = 0.005  # of each site's figures


def moves_kw(couplings: Sequence[Coupling], power_kw: Array, leeway_kw: Mapping[int, Array]) -> Array:
    """What each site is to change: the excess, in proportion to its leeway. The weightiest bounds come first.

    `leeway_kw` is by the sign of the bound that it would relieve.
    """
    moves, kept = np.zeros(power_kw.shape), list[Coupling]()
    for coupling in sorted(couplings, key=lambda c: (-c.worth, len(c.members))):
        sign, members = coupling.sign, coupling.members
        left_kw = np.where(leeway_kw[sign] > 0, leeway_kw[sign] + sign * moves, 0)[members].clip(0)
        for other in (other for other in kept if other.sign != sign):  # a weightier one leaves only its room
            shared, room_kw = np.isin(members, other.members), (-other.excess_kw(power_kw + moves)).clip(0)
            left_kw[shared] *= np.minimum(1, room_kw / np.maximum(1e-9, left_kw[shared].sum(0)))
        excess_kw = coupling.excess_kw(power_kw + moves)
        needed_kw = np.where(excess_kw > 1e-6, excess_kw + _ROUNDING_KW * (left_kw > 0).sum(0), 0)
        shares_kw = left_kw * np.minimum(1, needed_kw / np.maximum(1e-9, left_kw.sum(0)))
        moves[members] -= sign * np.where(left_kw >= LEAST_KW, np.ceil(shares_kw / LEAST_KW - 1e-9) * LEAST_KW, 0)
        kept.append(coupling)
    return moves


def capacities_kw(couplings: Sequence[Coupling], power_kw: Array, capped: NDArray[np.bool_], sign: int) -> Array:
    """For each capped site, its plan and an equal part of the room in each of its zones. Infinite without a limit."""
    held_kw, extra_kw = sign * power_kw, np.full(power_kw.shape, np.inf)
    held_kw[capped] = held_kw[capped].clip(0)
    for limit in (c for c in couplings if c.worth == Worth.LIMIT and c.sign == sign):
        room_kw = (limit.most_kw - held_kw[limit.members].sum(0)).clip(0)
        sharing = limit.members[capped[limit.members]]
        extra_kw[sharing] = np.minimum(extra_kw[sharing], room_kw / max(1, len(sharing)))
    return np.asarray(held_kw + extra_kw)
