"""Watches a file that another program writes, by polling it."""

import math
from collections.abc import Awaitable, Callable
from pathlib import Path

from gateway.base.clock import Clock

_POLL_S = 1
_RETRY_S = 60
_Signature = tuple[int, ...] | None


def _signature(path: Path) -> _Signature:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size, stat.st_ino  # ctime shows a change of permissions


async def watch(path: Path, clock: Clock, read: Callable[[], Awaitable[bool | None]]) -> None:
    """Call `read` now, and whenever the file has changed. A file that was caught half written is simply read again.

    If `read` returns False, it has failed for a reason other than the file, and is called again after a minute.
    """
    seen: _Signature = None
    due_s = -math.inf
    while True:
        if (signature := _signature(path)) != seen or clock.now() >= due_s:
            seen = signature
            with clock.busy():
                due_s = clock.now() + _RETRY_S if await read() is False else math.inf
        await clock.wait(_POLL_S)
