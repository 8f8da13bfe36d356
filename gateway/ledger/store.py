"""Writes the daemon's changes to the ledger in batches, so that many changes share one sync to disk.

The file is the ledger's only state, so a failed commit leaves nothing to undo in memory.
"""

import asyncio
import os
import sqlite3
import time
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from pathlib import Path
from typing import Any, TypeVar

from gateway.base.clock import Clock
from gateway.base.event_log import EventLog
from gateway.base.logs import log
from gateway.ledger.database import LedgerConnection
from gateway.ledger.lock import flush_request, held
from gateway.ledger.records import Change, Records
from gateway.ledger.schema import connect

T = TypeVar("T")
_Entry = tuple[Callable[[LedgerConnection], Any], asyncio.Future[Any] | None]
_SLICE_S = 0.02  # the longest that writing keeps the control step waiting
_MAX_WAITING = 100_000  # beyond this many waiting changes, those that nobody awaits are dropped
_LAZY_S = 60  # lazy changes are committed once in this time, on average
_LAZY_BURST = 30  # lazy commits allowed in a row, so that a user who tries a device out sees its first values at once
_POLL_S = 0.25  # how often the writer looks for a flush request and for lazy changes that are due


class NotStored(Exception):
    """A change did not reach the disk, so it must not be acknowledged."""


class Store(Records):
    """The daemon's ledger. It holds the writer's lock, and commits queued changes from one background task."""

    def __init__(self, path: Path, clock: Clock, event_log: EventLog) -> None:
        self._path, self._clock, self._event_log = path, clock, event_log
        with ExitStack() as stack:
            stack.enter_context(held(path))
            self._db = stack.enter_context(closing(connect(path, write=True)))
            self._open = stack.pop_all()
        self.reader = connect(path, write=False)  # sees only what is committed
        self._waiting: deque[_Entry] = deque()
        self._wake = asyncio.Event()
        self._due = 0  # how many of the waiting changes must be written now
        self._allowance, self._allowed_s = float(_LAZY_BURST), clock.now()
        self.commits = self._failures = 0
        self._closing = False
        self._writer = asyncio.create_task(self._write_until_closed())

    def commit(self, change: Callable[[LedgerConnection], T]) -> "asyncio.Future[T]":
        """Queue a change, and return a future of its result.

        The future resolves once the change is on disk, or raises NotStored. Changes apply in the order given.
        """
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append((change, future))
        self._write_soon()
        return future

    def commit_later(self, change: Change) -> None:
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append((change, None))
            self._write_soon()

    def commit_lazily(self, change: Change) -> None:
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append((change, None))
            self._write_soon_if_allowed()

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

    def reading(self) -> AbstractContextManager[LedgerConnection]:
        return closing(connect(self._path, write=False))

    async def close(self) -> None:
        """Write all waiting changes, close the file and release the lock."""
        self._closing = True
        self._write_soon()
        await self._writer
        self.reader.close()
        self._open.close()

    async def _write_until_closed(self) -> None:
        request, flush_requested = flush_request(self._path), False
        while self._due or not self._closing:
            if self._due:
                with self._clock.busy():
                    await self._write_batch()
                continue
            if flush_requested:
                with suppress(OSError):
                    request.unlink()
            self._wake.clear()
            poll = asyncio.get_running_loop().call_later(_POLL_S, self._wake.set)
            await self._wake.wait()
            poll.cancel()
            if flush_requested := os.access(request, os.F_OK):
                self._write_soon()
            elif not self._due:
                self._write_soon_if_allowed()

    async def _write_batch(self) -> None:
        """Apply waiting changes for one time slice, commit them together, and resolve their futures."""
        # Statements run here, not in a thread: each would have to win back the interpreter lock.
        batch, results, until_s = [self._waiting.popleft()], [], time.monotonic() + _SLICE_S
        try:
            self._db.execute("BEGIN IMMEDIATE")
            changes_before = self._db.total_changes
            results.append(batch[0][0](self._db))
            while self._waiting and time.monotonic() < until_s:
                batch.append(self._waiting.popleft())
                results.append(batch[-1][0](self._db))
            self._due = min(self._due, len(self._waiting))
            await asyncio.to_thread(self._db.execute, "COMMIT")
        except Exception as error:
            self._db.rollback()
            self._failures += 1
            if isinstance(error, sqlite3.OperationalError) or len(results) == len(batch):
                self._event_log.alarm("ledger", "not_stored", f"cannot write, so nothing is acknowledged: {error}")
            else:  # one change is faulty, so only it fails and the others are queued again
                if type(error) is sqlite3.DatabaseError:  # the base class itself means a damaged file
                    self._event_log.alarm("ledger", "damaged", f"is damaged, so restore a backup: {error}")
                else:
                    log.exception("ledger: an entry could not be booked")
                self._waiting.extendleft(reversed(batch[:-1]))
                batch = batch[-1:]
            self._due = min(self._due, len(self._waiting))
            for _, future in batch:
                if future and not future.done():
                    future.set_exception(NotStored(str(error)))
            await asyncio.sleep(0)
            return
        if self._db.total_changes > changes_before:
            self.commits += 1
            self._event_log.alarm("ledger", "not_stored", None)
        for (_, future), result in zip(batch, results, strict=True):
            if future and not future.done():
                future.set_result(result)
