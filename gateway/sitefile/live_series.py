"""Reads the series file for the daemon, which needs a value for every column whatever the file holds.

A column that cannot be read keeps its last good values, which are also saved beside the ledger for the next start. If
there are none, a cautious constant stands in.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, Field, ValidationError

from gateway.base.series import Series
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.series import read_series, read_timed_table
from gateway.sitefile.stand_ins import stand_ins
from optimizer.spec import Number
from optimizer.timegrid import DAY_S, MAX_PERIODS
from protocols.errors import InputError
from protocols.files.cut_off import without_cut_row
from protocols.files.json_file import read_json
from protocols.files.table import MAX_MEGABYTES
from protocols.files.writing import write_text

_SAVED_AHEAD_S = 31 * DAY_S


class LiveSeries(NamedTuple):
    """A series with every column that the site needs, and what is wrong with its file, if anything."""

    series: Series
    problem: str | None


class _SavedLayer(BaseModel):
    start_s: float = Field(allow_inf_nan=False)
    step_s: float = Field(ge=60, allow_inf_nan=False)
    columns: dict[str, list[Number]]


class _Saved(BaseModel):
    file: str  # as the site file names it; another file's values are not used
    layers: list[_SavedLayer]


def read_live_series(loaded: LoadedSite) -> LiveSeries:
    """Read all that can be read of the series file, and fill in the rest. Never raises for a bad file."""
    site, path = loaded.site, loaded.series_path
    if path is None:
        return LiveSeries(Series(site.zone), None)
    known, problems = loaded.last_series.get(path) or _saved_layers(loaded), list[str]()
    try:
        fresh = _read(path, loaded, known, problems)
    except InputError as error:
        fresh = Series(site.zone)
        problems.append(str(error))
    limits = frozenset(name for _, signal, name in site.series_signals if signal.is_limit)
    lacking = {name for _, _, name in site.series_signals} - fresh.columns.keys()
    layers = [fresh] if fresh.columns or not lacking else []
    for layer in known:
        if kept := {name: values for name, values in layer.columns.items() if name in lacking}:
            layers.append(replace(layer, zone=site.zone, columns=kept, limits=limits))
            lacking -= kept.keys()
    loaded.last_series[path] = [layer for layer in layers if layer.rows]
    remedy = "keeping the old values"
    if constants := stand_ins(site, sorted(lacking)):
        layers.append(Series(site.zone, columns={name: [value] for name, value in constants.items()}, limits=limits))
        remedy = "assuming " + ", ".join(f"{name} = {value:g}" for name, value in list(constants.items())[:8])
    series = replace(layers[0], fallbacks=tuple(layers[1:]))
    return LiveSeries(series, f"{remedy}: {'; '.join(problems[:3])}" if problems else None)


def _read(path: Path, loaded: LoadedSite, known: list[Series], problems: list[str]) -> Series:
    """Return the file's good columns, and add its faults to `problems`. Raises InputError if it has no usable times."""
    table, cut = read_timed_table(path)[0], None
    # A lone row has none to be compared with. It is doubted only where the file used to have more.
    if len(table.rows) > 1 or any(layer.rows > 1 for layer in known):
        table, cut = without_cut_row(table)
    if cut:
        problems.append(cut)
    fresh = read_series(table, loaded.site, skipped=problems)
    return _continued(fresh, known) if cut else fresh


def _continued(fresh: Series, known: list[Series]) -> Series:
    """Extend a file that was cut off with the rows that were known beyond its end."""
    sources = {name: next((layer for layer in known if name in layer.columns), fresh) for name in fresh.columns}
    end_s = max((layer.end_s for layer in sources.values()), default=fresh.end_s)
    more = max(0, min(MAX_PERIODS, int((end_s - fresh.end_s) // fresh.step_s)))
    starts_s = [fresh.end_s + row * fresh.step_s for row in range(more)]
    columns = {
        name: [*values, *(sources[name].mean(name, start_s, start_s + fresh.step_s) for start_s in starts_s)]
        for name, values in fresh.columns.items()
    }
    return replace(fresh, rows=fresh.rows + more, columns=columns)


def _saved_path(loaded: LoadedSite) -> Path:
    return Path(f"{loaded.ledger_path}.series")


def _saved_layers(loaded: LoadedSite) -> list[Series]:
    """Return the values that an earlier run saved, or none if they cannot be used."""
    try:
        saved = _Saved.model_validate(read_json(_saved_path(loaded), MAX_MEGABYTES))
    except (InputError, ValidationError):
        return []
    layers = []
    for layer in saved.layers if saved.file == str(loaded.site.series) else ():
        if len(lengths := set(map(len, layer.columns.values()))) == 1 and (rows := lengths.pop()):
            layers.append(Series(loaded.site.zone, layer.start_s, layer.step_s, rows, layer.columns))
    return layers


def save_last_series(loaded: LoadedSite, now_s: float) -> None:
    """Save the last good values from a day ago to a month ahead, unless they are saved already. Raises OSError."""
    assert loaded.series_path
    layers = []
    for layer in loaded.last_series.get(loaded.series_path, ()):
        # Whole days, so that an unchanged file is saved at most once a day.
        from_s = max(layer.start_s, min(now_s, layer.end_s) // DAY_S * DAY_S - DAY_S)
        first = int((from_s - layer.start_s) // layer.step_s)
        rows = slice(first, first + 1 + int((_SAVED_AHEAD_S + 2 * DAY_S) // layer.step_s))
        columns = {name: values[rows] for name, values in layer.columns.items()}
        layers.append({"start_s": layer.start_s + first * layer.step_s, "step_s": layer.step_s, "columns": columns})
    text, path = json.dumps({"file": str(loaded.site.series), "layers": layers}), _saved_path(loaded)
    if layers and not (path.exists() and path.read_bytes() == text.encode()):
        write_text(path, text)
