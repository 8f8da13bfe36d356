"""Forecasts the cars that have not arrived yet, by assuming that the sessions of the last weeks repeat."""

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
_MIN_CARS = 0.02  # a smaller expected number of cars is not worth the planner's time
_MAX_GROUPS = 24  # each group adds variables to the planner's model


@dataclass(frozen=True)
class _Group:
    """Chargers whose future sessions are pooled into one load, and the circuit on which that load counts."""

    circuit: str | None
    chargers: list[ChargerEntry]


def _groups(site: SiteFile) -> list[_Group]:
    """Group the chargers by circuit or, if that makes too many groups, by the circuits that feed those."""
    for depth in range(16, -1, -1):
        by_circuit: dict[str | None, list[ChargerEntry]] = {}
        for charger in site.chargers:
            chain = site.circuits_above(charger.circuit)[::-1][:depth]
            by_circuit.setdefault(chain[-1] if chain else None, []).append(charger)
        if len(by_circuit) <= _MAX_GROUPS:
            break
    return [_Group(circuit, chargers) for circuit, chargers in by_circuit.items()]


class ArrivalForecast:
    """Predicts the load of the cars that will arrive during a plan.

    The sessions of the last four weeks are laid over the plan's 48 hours, weighted by weekday and age, and pooled by
    circuit. The planner treats each pool as one load that may fall behind, with missing energy priced as for a
    connected car whose stay is a forecast.
    """

    def __init__(self, site: SiteFile, visits: PastSessions) -> None:
        self._site, self._visits, self._groups = site, visits, _groups(site)
        self._group_of = np.zeros(visits.count, dtype=int)
        group_numbers = {charger.id: number for number, group in enumerate(self._groups) for charger in group.chargers}
        for (charger, _), indices in visits.at_connector.items():
            self._group_of[indices] = group_numbers[charger]

    def on(self, grid: TimeGrid, occupied: set[tuple[str, int]]) -> tuple[Arrivals, ...]:
        """Return the expected load of each group on a time grid. `occupied` holds the connectors with a session."""
        if not self._visits.count:
            return ()
        indices, arrival_s, weights = self._repeated_sessions(grid)
        # A car that is expected within three hours at an occupied connector has probably arrived already.
        at_occupied = np.zeros(self._visits.count, dtype=bool)
        at_occupied[[i for key in occupied for i in self._visits.at_connector.get(key, ())]] = True
        weights = weights * ~(at_occupied[indices] & (arrival_s < grid.edges_s[0] + 3 * 3600))
        pools = []
        for number, group in enumerate(self._groups):
            in_group = (self._group_of[indices] == number) & (weights > 0)
            if weights[in_group].sum() >= _MIN_CARS:
                pools.append(
                    self._pooled(grid, number, group, indices[in_group], arrival_s[in_group], weights[in_group])
                )
        return tuple(pools)

    def _repeated_sessions(self, grid: TimeGrid) -> tuple[np.ndarray, Array, Array]:
        """Repeat the recent sessions on each day of the plan, at the same time of day.

        Return each repeat's index among the past sessions, its arrival time and its probability, which is the weight of
        its original day among all the recent days.
        """
        visits, now_s = self._visits, grid.edges_s[0]
        (today,), (hour,) = day_and_hour([now_s], grid.zone)
        past_days = np.arange(max(today - _PAST_DAYS, min(today - 1, visits.day.min())), today)
        recent = np.flatnonzero((visits.day >= past_days[0]) & (visits.day < today))
        parts = []
        for days_ahead in range(int((grid.edges_s[-1] - now_s) // DAY_S) + 2):
            weights = likeness(past_days, today + days_ahead, half_life_days=21, other_kind=0.02)
            arrival_s = now_s + 3600 * (24 * days_ahead + visits.hour[recent] - hour)
            share = weights[visits.day[recent] - past_days[0]] / weights.sum()
            inside = (arrival_s > now_s) & (arrival_s < grid.edges_s[-1])
            parts.append((recent[inside], arrival_s[inside], share[inside]))
        indices, arrival_s, share = map(np.concatenate, zip(*parts, strict=True))
        return indices, arrival_s, share

    def _pooled(
        self, grid: TimeGrid, number: int, group: _Group, indices: np.ndarray, arrival_s: Array, weights: Array
    ) -> Arrivals:
        """Add up the weighted sessions of one group into the planner's `Arrivals` asset."""
        visits, edges_s = self._visits, np.array(grid.edges_s)
        max_kw, need_kwh = visits.max_kw[indices], visits.need_kwh[indices]
        departure_s = arrival_s + 3600 * visits.stay_hours[indices]
        connected_kw = mean_while(edges_s, arrival_s, departure_s, weights * max_kw)
        connected_kw[connected_kw < _MIN_CARS * max_kw.min()] = 0
        at_once_kw = mean_while(edges_s, arrival_s, arrival_s + 3600 * need_kwh / max_kw, weights * max_kw)
        present_kwh = mean_while(edges_s, arrival_s, departure_s, weights * need_kwh)
        departing_kwh, _ = np.histogram(departure_s, edges_s, weights=weights * need_kwh)
        prices = [charger.unserved_price for charger in group.chargers if charger.unserved_price is not None]
        names, places = np.unique(visits.charger[indices], return_inverse=True)
        by_charger_kwh = np.bincount(places, weights * need_kwh)
        return Arrivals(
            id=f"(cars to come, {number + 1})",
            circuit=group.circuit,
            at_once_kw=np.minimum(at_once_kw, connected_kw).round(3).tolist(),
            connected_kw=connected_kw.round(3).tolist(),
            leaving=(departing_kwh / (present_kwh + departing_kwh / 2 + 1e-9)).clip(0.001, 1).round(4).tolist(),
            catch_up_hours=max(0.1, round(float(weights @ need_kwh / (weights @ max_kw)), 2)),
            unserved_price=fmean(prices) if len(prices) == len(group.chargers) else None,
            chargers=dict(zip(names.tolist(), (by_charger_kwh / by_charger_kwh.sum()).tolist(), strict=True)),
        )


def mean_while(edges_s: Array, from_s: Array, to_s: Array, amounts: Array) -> Array:
    """Return the time-weighted mean, in each period, of a sum of amounts that each hold from `from_s` to `to_s`."""
    if not len(amounts):
        return np.zeros(len(edges_s) - 1)
    moments = np.concatenate((from_s, to_s))
    order = np.argsort(moments, kind="stable")
    levels = np.cumsum(np.concatenate((amounts, -amounts))[order])
    area = np.concatenate(([0.0], np.cumsum(levels[:-1] * np.diff(moments[order]))))
    return np.maximum(0.0, np.diff(np.interp(edges_s, moments[order], area)) / np.diff(edges_s))
