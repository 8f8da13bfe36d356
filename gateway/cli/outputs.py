"""Checks and writes the files that a command is asked to produce."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from protocols.errors import InputError
from protocols.files.writing import write_text


def check_output(path: Path | None, suffixes: Sequence[str], inputs: Iterable[object] = ()) -> None:
    """Raise `InputError` if an output has the wrong suffix, cannot be written, or is one of `inputs`.

    Commands call this before their work, so that a mistyped path costs no time.
    """
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError.at(path, None, f"its name must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError.at(path, None, f"the folder {path.parent} does not exist")
    if path.is_dir() or not all(os.access(place, os.W_OK) for place in (path, path.parent) if place.exists()):
        raise InputError.at(path, None, "cannot be written")
    if path.exists() and any(isinstance(read, Path) and read.exists() and path.samefile(read) for read in inputs):
        raise InputError.at(path, None, "is one of the inputs; name another file")


def report_path(asked: Path | None, source: Path, kind: str, *, as_json: bool) -> Path | None:
    """Return the checked path of the HTML report, or None for no report.

    By default the report is named after `source`, in the current folder, and there is none with `--json`.
    """
    path = asked or (None if as_json else Path(f"{kind}.html" if source.stem == kind else f"{source.stem}-{kind}.html"))
    check_output(path, [".html"])
    return path


def write_report(path: Path | None, html: Callable[[], str]) -> None:
    if path:
        write_text(path, html())
        print(f"The report is in {path}", file=sys.stderr)
