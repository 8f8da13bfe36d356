"""Puts a backup or a new ledger in the place of one whose latest contents are lost."""

import os
from itertools import count
from pathlib import Path

from gateway.ledger import notes
from gateway.ledger.database import LedgerConnection
from gateway.ledger.state import delete_state_group, put_state
from protocols.files.writing import sync_folder

JOURNALS = ("-wal", "-shm", "-journal")  # suffixes of the files that SQLite keeps beside a database
# In `state`: when the ledger took over, as `at_s`, and until when it already held each device's energy, as `until_s`.
REPLACEMENT = "replacement"
_CHARGER_GROUPS = ("floor", "cleared", "swept")  # in `state`: which profiles each charger is known to hold
_ID_EPOCH_S = 1_735_689_600  # 2025
_ID_STEP = 100_000
_HIGHEST_ID_BASE = 2_000_000_000  # OCPP 1.6 transaction ids have 31 bits


def forget_charger_profiles(db: LedgerConnection) -> None:
    """Delete what is known of the chargers' profiles, so that their drivers assume that they may hold any limit."""
    for group in _CHARGER_GROUPS:
        delete_state_group(db, group)


def prepare_successor(db: LedgerConnection, ledger: Path, now_s: float) -> None:
    """Make a backup or a new ledger fit to take over, although it knows nothing of what happened last."""
    forget_charger_profiles(db)
    # Sessions that ran when the backup was taken may have ended since.
    running = "stop_s IS NULL AND NOT instr(flags, 'restored')"
    db.execute(f"UPDATE sessions SET flags = trim(flags || ' restored') WHERE {running}")
    until_s = dict(db.execute("SELECT device, max(time_s) FROM counters GROUP BY device"))
    put_state(db, REPLACEMENT, {"at_s": now_s, "until_s": until_s})
    # Chargers may still use ids that only the lost ledger knows. No site opens a session a second, so the time in
    # seconds is beyond them all. The step covers a clock that is wrong.
    (highest,) = db.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'sessions'").fetchone()
    bases = (int(now_s) - _ID_EPOCH_S, highest + _ID_STEP, notes.last_id_base(ledger) + _ID_STEP)
    base = max((base for base in bases if base <= _HIGHEST_ID_BASE), default=highest)
    db.execute("DELETE FROM sqlite_sequence WHERE name = 'sessions'")
    db.execute("INSERT INTO sqlite_sequence VALUES ('sessions', ?)", (base,))
    notes.note_id_base(ledger, base)


def move_into_place(copy: Path, target: Path) -> None:
    """Move the copy into place, durably.

    Any journal of the replaced file is deleted first, because SQLite would apply it to the copy.
    """
    for suffix in JOURNALS:
        Path(f"{target}{suffix}").unlink(missing_ok=True)
    sync_folder(target.parent)
    copy.replace(target)
    sync_folder(target.parent)


def take_over(successor: Path, ledger: Path) -> Path | None:
    """Set the ledger and its journals aside unopened, and move the successor into its place.

    Return the name under which they were set aside, or None if there were none.
    """
    suffixes = ("", *JOURNALS)  # the file first: after a crash in between, it must not be used without its log
    names = (ledger.with_name(f"{ledger.name}.replaced-{n}") for n in count(1))
    aside = next(name for name in names if not any(Path(f"{name}{suffix}").exists() for suffix in suffixes))
    if os.geteuid() == 0:  # or the unprivileged service could not open it
        owner = (ledger if ledger.exists() else ledger.parent).stat()
        os.chown(successor, owner.st_uid, owner.st_gid)
    present = [suffix for suffix in suffixes if Path(f"{ledger}{suffix}").exists()]
    for suffix in present:
        Path(f"{ledger}{suffix}").rename(f"{aside}{suffix}")
    move_into_place(successor, ledger)
    notes.note_suspect(ledger, False)
    return Path(f"{aside}{present[0]}") if present else None
