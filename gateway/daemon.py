"""Wires the parts together, runs the control loop, and stops in an order that leaves every device safe."""

import asyncio
import math
import os
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import replace

from gateway import outlook
from gateway.clock import Clock, every_minutes
from gateway.control.floors import floors_a
from gateway.control.layout import Layout
from gateway.control.memory import Memory
from gateway.control.state import Commands
from gateway.control.step import control_step
from gateway.devices.chargers import Chargers
from gateway.devices.context import Context
from gateway.devices.plant import Plant
from gateway.journal import Journal, log
from gateway.ledger.store import Store
from gateway.operators.service import Operators
from gateway.planning.forecast_feed import ForecastFeed
from gateway.planning.price_feed import PriceFeed
from gateway.planning.rolling import RollingPlan
from gateway.planning.series_file import SeriesFile
from gateway.planning.service import Planning
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.running import mqtt_account, obstacles, server_tls
from gateway.sitefile.wired import wired_devices
from gateway.tasks import background, ignore_cancelled_handlers
from gateway.views.http import health_route, http_server
from gateway.views.requests import Requests
from gateway.views.topics import Topics, prefix
from optimizer.plan import Plan
from optimizer.problem import Problem
from protocols.mqtt.broker import embedded_broker
from protocols.mqtt.link import Link
from protocols.prices.read import read_price_file

_STEP_S = 1
_FLOORS_S = 60
_START_UP_S = 10  # devices get this long to speak before their silence is an alarm


class Daemon:
    def __init__(self, loaded: LoadedSite, clock: Clock) -> None:
        """Raises InputError before anything has started."""
        loaded.refuse(obstacles(loaded))
        self._loaded, self._site, self._clock = loaded, loaded.site, clock
        self._layout, self.journal = Layout(loaded.site), Journal(clock)
        self._series = SeriesFile(loaded, self.journal, self._inputs_changed)
        if loaded.site.prices and loaded.site.prices.file:
            read_price_file(loaded.folder / loaded.site.prices.file, loaded.site.prices.area, loaded.site.zone)
        self.store = Store(loaded.ledger_path, clock, self.journal)
        self._wake, self._memory, self.commands = asyncio.Event(), Memory(), Commands()
        self._started_s, self._stepped_s, self._floors_s = clock.now(), -math.inf, -math.inf

        site, account = loaded.site, mqtt_account(loaded)
        self._account = replace(account, host=site.mqtt.host)
        self.mqtt = Link(account, f"{prefix(site)}/status", self._broker_changed)
        context = Context(site, clock, self.store, self.journal, self._wake.set, lambda why: self.planning.request(why))
        self.chargers, self._plant = Chargers(context, self._layout), Plant(context, wired_devices(loaded), self.mqtt)
        self._rolling = RollingPlan(site, self.store, self.chargers.outlets, self._plant.states, clock.now())
        self.planning: Planning = Planning(
            context, self._series, self._rolling, lambda now_s: self._operators.obligations(now_s), self._planned
        )
        self._operators: Operators = Operators(
            context, loaded, self.mqtt, self.planning, self.chargers.outlets, self._inputs_changed
        )
        self._forecasts = ForecastFeed(context, self.mqtt, self._rolling.forecaster)
        self._requests = Requests(context, self.mqtt, self.chargers, self._rolling.cars)
        self._topics = Topics(site, self.mqtt, self.chargers.by_id)
        self._prices = PriceFeed(context, loaded, self.mqtt, self._series.set_prices) if site.prices else None
        if self._prices:
            self._series.current = replace(self._series.current, prices=self._prices.series)

    @asynccontextmanager
    async def running(self) -> AsyncIterator["asyncio.Future[None]"]:
        """Yields a future that fails if a part of the daemon does. Raises OSError if a port cannot be had."""
        site, clock, planning = self._site, self._clock, self.planning
        failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        ignore_cancelled_handlers(failure.get_loop())
        async with AsyncExitStack() as stack:  # unwinds from the last line to the first
            stack.push_async_callback(self.store.close)
            stack.push_async_callback(planning.solver.stop)
            stack.callback(self._plant.close)
            if site.mqtt.embedded:
                await _bind(stack, "mqtt", site.mqtt.port, embedded_broker(self._account))
            await self._serve_http(stack)
            await stack.enter_async_context(background([self.mqtt.run()], failure))
            self._update_floors(clock.now())
            if not site.advise_only:
                await _bind(stack, "ocpp", site.ocpp.port, self.chargers.listening(self._loaded))
            stack.push_async_callback(self._plant.release)
            await stack.enter_async_context(background([driver.run() for driver in self._plant.drivers], failure))
            if site.advise_only:
                log.info("advise-only: another backend runs the devices, and gets our forecast")
            elif site.read_only:
                log.warning("read-only: no device gets a command, so nothing guards the fuse")
            else:
                stack.push_async_callback(self.chargers.hand_over)  # before the battery lets go of their load
            planning.request("the gateway has started")
            ticks = every_minutes(min(15, self._rolling.step_minutes))
            loops = (
                self._control_loop(),
                planning.run(),
                self._requests.run(),
                *self._operators.jobs(),
                clock.tick(ticks, lambda: planning.request("a new period has begun")),
                self._series.follow(clock),
                *([self._prices.follow()] if self._prices else []),
            )
            await stack.enter_async_context(background(loops, failure))
            yield failure

    async def _serve_http(self, stack: AsyncExitStack) -> None:
        site, oscp, theirs = self._site, self._site.oscp, self._operators.routes
        stack.callback(self._operators.close)
        routes = [health_route(lambda: self._clock.now() - self._stepped_s < 5 * _STEP_S)]
        if oscp and oscp.port:  # opening this port to an operator opens nothing else
            server = http_server(oscp.host or site.http.host, oscp.port, theirs, server_tls(self._loaded, oscp.tls))
            await _bind(stack, "oscp", oscp.port, server)
        elif oscp or site.buyers:
            routes += theirs
        await _bind(stack, "http", site.http.port, http_server(site.http.host, site.http.port, routes))

    async def _control_loop(self) -> None:
        while True:
            self._wake.clear()
            started_s = time.perf_counter()
            self._step()
            took_s = time.perf_counter() - started_s
            # However many messages ask for a step, a large site keeps most of its time for answering them.
            if took_s > 0.002:
                with self._clock.busy():
                    await asyncio.sleep(min(0.25, 4 * took_s))
            await self._clock.wait(_STEP_S - min(0.25, 4 * took_s), self._wake)

    def _step(self) -> None:
        site, series, now_s = self._site, self._series.current, self._clock.now()
        if abs(now_s - self._floors_s) >= _FLOORS_S:
            self._update_floors(now_s)
        snapshot = outlook.snapshot(site, series, self.chargers.states, self._plant.states, now_s)
        snapshot, before = replace(snapshot, imposed=self._operators.imposed(now_s)), self.commands
        self.commands, self._memory = control_step(self._layout, snapshot, self.planning.wishes(now_s), self._memory)
        self.commands.alarms.update(self._series.alarms(now_s))
        if site.read_only:
            self.commands = Commands(alarms=self.commands.alarms)
        self.chargers.apply(self.commands.cars, now_s)
        self._plant.apply(self.commands, now_s)
        self._rolling.observe(self.commands, self._memory, series, now_s)
        self._operators.observe(self._memory.metered, now_s)
        if abs(now_s - self._started_s) >= _START_UP_S:
            if not site.advise_only:
                self.chargers.report_absent()
            for key in before.alarms.keys() | self.commands.alarms.keys():
                self.journal.alarm(*key, self.commands.alarms.get(key))
        self._topics.state(snapshot, self.commands, self.journal.alarms)
        self._stepped_s = now_s

    def _update_floors(self, now_s: float) -> None:
        site, series = self._site, self._series.current
        lowest_kw, load_kw = (
            outlook.lowest_limits_kw(site, series, now_s),
            outlook.highest_load_kw(site, series, now_s),
        )
        self.chargers.set_floors(floors_a(self._layout, lowest_kw, load_kw, self._operators.to_come(now_s)))
        self._floors_s = now_s

    def _planned(self, problem: Problem, plan: Plan) -> None:
        self._operators.planned(problem, plan)
        prices = self._series.current.prices
        self._topics.plan(plan, prices.end_s if prices else None)
        self._wake.set()

    def _inputs_changed(self, reason: str) -> None:
        self._floors_s = -math.inf
        self.planning.request(reason)
        self._wake.set()

    def _broker_changed(self, problem: str | None) -> None:
        address = f"{self._site.mqtt.host}:{self._site.mqtt.port}"
        self.journal.alarm("mqtt", "offline", problem and f"no connection to the broker at {address}: {problem}")
        if problem is None:
            log.info("mqtt: connected to %s; state is under %s/", address, prefix(self._site))


async def _bind(stack: AsyncExitStack, key: str, port: int, server: AbstractAsyncContextManager[None]) -> None:
    try:
        await stack.enter_async_context(server)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise OSError(f"cannot listen on port {port} ({key}.host and {key}.port in the site file): {cause}") from None
