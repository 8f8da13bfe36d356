"""Holds the site's past charging sessions as arrays, for the forecasts to learn from."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gateway.forecast.local_time import day_and_hour
from gateway.ledger.past import PastSession
from gateway.sitefile.schema import SiteFile
from optimizer.timegrid import DAY_S

KEPT_S = 120 * DAY_S  # older sessions are not learned from
MAX_SESSIONS = 20_000
_MIN_KWH = 0.1  # a session with less was a failed start, and says nothing about cars
_ALLOWED_MISSING_SHARE = 0.008  # the share of the needed energy that may be missing at departure
_RECENT_S = 28 * DAY_S
_INITIAL_CAUTION, _MAX_CAUTION = 1.9, 10.0
_GAIN = 2.6  # the rise in log(caution) for each per cent of four weeks' energy that is missing beyond that share


def _is_usable(visit: PastSession) -> bool:
    return visit.departure_s > visit.arrival_s and visit.energy_kwh + (visit.missing_kwh or 0) >= _MIN_KWH


class PastSessions:
    """Holds the usable past sessions, with one array element for each.

    `need_kwh` includes what a car still lacked when it left. `planned` marks the sessions that the gateway planned, as
    opposed to imported ones. `at_connector` and `with_tag` give indices into the arrays.
    """

    def __init__(self, site: SiteFile, past: Sequence[PastSession]) -> None:
        ratings_kw: Mapping[str, float] = {charger.id: charger.max_kw for charger in site.chargers}
        past = [visit for visit in past if visit.charger in ratings_kw and _is_usable(visit)]
        self.count = len(past)
        self.arrival_s = np.array([visit.arrival_s for visit in past])
        self.stay_hours = np.array([(visit.departure_s - visit.arrival_s) / 3600 for visit in past])
        self.max_kw = np.array([ratings_kw[visit.charger] for visit in past])
        self.charger = np.array([visit.charger for visit in past])
        efficiencies = {charger.id: charger.efficiency for charger in site.chargers}
        self.efficiency = np.array([efficiencies[visit.charger] for visit in past])
        self.missing_kwh = np.array([visit.missing_kwh or 0.0 for visit in past])
        self.planned = np.array([visit.missing_kwh is not None for visit in past], dtype=bool)
        # A car that left early needed more than it got. The cap keeps a faulty meter value from counting as a need.
        wanted_kwh = np.array([visit.energy_kwh for visit in past]) + self.missing_kwh
        self.need_kwh = np.minimum(wanted_kwh, self.max_kw * self.stay_hours)
        self.day, self.hour = day_and_hour(self.arrival_s, site.zone)
        self.at_connector: dict[tuple[str, int], list[int]] = {}
        self.with_tag: dict[str, list[int]] = {}
        for index, visit in enumerate(past):
            self.at_connector.setdefault((visit.charger, visit.connector), []).append(index)
            if visit.tag:
                self.with_tag.setdefault(visit.tag.casefold(), []).append(index)

    def caution(self, now_s: float) -> float:
        """Return the factor by which the planner multiplies the price of missing energy.

        It starts at 1.9, and moves between 1 and 10 as the planned sessions of the last weeks miss less or more than
        0.8% of their energy. So a site whose cars often leave short charges earlier.
        """
        age_s = now_s - self.arrival_s
        beyond_kwh = 0.5 ** (age_s / _RECENT_S) @ (
            self.missing_kwh - _ALLOWED_MISSING_SHARE * self.need_kwh * self.planned
        )
        per_cent_kwh = self.need_kwh[age_s < _RECENT_S].sum() / 100 + 10
        return min(max(1.0, _INITIAL_CAUTION * math.exp(min(10.0, _GAIN * beyond_kwh / per_cent_kwh))), _MAX_CAUTION)
