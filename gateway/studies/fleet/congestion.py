"""`fleet relieve` and `fleet balance`: move flexible load first, then curtail as little as possible.

The methods, the key performance indicators (KPIs) and the section numbers are those of InterFlex D5.6.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from statistics import fmean, mode
from typing import NamedTuple

import numpy as np

from gateway.studies.fleet.demands import car_shortfalls, overloads, summary, zone_limits
from gateway.studies.fleet.load import Fleet
from gateway.studies.fleet.memory import keep, recall
from gateway.studies.fleet.planning import members_of, profiles_kw
from optimizer.aliases import Array, Figures, Progress
from optimizer.electrical import Wiring
from optimizer.fleet.areas import balancing, relieving, with_own_curtailment
from optimizer.fleet.coupling import NOTICEABLE_KW
from optimizer.fleet.curtailment import Unit, activations, curtail, own_limits, units_of
from optimizer.fleet.member import Member
from optimizer.plan import Plan
from protocols.errors import InputError, suggestion

_MOVED_KW = 0.05  # an appliance whose power changes by more counts as moved


class _Scenario(NamedTuple):
    """The sites' plans, and their curtailment and grid power under one way of handling congestion."""

    plans: Sequence[Plan]
    curtailed_kw: Array  # by unit
    profiles_kw: Array


class Congestion:
    """Removes overloads from a fleet's zones, and compares that with no action and with stepped units alone."""

    def __init__(self, fleet: Fleet, report: Progress, measured: Fleet | None = None) -> None:
        """Prepare a study. `measured` has the zones' actual loads and limits, for the real-time check."""
        self._planned, self._fleet, self._grid = fleet, measured or fleet, fleet.common_grid()
        self._fleet.common_grid()
        self._memory, self._report = recall(fleet), report
        self._limits = zone_limits(self._fleet, self._grid)

    @cached_property
    def _members(self) -> list[Member]:
        return [with_own_curtailment(member) for member in members_of(self._planned, self._report)]

    @cached_property
    def _units(self) -> list[Unit]:
        return units_of({name: m.problem for name, m in zip(self._planned.names, self._members, strict=True)})

    def relieve(self, seconds: float, *, remember: bool) -> Figures:
        """Move flexible load if a zone is overloaded, curtail the rest, and return the figures for `--json`."""
        members = self._members
        self._report("Moving flexible load", 0.5)
        baselines = [member.baseline for member in members]
        overloaded = overloads(self._limits, profiles_kw(baselines), self._grid)
        return self._figures(
            baselines, relieving(members, self._limits, seconds) if overloaded else baselines, remember
        )

    def balance(self, zone: str | None, method: str, seconds: float, *, remember: bool) -> Figures:
        """Minimise the exchange of a zone, or of the whole fleet, with the grid above it.

        The sites plan on the forecast. Curtailment then removes the overloads that the measured series shows.
        """
        fleet, zones = self._planned, [z.id for z in self._planned.file.zones]
        if zone and not fleet.members.get(("zone", zone)):
            raise InputError.at(
                fleet.tree.path, None, f"has no zone {zone!r} with sites in it{suggestion(zone, zones)}"
            )
        area, members = fleet.members[("zone", zone) if zone else ("", "")], self._members
        top_zones = [zone] if zone else [z.id for z in fleet.file.zones if z.parent is None]
        forecast_kw, real_kw = (
            sum((f.other_kw(top, self._grid) for top in top_zones), np.zeros(self._grid.periods))
            for f in (fleet, self._fleet)
        )
        self._report("Balancing the area", 0.5)
        baselines = [member.baseline for member in members]
        baselines_kw = profiles_kw(baselines)
        limits = [limit.among(area, baselines_kw) for limit in zone_limits(fleet, self._grid)]
        plans = balancing(
            [members[i] for i in area], limits, forecast_kw, optimise=method == "optimise", seconds=seconds
        )
        balanced = dict(zip(area, plans, strict=True))
        figures = self._figures(
            baselines, [balanced.get(i, plan) for i, plan in enumerate(baselines)], remember, (area, real_kw)
        )
        return {"method": method} | figures

    def _scenario(self, plans: Sequence[Plan], controlled: Sequence[bool]) -> _Scenario:
        """Curtail the `controlled` units as far as the limits require. The others follow their site's plan."""
        units, power_kw = self._units, profiles_kw(plans)
        curtailed_kw = np.array([plans[u.site].assets[u.generator.id]["curtailed_kw"] for u in units]).reshape(
            -1, self._grid.periods
        )
        # No site is asked to do better on its own limits than its plan has.
        site_limits = own_limits(self._fleet.problems)
        site_limits = [replace(c, most_kw=c.most_kw + np.maximum(0, c.excess_kw(power_kw))) for c in site_limits]
        chosen = np.flatnonzero(controlled)
        for index in chosen:
            power_kw[units[index].site] -= curtailed_kw[index]
        past_activations = [
            sum(start.timestamp() < self._grid.edges_s[0] for start in self._memory.activations.get(units[i].name, ()))
            for i in chosen
        ]
        curtailed_kw[chosen] = curtail(
            [units[index] for index in chosen], power_kw, [*self._limits, *site_limits], past_activations
        )
        for index in chosen:
            power_kw[units[index].site] += curtailed_kw[index]
        return _Scenario(plans, curtailed_kw, power_kw)

    def _figures(
        self, baselines: list[Plan], plans: list[Plan], remember: bool, area: tuple[list[int], Array] | None = None
    ) -> Figures:
        """Curtail in each of the three scenarios and return the result, recording the activations if `remember`.

        `area` has the indices of the balanced sites, and the other load in their area.
        """
        self._report("Curtailing", 0.8)
        units, grid = self._units, self._grid
        scenarios = {
            "baseline": self._scenario(baselines, [False] * len(units)),
            "large_units_only": self._scenario(baselines, [unit.generator.control == "steps" for unit in units]),
            "sitegate": self._scenario(plans, [True] * len(units)),
        }
        managed = scenarios["sitegate"]
        shortfalls = overloads(self._limits, managed.profiles_kw, grid) + car_shortfalls(
            self._fleet.names, baselines, plans
        )
        if remember:
            begun = zip(units, activations(managed.curtailed_kw), strict=True)
            starts = {unit.name: [grid.starts[t] for t in np.flatnonzero(begins)] for unit, begins in begun}
            self._memory.note_activations(starts, grid.edges_s[0], grid.edges_s[-1])
            keep(self._planned, self._memory)
        self._report("Done", 1)
        return summary(grid, shortfalls) | {
            "ignored_requests": [request.id for request in self._fleet.requests],
            "kpis": {
                name: self._kpis(c, scenarios["baseline"]) | (self._exchange(c, *area) if area else {})
                for name, c in scenarios.items()
            },
            "units": {
                unit.name: _setpoints(unit, kw)
                for unit, kw in zip(units, managed.curtailed_kw, strict=True)
                if kw.any()
            },
            "sites": {
                name: {
                    "grid_kw": managed.profiles_kw[i].round(6).tolist(),
                    "assets": _load_assets(self._fleet, i, plans[i]),
                }
                for i, name in enumerate(self._fleet.names)
            },
        }

    def _kpis(self, scenario: _Scenario, baseline: _Scenario) -> Figures:
        """Return the KPIs of sections 3.4 and 4.4. Moved load counts only while the baseline overloads a zone."""
        counts = activations(scenario.curtailed_kw).sum(1).tolist() or [0]
        before_kw, after_kw = (
            np.array([c.excess_kw(x.profiles_kw) for c in self._limits]).reshape(-1, self._grid.periods).clip(0)
            for x in (baseline, scenario)
        )
        zones = [z for z in self._fleet.file.zones for limit in (z.import_limit_kw, z.export_limit_kw) if limit]
        amps_per_kw = [Wiring.three_phase(zone.voltage_v).current_a(1) for zone in zones]
        relief_a = (before_kw - after_kw) * np.array(amps_per_kw)[:, None]
        moved_kw = np.array(
            [
                np.subtract(series["power_kw"], baseline.plans[site].assets[name]["power_kw"])
                for site, plan in enumerate(scenario.plans)
                for name, series in _load_assets(self._fleet, site, plan).items()
            ]
        ).reshape(-1, self._grid.periods)[:, (before_kw > NOTICEABLE_KW).any(0)]
        return {
            "violations": int((after_kw > NOTICEABLE_KW).sum()),
            "congestion_reduction_a": round(float(relief_a.max(initial=0)), 1),
            "curtailed_kwh": round(float((scenario.curtailed_kw @ self._grid.hours).sum()), 3),
            "units_affected": sum(map(bool, counts)),
            "activations_max": max(counts),
            "activations_min": min(counts),
            "activations_mean": round(fmean(counts), 2),
            "activations_mode": mode(counts),
            "load_increase_kw": round(float(moved_kw.sum(0).max(initial=0)), 2),
            "load_reduction_kw": round(float((-moved_kw).sum(0).max(initial=0)), 2) + 0.0,
            "appliances_increased": int((moved_kw > _MOVED_KW).any(1).sum()),
            "appliances_reduced": int((moved_kw < -_MOVED_KW).any(1).sum()),
        }

    def _exchange(self, scenario: _Scenario, area: list[int], other_kw: Array) -> Figures:
        """Return the KPIs of section 5.4. Losses grow with the square of the exchange, so its RMS stands for them."""
        net_kw, hours = scenario.profiles_kw[area].sum(0) + other_kw, self._grid.hours
        figures = {
            "import_kwh": net_kw.clip(0) @ hours,
            "reverse_flow_kwh": (-net_kw).clip(0) @ hours,
            "peak_exchange_kw": np.abs(net_kw).max(),
            "rms_exchange_kw": np.sqrt(np.mean(net_kw**2)),
        }
        return {key: round(float(value), 2) for key, value in figures.items()}


def _load_assets(fleet: Fleet, site: int, plan: Plan) -> dict[str, dict[str, list[float]]]:
    """Return the planned series of a site's assets other than generators."""
    problem = fleet.problems[fleet.names[site]]
    generators = {generator.id for generator in problem.generators}
    return {name: series for name, series in plan.assets.items() if name not in generators}


def _setpoints(unit: Unit, curtailed_kw: Array) -> Figures:
    """Return a unit's power limit in each period, or None where it is not curtailed, and its curtailed power."""
    limits_kw = [
        round(float(kw - reduction_kw), 3) + 0.0 if reduction_kw > NOTICEABLE_KW else None
        for kw, reduction_kw in zip(unit.available_kw, curtailed_kw, strict=True)
    ]
    return {"limit_kw": limits_kw, "curtailed_kw": curtailed_kw.tolist()}
