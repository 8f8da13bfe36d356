"""`network request`: finds the cheapest flexibility to buy on each bus, and writes the request file for it."""

import math
from functools import cache
from itertools import groupby

import numpy as np
import yaml

from gateway.studies.network.file import Flexibility, RequestStudy
from gateway.studies.network.model import Network
from gateway.studies.network.peer_opf import compared
from gateway.studies.network.verdict import LimitCheck, NetworkStudy, rounded
from optimizer.aliases import Figures, Progress
from optimizer.network.request import FlexibilitySources, cheapest, headroom_share
from optimizer.timegrid import QUARTER_S

MAX_SOURCE_PERIODS = 500_000
_SMALLEST_KW, _MOST_BLOCKS = 0.01, 192  # the smallest block and the most blocks that a request may have


def _sources(network: Network) -> tuple[list[str], FlexibilitySources]:
    """Return the bus of each source of flexibility, and the sources: first the file's, then the fleet's."""
    study, sites = network.file.request or RequestStudy(), network.sites
    entries = [(bus, entry) for entry in study.flexibility for bus in entry.bus]
    fleet_buses = sites.buses if sites and study.fleet_price else []
    names = [*(bus for bus, _ in entries), *fleet_buses]
    _check_source_count(network, len(names))
    values, keys = cache(network.values), ("up_kw", "down_kw", "reactive_kvar", "price", "reactive_price")
    rows = [[values(getattr(entry, key)) for key in keys] for _, entry in entries]
    if sites and study.fleet_price:
        price, places = values(study.fleet_price), (network.places[bus] for bus in fleet_buses)
        rows += [[sites.up_kw[bus], sites.down_kw[bus], 0 * price, price, 0 * price] for bus in places]
    energy_kwh = [_energy_limit_kwh(entry) for _, entry in entries] + [np.inf] * len(fleet_buses)
    nodes = [network.node(name) for name in names]
    return names, FlexibilitySources(np.array(nodes), np.array(energy_kwh), *np.swapaxes(rows, 0, 1))


def _check_source_count(network: Network, count: int) -> None:
    if not count:
        network.refuse(
            (), "has nothing to buy: list `flexibility` under `request:`, or set `fleet_price` and use --fleet"
        )
    if count * network.times.periods > MAX_SOURCE_PERIODS:
        network.refuse(("request",), f"takes at most {MAX_SOURCE_PERIODS:,} sources times periods; study fewer days")


def _energy_limit_kwh(entry: Flexibility) -> float:
    return np.inf if entry.energy_kwh is None else entry.energy_kwh


def study_request(network: Network, report: Progress, *, compare: int = 0) -> NetworkStudy:
    """Find the cheapest flexibility that keeps the grid within its limits, and the headroom that is left.

    Headroom is shared among the buses in proportion to the flexibility that each offers. `compare` is the number of
    periods to solve with pandapower's OPF too.
    """
    names, sources = _sources(network)
    grid, before = network.grid, LimitCheck.of(network, network.load_kva, report)
    report("Finding the cheapest flexibility", 0.3)
    load_kva, limits, hours = network.at_nodes(network.load_kva), network.limits(), network.hours
    bought = cheapest(grid, load_kva, limits, sources, hours)
    change_kva = network.on_buses(zip(([name] for name in names), bought.power_kva, strict=True))
    costs = network.on_buses(zip(([name] for name in names), bought.costs, strict=True)).real
    after = LimitCheck.of(network, network.load_kva + change_kva, report)

    report("Working out the headroom that is left", 0.9)
    sizes_kw = np.maximum(sources.up_kw, sources.down_kw).max(1, keepdims=True)
    weights_kw = network.on_buses(zip(([name] for name in names), sizes_kw, strict=True)).real[:, :1]
    headroom_kw = {}
    for key, sign in (("room_up_kw", -1), ("room_down_kw", 1)):
        share = headroom_share(
            grid, load_kva + bought.change_kva, limits, sign * network.at_nodes(weights_kw)[:, 0].real
        )
        headroom_kw[key] = np.floor(1000 * (sign * change_kva.real + weights_kw * share).clip(0) + 0.01) / 1000
    # Sites that are asked for nothing get no headroom either, or they might move for free.
    with_sites = network.sites.buses if network.sites else []
    buses = {
        name: {"power_kw": rounded(change_kva[bus].real, 4), "reactive_kvar": rounded(change_kva[bus].imag, 4)}
        | {"cost": rounded(costs[bus].sum(), 4)}
        | {key: kw[bus].tolist() for key, kw in headroom_kw.items()}
        for name, bus in ((name, network.places[name]) for name in dict.fromkeys([*names, *with_sites]))
    }
    figures = {
        "cost": rounded(costs.sum(), 4),
        "up_kwh": rounded(hours * (-change_kva.real).clip(0).sum(), 3),
        "down_kwh": rounded(hours * change_kva.real.clip(0).sum(), 3),
        "reactive_kvarh": rounded(hours * abs(change_kva.imag).sum(), 3),
        "linearisations": bought.rounds,
        "before": before.summary(),
        "ac_check": after.check(bought.voltages_pu),
        "comparison": compared(network, names, sources, bought.costs.sum(0), compare, report),
        "buses": buses,
    }
    return NetworkStudy(figures, before, after)


def check_quarters(network: Network) -> None:
    """Raise InputError unless the periods start and end on quarter-hours, as the blocks of a request must."""
    if not network.timed:
        network.refuse((), "a request file needs times: set `series`, or use --fleet")
    if any(edge_s % QUARTER_S for edge_s in network.times.edges_s):
        network.refuse((), "a request file needs periods that start and end on quarters of an hour")


def request_file(study: NetworkStudy) -> str:
    """Return a study's purchases and headroom as the YAML that `--requests` reads."""
    times, requests, headrooms = study.before.network.times, list[Figures](), []
    moments = [times.local(edge_s).isoformat() for edge_s in times.edges_s]
    for number, (bus, figures) in enumerate(study.figures["buses"].items(), 1):
        # Sizes are rounded up, and the headroom must hold what is asked for.
        asked_kw = [
            math.copysign(max(_SMALLEST_KW, math.ceil(1000 * abs(kw)) / 1000), kw) * (abs(kw) > 5e-4)
            for kw in figures["power_kw"]
        ]
        runs = ((kw, list(periods)) for kw, periods in groupby(range(times.periods), asked_kw.__getitem__) if kw)
        blocks = [
            {"start": moments[ts[0]], "end": moments[ts[-1] + 1], "down_kw" if kw > 0 else "up_kw": abs(kw)}
            for kw, ts in runs
        ]
        stem = "".join(c if "!" <= c <= "~" else "_" for c in bus)
        for first in range(0, len(blocks), _MOST_BLOCKS):
            name = f"grid-{stem}" if stem == bus and not first else f"grid-{stem}-{number}-{first // _MOST_BLOCKS + 1}"
            requests.append(
                {"id": name, "role": "grid_operator", "bus": bus, "blocks": blocks[first : first + _MOST_BLOCKS]}
            )
        headroom = {"bus": bus, "start": moments[0], "step_minutes": times.step_minutes}
        for direction, sign in (("up_kw", -1), ("down_kw", 1)):
            headroom[direction] = [
                max(kw, sign * asked) for kw, asked in zip(figures[f"room_{direction}"], asked_kw, strict=True)
            ]
        headrooms.append(headroom)
    return yaml.safe_dump(
        {"requests": requests, "room": headrooms},
        sort_keys=False,
        default_flow_style=None,
        width=120,
        allow_unicode=True,
    )
