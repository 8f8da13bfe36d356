"""Places times in the local week, and weighs how much one day says about another."""

from collections.abc import Iterable
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from optimizer.aliases import Array

Days = NDArray[np.int64]


def day_and_hour(times_s: Iterable[float], zone: ZoneInfo) -> tuple[Days, Array]:
    """Return each time's local day number, which is 0 modulo 7 on Mondays, and its hour on the local clock."""
    moments = [datetime.fromtimestamp(time_s, zone) for time_s in times_s]
    days = np.array([moment.toordinal() - 1 for moment in moments], dtype=np.int64)
    return days, np.array([moment.hour + moment.minute / 60 + moment.second / 3600 for moment in moments])


def likeness(days: Days, day: int, half_life_days: float, other_kind: float) -> Array:
    """Return a weight for each of `days` that says how well it predicts `day`.

    The same weekday counts 1, another day of the same kind (working day or weekend) 0.4, and the rest `other_kind`. The
    weight halves with every `half_life_days` between the two days.
    """
    same_kind = (days % 7 > 4) == (day % 7 > 4)
    by_weekday = np.where(days % 7 == day % 7, 1.0, np.where(same_kind, 0.4, other_kind))
    return by_weekday * 0.5 ** (np.abs(day - days) / half_life_days)
