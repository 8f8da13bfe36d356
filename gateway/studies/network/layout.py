"""Converts a grid that is written in YAML to pandapower's tables."""

import math
from collections import defaultdict

from gateway.base.validation import ValidationIssue, refuse
from gateway.studies.network.file import Branch, GridLayout, Line, Transformer
from optimizer.spec import KeyPath
from protocols.errors import suggestion
from protocols.files.pandapower_file import COLUMNS, GridTables, Row, with_defaults
from protocols.files.yaml_tree import Tree


def layout_tables(layout: GridLayout, tree: Tree, key_path: KeyPath) -> GridTables:
    """Validate a layout and convert it. `key_path` is its position in the file, for error messages."""
    branches: list[tuple[KeyPath, Branch]] = [
        ((*key_path, key, index), branch)
        for key in ("transformers", "lines")
        for index, branch in enumerate(getattr(layout, key))
    ]
    levels_kv = _levels_kv(layout)
    refuse(tree, ((keys, cause) for keys, branch in branches if (cause := _branch_error(layout, branch, levels_kv))))
    refuse(tree, _duplicates(branches) if branches else [(key_path, "has no lines or transformers")])
    names = dict.fromkeys([layout.source.bus, *(bus for _, branch in branches for bus in (branch.start, branch.end))])
    indices = {name: index for index, name in enumerate(names)}
    rows: dict[str, list[Row]] = {table: [] for table in COLUMNS}
    rows["bus"] = [{"name": name, "vn_kv": levels_kv[name], "xy": None} for name in names]
    rows["ext_grid"] = [{"name": "", "bus": 0, "vm_pu": layout.source.voltage_pu}]
    for line in layout.lines:
        cable = layout.cables[line.cable]
        row = {"name": line.name, "from_bus": indices[line.start], "to_bus": indices[line.end]}
        rows["line"].append(
            row
            | {"length_km": line.length_m / 1000, "max_i_ka": cable.max_a / 1000}
            | cable.model_dump(exclude={"max_a"})
        )
    for transformer in layout.transformers:
        percent_per_ohm = transformer.rating_kva / (10 * transformer.voltage_kv**2)
        rows["trafo"].append(
            {
                "name": transformer.name,
                "hv_bus": indices[transformer.start],
                "lv_bus": indices[transformer.end],
                "sn_mva": transformer.rating_kva / 1000,
            }
            | {
                "vn_hv_kv": levels_kv[transformer.start],
                "vn_lv_kv": transformer.voltage_kv,
                "vkr_percent": transformer.r_ohm * percent_per_ohm,
            }
            | {"vk_percent": math.hypot(transformer.r_ohm, transformer.x_ohm) * percent_per_ohm}
        )
    return GridTables({table: [with_defaults(table, row) for row in rows[table]] for table in rows})


def _levels_kv(layout: GridLayout) -> dict[str, float]:
    """Return the nominal voltage of each bus that the source reaches."""
    links: dict[str, list[tuple[str, float | None]]] = defaultdict(list)
    for line in layout.lines:
        links[line.start].append((line.end, None))
        links[line.end].append((line.start, None))
    for transformer in layout.transformers:
        links[transformer.start].append((transformer.end, transformer.voltage_kv))
    levels_kv, reached = {layout.source.bus: layout.source.voltage_kv}, [layout.source.bus]
    for bus in reached:
        for other, level_kv in links[bus]:
            if other not in levels_kv:
                levels_kv[other] = level_kv or levels_kv[bus]
                reached.append(other)
    return levels_kv


def _branch_error(layout: GridLayout, branch: Branch, levels_kv: dict[str, float]) -> str | None:
    """Return what is wrong with a branch, or None."""
    if branch.start == branch.end:
        return f"starts and ends on {branch.start!r}"
    if branch.start not in levels_kv:
        if branch.end in levels_kv:
            return "`from` is a transformer's high side, and must be the one nearer to the source"
        island = f"{branch.start!r} and {branch.end!r} are an island: nothing connects them to {layout.source.bus!r}"
        return island + suggestion(branch.start, list(levels_kv)[:1000])
    if isinstance(branch, Line) and branch.cable not in layout.cables:
        return f"no cable is called {branch.cable!r}{suggestion(branch.cable, layout.cables)}"
    wanted_kv = branch.voltage_kv if isinstance(branch, Transformer) else levels_kv[branch.start]
    if wanted_kv != levels_kv[branch.end]:
        return f"brings {wanted_kv:g} kV to {branch.end!r}, which is at {levels_kv[branch.end]:g} kV"
    return None


def _duplicates(branches: list[tuple[KeyPath, Branch]]) -> list[ValidationIssue]:
    firsts: dict[str, KeyPath] = {}
    duplicates = ((keys, branch.name) for keys, branch in branches if firsts.setdefault(branch.name, keys) != keys)
    return [(keys, f"{name!r} is already used: give a parallel one an id of its own") for keys, name in duplicates]
