"""Writes the daemon's changes to the ledger in batches, so that many changes share one sync to disk.

The file is the ledger's only state, so a failed commit leaves nothing to undo in memory. Nothing that happens to the
file or the disk stops the store: changes then fail with NotStored, and it keeps trying.
"""

import asyncio
import json
import os
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gateway.base.clock import Clock
from gateway.base.event_log import EventLog
from gateway.base.logs import log
from gateway.ledger import notes
from gateway.ledger.database import LedgerConnection, is_damage
from gateway.ledger.disk_thread import DiskThread, ends_within
from gateway.ledger.ledger_file import Connections, LedgerFile
from gateway.ledger.lock import InUse, flush_request
from gateway.ledger.records import Change, Records
from gateway.ledger.schema import version
from gateway.ledger.state import put_state_json
from protocols.errors import InputError

T = TypeVar("T")
_SLICE_S = 0.02  # the longest that writing keeps the control step waiting
_MAX_WAITING = 100_000  # beyond this many waiting changes, those that nobody awaits are dropped
_LAZY_S = 60  # lazy changes are committed once in this time, on average
_LAZY_BURST = 30  # lazy commits allowed in a row, so that a user who tries a device out sees its first values at once
_POLL_S = 0.25  # how often the writer looks for a flush request and for lazy changes that are due
# These three are real time, like network time-outs.
_STALL_S = 4.0  # a write that takes longer counts as failed, so that chargers get an answer
_START_S = 10.0  # the gateway starts without the file if checking, replacing or migrating it takes longer
_RETRY_S = 2.0  # how often a disk that has failed is tried again


class NotStored(Exception):
    """A change is not known to be on disk, so it must not be acknowledged. After a stall, it may still get there."""


class _Entry(NamedTuple):
    """A change that waits to be written."""

    change: Callable[[LedgerConnection], Any]
    future: "asyncio.Future[Any] | None" = None
    state: tuple[str, str | None] | None = None  # the key and JSON, if it comes from `remember`


class Store(Records):
    """The daemon's ledger. It holds the writer's lock, and commits queued changes from one background task."""

    def __init__(self, path: Path, clock: Clock, event_log: EventLog) -> None:
        """Open the ledger, replacing it if it is damaged. On a failing disk, go on with what can be read.

        Raises OSError if another gateway has the ledger, and InputError if it is of another program or a later version.
        """
        self._path, self._clock, self._event_log = path, clock, event_log
        self._loop, self._disk, self._file = asyncio.get_running_loop(), DiskThread(), LedgerFile(path)
        self._db: LedgerConnection | None = None
        self._waiting: deque[_Entry] = deque()
        self._unsaved: dict[str, str | None] = {}  # state that could not be written, to be tried again
        self._wake = asyncio.Event()
        self._due = 0  # how many of the waiting changes must be written now
        self._allowance, self._allowed_s = float(_LAZY_BURST), clock.now()
        self.commits = self._failures = 0
        self._closing = self._damaged = False
        self._problem: str | None = None  # why nothing can be stored at present
        self._retry_s = 0.0
        self._aside: Path | None = None
        self._stalled: Future[Any] | None = None  # a commit that has outlasted its time
        self._stalled_awaited = False  # someone was told that a change in that commit has failed
        self._opening: Future[Connections] | None = self._disk.submit(partial(self._file.open, clock.now()))
        if not wait([self._opening], _START_S).done:
            self._cannot_store("the file is still being opened")
        elif isinstance(refusal := self._opening.exception(), InUse | InputError):
            self._disk.submit(self._file.close).result()
            self._disk.stop()
            raise refusal
        # Set when the file may hold what its users do not know: it has opened late, or a stalled commit has succeeded.
        self.caught_up = asyncio.Event()
        self._finish_opening()
        self.caught_up.clear()
        self._writer = asyncio.create_task(self._write_until_closed())

    def commit(self, change: Callable[[LedgerConnection], T]) -> "asyncio.Future[T]":
        """Queue a change, and return a future of its result.

        The future resolves once the change is on disk, or raises NotStored. Changes apply in the order given.
        """
        future: asyncio.Future[T] = self._loop.create_future()
        self._waiting.append(_Entry(change, future))
        self._write_soon()
        return future

    def commit_later(self, change: Change) -> None:
        self._queue(_Entry(change), lazily=False)

    def commit_lazily(self, change: Change) -> None:
        self._queue(_Entry(change), lazily=True)

    def remember_json(self, key: str, text: str | None, *, lazily: bool = False) -> None:
        self._queue(_state_entry(key, text), lazily=lazily)

    def _queue(self, entry: _Entry, *, lazily: bool) -> None:
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append(entry)
            (self._write_soon_if_allowed if lazily else self._write_soon)()

    def recall(self, key: str) -> Any:
        """Return the value of a key that is committed or waits for the disk to work again, or None if there is none."""
        try:
            return json.loads(self._unsaved[key] or "null") if key in self._unsaved else super().recall(key)
        except ValueError:
            self._report_damage(f"the value of {key!r} cannot be decoded")
            return None

    async def flush(self) -> bool:
        """Wait for all changes that have been queued so far.

        Return False if some were not stored. The writer reports that failure itself.
        """
        failures = self._failures
        with suppress(NotStored):
            await self.commit(lambda _: None)
        return self._failures == failures

    def _write_soon(self) -> None:
        """Make all waiting changes due, and wake the writer."""
        self._due = len(self._waiting)
        self._wake.set()

    def _write_soon_if_allowed(self) -> None:
        """Make the waiting lazy changes due, if the token bucket that limits lazy commits allows it."""
        now_s = self._clock.now()
        self._allowance = min(_LAZY_BURST, self._allowance + abs(now_s - self._allowed_s) / _LAZY_S)
        self._allowed_s = now_s
        if self._waiting and not self._due and self._allowance >= 1:
            self._allowance -= 1
            self._write_soon()

    @contextmanager
    def reading(self) -> Iterator[LedgerConnection]:
        try:
            with self._file.reading() as db:
                yield db
        except sqlite3.Error as error:
            self._loop.call_soon_threadsafe(self._read_failed, error)
            raise

    async def close(self) -> None:
        """Write all waiting changes, close the file and release the lock. A stalled disk is not waited for."""
        self._closing = True
        if self._unsaved:
            self.commit_later(lambda _: None)
        self._write_soon()
        await self._writer
        closed = self._disk.submit(self._file.close)
        self._disk.stop()
        if not self._stalled:
            await ends_within(closed, _STALL_S)

    async def _write_until_closed(self) -> None:
        request, flush_requested = flush_request(self._path), False
        while self._due or not self._closing:
            self._finish_stalled()
            self._finish_opening()
            if self._due:
                with self._clock.busy():
                    await self._write_batch()
                continue
            if flush_requested and not self._stalled:
                self._disk.submit(request.unlink)
            self._wake.clear()
            poll = self._loop.call_later(_POLL_S, self._wake.set)
            await self._wake.wait()
            poll.cancel()
            self._retry_if_due()
            if self._aside and not os.access(self._aside, os.F_OK):
                self._aside = None
                self._event_log.alarm("ledger", "replaced", None)
            if flush_requested := not flush_requested and os.access(request, os.F_OK):
                self._write_soon()
            elif not self._due:
                self._write_soon_if_allowed()

    async def _write_batch(self) -> None:
        """Apply waiting changes for one time slice, commit them together, and resolve their futures."""
        if (db := self._db) is None or self._stalled:
            self._fail_all([], self._problem)
            return
        # Statements run here, not in a thread: each would have to win back the interpreter lock.
        batch, results, until_s = [self._waiting.popleft()], [], time.monotonic() + _SLICE_S
        try:
            db.execute("BEGIN IMMEDIATE")
            changes_before = db.total_changes
            self._put_unsaved(db)
            results.append(batch[0].change(db))
            while self._waiting and time.monotonic() < until_s:
                batch.append(self._waiting.popleft())
                results.append(batch[-1].change(db))
            self._due = min(self._due, len(self._waiting))
            if not await ends_within(commit := self._disk.submit(partial(_commit, db)), _STALL_S):
                self._stalled = commit  # the connection is not touched until it returns
                self._stalled_awaited = any(entry.future for entry in batch)
                self._fail_all(batch, f"the disk has not answered for {_STALL_S:g} s")
                return
            commit.result()
        except Exception as error:
            with suppress(sqlite3.Error):
                db.rollback()
            self._batch_failed(batch, error, at_commit=len(results) == len(batch))
            await asyncio.sleep(0)
            return
        self._unsaved.clear()
        if db.total_changes > changes_before or _probe in (entry.change for entry in batch):
            self.commits += 1
            self._cannot_store(None)
        for entry, result in zip(batch, results, strict=True):
            if entry.future and not entry.future.done():
                entry.future.set_result(result)

    def _put_unsaved(self, db: LedgerConnection) -> None:
        """Write the state that failed earlier. It is older than all that waits, so it goes first."""
        try:
            for key, text in self._unsaved.items():
                put_state_json(db, key, text)
        except sqlite3.Error as error:
            if is_damage(error):  # it would hold up the changes to sound tables for ever
                self._unsaved.clear()
            raise

    def _batch_failed(self, batch: list[_Entry], error: Exception, *, at_commit: bool) -> None:
        if damage := is_damage(error):
            self._report_damage(error)
        if at_commit or (isinstance(error, sqlite3.OperationalError) and not damage):
            self._fail_all(batch, error)
            return
        # One change is faulty, so only it fails and the others are queued again.
        if not damage:
            log.exception("ledger: an entry could not be booked")
        self._waiting.extendleft(reversed(batch[:-1]))
        self._fail(batch[-1:], error)

    def _fail_all(self, batch: list[_Entry], cause: object) -> None:
        """Fail a batch and all that waits behind it, because of the disk. State is kept to be written later."""
        entries = [*batch, *self._waiting]
        self._waiting.clear()
        self._unsaved.update(entry.state for entry in entries if entry.state)
        self._cannot_store(str(cause))
        self._fail(entries, cause)

    def _fail(self, entries: list[_Entry], cause: object) -> None:
        self._failures += 1
        self._due = min(self._due, len(self._waiting))
        for entry in entries:
            if entry.future and not entry.future.done():
                entry.future.set_exception(NotStored(str(cause)))

    def _cannot_store(self, problem: str | None) -> None:
        """Raise the alarm that nothing is stored, or clear it with None."""
        if problem and not self._problem:
            self._retry_s = time.monotonic() + _RETRY_S
        self._problem = problem
        self._event_log.alarm(
            "ledger", "not_stored", problem and f"cannot write, so nothing is acknowledged: {problem}"
        )

    def _retry_if_due(self) -> None:
        """After a failure, try to open or write again, even if no change is waiting."""
        if self._problem and not (self._stalled or self._opening) and time.monotonic() >= self._retry_s:
            self._retry_s = time.monotonic() + _RETRY_S
            if self._db:
                self.commit_later(_probe)
            else:
                self._opening = self._disk.submit(partial(self._file.open, self._clock.now()))

    def _finish_stalled(self) -> None:
        if self._stalled and self._stalled.done():
            if self._stalled_awaited and not self._stalled.exception():
                self.caught_up.set()
            self._stalled = None
            self.commit_later(_probe)

    def _finish_opening(self) -> None:
        """Use the file if an attempt to open it has succeeded, and the stand-in until then."""
        if self._db is None:
            self.reader = self._file.stand_in
        if not (self._opening and self._opening.done()):
            return
        opening, self._opening = self._opening, None
        if replaced := self._file.replaced:
            self._file.replaced, self._aside = None, replaced.aside
            successor = f"the backup {replaced.backup}" if replaced.backup else "a new ledger"
            text = f"was damaged ({replaced.damage}), so {successor} is in use; `sitegate recover` reads {self._aside}"
            self._event_log.alarm("ledger", "replaced", text)
        if error := opening.exception():
            self._cannot_store(str(error))
            return
        self._db, reader = opening.result()
        self.reader, reader.failed = reader, self._read_failed
        self.caught_up.set()
        if self._problem:
            self.commit_later(_probe)

    def _read_failed(self, error: Exception) -> None:
        if is_damage(error):
            self._report_damage(error)
        else:
            self._event_log.fault("ledger", "read", f"cannot be read: {error}")

    def _report_damage(self, cause: object) -> None:
        if not self._damaged:
            self._damaged = True
            self._disk.submit(partial(notes.note_suspect, self._path, True))
            self._event_log.alarm("ledger", "damaged", f"is damaged, so restart the gateway to replace it: {cause}")


def _state_entry(key: str, text: str | None) -> _Entry:
    return _Entry(partial(put_state_json, key=key, text=text), None, (key, text))


def _probe(db: LedgerConnection) -> None:
    """Write a page without changing it, to see whether the disk works."""
    db.execute(f"PRAGMA user_version = {version(db)}")


def _commit(db: LedgerConnection) -> None:
    try:
        db.execute("COMMIT")
    except sqlite3.Error:
        db.rollback()  # here too, since nobody may be waiting any more
        raise
