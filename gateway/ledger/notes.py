"""Keeps the few facts that must outlive damage to the ledger, in small files beside it."""

import json
from contextlib import suppress
from pathlib import Path

from protocols.errors import InputError
from protocols.files.json_file import read_json
from protocols.files.writing import write_text

_NOTED_BACKUPS = 5


def _note(ledger: Path, suffix: str) -> Path:
    return Path(f"{ledger.resolve()}.{suffix}")


def _read(note: Path) -> object:
    try:
        return read_json(note, 1)
    except InputError:
        return None


def backups(ledger: Path) -> list[Path]:
    """Return where the last backups were written, newest first."""
    noted = _read(_note(ledger, "backups"))
    return [Path(name) for name in noted if isinstance(name, str)] if isinstance(noted, list) else []


def note_backup(ledger: Path, backup: Path) -> None:
    """Note a backup as the newest. Raises OSError."""
    names = dict.fromkeys(map(str, [backup.resolve(), *backups(ledger)]))
    write_text(_note(ledger, "backups"), json.dumps(list(names)[:_NOTED_BACKUPS]))


def last_id_base(ledger: Path) -> int:
    """Return the number from which session ids have counted since the last replacement, or 0."""
    noted = _read(_note(ledger, "ids"))
    return noted if isinstance(noted, int) else 0


def note_id_base(ledger: Path, base: int) -> None:
    write_text(_note(ledger, "ids"), str(base))


def is_suspect(ledger: Path) -> bool:
    """Return whether a running gateway has met damage, so that the next start must check the whole file."""
    return _note(ledger, "suspect").exists()


def note_suspect(ledger: Path, suspect: bool) -> None:
    note = _note(ledger, "suspect")
    with suppress(OSError):
        if suspect:
            note.touch()
        else:
            note.unlink(missing_ok=True)
