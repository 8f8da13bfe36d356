"""`sitegate backup` and `sitegate restore`."""

import sys
from pathlib import Path

from gateway.ledger.backup import back_up, restore
from gateway.sitefile.load import LoadedSite, Part, load_site
from protocols.errors import InputError


def site_for_reading(path: Path, needed: Part) -> LoadedSite:
    """Its ledger, and what else is `needed`. A gateway runs on after a bad edit, and so must its backups."""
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


def restore_ledger(site: Path, file: Path) -> None:
    ledger = load_site(site).ledger_path
    aside = restore(file, ledger)
    print(f"{ledger} is restored from {file}.{f' What was there is now {aside}.' if aside else ''}")
