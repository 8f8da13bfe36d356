"""Follows an input file, and tries a bad one again even if it has not changed."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path

from gateway.base.clock import Clock
from gateway.runtime.watching import watch

_RETRY_S = 30


async def follow_file(path: Path, clock: Clock, read: Callable[[], Awaitable[bool]]) -> None:
    """Call `read` now, whenever the file changes, and regularly while it returns False, until cancelled.

    A failure can end without a change of the file: its permissions are corrected, or a network share comes back.
    """
    turn, succeeded = asyncio.Lock(), True

    async def attempt() -> None:
        nonlocal succeeded
        async with turn:
            succeeded = await read()

    watching = asyncio.create_task(watch(path, clock, attempt))
    ended = asyncio.Event()
    watching.add_done_callback(lambda _: ended.set())
    try:
        while not watching.done():
            await clock.wait(_RETRY_S, ended)
            if not succeeded:
                with clock.busy():
                    await attempt()
        watching.result()
    finally:
        watching.cancel()
