"""Reads a pandapower JSON file as plain data.

pandapower's own reader imports the modules and builds the objects that a file names. This one copies numbers, flags and
names from known columns, and imports nothing.
"""

import json
import math
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from protocols.errors import InputError, excerpt
from protocols.files.text import read_text
from protocols.json_values import number, parse_json

MAX_MEGABYTES = 64
Row = dict[str, Any]
NONE = math.nan  # pandapower's value for a number that is not set


class _Required(NamedTuple):
    """Marks a numeric column that has no default."""

    lowest: float = -math.inf


_BUS, _ANY, _POSITIVE, _NOT_NEGATIVE = object(), _Required(), _Required(1e-9), _Required(0)
_POWER = {"bus": _BUS, "p_mw": _ANY, "q_mvar": 0.0, "scaling": 1.0}
# By table: each column's default, or what it must hold. A list has the words allowed, the default first.
COLUMNS: dict[str, dict[str, Any]] = {
    "bus": {"vn_kv": _POSITIVE},
    "line": {"from_bus": _BUS, "to_bus": _BUS, "length_km": _POSITIVE, "r_ohm_per_km": _ANY, "x_ohm_per_km": _ANY}
    | {"c_nf_per_km": 0.0, "g_us_per_km": 0.0, "max_i_ka": NONE, "df": 1.0, "parallel": 1.0},
    "trafo": {"hv_bus": _BUS, "lv_bus": _BUS, "sn_mva": _POSITIVE, "vn_hv_kv": _POSITIVE, "vn_lv_kv": _POSITIVE}
    | {"vk_percent": _ANY, "vkr_percent": _ANY, "pfe_kw": 0.0, "i0_percent": 0.0, "shift_degree": 0.0}
    | dict.fromkeys(("tap_neutral", "tap_pos", "tap_step_percent", "tap_step_degree"), NONE)
    | {"tap_side": [None, "hv", "lv"], "tap_changer_type": [None, "Ratio", "Symmetrical", "Ideal"]}
    | {"df": 1.0, "parallel": 1.0},
    "switch": {"bus": _BUS, "element": _NOT_NEGATIVE, "et": ["b", "l", "t", "t3"], "closed": True, "z_ohm": 0.0},
    "ext_grid": {"bus": _BUS, "vm_pu": _POSITIVE, "va_degree": 0.0},
    "gen": {"bus": _BUS, "p_mw": _ANY, "vm_pu": _POSITIVE, "scaling": 1.0, "slack": False},
    "shunt": {"bus": _BUS, "p_mw": 0.0, "q_mvar": _ANY, "vn_kv": _POSITIVE, "step": 1.0},
    **dict.fromkeys(("load", "sgen", "storage"), _POWER),
}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo"}  # by a switch's `et`: the table that its `element` is in
_UNSUPPORTED = (
    *("trafo3w", "impedance", "ward", "xward", "dcline", "motor", "asymmetric_load", "asymmetric_sgen", "svc", "ssc"),
    *("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bus_dc", "line_dc", "load_dc", "source_dc"),
)
_UNSUPPORTED_COLUMNS = ("const_", "tap2_pos", "tap_dependency_table", "tap_dependent_impedance", "step_dependency")


class GridTables(NamedTuple):
    """A grid's elements, as rows by table name.

    Rows refer to each other by list position. Each has `name` and `in_service`, and a bus may have coordinates in `xy`.
    """

    rows: dict[str, list[Row]]
    frequency_hz: float = 50.0


def bus_columns(table: str) -> list[str]:
    """Return the columns of a table that refer to a bus."""
    return [column for column, kind in COLUMNS[table].items() if kind is _BUS]


def with_defaults(table: str, row: Row) -> Row:
    defaults = {column: kind[0] if isinstance(kind, list) else kind for column, kind in COLUMNS[table].items()}
    return defaults | {"in_service": True} | row


def is_pandapower(path: Path) -> bool:
    return path.suffix.lower() == ".json" and '"_class"' in read_text(path, MAX_MEGABYTES)


def read_pandapower(path: Path) -> GridTables:
    """Read a grid saved by `pandapower.to_json`. Raises InputError if it is damaged or has unsupported elements."""
    try:
        return _read(parse_json(read_text(path, MAX_MEGABYTES)))
    except json.JSONDecodeError as error:
        raise InputError.at(
            path, None, f"not valid JSON: {error.msg}, at line {error.lineno}, column {error.colno}"
        ) from None
    except ValueError as error:
        raise InputError.at(path, None, str(error)) from None


def _content(wrapped: Any) -> Any:
    """Unwrap pandapower's `{"_object": ...}` envelope, whose content may itself be a JSON string."""
    inner = wrapped.get("_object") if isinstance(wrapped, dict) else None
    return parse_json(inner) if isinstance(inner, str) else inner


def _read(data: Any) -> GridTables:
    if not (
        isinstance(data, dict) and data.get("_class") == "pandapowerNet" and isinstance(net := _content(data), dict)
    ):
        raise ValueError("is no pandapower grid; save one with pandapower.to_json")
    _refuse_unsupported_elements(net)
    frames = {table: _frame(net, table) for table in COLUMNS}
    if not frames["bus"]:
        raise ValueError("has no buses")
    frames["switch"] = {index: row for index, row in frames["switch"].items() if row.get("et") != "t3"}
    positions = {table: {index: position for position, index in enumerate(frame)} for table, frame in frames.items()}
    rows = {table: [_row(table, *item, positions) for item in frame.items()] for table, frame in frames.items()}
    _make_names_unique(rows["bus"], list(map(str, frames["bus"])))
    _make_names_unique(
        rows["line"] + rows["trafo"], [f"{table} {i}" for table in ("line", "trafo") for i in frames[table]]
    )
    return GridTables(rows, _frequency_hz(net.get("f_hz")))


def _refuse_unsupported_elements(net: Row) -> None:
    """Raise ValueError if an element of an unsupported kind is in service."""
    for table in _UNSUPPORTED:
        for index, row in _frame(net, table).items():
            if row.get("in_service") != 0:
                raise ValueError(f"{_label(table, index, row)}: the element {table!r} is not supported")


def _make_names_unique(rows: list[Row], indices: list[str]) -> None:
    """Append the row's index to each name that is empty or shared, because results are keyed by name."""
    counts = Counter(row["name"] for row in rows)
    taken = {"", *counts}
    for row, index in zip(rows, indices, strict=True):
        if not row["name"] or counts[row["name"]] > 1:
            name = f"{row['name']} {index}".strip()
            while name in taken:
                name += "'"
            taken.add(name)
            row["name"] = name


def _frequency_hz(written: Any) -> float:
    if written is None:
        return 50.0
    written = _content(written) if isinstance(written, dict) else written  # a numpy number is saved wrapped
    if (frequency_hz := number(written)) is None or frequency_hz <= 0:
        raise ValueError(f"f_hz must be a number above 0, not {excerpt(written)}")
    return frequency_hz


def _frame(net: Row, table: str) -> dict[int, Row]:
    """Return the rows of a serialised DataFrame by their pandapower index. A missing table is empty."""
    if table not in net:
        return {}
    try:
        frame = _content(net[table])
        columns, pairs = list(map(str, frame["columns"])), zip(frame["index"], frame["data"], strict=True)
        rows = {int(index): dict(zip(columns, cells, strict=True)) for index, cells in pairs}
        if len(rows) == len(frame["index"]) and all(abs(index) < 2**63 for index in rows):
            return rows
    except (TypeError, KeyError, ValueError, OverflowError):
        pass
    raise ValueError(f"the table {table!r} is damaged, or is not one as pandapower.to_json writes it")


def _label(table: str, index: int, row: Row) -> str:
    return f"{table} {index}" + (f" ({excerpt(row['name'], 40)})" if row.get("name") else "")


def _row(table: str, index: int, written: Row, positions: dict[str, dict[int, int]]) -> Row:
    """Validate one row, fill in its defaults, and turn its references into list positions.

    `positions` maps each table's pandapower indices to those positions.
    """
    label = _label(table, index, written)
    if table == "trafo" and "tap_changer_type" not in written:  # before pandapower 3
        written = written | {"tap_changer_type": "Ideal" if written.get("tap_phase_shifter") else "Ratio"}
    row: Row = {"name": _clean_name(written.get("name"))}
    for column, kind in ({"in_service": True} | COLUMNS[table]).items():
        try:
            row[column] = _cell(written.get(column), kind, positions["bus"])
        except ValueError as error:
            raise ValueError(f"{label}: {column} {error}") from None
    if row["in_service"]:
        _refuse_unsupported_columns(label, written)
    if table == "switch":
        if row["element"] not in (switched := positions[SWITCHED[row["et"]]]):
            raise ValueError(f"{label}: there is no {SWITCHED[row['et']]} {row['element']:g}")
        row["element"] = switched[row["element"]]
    if fault := row["in_service"] and _fault(table, row):
        raise ValueError(f"{label}: {fault}")
    return row | ({"xy": _coordinates(written.get("geo"))} if table == "bus" else {})


def _clean_name(written: Any) -> str:
    """Shorten a name to 50 characters, and replace slashes and unprintable characters."""
    name = "" if written is None else str(written)
    return "".join(c if c.isprintable() and c != "/" else "-" for c in name[:50]).strip()


def _refuse_unsupported_columns(label: str, written: Row) -> None:
    """Raise ValueError if a row uses an unsupported feature. Zero means unused, except as a tap position."""
    for column, value in written.items():
        if value is not None and (value or column == "tap2_pos") and column.startswith(_UNSUPPORTED_COLUMNS):
            raise ValueError(f"{label}: {excerpt(column)} is not supported")


def _cell(value: Any, kind: Any, buses: dict[int, int]) -> Any:
    """Validate one cell against its entry in COLUMNS, and return its value or default. Raises ValueError."""
    if isinstance(kind, list):
        if value not in (None, "", "nan", "None", *kind):
            raise ValueError(f"must be one of {', '.join(filter(None, kind))}, not {excerpt(value)}")
        return value if value in kind and value else kind[0]
    if isinstance(kind, bool):
        if value not in (None, True, False):
            raise ValueError(f"must be true or false, not {excerpt(value)}")
        return kind if value is None else bool(value)
    return _numeric_cell(value, kind, buses)


def _numeric_cell(value: Any, kind: Any, buses: dict[int, int]) -> float:
    """Validate a cell that holds a number, or a bus index, which is returned as the bus's list position."""
    if isinstance(kind, float) and (value is None or (isinstance(value, float) and not math.isfinite(value))):
        return kind
    if (found := number(value)) is None:
        raise ValueError("is missing" if value is None else f"must be a number, not {excerpt(value)}")
    if kind is _BUS:
        if found not in buses:
            raise ValueError(f"is {found:g}, but there is no such bus")
        return buses[int(found)]
    if isinstance(kind, _Required) and found < kind.lowest:
        raise ValueError(f"must be above 0, not {found:g}")
    return found


def _fault(table: str, row: Row) -> str | None:
    """Return why an element's parameters are physically impossible, or None."""
    if table == "line" and not (row["r_ohm_per_km"] or row["x_ohm_per_km"]):
        return "has no impedance; use a switch"
    if table == "line" and row["max_i_ka"] < 0:
        return "max_i_ka cannot be negative"
    if table == "trafo" and not abs(row["vkr_percent"]) <= abs(row["vk_percent"]) > 0:
        return "vk_percent must be above 0, and at least vkr_percent"
    if table in ("line", "trafo") and min(row["parallel"], row["df"]) <= 0:
        return "parallel and df must be above 0"
    return None


def _coordinates(geo: Any) -> tuple[float, float] | None:
    """Return the coordinates of a GeoJSON point, or None if there are no usable ones."""
    try:
        x, y = map(number, (parse_json(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (TypeError, KeyError, ValueError):
        return None
    return None if x is None or y is None else (x, y)
