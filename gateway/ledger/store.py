"""Group commit. The file is the ledger's only state, so a failed commit leaves nothing to undo in memory."""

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
_MAX_WAITING = 100_000
_LAZY_S = 60
_LAZY_BURST = 30  # so that whoever tries a device out sees its first values at once
_POLL_S = 0.25


class NotStored(Exception):
    pass


class Store(Records):
    def __init__(self, path: Path, clock: Clock, event_log: EventLog) -> None:
        self._path, self._clock, self._event_log = path, clock, event_log
        with ExitStack() as stack:
            stack.enter_context(held(path))
            self._db = stack.enter_context(closing(connect(path, write=True)))
            self._open = stack.pop_all()
        self.reader = connect(path, write=False)  # sees only what is committed
        self._waiting: deque[_Entry] = deque()
        self._wake = asyncio.Event()
        self._due = 0  # how many of those that wait must be written now
        self._allowance, self._allowed_s = float(_LAZY_BURST), clock.now()
        self.commits = self._failures = 0
        self._closing = False
        self._writer = asyncio.create_task(self._write_until_closed())

    def commit(self, change: Callable[[LedgerConnection], T]) -> "asyncio.Future[T]":
        """Resolves once the change is on disk, or raises NotStored. Changes apply in the order given."""
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append((change, future))
        self._hurry()
        return future

    def commit_later(self, change: Change) -> None:
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append((change, None))
            self._hurry()

    def commit_lazily(self, change: Change) -> None:
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append((change, None))
            self._hurry_if_allowed()

    async def flush(self) -> bool:
        """Wait for all that was handed in so far. False if some of it was not stored, which has its own alarm."""
        failures = self._failures
        with suppress(NotStored):
            await self.commit(lambda _: None)
        return self._failures == failures

    def _hurry(self) -> None:
        self._due = len(self._waiting)
        self._wake.set()

    def _hurry_if_allowed(self) -> None:
        now_s = self._clock.now()
        self._allowance = min(_LAZY_BURST, self._allowance + abs(now_s - self._allowed_s) / _LAZY_S)
        self._allowed_s = now_s
        if self._waiting and not self._due and self._allowance >= 1:
            self._allowance -= 1
            self._hurry()

    def reading(self) -> AbstractContextManager[LedgerConnection]:
        return closing(connect(self._path, write=False))

    async def close(self) -> None:
        self._closing = True
        self._hurry()
        await self._writer
        self.reader.close()
        self._open.close()

    async def _write_until_closed(self) -> None:
        request, asked = flush_request(self._path), False
        while self._due or not self._closing:
            if self._due:
                with self._clock.busy():
                    await self._write_batch()
                continue
            if asked:
                with suppress(OSError):
                    request.unlink()
            self._wake.clear()
            poll = asyncio.get_running_loop().call_later(_POLL_S, self._wake.set)
            await self._wake.wait()
            poll.cancel()
            if asked := os.access(request, os.F_OK):
                self._hurry()
            elif not self._due:
                self._hurry_if_allowed()

    async def _write_batch(self) -> None:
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
            else:  # one faulty change must not take its neighbours with it
                if type(error) is sqlite3.DatabaseError:  # what is left of its kinds is a damaged file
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
