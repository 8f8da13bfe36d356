"""The cars that are yet to arrive: those of the last weeks, as if they came again."""

from dataclasses import dataclass
from statistics import fmean

import numpy as np

from gateway.forecast.local_time import day_and_hour, likeness
from gateway.forecast.visits import PastSessions
from gateway.sitefile.schema import ChargerEntry, SiteFile
from optimizer.aliases import Array
from optimizer.assets.arrivals import Arrivals
from optimizer.timegrid import DAY_S, TimeGrid

_PAST_DAYS = 28
_LEAST_CARS = 0.02  # less than this is not worth the planner's time
_MOST_GROUPS = 24


@dataclass(frozen=True)
class _Group:
    circuit: str | None
    chargers: list[ChargerEntry]


def _groups(site: SiteFile) -> list[_Group]:
    """By circuit; on a site with very many, by the circuits that feed those."""
    for depth in range(16, -1, -1):
        found: dict[str | None, list[ChargerEntry]] = {}
        for charger in site.chargers:
            chain = site.circuits_above(charger.circuit)[::-1][:depth]
            found.setdefault(chain[-1] if chain else None, []).append(charger)
        if len(found) <= _MOST_GROUPS:
            break
    return [_Group(circuit, chargers) for circuit, chargers in found.items()]


class ArrivalForecast:
    def __init__(self, site: SiteFile, visits: PastSessions) -> None:
        self._site, self._visits, self._groups = site, visits, _groups(site)
        self._group_of = np.zeros(visits.count, dtype=int)
        places = {charger.id: place for place, group in enumerate(self._groups) for charger in group.chargers}
        for (charger, _), indices in visits.at_outlet.items():
            self._group_of[indices] = places[charger]

    def on(self, grid: TimeGrid, occupied: set[tuple[str, int]]) -> tuple[Arrivals, ...]:
        if not self._visits.count:
            return ()
        indices, arrival_s, weights = self._coming(grid)
        # Tonight's car does not come a second time if it is home already.
        taken = np.zeros(self._visits.count, dtype=bool)
        taken[[i for key in occupied for i in self._visits.at_outlet.get(key, ())]] = True
        weights = weights * ~(taken[indices] & (arrival_s < grid.edges_s[0] + 3 * 3600))
        found = []
        for place, group in enumerate(self._groups):
            own = (self._group_of[indices] == place) & (weights > 0)
            if weights[own].sum() >= _LEAST_CARS:
                found.append(self._pooled(grid, place, group, indices[own], arrival_s[own], weights[own]))
        return tuple(found)

    def _coming(self, grid: TimeGrid) -> tuple[np.ndarray, Array, Array]:
        """Past sessions moved to each day of the plan, with the share of days on which they would come."""
        visits, now_s = self._visits, grid.edges_s[0]
        (today,), (hour,) = day_and_hour([now_s], grid.zone)
        past_days = np.arange(max(today - _PAST_DAYS, min(today - 1, visits.day.min())), today)
        recent = np.flatnonzero((visits.day >= past_days[0]) & (visits.day < today))
        parts = []
        for ahead in range(int((grid.edges_s[-1] - now_s) // DAY_S) + 2):
            weights = likeness(past_days, today + ahead, 21, 0.02)
            arrival_s = now_s + 3600 * (24 * ahead + visits.hour[recent] - hour)
            share = weights[visits.day[recent] - past_days[0]] / weights.sum()
            inside = (arrival_s > now_s) & (arrival_s < grid.edges_s[-1])
            parts.append((recent[inside], arrival_s[inside], share[inside]))
        indices, arrival_s, share = map(np.concatenate, zip(*parts, strict=True))
        return indices, arrival_s, share

    def _pooled(
        self, grid: TimeGrid, place: int, group: _Group, indices: np.ndarray, arrival_s: Array, weights: Array
    ) -> Arrivals:
        visits, edges_s = self._visits, np.array(grid.edges_s)
        max_kw, need_kwh = visits.max_kw[indices], visits.need_kwh[indices]
        departure_s = arrival_s + 3600 * visits.stay_hours[indices]
        connected_kw = mean_while(edges_s, arrival_s, departure_s, weights * max_kw)
        connected_kw[connected_kw < _LEAST_CARS * max_kw.min()] = 0
        at_once_kw = mean_while(edges_s, arrival_s, arrival_s + 3600 * need_kwh / max_kw, weights * max_kw)
        there_kwh = mean_while(edges_s, arrival_s, departure_s, weights * need_kwh)
        left_kwh, _ = np.histogram(departure_s, edges_s, weights=weights * need_kwh)
        prices = [charger.unserved_price for charger in group.chargers if charger.unserved_price is not None]
        return Arrivals(
            id=f"(cars to come, {place + 1})",
            circuit=group.circuit,
            at_once_kw=np.minimum(at_once_kw, connected_kw).round(3).tolist(),
            connected_kw=connected_kw.round(3).tolist(),
            leaving=(left_kwh / (there_kwh + left_kwh / 2 + 1e-9)).clip(0.001, 1).round(4).tolist(),
            catch_up_hours=max(0.1, round(float(weights @ need_kwh / (weights @ max_kw)), 2)),
            unserved_price=fmean(prices) if len(prices) == len(group.chargers) else None,
        )


def mean_while(edges_s: Array, from_s: Array, to_s: Array, amounts: Array) -> Array:
    """For each period, the mean sum of the amounts, each of which holds between its two moments."""
    if not len(amounts):
        return np.zeros(len(edges_s) - 1)
    moments = np.concatenate((from_s, to_s))
    order = np.argsort(moments, kind="stable")
    levels = np.cumsum(np.concatenate((amounts, -amounts))[order])
    area = np.concatenate(([0.0], np.cumsum(levels[:-1] * np.diff(moments[order]))))
    return np.maximum(0.0, np.diff(np.interp(edges_s, moments[order], area)) / np.diff(edges_s))
