"""Watches a file that another program writes, by polling it."""

import math
from collections.abc import Awaitable, Callable
from functools import cache
from pathlib import Path

from gateway.base.clock import Clock
from gateway.runtime.tasks import WorkerThread
from protocols.files.cut_off import SETTLED_S

_POLL_S = 1
_RETRY_S = 60
_Signature = tuple[int, ...] | None


@cache
def thread_for(path: Path) -> WorkerThread:
    """Return the thread for all access to a watched file, which may be on a network share that stops answering."""
    return WorkerThread(path.name)


def _signature(path: Path) -> _Signature:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size, stat.st_ino  # ctime shows a change of permissions


async def watch(
    path: Path, clock: Clock, read: Callable[[], Awaitable[bool | None]], every_s: float = math.inf
) -> None:
    """Call `read` now, whenever the file has changed, and after `every_s` seconds without a change.

    `read` returns False if it could not use all of the file. It is then called again as soon as the file counts as
    completely written, and after that every minute.
    """
    seen: _Signature = None
    due_s = -math.inf
    while True:
        with clock.busy():
            signature = await thread_for(path).run(_signature, path)
            if signature != seen or clock.now() >= due_s:
                retry_s, seen = _RETRY_S if signature == seen else SETTLED_S + _POLL_S, signature
                wait_s = retry_s if await read() is False else every_s
                due_s = clock.now() + wait_s
        await clock.wait(_POLL_S)
