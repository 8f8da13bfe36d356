"""`sitegate backup` and `sitegate restore`."""

from pathlib import Path

from gateway.ledger.backup import back_up, restore
from gateway.sitefile.load import load_site


def back_up_ledger(site: Path, file: Path) -> None:
    ledger = load_site(site).ledger_path
    back_up(ledger, file)
    print(f"{file} is a checked copy of {ledger}, of {file.stat().st_size / 1e6:.1f} MB.")


def restore_ledger(site: Path, file: Path) -> None:
    ledger = load_site(site).ledger_path
    aside = restore(file, ledger)
    print(f"{ledger} is restored from {file}.{f' What was there is now {aside}.' if aside else ''}")
