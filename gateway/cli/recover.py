"""`sitegate recover`: merges what can be read from a damaged file into the ledger, and reports on it."""

from collections.abc import Iterator
from pathlib import Path

from gateway.ledger.recovery import Recovery, recover
from gateway.sitefile.load import load_site
from gateway.sitefile.running import ledger_obstacles

_CONTENTS = {
    "energy": "Quarter-hours of energy",
    "sessions": "Sessions",
    "dealings": "Grid operators' messages",
    "trades": "Traded quarter-hours",
    "series": "Prices and limits",
    "holds": "Pauses and curtailments",
    "endings": "Estimates of missed energy",
    "past_energy": "Imported quarter-hours",
    "past_sessions": "Imported sessions",
}


def recover_ledger(site: Path, file: Path) -> None:
    loaded = load_site(site)
    loaded.refuse(ledger_obstacles(loaded))
    result = recover(file, loaded.ledger_path)
    print(f"Merged {file} into {loaded.ledger_path}.\n\n{'':26} {'Read':>9} {'Added':>9}")
    for table, label in _CONTENTS.items():
        if read := result.found.rows[table]:
            print(f"{label:26} {read:9} {result.added[table]:9}")
    print(f"\nThe import of all devices together has changed by {result.added_kwh:+z.3f} kWh.")
    print("\n".join(_losses(result)))


def _losses(result: Recovery) -> Iterator[str]:
    """Yield a sentence on each thing that could not be recovered."""
    found = result.found
    if found.damaged_pages:
        yield f"Of its {found.pages} pages, {found.damaged_pages} could not be read in full. Their other rows are lost."
    else:
        yield f"All {found.pages} pages that the file has could be read."
    if found.missing_pages:
        yield f"The file is cut off, so the rows on {found.missing_pages} more pages are lost."
    if found.log_damage:
        yield f"Some of the last changes may be lost: {found.log_damage}."
    if result.without_energy:
        yield f"Sessions that were added without their energy, which is lost: {result.without_energy}."
    if result.overlapping:
        yield f"Sessions left out, because the ledger has booked their time to another: {result.overlapping}."
    yield "Overrides, stated departures and unsent messages are never recovered, because they may be out of date."
