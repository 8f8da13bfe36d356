"""Runs the gateway: holds the ledger and the ports, and replaces the controller at a reload or a clock jump."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial

from gateway.base.clock import Clock
from gateway.base.event_log import EventLog
from gateway.base.logs import log
from gateway.base.times import iso
from gateway.daemon.controller import Controller, SharedParts
from gateway.daemon.jumps import correct
from gateway.devices.chargers.central_system import CentralSystem
from gateway.ledger.database import LedgerConnection, reporting_progress
from gateway.ledger.retention import Place, forget_readings
from gateway.ledger.retime import booked_until_s, rewind
from gateway.ledger.store import NotStored, Store
from gateway.runtime.failures import Failures
from gateway.runtime.http import http_server
from gateway.runtime.supervisor import Job, Supervisor
from gateway.runtime.tasks import bind, ignore_cancelled_handlers
from gateway.runtime.timekeeper import Jump, Timekeeper
from gateway.sitefile.connections import load_certificate
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.settings import Settings, read_again, settings_of
from optimizer.timegrid import DAY_S
from protocols.errors import InputError
from protocols.mqtt.broker import embedded_broker

_REBUILD_PAUSE_S = 60  # a disk that stalls again and again rebuilds the services no more often than this


class Daemon:
    """A running gateway: the parts that last for the whole process, and the controller for the present settings."""

    def __init__(self, loaded: LoadedSite, source: Clock, feed_watchdog: Callable[[], None] = lambda: None) -> None:
        """Check the settings and open the ledger. Raise InputError if the site cannot run.

        `feed_watchdog` is called after each control step.
        """
        self.settings, self.clock = settings_of(loaded), Timekeeper(source)
        self.event_log = EventLog(self.clock)
        self.store = Store(loaded.ledger_path, self.clock, self.event_log)
        self._ledger_is_ahead = not self.clock.resume(booked_until_s(self.store.reader))
        self._shared = SharedParts(self.clock, self.event_log, self.store, feed_watchdog)
        self._ocpp_server, self._controlling, self._replacing = AsyncExitStack(), AsyncExitStack(), asyncio.Lock()
        self._ocpp_tls = self.settings.tls["ocpp"]

    @asynccontextmanager
    async def running(self) -> AsyncIterator["asyncio.Future[None]"]:
        """Run the gateway for the length of the block. Raise OSError if a port cannot be had.

        It yields a future that fails if the control loop has stopped for good. A failed service is restarted instead.
        """
        mqtt = self.settings.loaded.site.mqtt
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        ignore_cancelled_handlers(self._failure.get_loop())
        async with AsyncExitStack() as stack:  # unwinds from the last line to the first
            stack.push_async_callback(self.store.close)
            stack.push_async_callback(self._shared.solver.stop)
            if mqtt.embedded:
                account = replace(self.settings.account, host=mqtt.host)
                broker = embedded_broker(account, partial(self.event_log.refusal, "mqtt"))
                await bind(stack, "mqtt", mqtt.port, broker)
            stack.push_async_callback(self._ocpp_server.aclose)
            stack.push_async_callback(self._controlling.aclose)
            if self._ledger_is_ahead:
                log.warning("ledger: it has bookings in the future, made under a wrong clock; they stay where they are")
                await self._correct(partial(rewind, now_s=self.clock.now(), unseen_s=DAY_S))
            await self._start("the gateway has started")
            upkeep = [
                # Following a jump must not be cancelled halfway. If it hangs, so do the steps, and the watchdog acts.
                Job("clock", "checking the system's clock", self._keep_time, math.inf),
                Job("ledger", "deleting old readings", self._delete_old_readings, DAY_S),
                Job("ledger", "reading the stored state again", self._follow_ledger, math.inf),
            ]
            supervisor = Supervisor(self.clock, Failures(self.event_log, self.clock))
            await stack.enter_async_context(supervisor.running(upkeep, self._failure))
            stack.push_async_callback(self._replacing.acquire)  # a replacement that has begun is finished first
            yield self._failure

    async def _start(self, reason: str) -> None:
        """Build a controller that takes nothing over, open the chargers' port, and run both."""
        site = self.settings.loaded.site
        self.controller = Controller(self.settings, self._shared)
        if not site.advise_only:
            await bind(self._ocpp_server, "ocpp", site.ocpp.port, self._shared.chargers.listening(self._ocpp_tls))
        await self._controlling.enter_async_context(self.controller.running(self._failure, reason))

    async def reload(self) -> bool:
        """Read the site file again, and return whether its settings now hold. If they are wrong, the old ones go on."""
        with self.clock.busy():
            async with self._replacing:
                old, name = self.settings, self.settings.loaded.tree.path
                try:
                    new, waiting = await asyncio.to_thread(read_again, old.loaded)
                    await self._try_ports(old, new)
                    if self._ocpp_tls and (tls := new.loaded.site.ocpp.tls):
                        load_certificate(self._ocpp_tls, new.loaded, tls)
                    await self._swap_or_return(old, new)
                except (InputError, OSError) as error:
                    causes = "; ".join(str(error).splitlines())
                    log.error("settings: not reloaded: %s", causes)
                    self.event_log.alarm("settings", "refused", f"the old ones go on: {causes}", logged=True)
                    return False
        log.info("settings: reloaded %s", name)
        self.event_log.alarm("settings", "refused", None)
        text = f"these take effect only at a restart: {', '.join(waiting)}"
        self.event_log.alarm("settings", "restart_needed", text if waiting else None)
        return True

    async def _try_ports(self, old: Settings, new: Settings) -> None:
        """Raise OSError if a new HTTP port cannot be had, so that the reload is refused before anything is stopped."""
        async with AsyncExitStack() as stack:
            for key, (host, port) in new.http_addresses.items():
                if port not in [held for _, held in old.http_addresses.values()]:
                    await bind(stack, key, port, http_server(host, port, []))

    async def _swap_or_return(self, old: Settings, new: Settings) -> None:
        """Change to the new settings. If they cannot start, return to the old ones and raise OSError."""
        try:
            await self._swap(new)
        except OSError:
            try:
                await self._swap(replace(old, series=self.controller.series))
            except OSError as error:
                self._failure.set_exception(error)
            raise

    async def _swap(self, settings: Settings, reason: str = "the settings have changed") -> None:
        """Stop the controller and start one for these settings. Chargers stay connected meanwhile."""
        self.controller.make_way_for(settings)
        await self._controlling.aclose()
        await self.store.flush()
        self.controller, self.settings = Controller(settings, self._shared, self.controller), settings
        await self._controlling.enter_async_context(self.controller.running(self._failure, reason))

    async def _follow_ledger(self) -> None:
        """Rebuild the services whenever the ledger may hold limits or overrides that they do not know."""
        while True:
            await self.store.caught_up.wait()
            with self.clock.busy():
                if works := await self.store.flush():  # or the swap would wait for the disk, with no control step
                    async with self._replacing:
                        self.store.caught_up.clear()
                        settings = replace(self.settings, series=self.controller.series)
                        await self._or_fail(self._swap(settings, "the ledger works again"))
            await self.clock.wait(_REBUILD_PAUSE_S if works else 1)

    async def _keep_time(self) -> None:
        """Compare the gateway's time with the system's every second, and follow a jump or raise an alarm."""
        while True:
            if self.clock.look():
                with self.clock.busy():
                    async with self._replacing:
                        if jump := self.clock.look():
                            await self._or_fail(self._follow(jump))
            gap_s, text = self.clock.gap_s, None
            if gap_s:
                way = f"{timedelta(seconds=round(abs(gap_s)))} {'ahead' if gap_s > 0 else 'behind'}"
                text = f"the system's clock is {way}; the gateway keeps its own time until that one is vouched for"
            self.event_log.alarm("clock", "doubted", text)
            await self.clock.wait(1)

    async def _or_fail(self, replacing: Awaitable[None]) -> None:
        """Replace the controller. An error on the way leaves no control loop running, so it ends the daemon."""
        try:
            await replacing
        except Exception as error:
            if not self._failure.done():
                self._failure.set_exception(error)

    async def _follow(self, jump: Jump) -> None:
        """Stop everything, correct the ledger and the time, and start again.

        This ends every expiring limit by the old time, and no running part ever sees the time jump.
        """
        self.controller.mqtt.has_successor = True
        await self._controlling.aclose()
        await self._ocpp_server.aclose()
        was_s = self.clock.now()
        corrected = await self._correct(partial(correct, jump=jump, was_s=was_s))
        self.event_log.end_traces()
        self.clock.follow(jump)
        was = iso(was_s, self.settings.loaded.site.zone)
        moved = "; what was booked under the wrong time has been moved" * (corrected and jump.wrong_since_s is not None)
        log.warning("clock: following the system's clock, from %s%s", was, moved)
        self.settings, self._shared.chargers = replace(self.settings, series=self.controller.series), CentralSystem()
        await self._start("the clock has been set")

    async def _correct(self, change: Callable[[LedgerConnection], None]) -> bool:
        """Apply a long change to the ledger, and return whether it was stored."""

        def feeding_watchdog(db: LedgerConnection) -> None:
            with reporting_progress(db, self._shared.feed_watchdog):  # it may take longer than the watchdog waits
                change(db)

        try:
            await self.store.commit(feeding_watchdog)
        except NotStored as error:
            log.error("ledger: could not be brought into line with the clock: %s", error)
            return False
        return True

    async def _delete_old_readings(self) -> None:
        """Delete the raw readings that are older than `storage.raw_days`, once a day and in small commits."""
        await self.clock.wait(600)  # by then, the time is usually known
        while True:
            place: Place | None = ("", "")
            before_s = self.clock.now() - DAY_S * self.settings.loaded.site.storage.raw_days
            with suppress(NotStored), self.clock.busy():
                while place:
                    place = await self.store.commit(partial(forget_readings, before_s=before_s, after=place))
            await self.clock.wait(DAY_S)
