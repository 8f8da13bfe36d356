"""Copies a ledger while the gateway runs, and restores a copy while it is stopped."""

import os
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from gateway.ledger.database import transaction
from gateway.ledger.lock import ask_to_flush, held, lock_path
from gateway.ledger.replacement import JOURNALS, move_into_place, prepare_successor, take_over
from gateway.ledger.schema import connect, version
from protocols.errors import InputError


@contextmanager
def draft_beside(target: Path) -> Iterator[Path]:
    """Yield an empty temporary file in the target's folder, so that it can be moved there in one atomic step."""
    handle, name = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")  # private: it holds tags and tokens
    os.close(handle)
    try:
        yield Path(name)
    finally:
        for suffix in ("", *JOURNALS):
            Path(f"{name}{suffix}").unlink(missing_ok=True)


@contextmanager
def checked_copy(source: Path, beside: Path) -> Iterator[Path]:
    """Yield a temporary copy of a ledger that has passed SQLite's integrity check, in the folder of `beside`."""
    if not source.is_file():
        raise InputError.at(source, None, "does not exist")
    with draft_beside(beside) as draft:
        try:
            with closing(connect(source, write=False)) as db, closing(sqlite3.connect(draft)) as copy:
                if not version(db):
                    raise InputError.at(source, None, "is empty")
                db.backup(copy)  # in one step, so that the copy is consistent
                copy.execute("PRAGMA journal_mode = DELETE")  # one file, which opens on any medium
                if (verdict := copy.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                    raise InputError.at(source, None, f"is damaged: {' '.join(verdict.split())}")
            with draft.open("rb") as file:
                os.fsync(file.fileno())
            yield draft
        except sqlite3.OperationalError as error:
            raise OSError(f"{beside} cannot be written: {error}") from None
        except sqlite3.DatabaseError as error:
            raise InputError.at(source, None, f"is damaged: {error}") from None


def back_up(ledger: Path, target: Path) -> None:
    """Write a checked copy of the ledger to `target`, which may be an earlier backup but no other existing file."""
    if not target.parent.is_dir() or target.is_dir():
        raise InputError.at(
            target, None, "is a folder; name a file" if target.is_dir() else "its folder does not exist"
        )
    if target.resolve() == ledger.resolve() or lock_path(target).exists():
        raise InputError.at(target, None, "is the ledger of a gateway; name another file")
    if target.exists():
        try:
            connect(target, write=False).close()
        except InputError:
            raise InputError.at(target, None, "exists and is no backup that we can read; it is left as it is") from None
    ask_to_flush(ledger)
    with checked_copy(ledger, target) as copy:
        move_into_place(copy, target)


def restore(backup: Path, ledger: Path) -> Path | None:
    """Replace the ledger with a backup, and return the path to which the replaced ledger was moved, if there was one.

    The replaced ledger is never opened, since it may be what is broken.
    """
    if backup.resolve() == ledger.resolve():
        raise InputError.at(backup, None, "is the ledger itself; name a backup")
    with held(ledger), checked_copy(backup, ledger.resolve()) as copy:
        with closing(sqlite3.connect(copy, isolation_level=None)) as db, transaction(db):
            prepare_successor(db, ledger, time.time())
        return take_over(copy, ledger.resolve())
