"""`network size`: sizes distributed batteries, compares them with one central battery, and runs the sweeps."""

from typing import NamedTuple

import numpy as np

from gateway.studies.network.file import ForecastUncertainty, SizeStudy
from gateway.studies.network.model import Network
from gateway.studies.network.verdict import LimitCheck, NetworkStudy, joined, rounded
from optimizer.aliases import Figures, Progress
from optimizer.network.grid import Array
from optimizer.network.operation import Horizon
from optimizer.network.sizing import Siting, SizingOptions, central, distributed

MAX_PLACES = 200  # candidate buses
GAP, _SWEEP_GAP = 2e-4, 5e-3  # the relative gap between the cost's bounds at which a sizing stops


class Variant(NamedTuple):
    """The inputs of one sizing that a sweep can change."""

    max_kwh: float
    uncertainty: ForecastUncertainty
    pv_kw: float | None = None


class Sizing:
    """Sizes batteries on a network's candidate buses, and checks the result by AC power flow."""

    def __init__(self, network: Network, study: SizeStudy) -> None:
        self._network, self._study, grid = network, study, network.grid
        chosen = study.bus or [name for name, node in zip(network.buses, network.nodes, strict=True) if node >= 0]
        self._names = {network.node(name): name for name in reversed(chosen) if network.node(name) not in grid.sources}
        if not 0 < len(self._names) <= MAX_PLACES:
            network.refuse(
                ("size", "bus"), f"name 1 to {MAX_PLACES} buses, other than the source, that may get a battery"
            )
        self._nodes = np.array(sorted(self._names))
        self._days = [np.array(periods) for periods in network.times.grouped(lambda start: start.date())]

    def _cases_kva(self, variant: Variant) -> list[Array]:
        """Return the expected net load and, under uncertainty, the highest and the lowest that it can be."""
        demand_kva, generation_kva = self._network.demand_kva, self._network.generation_kva(variant.pv_kw)
        spread = max(0.0, variant.uncertainty.level - variant.uncertainty.tolerance)
        size_kva = demand_kva * np.where(demand_kva.real < 0, -1, 1) + generation_kva
        return [demand_kva - generation_kva + sign * spread * size_kva for sign in ((0, 1, -1) if spread else (0,))]

    def solve(
        self, variant: Variant, options: SizingOptions, report: Progress, *, one: bool = False
    ) -> tuple[Figures, LimitCheck]:
        """Size the batteries, and return the figures and the power flow of the expected case.

        With `one`, there is a single central battery. Under uncertainty, `ac_check` covers the two extreme cases, while
        its losses and the report's charts are those of the expected case.
        """
        network, battery, cases_kva = self._network, self._study.battery, self._cases_kva(variant)
        guarded_kva = [network.at_nodes(kva) for kva in cases_kva[1:] or cases_kva]
        for kva, by_node in zip(cases_kva[1:] or cases_kva, guarded_kva, strict=True):
            if len(failed := np.flatnonzero(np.isnan(network.grid.voltages(by_node)).any(0))):
                network.flow(kva[:, failed], report, failed)  # names the period
        price = network.values(self._study.price)
        buy, sell = (price + sign * variant.uncertainty.level * abs(price) for sign in (1, -1))
        terms = network.hours, self._days, battery, battery.kw_per_kwh, battery.annual_price
        horizon = Horizon(network.grid, guarded_kva, network.limits(), buy, sell, *terms)
        siting = (central if one else distributed)(horizon, self._nodes, variant.max_kwh, options, report)

        periods = siting.periods
        change_kva = network.on_first_buses(network.grid.spread(siting.nodes, siting.power_kw))
        limit_checks = [LimitCheck.of(network, kva[:, periods] + change_kva, report, periods) for kva in cases_kva]
        # The expected case lies between the other two, and has no linear model of its own.
        modelled_pu = zip(limit_checks[-len(guarded_kva) :], siting.voltages_pu, strict=True)
        check = joined([limit_check.check(voltages_pu) for limit_check, voltages_pu in modelled_pu])
        ac_check = check | {key: limit_checks[0].summary()[key] for key in ("losses_kw", "losses_kwh")}
        return self._figures(horizon, siting, ac_check, with_power=options.whole_horizon), limit_checks[0]

    def _figures(self, horizon: Horizon, siting: Siting, ac_check: Figures, *, with_power: bool) -> Figures:
        """Return a sizing's batteries, costs, sizing days and iterations as JSON fields."""
        names = [self._names[node] for node in siting.nodes]
        total_kwh, (charging, discharging, wear) = float(siting.sizes_kwh.sum()), siting.money
        costs = {
            "investment": horizon.investment_price * total_kwh,
            "ageing": wear + (horizon.capacity_price - horizon.investment_price) * total_kwh,
            "charging": charging,
            "discharging": -discharging,
        }
        return {
            "total_kwh": round(total_kwh, 2),
            "batteries": {
                name: {"capacity_kwh": rounded(kwh, 2)} | ({"power_kw": rounded(kw, 3)} if with_power else {})
                for name, kwh, kw in zip(names, siting.sizes_kwh, siting.power_kw, strict=True)
                if kwh
            },
            "costs": {key: rounded(cost, 4) for key, cost in costs.items()},
            "profit": rounded(-sum(costs.values()), 4),
            "estimated_profit": rounded(-siting.estimate, 4),
            "ac_check": ac_check,
            "days": [
                {"start": self._network.start(self._days[day][0]), "weight": round(weight)}
                for day, weight in sorted(siting.weights.items())
            ],
            "iterations": [
                {"linearisation": count, "lower_bound": rounded(lower, 4), "upper_bound": rounded(upper, 4)}
                for count, history in enumerate(siting.iterations, 1)
                for lower, upper in history
            ],
        }


def study_size(network: Network, report: Progress, *, method: str = "benders", all_days: bool = False) -> NetworkStudy:
    """Run the sizing study. With `all_days`, size on every day instead of on representative days."""
    if (study := network.file.size) is None:
        network.refuse((), "has no `size:` section, with the battery and the price")
    if network.times.periods < 2:
        network.refuse((), "a battery needs periods to move energy between: set `series`")
    if study.sweep.pv_kw and not network.file.pv:
        network.refuse(("size", "sweep", "pv_kw"), "there is nothing under `pv` to resize")
    sizing, before = Sizing(network, study), LimitCheck.of(network, network.load_kva, report)
    options, base = (
        SizingOptions(method, None if all_days else study.representative_days, GAP),
        Variant(study.max_kwh, study.uncertainty),
    )

    def titled(title: str) -> Progress:
        return lambda doing, share: report(f"{title}: {doing}", share)

    distributed_figures, after = sizing.solve(base, options, titled("Distributed"))
    most_kwh = study.central_max_kwh or study.max_kwh * len(study.bus or network.grid.free)
    central_figures, _ = sizing.solve(base._replace(max_kwh=most_kwh), options, titled("Central"), one=True)
    sweeps: Figures = {}
    for key, values in study.sweep:
        for value in values:
            rough = SizingOptions(method, study.representative_days, _SWEEP_GAP, whole_horizon=False)
            swept, _ = sizing.solve(base._replace(**{key: value}), rough, titled(f"Sweep of {key}"))
            point = {key: value.model_dump() if isinstance(value, ForecastUncertainty) else value}
            sweeps.setdefault(key, []).append(
                point | {name: swept[name] for name in ("total_kwh", "batteries", "profit", "ac_check")}
            )
    figures = {"method": method, "before": before.summary(), "ac_check": distributed_figures["ac_check"]}
    return NetworkStudy(
        figures | {"distributed": distributed_figures, "central": central_figures, "sweeps": sweeps}, before, after
    )
