"""Group commit. The file is the ledger's only state, so a failed commit leaves nothing to undo in memory."""

import asyncio
import fcntl
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from gateway.clock import Clock
from gateway.journal import Journal, log
from gateway.ledger.records import Change, Records
from gateway.ledger.schema import connect

T = TypeVar("T")
_Entry = tuple[Callable[[sqlite3.Connection], Any], asyncio.Future[Any] | None]
_SLICE_S = 0.02  # the longest that writing keeps the control step waiting
_MAX_WAITING = 100_000


class NotStored(Exception):
    pass


@contextmanager
def sole_writer(path: Path) -> Iterator[sqlite3.Connection]:
    with path.with_name(f"{path.name}.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(f"{path} is in use by another sitegate") from None
        with closing(connect(path, write=True)) as db:
            yield db


class Store(Records):
    def __init__(self, path: Path, clock: Clock, journal: Journal) -> None:
        self._path, self._clock, self._journal, self._open = path, clock, journal, ExitStack()
        self._db = self._open.enter_context(sole_writer(path))
        self.reader = connect(path, write=False)  # sees only what is committed
        self._waiting: deque[_Entry] = deque()
        self._wake = asyncio.Event()
        self._closing = False
        self._writer = asyncio.create_task(self._write_until_closed())

    def commit(self, change: Callable[[sqlite3.Connection], T]) -> "asyncio.Future[T]":
        """Resolves once the change is on disk, or raises NotStored. Changes apply in the order given."""
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append((change, future))
        self._wake.set()
        return future

    def commit_later(self, change: Change) -> None:
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append((change, None))
            self._wake.set()

    def reading(self) -> AbstractContextManager[sqlite3.Connection]:
        return closing(connect(self._path, write=False))

    async def close(self) -> None:
        self._closing = True
        self._wake.set()
        await self._writer
        self.reader.close()
        self._open.close()

    async def _write_until_closed(self) -> None:
        while self._waiting or not self._closing:
            if self._waiting:
                with self._clock.busy():
                    await self._write_batch()
            else:
                await self._wake.wait()
                self._wake.clear()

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
            await asyncio.to_thread(self._db.execute, "COMMIT")
        except Exception as error:
            self._db.rollback()
            if isinstance(error, sqlite3.OperationalError) or len(results) == len(batch):
                self._journal.alarm("ledger", "not stored", f"cannot write, so nothing is acknowledged: {error}")
            else:  # one faulty change must not take its neighbours with it
                log.exception("ledger: an entry could not be booked")
                self._waiting.extendleft(reversed(batch[:-1]))
                batch = batch[-1:]
            for _, future in batch:
                if future and not future.done():
                    future.set_exception(NotStored(str(error)))
            await asyncio.sleep(0)
            return
        if self._db.total_changes > changes_before:
            self._journal.alarm("ledger", "not stored", None)
        for (_, future), result in zip(batch, results, strict=True):
            if future and not future.done():
                future.set_result(result)
