"""`sitegate run`."""

import asyncio
import gc
import resource
import signal
from pathlib import Path

import uvloop

from gateway.clock import SystemClock
from gateway.daemon import Daemon
from gateway.journal import log, log_to
from gateway.sitefile.load import LoadedSite, load_site

_OPEN_FILES = 32_768


def run_gateway(path: Path) -> None:
    loaded = load_site(path)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY:  # each charger is a socket
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    uvloop.run(_run(loaded))


async def _run(loaded: LoadedSite) -> None:
    clock, loop = SystemClock(), asyncio.get_running_loop()
    log_to(None, clock, loaded.site.zone)
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    async with Daemon(loaded, clock).running() as failure:
        # Collections over everything imported, or over every message in flight, would stall the control step.
        gc.freeze()
        gc.set_threshold(100_000, 10, 10)
        log.info("%s: running; the ledger is %s", loaded.site.site.name, loaded.ledger_path)
        failure.add_done_callback(lambda _: stop.set())
        await stop.wait()
        log.info("%s: stopping", loaded.site.site.name)
        if failure.done():
            failure.result()
