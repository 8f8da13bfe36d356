"""Coordinates the processes that use a ledger, through two empty files beside it.

The only writer holds a lock on `<ledger>.lock`. A reader creates `<ledger>.flush` to have the writer commit.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_FLUSH_WAIT_S = 1.5  # how long a reader waits for the writer to flush


class InUse(OSError):
    """Another process holds the writer's lock."""


def lock_path(ledger: Path) -> Path:
    return Path(f"{ledger}.lock")


@contextmanager
def held(ledger: Path) -> Iterator[None]:
    """Hold the writer's lock for the length of the block. Raise InUse if another process has it."""
    lock = os.open(lock_path(ledger), os.O_RDONLY | os.O_CREAT, 0o644)  # read-only, since root may own the file
    try:
        if not _try_lock(lock, fcntl.LOCK_EX):
            time.sleep(0.2)  # a reader holds the lock briefly, to see whether there is a writer
            if not _try_lock(lock, fcntl.LOCK_EX):
                raise InUse(f"{ledger} is in use by another sitegate; stop the gateway first")
        yield
    finally:
        os.close(lock)


def _try_lock(lock: int, mode: int) -> bool:
    try:
        fcntl.flock(lock, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def flush_request(ledger: Path) -> Path:
    """Return the path of the file that asks for a flush. The writer removes it once all waiting changes are on disk."""
    return Path(f"{ledger}.flush")


def ask_to_flush(ledger: Path) -> None:
    """Ask a running gateway to write the meters' counters now, which it otherwise does once a minute, and wait for it.

    `export` and `backup` call this first. A reader that may not write to the ledger's folder goes without that last
    minute.
    """
    with suppress(OSError):
        with lock_path(ledger).open() as lock:
            if _try_lock(lock.fileno(), fcntl.LOCK_SH):
                return
        request, until_s = flush_request(ledger), time.monotonic() + _FLUSH_WAIT_S
        request.touch()
        while request.exists() and time.monotonic() < until_s:
            time.sleep(0.02)
        request.unlink(missing_ok=True)
