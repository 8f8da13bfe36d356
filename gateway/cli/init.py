"""`sitegate init`: writes a first site file from the template, for the supply that the user names."""

import os
import secrets
import sys
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import NamedTuple

from gateway.cli.options import Supply
from gateway.sitefile.json_schema import schema_text
from optimizer.spec import known_timezone
from protocols.errors import InputError
from protocols.files.writing import write_text

_SCHEMA = "sitegate.schema.json"
_COMMENT_COLUMN = 28


class _Preset(NamedTuple):
    """What the template says for one supply. Its keys are written with `  # ` before their comments."""

    description: str
    keys: tuple[str, ...]
    fuse_a: int = 25
    reserve_a: int = 13
    max_kw: float = 11
    wiring: str = "[L1, L2, L3]  # the site's phase on each of the charger's"
    other_charger: str = "max_kw: 7.4, phases: 1, wiring: [L2]"
    meter: tuple[str, ...] = ()


_BETWEEN_LINES = "[L1, L2]  # the two lines that it lies between"
_CONTINUOUS = "continuous_factor: 0.8  # charging is a continuous load, so 80% of the fuse is used"
_PRESETS = {
    Supply.WYE_400: _Preset(
        "230/400 V three-phase with neutral (most of Europe)", ("grid: wye", "voltage_v: 230  # line to neutral")
    ),
    Supply.SINGLE_PHASE: _Preset(
        "230 V single-phase (many homes)",
        ("grid: wye", "phases: 1", "voltage_v: 230"),
        fuse_a=40,
        reserve_a=25,
        max_kw=7.36,
        wiring="[L1]",
        other_charger="max_kw: 3.68, wiring: [L1]",
    ),
    Supply.DELTA: _Preset(
        "230 V three-phase without neutral (IT or TT, in Norway and Belgium)",
        ("grid: delta", "voltage_v: 230  # between lines"),
        fuse_a=40,
        reserve_a=25,
        max_kw=7.36,
        wiring=_BETWEEN_LINES,
        other_charger="max_kw: 7.36, wiring: [L2, L3]",
        meter=("unmeasured: L2  # as on Norwegian three-wire meters; remove this if yours gives all three currents",),
    ),
    Supply.WYE_208: _Preset(
        "120/208 V three-phase wye (North American workplaces)",
        ("grid: wye", "voltage_v: 120  # line to neutral, which makes 208 V between lines", _CONTINUOUS),
        fuse_a=200,
        reserve_a=120,
        max_kw=6.66,
        wiring=_BETWEEN_LINES,
        other_charger="max_kw: 6.66, wiring: [L2, L3]",
    ),
    Supply.SPLIT_PHASE: _Preset(
        "120/240 V split phase (North American homes)",
        ("grid: split_phase", "voltage_v: 240  # between the two lines", _CONTINUOUS),
        fuse_a=100,
        reserve_a=60,
        max_kw=7.68,
        wiring=_BETWEEN_LINES,
        other_charger="max_kw: 11.52, wiring: [L1, L2]",
    ),
}
_UNSTATED = _PRESETS[Supply.WYE_400]._replace(keys=())


def _local_zone() -> str:
    """Return the name of this machine's time zone, or UTC if that cannot be found."""
    try:
        return known_timezone(os.environ.get("TZ") or str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2])
    except ValueError:
        return "UTC"


def _can_ask() -> bool:
    """Return whether a user is at the terminal. A background job would be stopped if it read from there."""
    try:
        return os.isatty(0) and sys.stdout.isatty() and os.tcgetpgrp(0) == os.getpgrp()
    except OSError:  # it is not this process's controlling terminal
        return False


def _ask_for_supply() -> Supply | None:
    """Ask until the answer is a supply's number or name. Return None if the input ends."""
    by_number = {str(number): supply for number, supply in enumerate(_PRESETS, 1)}
    answers = by_number | {supply.value: supply for supply in Supply} | {"": Supply.WYE_400}
    print("Which supply does the site have?")
    for number, supply in by_number.items():
        print(f"  {number}  {_PRESETS[supply].description}")
    try:
        while (answer := input(f"Enter 1 to {len(by_number)} [1]: ").strip().lower()) not in answers:
            pass
    except EOFError:
        print()
        return None
    return answers[answer]


def _site_text(preset: _Preset) -> str:
    """Fill in the template, with fresh passwords."""
    template = Template((files("gateway.sitefile") / "template.yaml").read_text(encoding="utf-8"))
    passwords = {key: secrets.token_hex(16 if key == "token" else 8) for key in ("token", "first", "second", "broker")}
    return template.substitute(
        passwords,
        timezone=_local_zone(),
        schema=_SCHEMA,
        supply=_lines(2, *preset.keys),
        fuse_a=f"{preset.fuse_a:<17}",
        reserve_a=f"{preset.reserve_a:<14}",
        charger=_lines(4, f"max_kw: {preset.max_kw:g}", f"wiring: {preset.wiring}"),
        other_charger=preset.other_charger,
        meter=_lines(4, *preset.meter),
    )


def _lines(indent: int, *keys: str) -> str:
    """Return indented lines of YAML, with their comments in the template's column."""
    parts = (f"{' ' * indent}{key}".partition("  # ") for key in keys)
    return "".join(f"{key:{_COMMENT_COLUMN - 1}} # {note}\n" if note else f"{key}\n" for key, _, note in parts)


def write_site_file(path: Path, supply: Supply | None) -> None:
    """Write a site file, and its JSON Schema beside it. An existing site file is refused."""
    if supply is None and _can_ask() and not os.path.lexists(path):
        supply = _ask_for_supply()
    text = _site_text(_PRESETS[supply] if supply else _UNSTATED)
    try:
        handle = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640)
    except OSError as error:
        cause = "exists already, and is left as it is" if path.exists() else f"cannot be written: {error.strerror}"
        raise InputError.at(path, None, cause) from None
    with os.fdopen(handle, "w", encoding="utf-8") as file:
        file.write(text)
    write_text(path.with_name(_SCHEMA), f"{schema_text()}\n")
    print(f"Wrote {path}, and {_SCHEMA} for your editor. Edit it, then run: sitegate check {path}")
