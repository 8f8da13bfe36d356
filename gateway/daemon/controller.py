"""Assembles the gateway for one set of settings, and starts and stops its parts in a safe order.

A reload or a jump of the clock replaces the controller with a new one.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field, replace

from gateway.api.topics import announce_alarms
from gateway.base.event_log import EventLog
from gateway.base.series import Series
from gateway.control.state import Commands
from gateway.daemon.alarms import StepAlarms, clear_replaced
from gateway.daemon.control_loop import ControlLoop
from gateway.daemon.drivers import Drivers
from gateway.daemon.services import Reaction, Services
from gateway.daemon.views import Views
from gateway.devices.chargers.central_system import CentralSystem
from gateway.devices.manager import DeviceManager
from gateway.forecast.feeds.series_file import SeriesFile
from gateway.ledger.store import Store
from gateway.planning.service import PlanningService
from gateway.planning.solver import SolverProcess
from gateway.runtime.context import Context
from gateway.runtime.failures import Failures
from gateway.runtime.http import http_server
from gateway.runtime.supervisor import Job, Supervisor
from gateway.runtime.tasks import background, bind
from gateway.runtime.timekeeper import Timekeeper
from gateway.runtime.topic_names import prefix
from gateway.sitefile.settings import Settings
from protocols.mqtt.link import MqttLink


@dataclass
class SharedParts:
    """The parts that outlive a reload."""

    clock: Timekeeper
    event_log: EventLog
    store: Store
    feed_watchdog: Callable[[], None]
    chargers: CentralSystem = field(default_factory=CentralSystem)
    solver: SolverProcess = field(default_factory=SolverProcess)


class Controller:
    """The drivers, the control loop, the services and the views for one set of settings."""

    def __init__(self, settings: Settings, shared: SharedParts, earlier: "Controller | None" = None) -> None:
        """Build the parts. On reload, take over state from `earlier`, which must already be stopped."""
        loaded, clock, event_log, wake = settings.loaded, shared.clock, shared.event_log, asyncio.Event()
        context = Context(loaded.site, clock, shared.store, event_log, wake.set, lambda why: self.planning.request(why))
        self._settings, self._context = settings, context
        self.mqtt = MqttLink(settings.account, f"{prefix(loaded.site)}/status", self._broker_changed)
        announce_alarms(context, self.mqtt)  # first, so that subscribers hear of the alarms that are cleared next
        clear_replaced(
            event_log, earlier._drivers.staying_chargers if earlier else (), earlier._alarms.raised if earlier else ()
        )
        failures = Failures(event_log, clock)
        self._supervisor = Supervisor(clock, failures)
        self._alarms: StepAlarms = StepAlarms(context, shared.chargers)
        self._series = SeriesFile(loaded, settings.series, event_log, lambda why: self.services.inputs_changed(why))
        self._drivers: Drivers = Drivers(context, settings, shared.chargers, self.mqtt, failures)
        self.loop = ControlLoop(clock, self._drivers, lambda: self._series.current, wake, shared.feed_watchdog)
        self.services: Services = Services(
            context, loaded, self.mqtt, self._series, self._drivers, self.loop, shared.solver, failures
        )
        if earlier:
            self.device_manager.take_over(earlier.device_manager, earlier._drivers.staying_devices)
            self.loop.take_over(earlier.loop)
            self.services.take_over(earlier.services)
        self._update_fallbacks()  # a charger may connect before the first step
        self._views = Views(context, loaded, self.mqtt, self._drivers, self.loop, self.services, failures)

    @property
    def chargers(self) -> CentralSystem:
        return self._drivers.chargers

    @property
    def device_manager(self) -> DeviceManager:
        return self._drivers.devices

    @property
    def planning(self) -> PlanningService:
        return self.services.planning

    @property
    def commands(self) -> Commands:
        """The commands of the last control step."""
        return self.loop.result.commands

    @property
    def series(self) -> Series:
        """The series file as last read, for a successor that does not read it again."""
        return replace(self._series.current, prices=None)

    def make_way_for(self, settings: Settings) -> None:
        """Prepare to stop for new settings, so that the devices that they go on controlling are not released."""
        self.mqtt.has_successor = len({(s.account.host, s.account.port) for s in (settings, self._settings)}) == 1
        self._drivers.make_way_for(settings)

    def reactions(self) -> Iterator[Reaction]:
        """Yield everything that is done before or after a control step, or after a plan."""
        yield Reaction("chargers", "working out fallback limits", self.loop.due, self._update_fallbacks)
        yield from self.services.reactions()
        yield Reaction("alarms", "following the control step", self.loop.done, self._update_alarms)
        yield from self._views.reactions()

    @asynccontextmanager
    async def running(self, failure: "asyncio.Future[None]", reason: str) -> AsyncIterator[None]:
        """Run for the length of the block, and then stop in an order that leaves every device safe.

        An error in the control loop sets `failure`. `reason` says why the first plan is made. Raise OSError if a port
        cannot be had.
        """
        drivers, supervised = self._drivers, self._supervisor.running
        async with AsyncExitStack() as stack:  # unwinds from the last line to the first
            stack.callback(drivers.devices.close)
            if self.services.operators:
                stack.callback(self.services.operators.close)
            await stack.enter_async_context(supervised([Job("mqtt", "running the link", self.mqtt.run)], failure))
            stack.push_async_callback(drivers.release_devices)
            await stack.enter_async_context(supervised(drivers.jobs(), failure))
            drivers.log_mode()
            stack.push_async_callback(drivers.release_chargers)  # first, since a battery may be carrying their load
            self.planning.request(reason)
            await stack.enter_async_context(supervised([reaction.job() for reaction in self.reactions()], failure))
            await stack.enter_async_context(background([self.loop.run()], failure))
            await stack.enter_async_context(supervised([*self.services.jobs(), *self._views.jobs()], failure))
            await self._serve_http(stack)
            yield

    async def _serve_http(self, stack: AsyncExitStack) -> None:
        """Start the HTTP servers. If OSCP has a port of its own, that port serves only grid operators and buyers."""
        site, operators = self._context.site, self.services.operators
        addresses, routes = self._settings.http_addresses, {"http": list(self._views.routes), "oscp": []}
        if operators and (site.oscp or site.buyers):
            routes["oscp" if "oscp" in addresses else "http"] += operators.routes
        for key, (host, port) in addresses.items():
            await bind(stack, key, port, http_server(host, port, routes[key], self._settings.tls[key]))

    def _update_fallbacks(self) -> None:
        observed = self.loop.result.memory.observed_lines if self.loop.result else {}
        self._drivers.update_fallbacks(self._series.current, self.loop.board, observed, self._context.clock.now())

    def _update_alarms(self) -> None:
        self._alarms.update(self.commands.alarms | self._series.alarms(self._context.clock.now()))

    def _broker_changed(self, problem: str | None) -> None:
        site, event_log = self._context.site, self._context.event_log
        address = f"{site.mqtt.host}:{site.mqtt.port}"
        event_log.alarm("mqtt", "offline", problem and f"no connection to the broker at {address}: {problem}")
        if problem is None:
            event_log.event("mqtt", "connected", f"connected to {address}; state is under {prefix(site)}/")
