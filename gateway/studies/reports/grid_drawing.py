"""Draws a grid, with its buses coloured by their worst voltage."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from gateway.studies.network.model import Network
from gateway.studies.network.verdict import LimitCheck
from gateway.studies.reports.style import GREY, ORANGE
from optimizer.network.grid import Array
from protocols.files.pandapower_file import bus_columns

_MOST_NAMED, _MOST_AS_VECTORS = 70, 1500  # with more buses, labels are left out and the drawing is rasterised


def _ends(network: Network) -> Array:
    """Return the two buses of each line and transformer, and then of each closed switch between buses."""
    rows = network.tables.rows
    ends = [[row[key] for key in bus_columns(table)] for table in ("line", "trafo") for row in rows[table]]
    ends += [[row["bus"], row["element"]] for row in rows["switch"] if row["et"] == "b" and row["closed"]]
    return np.array(ends, int).reshape(-1, 2)


def _positions(network: Network, ends: Array) -> Array:
    """Return each bus's coordinates from the file, or else lay the grid out as a tree from left to right.

    In the tree, the longest feeder runs straight on.
    """
    rows = network.tables.rows
    if all(row["xy"] for row in rows["bus"]):
        return np.array([row["xy"] for row in rows["bus"]])
    links, children = defaultdict(list), defaultdict(list)
    for start, end in ends.tolist():
        links[start].append(end)
        links[end].append(start)
    roots = list(dict.fromkeys(row["bus"] for row in (*rows["ext_grid"], *rows["gen"]) if row.get("slack", True)))
    depths, order = dict.fromkeys(roots, 0), list(roots)
    for bus in order:
        for other in (other for other in links[bus] if other not in depths):
            depths[other] = depths[bus] + 1
            children[bus].append(other)
            order.append(other)
    reach = dict(depths)
    for bus in reversed(order):
        reach[bus] = max([reach[bus], *(reach[child] for child in children[bus])])
    positions, waiting, lane = np.full((len(rows["bus"]), 2), np.nan), roots[::-1], 0
    while waiting:
        bus = waiting.pop()
        positions[bus] = depths[bus], -lane
        lane += not children[bus]
        waiting += sorted(children[bus], key=reach.__getitem__)
    return positions


def draw_grid(panel: Any, limit_check: LimitCheck, notes: dict[str, str]) -> None:
    """Draw the grid on a panel, marking violations. `notes` has text to put under some buses, by name."""
    network, (under, over, overload) = limit_check.network, limit_check.excess
    positions = _positions(network, ends := _ends(network))
    live = np.flatnonzero(~np.isnan(limit_check.flow.voltages_pu[:, 0]))
    low, high = limit_check.flow.voltages_pu[live].min(1), limit_check.flow.voltages_pu[live].max(1)
    worst_pu, broken = (
        np.where(under[live].max(1) > over[live].max(1), low, high),
        np.maximum(under, over)[live].max(1) > 1e-6,
    )
    overloaded = np.append((overload > 1e-6).any(1), np.zeros(len(ends) - len(overload), bool))
    many = len(live) > _MOST_AS_VECTORS
    lines = LineCollection(
        list(positions[ends]),
        colors=np.where(overloaded, ORANGE, GREY).tolist(),
        linewidths=np.where(overloaded, 3, 1.2),
        zorder=1,
    )
    lines.set_rasterized(many)
    panel.add_collection(lines)
    style = {
        "s": min(150, 8000 / len(live)),
        "edgecolors": np.where(broken, "black", GREY),
        "linewidths": np.where(broken, 2, 0.5),
    }
    scale = {"cmap": "RdBu_r", "vmin": network.bounds[0].min() - 0.03, "vmax": min(1.5, network.bounds[1].max()) + 0.03}
    dots = panel.scatter(*positions[live].T, c=worst_pu, zorder=2, rasterized=many, **style, **scale)
    panel.figure.colorbar(dots, ax=panel, label="Voltage nearest to a limit, pu", fraction=0.03)
    for bus, pu in zip(live, worst_pu, strict=True) if len(live) <= _MOST_NAMED else ():
        label = f"{network.buses[bus][:16]}\n{pu:.3f}"
        panel.annotate(label, positions[bus], xytext=(0, 8), textcoords="offset points", ha="center", fontsize=7)
    for name, note in notes.items():
        where = {"xytext": (0, -17), "textcoords": "offset points", "ha": "center"}
        panel.annotate(note, positions[network.places[name]], fontsize=8, fontweight="bold", **where)
    panel.margins(0.05, 0.15)
    panel.set_axis_off()
