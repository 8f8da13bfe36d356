"""Watches a file that another program writes, by polling it."""

from collections.abc import Awaitable, Callable
from pathlib import Path

from gateway.base.clock import Clock

_POLL_S = 1
_Signature = tuple[int, int, int] | None


def _signature(path: Path) -> _Signature:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_mtime_ns, stat.st_size, stat.st_ino


async def watch(path: Path, clock: Clock, read: Callable[[], Awaitable[None]]) -> None:
    """Call `read` now, and whenever the file has changed. A file that was caught half written is simply read again."""
    seen: _Signature = (-1, -1, -1)
    while True:
        if (signature := _signature(path)) != seen:
            seen = signature
            with clock.busy():
                await read()
        await clock.wait(_POLL_S)
