"""Copies a ledger while the gateway runs, and restores a copy while it is stopped."""

import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from gateway.ledger.lock import ask_to_flush, held
from gateway.ledger.schema import connect, version
from protocols.errors import InputError
from protocols.files.writing import sync_folder

_JOURNALS = ("-wal", "-shm", "-journal")  # suffixes of the files that SQLite keeps beside a database


@contextmanager
def _checked_copy(source: Path, beside: Path) -> Iterator[Path]:
    """Yield a temporary copy of a ledger that has passed SQLite's integrity check.

    It is made in the folder of `beside`, so that it can be moved there in one atomic step.
    """
    if not source.is_file():
        raise InputError.at(source, None, "does not exist")
    handle, name = tempfile.mkstemp(dir=beside.parent, prefix=f".{beside.name}.")  # private: it holds tags and tokens
    try:
        with closing(connect(source, write=False)) as db, closing(sqlite3.connect(name)) as copy:
            if not version(db):
                raise InputError.at(source, None, "is empty")
            db.backup(copy)  # in one step, so that the copy is consistent
            copy.execute("PRAGMA journal_mode = DELETE")  # one file, which opens on any medium
            if (verdict := copy.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise InputError.at(source, None, f"is damaged: {' '.join(verdict.split())}")
        os.fsync(handle)
        yield Path(name)
    except sqlite3.OperationalError as error:
        raise OSError(f"{beside} cannot be written: {error}") from None
    except sqlite3.DatabaseError as error:
        raise InputError.at(source, None, f"is damaged: {error}") from None
    finally:
        os.close(handle)
        Path(name).unlink(missing_ok=True)


def _move_into_place(copy: Path, target: Path) -> None:
    """Move the copy into place, durably.

    Any journal of the replaced file is deleted first, because SQLite would apply it to the copy.
    """
    for suffix in _JOURNALS:
        Path(f"{target}{suffix}").unlink(missing_ok=True)
    sync_folder(target.parent)
    copy.replace(target)
    sync_folder(target.parent)


def back_up(ledger: Path, target: Path) -> None:
    """Write a checked copy of the ledger to `target`, which may be an earlier backup but no other existing file."""
    if not target.parent.is_dir() or target.is_dir():
        raise InputError.at(
            target, None, "is a folder; name a file" if target.is_dir() else "its folder does not exist"
        )
    if target.resolve() == ledger.resolve() or target.with_name(f"{target.name}.lock").exists():
        raise InputError.at(target, None, "is the ledger of a gateway; name another file")
    if target.exists():
        try:
            connect(target, write=False).close()
        except InputError:
            raise InputError.at(target, None, "exists and is no backup that we can read; it is left as it is") from None
    ask_to_flush(ledger)
    with _checked_copy(ledger, target) as copy:
        _move_into_place(copy, target)


def restore(backup: Path, ledger: Path) -> Path | None:
    """Replace the ledger with a backup, and return the path to which the replaced ledger was moved, if there was one.

    The replaced ledger is never opened, since it may be what is broken.
    """
    if backup.resolve() == ledger.resolve():
        raise InputError.at(backup, None, "is the ledger itself; name a backup")
    with held(ledger), _checked_copy(backup, ledger) as copy:
        # Sessions that ran when the backup was taken may have ended since, so they are flagged.
        with closing(sqlite3.connect(copy)) as db, db:
            running = "stop_s IS NULL AND NOT instr(flags, 'restored')"
            db.execute(f"UPDATE sessions SET flags = trim(flags || ' restored') WHERE {running}")
        aside = next(p for n in count(1) if not (p := ledger.with_name(f"{ledger.name}.replaced-{n}")).exists())
        if os.geteuid() == 0:  # or the unprivileged service could not open it
            owner = (ledger if ledger.exists() else ledger.parent).stat()
            os.chown(copy, owner.st_uid, owner.st_gid)
        for suffix in (*_JOURNALS, ""):
            if (part := Path(f"{ledger}{suffix}")).exists():
                part.rename(f"{aside}{suffix}")
        _move_into_place(copy, ledger)
    return aside if aside.exists() else None
