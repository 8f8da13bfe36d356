"""Opens the daemon's ledger, whatever state the file and the disk are in. Everything here blocks."""

import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from gateway.ledger import notes
from gateway.ledger.backup import checked_copy, draft_beside
from gateway.ledger.carry_over import carry_over, copy_needed
from gateway.ledger.database import LedgerConnection, transaction
from gateway.ledger.inspection import FULLY_CHECKED_BYTES, content_damage, file_damage, untouched_ledger
from gateway.ledger.lock import InUse, held, lock_path
from gateway.ledger.reader import TolerantReader
from gateway.ledger.replacement import JOURNALS, forget_charger_profiles, prepare_successor, take_over
from gateway.ledger.salvage import salvage
from gateway.ledger.schema import in_memory, open_database
from gateway.ledger.wal import read_wal
from protocols.errors import InputError

_SALVAGED_BYTES = FULLY_CHECKED_BYTES // 8  # reading a larger file page by page would delay the start
_JOURNAL_MAGIC = b"\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"
_TURN_S = 5


class Replaced(NamedTuple):
    """A damaged ledger that was set aside."""

    aside: Path
    damage: str
    backup: Path | None  # what took its place; None is a new ledger


class Connections(NamedTuple):
    """The event loop's two connections to the file."""

    writer: LedgerConnection
    reader: TolerantReader  # sees only what is committed


class LedgerFile:
    """The daemon's ledger on disk, with the writer's lock. `open` may be tried again after it has failed."""

    def __init__(self, path: Path) -> None:
        self._named, self._path = path, path.resolve()
        self.stand_in = in_memory()  # what could be read, for as long as the file cannot be opened
        self.replaced: Replaced | None = None
        self._held, self._locked, self._opened = ExitStack(), False, False
        self._used_before: bool | None = None
        self._examined: tuple[int, ...] | None = None  # the file's inode, size and time when it was last examined
        self._damage: str | None = None
        self._readable = self.stand_in  # the rows that were read from the file itself
        self._turn = threading.Lock()  # `untouched` must not overlap with opening the file for writing

    def open(self, now_s: float) -> Connections:
        """Take the lock, replace the file if it is damaged, and open it.

        Raises InUse if another gateway has it, InputError if it is of another program or a later version, and OSError
        or sqlite3.Error if the disk does not allow it now.
        """
        with self._turn:
            no_lock = self._lock()
            self._examine()
            if no_lock:
                raise no_lock
            if self._damage or (self._used_before and not self._path.exists()):
                self._replace(now_s)
            self._require_writable()
            with ExitStack() as stack:
                stack.callback(self._remove_if_empty)
                writer = stack.enter_context(closing(open_database(self._path, write=True)))
                reader = stack.enter_context(closing(open_database(self._path, write=False, factory=TolerantReader)))
                self._held.enter_context(stack.pop_all())
            assert isinstance(reader, TolerantReader)
            self._opened = True
            return Connections(writer, reader)

    def close(self) -> None:
        """Close the connections and release the lock."""
        self._held.close()

    @contextmanager
    def reading(self) -> Iterator[LedgerConnection]:
        """Provide a connection for another thread. Raises sqlite3.Error."""
        if not self._opened and self._turn.acquire(timeout=_TURN_S):
            with ExitStack() as stack:
                stack.callback(self._turn.release)
                if not self._opened:
                    db = self.stand_in
                    if self._examined and not self._damage:
                        with suppress(OSError, sqlite3.Error):
                            db = stack.enter_context(untouched_ledger(self._path))
                    yield db
                    return
        if not self._opened:  # the disk holds up `open`
            yield self.stand_in
            return
        with closing(open_database(self._path, write=False)) as db:
            yield db

    def _lock(self) -> OSError | None:
        """Take the writer's lock, or return why its file cannot be made. Raises InUse."""
        if self._used_before is None:
            self._used_before = lock_path(self._named).exists()
        try:
            if not self._locked:
                self._held.enter_context(held(self._named))
                self._locked = True
        except InUse:
            raise
        except OSError as error:
            return error
        return None

    def _require_writable(self) -> None:
        """Raise OSError for a read-only file. SQLite would open it for reading instead, and never try again."""
        for part in (Path(f"{self._path}{suffix}") for suffix in ("", *JOURNALS)):
            if part.exists() and not os.access(part, os.W_OK, effective_ids=True):
                raise OSError(f"{part} is read-only")

    def _remove_if_empty(self) -> None:
        """Leave no empty file behind on a full disk, since the next start would take it for a damaged ledger."""
        with suppress(OSError):
            if not self._path.stat().st_size:
                self._path.unlink()

    def _examine(self) -> None:
        """Look for damage and fill the stand-in, unless the file is as it was at the last attempt."""
        path = self._path
        if not path.exists():
            self._damage = "only its write-ahead log is left" if read_wal(path).pages else None
            return
        self._finish_rollback()
        stat = path.stat()
        if self._examined == (signature := (stat.st_ino, stat.st_size, stat.st_mtime_ns)):
            return
        if not stat.st_size and not self._used_before and not read_wal(path).pages:
            return  # someone has prepared an empty file
        readable = in_memory()
        if not (damage := file_damage(path)):
            copy_needed(path, readable)
            self._stand_in_with(readable)  # first, since a thorough check may take minutes
            damage = content_damage(path, thoroughly=notes.is_suspect(path))
        if damage:
            if stat.st_size <= _SALVAGED_BYTES:
                salvage(path, readable := in_memory())
            successor = in_memory()
            for backup in notes.backups(path)[:1]:
                copy_needed(backup, successor)
            carry_over(path, readable, successor)
            self._stand_in_with(successor)
        else:
            notes.note_suspect(path, False)
        self._examined, self._damage, self._readable = signature, damage, readable

    def _stand_in_with(self, db: LedgerConnection) -> None:
        forget_charger_profiles(db)  # an earlier run may have changed them without being able to store that
        self.stand_in = db

    def _finish_rollback(self) -> None:
        """Let SQLite undo a commit that a crash interrupted, on a disk without WAL. Until then it looks like damage."""
        with suppress(FileNotFoundError), Path(f"{self._path}-journal").open("rb") as journal:
            if journal.read(len(_JOURNAL_MAGIC)) == _JOURNAL_MAGIC and not file_damage(self._path):
                with suppress(sqlite3.Error), closing(sqlite3.connect(self._path)) as db:
                    db.execute("PRAGMA user_version")

    def _replace(self, now_s: float) -> None:
        """Take over with the newest backup that is sound and fits on the disk, or else with a new ledger."""
        path = self._path
        for backup in notes.backups(path) if self._damage else ():
            with ExitStack() as stack:
                try:
                    if backup.stat().st_size > shutil.disk_usage(path.parent).free:
                        continue
                    copy = stack.enter_context(checked_copy(backup, path))
                    if content_damage(copy, thoroughly=False):
                        continue
                except (InputError, OSError):
                    continue
                self._take_over(copy, backup, now_s)
                return
        with draft_beside(path) as draft:
            self._take_over(draft, None, now_s)

    def _take_over(self, successor: Path, backup: Path | None, now_s: float) -> None:
        successor.chmod(0o640)
        with closing(open_database(successor, write=True)) as db:
            with transaction(db):
                prepare_successor(db, self._path, now_s)
                if self._damage:
                    carry_over(self._path, self._readable, db)
            db.execute("PRAGMA journal_mode = DELETE")  # unlike closing, this fails if the log cannot be merged
        if (aside := take_over(successor, self._path)) and self._damage:
            self.replaced = Replaced(aside, self._damage, backup)
        self._damage = None
