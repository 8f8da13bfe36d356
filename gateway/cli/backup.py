"""`sitegate backup` and `sitegate restore`: copy the ledger to a file, and put such a copy back."""

import sys
from pathlib import Path

from gateway.ledger.backup import back_up, restore
from gateway.ledger.notes import note_backup
from gateway.sitefile.load import LoadedSite, Part, load_site
from protocols.errors import InputError


def site_for_reading(path: Path, needed: Part) -> LoadedSite:
    """Load a site file. If it is invalid, warn and load only the ledger's path and the `needed` keys.

    A running gateway carries on after a bad edit of its site file, so its backups and exports must too.
    """
    try:
        return load_site(path)
    except InputError as error:
        loaded = load_site(path, only={"storage": {"path": {}}, **needed})
        print(f"{error}\nGoing on, since this command does not need those keys.", file=sys.stderr)
        return loaded


def back_up_ledger(site: Path, file: Path) -> None:
    ledger = site_for_reading(site, {}).ledger_path
    back_up(ledger, file)
    print(f"{file} is a checked copy of {ledger}, of {file.stat().st_size / 1e6:.1f} MB.")
    try:
        note_backup(ledger, file)
    except OSError as error:
        cause = f"it cannot be noted beside the ledger: {error.strerror}"
        print(f"warning: the gateway will not find this backup by itself, because {cause}", file=sys.stderr)


def restore_ledger(site: Path, file: Path) -> None:
    ledger = load_site(site).ledger_path
    old_ledger = restore(file, ledger)
    print(f"{ledger} is restored from {file}.{f' What was there is now {old_ledger}.' if old_ledger else ''}")
