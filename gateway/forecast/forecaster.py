"""Keeps all of a site's forecasts up to date, from its ledger and its live readings."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from gateway.base.series import Series
from gateway.control.connector_state import ConnectorKey
from gateway.control.state import DeviceState
from gateway.forecast import measured, peak
from gateway.forecast.arrivals import ArrivalForecast
from gateway.forecast.local_time import day_and_hour
from gateway.forecast.profile import DailyProfile, RecentReadings
from gateway.forecast.stays import SimilarSessions
from gateway.forecast.visits import KEPT_S, MAX_SESSIONS, PastSessions
from gateway.ledger import past
from gateway.ledger.records import Records
from gateway.ledger.sessions import SessionRow
from gateway.sitefile.quantities import learned
from gateway.sitefile.schema import SiteFile
from optimizer.timegrid import DAY_S, QUARTER_S, quarter_start_s

PAST_S = 28 * DAY_S  # how much history the daily profiles and peaks are learned from
_RELEARN_S = 3 * 3600
_AHEAD_QUARTERS = 4 * 54  # a plan's horizon, and the time for which it may have to last


class Forecaster:
    """Learns from the ledger, and holds the forecasts that the next plan needs.

    `series` has a column for each power that the site file does not state. Only `observe` and `override` are quick
    enough for the event loop; the daemon calls the other methods in a thread.
    """

    def __init__(self, site: SiteFile, records: Records) -> None:
        self._site, self._records, self.quantities = site, records, learned(site)
        self.series = Series(site.zone, columns={quantity.column: [0.0] for quantity in self.quantities})
        self.visits = PastSessions(site, [])
        self.arrivals = ArrivalForecast(site, self.visits)
        self._learned_s, self._peaks_kw = -math.inf, np.zeros(0)
        self._profiles: dict[str, DailyProfile] = {}
        self._recent = {quantity.column: RecentReadings() for quantity in self.quantities}
        self.overrides: dict[str, Series] = {}
        self._similar: dict[int, SimilarSessions] = {}

    def observe(
        self,
        series: Series,
        devices: Mapping[str, DeviceState],
        grid_kw: float | None,
        cars_kw: float,
        now_s: float,
        curtailed: Collection[str] = (),
    ) -> None:
        """Take in the live readings that correct the next hours' forecast.

        Generators in `curtailed` are skipped, because their output does not show what they could deliver.
        """
        live_kw = measured.live_kw(self._site, series, devices, grid_kw, cars_kw, now_s)
        for column in live_kw.keys() & {q.column for q in self.quantities if q.device not in curtailed}:
            profile = self._profiles.get(column)
            usual_kw = profile.usual_kw(*day_and_hour([now_s], self._site.zone))[0] if profile else math.nan
            self._recent[column] = self._recent[column].after(live_kw[column], usual_kw, now_s)

    def override(self, column: str, forecast: Series | None) -> None:
        """Use an external forecast for a column, for the time that it covers. None withdraws it."""
        self.overrides = {c: s for c, s in (self.overrides | {column: forecast}).items() if s}

    def update(self, series: Series, now_s: float) -> None:
        """Rebuild `self.series` from the current quarter-hour on, after learning again if that is due."""
        start_s = quarter_start_s(now_s)
        if not 0 <= now_s - self._learned_s < _RELEARN_S:
            self._learn(series, now_s, start_s)
        times_s = start_s + QUARTER_S * (0.5 + np.arange(_AHEAD_QUARTERS))
        moments, columns = day_and_hour(times_s, self._site.zone), {}
        for quantity in self.quantities:
            column = quantity.column
            ahead_kw = self._recent[column].corrected_kw(quantity, self._profiles[column].usual_kw(*moments), times_s)
            if external := self.overrides.get(column):
                for q in np.flatnonzero((times_s >= external.start_s) & (times_s < external.end_s)):
                    ahead_kw[q] = external.mean(column, times_s[q] - QUARTER_S / 2, times_s[q] + QUARTER_S / 2)
            lowest_kw = None if quantity.kind == "load" else 0.0
            columns[column] = ahead_kw.clip(lowest_kw, quantity.most_kw or 1e6).round(3).tolist()
        self.series = Series(self._site.zone, start_s, QUARTER_S, _AHEAD_QUARTERS, columns)

    def _learn(self, series: Series, now_s: float, start_s: int) -> None:
        """Read the ledger, and rebuild the past sessions, daily profiles, arrivals and daily peaks."""
        site, from_s, quarters = self._site, start_s - PAST_S, PAST_S // QUARTER_S
        with self._records.reading() as db:
            self.visits = PastSessions(site, past.visits(db, now_s - KEPT_S, now_s, MAX_SESSIONS))
            past_kw = measured.past_kw(db, site, series, from_s, quarters)
        days, hours = day_and_hour(range(from_s, start_s, QUARTER_S), site.zone)
        self._profiles = {q.column: DailyProfile(q, days, hours, past_kw[q.column]) for q in self.quantities}
        self.arrivals = ArrivalForecast(site, self.visits)
        if site.tariff.peak_price:
            self._peaks_kw = peak.daily_peaks_kw(site, self.visits, past_kw, from_s, days)
        self._learned_s = now_s

    def similar_sessions(self, sessions: Mapping[ConnectorKey, SessionRow]) -> dict[int, SimilarSessions]:
        """Return, by session id, the past sessions that resemble each running one.

        They are looked up once, when a car is first planned, and kept for as long as it is passed in here.
        """
        self._similar = {
            s.id: self._similar.get(s.id) or SimilarSessions.find(self.visits, key, s.tag, s.start_s, self._site.zone)
            for key, s in sessions.items()
        }
        return self._similar

    def expected_peak_kw(self, days_left: float) -> float:
        """Return the peak that even good plans will reach in the days that are left of the billing period."""
        return peak.expected_kw(self._peaks_kw, days_left)
