"""`sitegate run`: runs the daemon as a process, with its signals and its notifications to systemd."""

import asyncio
import gc
import resource
import signal
from pathlib import Path

import uvloop

from gateway.base.clock import SystemClock
from gateway.base.logs import log, set_up_log
from gateway.daemon.daemon import Daemon
from gateway.daemon.systemd import Notifier
from gateway.sitefile.connections import http_url
from gateway.sitefile.load import LoadedSite, load_site

_OPEN_FILES = 32_768


def run_gateway(path: Path) -> None:
    """Load the site file, raise the limit on open files, and run the daemon until it is stopped."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the daemon is able to reload
    loaded = load_site(path)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY:  # each charger is a socket
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    uvloop.run(_run(loaded))


async def _run(loaded: LoadedSite) -> None:
    """Run the daemon, and reload it on SIGHUP, until SIGTERM, SIGINT or an error in the control loop."""
    loop, systemd = asyncio.get_running_loop(), Notifier()
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        loop.add_signal_handler(number, signals.put_nowait, number)
    clock = SystemClock()
    set_up_log(clock, loaded.site.zone, loaded.site.log.format, loaded.site.log.level)  # the ledger may have news
    daemon = Daemon(loaded, clock, systemd.feed_watchdog)
    _set_up_log(daemon)
    async with daemon.running() as failure:
        # Garbage collection over everything imported, or over every message in flight, would stall the control step.
        gc.freeze()
        gc.set_threshold(100_000, 10, 10)
        name = loaded.site.site.name
        log.info("%s: running; the status page is %s, the ledger %s", name, http_url(loaded.site), loaded.ledger_path)
        failure.add_done_callback(lambda _: signals.put_nowait(signal.SIGTERM))
        systemd.say("READY=1")
        while await signals.get() == signal.SIGHUP:
            systemd.reloading()
            if await daemon.reload():
                _set_up_log(daemon)
                gc.unfreeze()  # or what the old settings held would never be freed
                gc.collect()
                gc.freeze()
            systemd.say("READY=1")
        systemd.say("STOPPING=1")
        log.info("%s: stopping", name)
        if failure.done():
            failure.result()


def _set_up_log(daemon: Daemon) -> None:
    site = daemon.settings.loaded.site
    set_up_log(daemon.clock, site.zone, site.log.format, site.log.level)
