"""`network community`: clears the day-ahead market, and then the local market of each scenario by each method.

The model and the default scenarios are those of J. K. Pedersen's thesis on local energy communities (2022).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gateway.studies.network.file import CommunityStudy, Scenario
from gateway.studies.network.model import Network
from gateway.studies.network.verdict import LimitCheck, NetworkStudy, joined, rounded
from optimizer.aliases import Figures, Progress
from optimizer.network.clearing import Clearing, clear
from optimizer.network.consensus import Admm, together
from optimizer.network.grid import Array, Limits
from optimizer.network.party import Area, LocalMarket, NodeBattery, NodeOffer
from optimizer.network.topology import behind, closing_branch

MAX_BUS_PERIODS = 200_000
_DEFAULT_FEATURES = {
    "base": {"generators": False, "batteries": False, "tariff": False},
    "generation": {"batteries": False, "tariff": False},
    "batteries": {"tariff": False},
    "tariff": {},
}
_DEFAULT_SCENARIOS = [
    Scenario(id=name + ", no voltage limits" * (not limited), voltage_limits=limited, **keys)
    for limited in (False, True)
    for name, keys in _DEFAULT_FEATURES.items()
]


def _areas(network: Network, study: CommunityStudy) -> list[Area]:
    """Divide the grid into the grid operator's area, which comes first, and one area for each community.

    Raise InputError unless the grid is radial and the communities do not overlap.
    """
    grid, owners, boundary_nodes = network.grid, np.zeros(network.grid.nodes, int), list[int | None]([None])
    if (branch := closing_branch(grid)) is not None:
        element = network.engine.admittances.elements[branch]
        name = repr(network.branches[element]) if element >= 0 else "a switch"
        network.refuse((), f"{name} closes a mesh or joins two sources, and `network community` needs a tree; open it")
    for index, community in enumerate(study.communities):
        keys = ("community", "communities", index, "bus")
        if network.node(community.bus) in grid.sources:
            network.refuse(keys, "is the source; name the first bus that is the community's own")
        nodes, boundary_node = behind(grid, network.node(community.bus))
        if other := owners[nodes].max():
            network.refuse(keys, f"overlaps the community {study.communities[other - 1].id!r}")
        owners[nodes] = index + 1
        boundary_nodes.append(boundary_node)
    branch_owners = np.maximum(owners[grid.branches.start], owners[grid.branches.end])
    return [
        Area(np.flatnonzero(owners == i), np.flatnonzero(branch_owners == i), boundary_node)
        for i, boundary_node in enumerate(boundary_nodes)
    ]


def _offers(network: Network, study: CommunityStudy, areas: list[Area]) -> Iterator[tuple[str, NodeOffer]]:
    """Yield each offer with its bus: generation, PV curtailment, and load shedding within the communities."""
    ones = np.ones(network.times.periods)
    for generator in study.generators:
        for bus in generator.bus:
            yield (
                bus,
                NodeOffer(
                    "generation",
                    network.node(bus),
                    network.values(generator.max_kw),
                    network.values(generator.price),
                    -ones,
                ),
            )
    for pv in network.file.pv:
        if pv.curtail_price:
            most_kw, price = pv.rated_kw * network.values(pv.profile), network.values(pv.curtail_price)
            yield from ((bus, NodeOffer("curtailment", network.node(bus), most_kw, price, ones)) for bus in pv.bus)
    for bus, node, demand_kva in zip(network.buses, network.nodes, network.demand_kva, strict=True):
        if node >= 0 and node not in areas[0].nodes and (most_kw := demand_kva.real.clip(0)).any():
            effect_kva = -1 - 1j * np.divide(demand_kva.imag, most_kw, out=0 * ones, where=most_kw > 0)
            yield bus, NodeOffer("shedding", node, most_kw, study.shedding_price * ones, effect_kva)


class _Markets:
    """The day-ahead market, which is cleared on construction, and the local market of each scenario."""

    def __init__(self, network: Network, study: CommunityStudy, report: Progress) -> None:
        self._network, self._report, areas = network, report, _areas(network, study)
        self._parties = ["operator", *(community.id for community in study.communities)]
        self._offers = list(_offers(network, study, areas))
        self._batteries = [
            (bus, NodeBattery(network.node(bus), unit, (unit.capacity_kwh, unit.charge_kw, unit.discharge_kw)))
            for unit in study.batteries
            for bus in unit.bus
        ]
        load_kva, limits = network.at_nodes(network.load_kva), network.limits()
        prices = network.values(study.price), network.values(study.tariff_price)
        self._market = LocalMarket(network.grid, areas, load_kva, limits, network.hours, *prices, [], [])
        # The day-ahead market knows no limits, and nothing of what the communities can give.
        unlimited = Limits(np.full(limits.low.shape, -np.inf), np.full(limits.low.shape, np.inf))
        bids = [offer for _, offer in self._offers if self._bids_day_ahead(offer)]
        report("The day-ahead market", 0)
        self.day_ahead = clear(replace(self._market, limits=unlimited, tariff=0 * prices[1], offers=bids), together)

    def _bids_day_ahead(self, offer: NodeOffer) -> bool:
        """Return whether the offer is of a generator in the grid operator's area."""
        return offer.kind == "generation" and offer.node in self._market.areas[0].nodes

    def limit_check(self, clearing: Clearing) -> LimitCheck:
        """Run the AC power flow with the cleared changes in power."""
        network = self._network
        return LimitCheck.of(network, network.load_kva + network.on_first_buses(clearing.change_kva), lambda *_: None)

    def figures(self, clearing: Clearing) -> Figures:
        """Return a clearing's costs by party, and its nodal prices."""
        parties: Figures = {
            name: {
                "cost": rounded(sum(items.values()), 4),
                "costs": {key: rounded(cost, 4) for key, cost in items.items()},
            }
            for name, items in zip(self._parties, clearing.costs, strict=True)
        }
        for name, (grid_kw, *_) in zip(self._parties[1:], clearing.terms.values, strict=True):
            parties[name]["grid_kw"] = rounded(grid_kw, 3)
        prices = zip(self._network.buses, self._network.at_buses(clearing.prices), strict=True)
        return {
            "cost": rounded(clearing.cost, 4),
            "relaxation_gap_kva": rounded(clearing.relaxation_gap_kva, 5),
            "tightenings": clearing.tightenings,
            "parties": parties,
            "nodal_prices": {bus: rounded(row, 5) for bus, row in prices if not np.isnan(row).any()},
        }

    def scenario(self, scenario: Scenario, methods: Sequence[str], share: float) -> tuple[Figures, LimitCheck]:
        """Clear one scenario by each method, and return the first method's figures and power flow.

        With both methods, ADMM's figures are under `admm`. `share` is the progress to report.
        """
        network = self._network
        offers = self._offers_in(scenario)
        stores = self._batteries * scenario.batteries
        market = replace(
            self._market,
            limits=network.limits(voltages=scenario.voltage_limits),
            tariff=self._market.tariff * scenario.tariff,
            offers=[offer for _, offer in offers],
            stores=[store for _, store in stores],
        )
        results: list[tuple[Figures, LimitCheck]] = []
        for method in methods:
            self._report(scenario.id, share)
            admm = Admm(self.day_ahead.terms, lambda doing, _: self._report(f"{scenario.id}: {doing}", share))
            clearing = clear(market, admm if method == "admm" else together)
            limit_check = self.limit_check(clearing)
            found = self.figures(clearing) | {"method": method, "ac_check": limit_check.check(clearing.voltages_pu)}
            powers: list[tuple[str, str, Array]] = [
                (bus, offer.kind, kw * offer.effect_kva.real)
                for (bus, offer), kw in zip(offers, clearing.offers_kw, strict=True)
            ]
            powers += [(bus, "battery", kw) for (bus, _), kw in zip(stores, clearing.stores_kw, strict=True)]
            found |= self._assets(powers)
            if method == "admm":
                rounds = [{key: round(value, 7) for key, value in one._asdict().items()} for one in admm.rounds]
                found |= {"converged": admm.agreed, "rounds": rounds}
            results.append((found, limit_check))
        (found, limit_check), *others = results
        for other, _ in others:
            percent = 100 * (other["cost"] - found["cost"]) / (abs(found["cost"]) or 1)
            found["admm"] = other | {"cost_difference_percent": rounded(percent, 4)}
        return scenario.model_dump() | found, limit_check

    def _offers_in(self, scenario: Scenario) -> list[tuple[str, NodeOffer]]:
        """Return a scenario's offers. Switching `generators` off removes only those of the communities."""
        return [
            (bus, offer)
            for bus, offer in self._offers
            if scenario.generators or offer.kind != "generation" or self._bids_day_ahead(offer)
        ]

    def _assets(self, powers: list[tuple[str, str, Array]]) -> Figures:
        """Return the energy by kind of offer and the assets that were used, from each one's bus, kind and power."""
        totals = {
            f"{kind}_kwh": rounded(
                self._network.hours * sum(abs(kw).sum() for _, its_kind, kw in powers if its_kind == kind), 2
            )
            for kind in ("generation", "curtailment", "shedding")
        }
        used = (item for item in powers if abs(item[2]).max() > 1e-3)
        return totals | {"assets": [{"bus": bus, "kind": kind, "power_kw": rounded(kw, 3)} for bus, kind, kw in used]}


def study_community(
    network: Network, report: Progress, *, methods: Sequence[str] = ("central", "admm")
) -> NetworkStudy:
    """Run the community study.

    The top `ac_check` joins the scenarios with voltage limits, and counts a violation that several have once. Its
    losses and the report's drawing are those of the last such scenario.
    """
    if (study := network.file.community) is None:
        network.refuse((), "has no `community:` section, with the communities and the price")
    if network.load_kva.size > MAX_BUS_PERIODS:
        network.refuse(("community",), f"takes at most {MAX_BUS_PERIODS:,} buses times periods; study fewer days")
    network.flow(network.load_kva, report)  # names a period that does not converge
    markets, scenarios = _Markets(network, study, report), study.scenarios or _DEFAULT_SCENARIOS
    before = markets.limit_check(markets.day_ahead)
    results = [markets.scenario(scenario, methods, place / len(scenarios)) for place, scenario in enumerate(scenarios)]
    # A scenario without voltage limits is meant to break them.
    judged = [result for result in results if result[0]["voltage_limits"]] or results
    checks = [run["ac_check"] for found, _ in reversed(judged) for run in (found, found.get("admm")) if run]
    figures = {
        "before": before.summary(),
        "ac_check": joined(checks),
        "day_ahead": markets.figures(markets.day_ahead) | {"ac_check": before.check(markets.day_ahead.voltages_pu)},
        "shown_scenario": judged[-1][0]["id"],
        "scenarios": [found for found, _ in results],
    }
    return NetworkStudy(figures, before, judged[-1][1])
