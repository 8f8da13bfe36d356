"""How long a connected car will stay and what it needs, from the past sessions that are most like its own."""

import math
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from gateway.forecast.local_time import day_and_hour, likeness
from gateway.forecast.visits import PastSessions
from optimizer.aliases import Array

_MOST_ALIKE = 400
# One imagined car is always among them. It may leave at any moment, so with little history nothing waits.
_STRANGER_SESSIONS = 0.5
STRANGER_STAY_HOURS = 3.0
STRANGER_KWH = 20.0
_USUAL_LACK_KWH = 3.0


class StayForecast(NamedTuple):
    mean_kwh: float  # still to come
    spread_kwh: float
    staying: Array  # at each of the moments asked for: the share of that need whose cars are still there


@dataclass(frozen=True)
class SimilarSessions:
    weights: Array
    stay_hours: NDArray[np.float32]  # single precision is several times faster
    need_kwh: Array

    @classmethod
    def find(
        cls, visits: PastSessions, connector: tuple[str, int], tag: str, arrival_s: float, zone: ZoneInfo
    ) -> "SimilarSessions":
        (day,), (hour,) = day_and_hour([arrival_s], zone)
        later_hours = (visits.hour - hour + 12) % 24 - 12
        weights = (_bell(later_hours, 0.8) + 0.1 * _bell(later_hours, 3)) * likeness(visits.day, day, 45, 0.15)
        # Without a tag, the same connector at the same minute is often the same driver.
        same_place = visits.at_outlet.get(connector, [])
        weights[same_place] *= 4 + 8 * _bell(later_hours[same_place], 0.3)
        weights[visits.with_tag.get(tag.casefold(), [])] *= 40
        best = np.argsort(-weights, kind="stable")[:_MOST_ALIKE]
        # Whoever comes late for a long stay still leaves at about the usual time.
        stay_hours = visits.stay_hours[best]
        stay_hours = stay_hours + later_hours[best] * np.minimum(0.8, stay_hours / 3)
        return cls(weights[best], np.maximum(0.05, stay_hours).astype(np.float32), visits.need_kwh[best])

    def prospect(self, stayed_hours: float, had_kwh: float, ahead_hours: Array) -> StayForecast:
        """Given that it is still there and is not full."""
        blur_hours = 0.06 * np.sqrt(self.stay_hours)
        moments = stayed_hours + np.concatenate(([0.0], ahead_hours))
        there = (moments.astype(np.float32) - self.stay_hours[:, None]) / (2 * blur_hours[:, None])
        there = 0.5 - 0.5 * np.tanh(there)
        rest_kwh = np.maximum(0.0, self.need_kwh - had_kwh)
        weights = self.weights * (rest_kwh > 0)
        now = weights * there[:, 0]
        # A few heavy sessions, or many faint ones, are each little evidence.
        total = now.sum()
        sessions = min(total, total**2 / (now @ now)) if total > 1e-9 else 0.0
        scale = sessions / total if sessions else 0.0
        need_kwh = scale * float(now @ rest_kwh)
        stranger_kwh = (need_kwh + STRANGER_KWH) / (sessions + 1)
        count, strangers_kwh = sessions + _STRANGER_SESSIONS, _STRANGER_SESSIONS * stranger_kwh
        mean_kwh = (need_kwh + strangers_kwh) / count
        square = (scale * float(now @ rest_kwh**2) + 2 * strangers_kwh * stranger_kwh) / count
        staying = scale * ((weights * rest_kwh).astype(np.float32) @ there[:, 1:]).astype(float)
        staying += strangers_kwh * np.exp(-ahead_hours / STRANGER_STAY_HOURS)
        return StayForecast(mean_kwh, math.sqrt(max(0.0, square - mean_kwh**2)), staying / (need_kwh + strangers_kwh))

    def missing_kwh(self, stayed_hours: float, had_kwh: float, possible_kwh: float) -> float:
        """What a car lacked that left before it was full. Short stays tend to need less."""
        longer = self.stay_hours.astype(float) / max(0.01, stayed_hours)
        weights = self.weights * _bell(np.log(longer), 0.3)
        rest_kwh = np.maximum(0.0, self.need_kwh / np.maximum(1, longer) - had_kwh)
        mean_kwh = (weights @ rest_kwh + 0.05 * _USUAL_LACK_KWH) / (weights @ (rest_kwh > 0) + 0.05)
        return max(0.0, min(float(mean_kwh), possible_kwh - had_kwh))


def _bell(distance: Array, width: float) -> Array:
    return np.exp(-0.5 * (distance / width) ** 2)
