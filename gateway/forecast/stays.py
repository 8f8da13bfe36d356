"""Forecasts how long a connected car will stay and how much energy it needs, from similar past sessions."""

import math
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from gateway.forecast.local_time import day_and_hour, likeness
from gateway.forecast.visits import PastSessions
from optimizer.aliases import Array

_MAX_SIMILAR = 400
# The prior is a car that may leave at any moment, so that a site with little history does not delay charging.
_PRIOR_SESSIONS = 0.5
PRIOR_STAY_HOURS = 3.0
PRIOR_KWH = 20.0
_PRIOR_MISSING_KWH = 3.0  # what an early leaver is assumed to lack when no similar session says more


class StayForecast(NamedTuple):
    """Describes the energy that a connected car still needs, and how likely the car is to stay."""

    mean_kwh: float  # the energy that is still needed
    spread_kwh: float  # its standard deviation
    staying: Array  # at each of the moments asked for, the share of that energy whose cars are still connected


@dataclass(frozen=True)
class SimilarSessions:
    """Holds the past sessions that most resemble one running session, each with a weight."""

    weights: Array
    stay_hours: NDArray[np.float32]  # single precision is several times faster
    need_kwh: Array

    @classmethod
    def find(
        cls, visits: PastSessions, connector: tuple[str, int], tag: str, arrival_s: float, zone: ZoneInfo
    ) -> "SimilarSessions":
        """Weight every past session by its similarity to this one, and keep the 400 heaviest.

        The time of arrival counts by a Gaussian of 0.8 h plus a tenth of one of 3 h. The same weekday counts 1, another
        day of the same kind 0.4 and the rest 0.15, halved for each 45 days of age. The same connector multiplies the
        weight by 4, or by up to 12 for the same time within about 20 minutes. The same RFID tag multiplies it by 40.
        """
        (day,), (hour,) = day_and_hour([arrival_s], zone)
        later_hours = (visits.hour - hour + 12) % 24 - 12
        day_weights = likeness(visits.day, day, half_life_days=45, other_kind=0.15)
        weights = (_bell(later_hours, 0.8) + 0.1 * _bell(later_hours, 3)) * day_weights
        # Without a tag, the same connector at the same minute is often the same driver.
        same_connector = visits.at_connector.get(connector, [])
        weights[same_connector] *= 4 + 8 * _bell(later_hours[same_connector], 0.3)
        weights[visits.with_tag.get(tag.casefold(), [])] *= 40
        heaviest = np.argsort(-weights, kind="stable")[:_MAX_SIMILAR]
        # A driver who arrives late for a long stay still leaves at about the usual time.
        stay_hours = visits.stay_hours[heaviest]
        stay_hours = stay_hours + later_hours[heaviest] * np.minimum(0.8, stay_hours / 3)
        return cls(weights[heaviest], np.maximum(0.05, stay_hours).astype(np.float32), visits.need_kwh[heaviest])

    def forecast(self, stayed_hours: float, had_kwh: float, ahead_hours: Array) -> StayForecast:
        """Forecast the rest of the session, given that the car is still connected and is not full.

        Sessions that would have left or been full by now are dropped. The rest give the mean and standard deviation of
        the energy still needed, and the share of it that will still be connected at each of `ahead_hours`. A prior,
        weighted as half a session, stands for a driver who may leave at any time.
        """
        # Each past departure is smoothed into a gradual one, since no driver repeats it to the minute.
        blur_hours = 0.06 * np.sqrt(self.stay_hours)
        moments = stayed_hours + np.concatenate(([0.0], ahead_hours))
        present = (moments.astype(np.float32) - self.stay_hours[:, None]) / (2 * blur_hours[:, None])
        present = 0.5 - 0.5 * np.tanh(present)
        remaining_kwh = np.maximum(0.0, self.need_kwh - had_kwh)
        weights = self.weights * (remaining_kwh > 0)
        weights_now = weights * present[:, 0]
        # The effective sample size is small both for a few heavy sessions and for many light ones.
        total = weights_now.sum()
        sample_size = min(total, total**2 / (weights_now @ weights_now)) if total > 1e-9 else 0.0
        scale = sample_size / total if sample_size else 0.0
        need_kwh = scale * float(weights_now @ remaining_kwh)
        prior_kwh = (need_kwh + PRIOR_KWH) / (sample_size + 1)
        count, weighted_prior_kwh = sample_size + _PRIOR_SESSIONS, _PRIOR_SESSIONS * prior_kwh
        mean_kwh = (need_kwh + weighted_prior_kwh) / count
        mean_square = (scale * float(weights_now @ remaining_kwh**2) + 2 * weighted_prior_kwh * prior_kwh) / count
        staying = scale * ((weights * remaining_kwh).astype(np.float32) @ present[:, 1:]).astype(float)
        staying += weighted_prior_kwh * np.exp(-ahead_hours / PRIOR_STAY_HOURS)
        return StayForecast(
            mean_kwh, math.sqrt(max(0.0, mean_square - mean_kwh**2)), staying / (need_kwh + weighted_prior_kwh)
        )

    def missing_kwh(self, stayed_hours: float, had_kwh: float, possible_kwh: float) -> float:
        """Estimate the energy that a car still lacked when it left before it was full.

        Sessions of about the same length count most, and the need of longer ones is scaled down, because short stays
        tend to need less. `possible_kwh` is the most that the car could have taken during its stay.
        """
        stay_ratio = self.stay_hours.astype(float) / max(0.01, stayed_hours)
        weights = self.weights * _bell(np.log(stay_ratio), 0.3)
        remaining_kwh = np.maximum(0.0, self.need_kwh / np.maximum(1, stay_ratio) - had_kwh)
        mean_kwh = (weights @ remaining_kwh + 0.05 * _PRIOR_MISSING_KWH) / (weights @ (remaining_kwh > 0) + 0.05)
        return max(0.0, min(float(mean_kwh), possible_kwh - had_kwh))


def _bell(distance: Array, width: float) -> Array:
    """Return a Gaussian with a peak of 1 and a standard deviation of `width`."""
    return np.exp(-0.5 * (distance / width) ** 2)
