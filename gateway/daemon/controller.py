"""One set of settings at work: wires the parts together, and runs the control loop. A reload makes a new one."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field, replace

from gateway.api.ledger_summary import LedgerSummary
from gateway.api.routes import Api, Health
from gateway.api.state import SiteStatus, StepResult
from gateway.api.topics import Topics
from gateway.api.user_commands import UserCommands
from gateway.base.clock import every_minutes
from gateway.base.event_log import EventLog
from gateway.base.logs import log
from gateway.base.series import Series
from gateway.control import site_limits
from gateway.control.fallback import fallback_limits_a
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.state import Commands, Snapshot, Targets
from gateway.control.step import control_step
from gateway.devices.chargers.central_system import CentralSystem
from gateway.devices.manager import DeviceManager
from gateway.forecast.feeds.forecast_feed import ForecastFeed
from gateway.forecast.feeds.price_feed import PriceFeed
from gateway.forecast.feeds.series_file import SeriesFile
from gateway.ledger.store import Store
from gateway.market.service import MarketService
from gateway.operators.service import Operators
from gateway.planning.rolling import Obliged, RollingPlan
from gateway.planning.service import TICK, PlanningService
from gateway.planning.solver import SolverProcess
from gateway.runtime.context import Context
from gateway.runtime.http import http_server
from gateway.runtime.tasks import background, bind
from gateway.runtime.timekeeper import Timekeeper
from gateway.runtime.topic_names import prefix
from gateway.sitefile.settings import Settings
from optimizer.plan import Plan
from optimizer.problem import Problem
from protocols.mqtt.link import MqttLink

_STEP_S = 1
_FALLBACKS_S = 60
_START_UP_S = 10  # devices get this long to speak before their silence is an alarm


@dataclass
class SharedParts:
    """What outlives a reload."""

    clock: Timekeeper
    event_log: EventLog
    store: Store
    stepped: Callable[[], None]
    chargers: CentralSystem = field(default_factory=CentralSystem)
    solver: SolverProcess = field(default_factory=SolverProcess)
    plans: int = 0


class Controller:
    """The drivers, the services and the control loop for one set of settings."""

    def __init__(self, settings: Settings, lasting: SharedParts, earlier: "Controller | None" = None) -> None:
        """Build the services. On reload, take over state from `earlier`, which must already be stopped."""
        loaded, site, clock, event_log = settings.loaded, settings.loaded.site, lasting.clock, lasting.event_log
        self._settings, self._lasting, self._site, self._clock, self._event_log = (
            settings,
            lasting,
            site,
            clock,
            event_log,
        )
        self._layout, self.chargers = Layout(site), lasting.chargers
        self._wake, self._memory, self.commands, self._targets = asyncio.Event(), ControlMemory(), Commands(), Targets()
        self._started_s, self._stepped_s, self._fallbacks_s, self._took_s = clock.now(), -math.inf, -math.inf, 0.0
        self._staying_chargers, self._staying_devices = set[str](), set[str]()

        self._clear_alarms(earlier)
        self._series = SeriesFile(loaded, settings.series, event_log, self._inputs_changed)
        self.mqtt = MqttLink(settings.account, f"{prefix(site)}/status", self._broker_changed)
        context = Context(site, clock, lasting.store, event_log, self._wake.set, lambda why: self.planning.request(why))
        self.chargers.configure(context, self._layout, loaded)
        self.device_manager = DeviceManager(context, settings.devices, self.mqtt)
        self._rolling = RollingPlan(
            site, lasting.store, self.chargers.connectors, self.device_manager.states, clock.now()
        )
        self.planning: PlanningService = PlanningService(
            context,
            self._series,
            self._rolling,
            lasting.solver,
            self._obligations,
            self._planned,
        )
        self._operators: Operators = Operators(
            context, loaded, self.mqtt, self.planning, self.chargers.connectors, self._inputs_changed
        )
        ForecastFeed(context, self.mqtt, self._rolling.forecaster)
        self._prices = PriceFeed(context, loaded, self.mqtt, self._series.set_prices) if site.prices else None
        if self._prices:
            self._series.current = replace(self._series.current, prices=self._prices.series)
        self._market: MarketService | None = None
        if site.market:
            self._market = MarketService(
                context,
                loaded.folder,
                self.mqtt,
                self.planning,
                lambda: self._series.current,
                self.device_manager.states,
            )
        if earlier:
            self._take_over(earlier)
        self._update_fallbacks(clock.now())

        self._books = LedgerSummary(context, lambda: self._series.current)
        moment = StepResult(self._snapshot(clock.now()), self._series.current, Commands(), ControlMemory())
        self._state = SiteStatus(self._layout, event_log, self.chargers, self._rolling, self._books, moment)
        self._requests = UserCommands(context, self.mqtt, self.chargers, self._rolling)
        self._topics = Topics(context, self.mqtt, self._state, self._books)
        self._api = Api(context, loaded.reveal(site.http.token), self._state, self._requests, self._vitals)

    @property
    def series(self) -> Series:
        return replace(self._series.current, prices=None)

    def _take_over(self, earlier: "Controller") -> None:
        self.device_manager.take_over(earlier.device_manager, earlier._staying_devices)
        self._memory = earlier._memory.carried_over(earlier._layout, self._layout, earlier._staying_devices)
        self._rolling.inherit(earlier._targets)
        if self._market and earlier._market:
            self._market.quarter = earlier._market.quarter

    def _clear_alarms(self, earlier: "Controller | None") -> None:
        """Of parts that have been replaced. What still holds is raised again; a charger's own state lives on."""
        for subject, kind in list(self._event_log.alarms):
            lives_on = subject in ("ledger", "clock", "settings") or (
                earlier and subject.partition("/")[0] in earlier._staying_chargers
            )
            if not lives_on or (earlier and (subject, kind) in earlier.commands.alarms):
                self._event_log.alarm(subject, kind, None)

    def make_way_for(self, settings: Settings) -> None:
        """Call before stopping. What the new settings go on controlling is then not let go of."""
        site, brokers = settings.loaded.site, {(s.account.host, s.account.port) for s in (settings, self._settings)}
        self.mqtt.has_successor = len(brokers) == 1
        self._staying_devices = self.device_manager.staying(settings.devices)
        self._staying_chargers = {
            new.id
            for new in site.chargers
            if (old := self._layout.chargers.get(new.id))
            and not site.read_only
            and (new.control != "none" and new.connectors >= old.spec.connectors and new.identity == old.spec.identity)
        }

    @asynccontextmanager
    async def running(self, failure: "asyncio.Future[None]", reason: str) -> AsyncIterator[None]:
        """Stops in an order that leaves every device safe. Raises OSError if a port cannot be had."""
        site, clock, planning = self._site, self._clock, self.planning
        async with AsyncExitStack() as stack:  # unwinds from the last line to the first
            stack.callback(self.device_manager.close)
            stack.callback(self._operators.close)
            await stack.enter_async_context(background([self.mqtt.run()], failure))
            stack.push_async_callback(lambda: self.device_manager.release(self._staying_devices))
            await stack.enter_async_context(
                background([d.run() for d in self.device_manager.drivers.values()], failure)
            )
            if site.advise_only:
                log.info("%s: advise-only: another backend runs the devices, and gets our forecast", site.site.name)
            elif site.read_only:
                log.warning("%s: read-only: no device gets a command, so nothing guards the fuse", site.site.name)
            else:  # before the battery lets go of their load
                stack.push_async_callback(lambda: self.chargers.hand_over(self._staying_chargers))
            planning.request(reason)
            loops = (
                self._control_loop(),
                planning.run(),
                self._requests.run(),
                self._books.follow(),
                *self._operators.jobs(),
                *(self._market.jobs() if self._market else ()),
                clock.tick(every_minutes(min(15, self._rolling.step_minutes)), lambda: planning.request(TICK)),
                self._series.follow(clock),
                *([self._prices.follow()] if self._prices else []),
            )
            await stack.enter_async_context(background(loops, failure))
            await self._serve_http(stack)
            yield

    async def _serve_http(self, stack: AsyncExitStack) -> None:
        addresses, routes = self._settings.http_addresses, {"http": self._api.routes(), "oscp": []}
        if self._site.oscp or self._site.buyers:  # opening a port of their own to operators opens nothing else
            routes["oscp" if "oscp" in addresses else "http"] += self._operators.routes
        for key, (host, port) in addresses.items():
            await bind(stack, key, port, http_server(host, port, routes[key], self._settings.tls[key]))

    async def _control_loop(self) -> None:
        while True:
            self._wake.clear()
            started_s = time.perf_counter()
            self._step()
            took_s = self._took_s = time.perf_counter() - started_s
            # However many messages ask for a step, a large site keeps most of its time for answering them.
            if took_s > 0.002:
                with self._clock.busy():
                    await asyncio.sleep(min(0.25, 4 * took_s))
            await self._clock.wait(_STEP_S - min(0.25, 4 * took_s), self._wake)

    def _snapshot(self, now_s: float) -> Snapshot:
        snapshot = site_limits.snapshot(
            self._site, self._series.current, self.chargers.states, self.device_manager.states, now_s
        )
        return replace(snapshot, external_limits=self._operators.external_limits(now_s))

    def _step(self) -> None:
        site, series, now_s = self._site, self._series.current, self._clock.now()
        if abs(now_s - self._fallbacks_s) >= _FALLBACKS_S:
            self._update_fallbacks(now_s)
        self._requests.expire(now_s)
        snapshot, before, self._targets = self._snapshot(now_s), self.commands, self._rolling.targets(now_s)
        targets = self._market.laid_over(self._targets, now_s) if self._market else self._targets
        self.commands, self._memory = control_step(
            self._layout, snapshot, self._rolling.overrides.laid_over(targets), self._memory
        )
        self.commands.alarms.update(self._series.alarms(now_s))
        if site.read_only:
            self.commands = Commands(alarms=self.commands.alarms)
        self.chargers.apply(self.commands.cars, now_s)
        self.device_manager.apply(self.commands, now_s)
        self._rolling.observe(self.commands, self._memory, series, now_s)
        self._operators.observe(self._memory.metered, now_s)
        if self._market:
            self._market.observe(self._memory.grid_kw, now_s)
        if abs(now_s - self._started_s) >= _START_UP_S:
            if not site.advise_only:
                self.chargers.report_absent()
            for key in before.alarms.keys() | self.commands.alarms.keys():
                self._event_log.alarm(*key, self.commands.alarms.get(key))
        self._event_log.sum_up()
        self._state.moment = StepResult(snapshot, series, self.commands, self._memory)
        self._topics.stepped()
        self._stepped_s = now_s
        self._lasting.stepped()

    def _vitals(self) -> Health:
        now_s, plan, lasting = self._clock.now(), self.planning.plan, self._lasting
        work = {
            "control_step_seconds": self._took_s,
            "control_age_seconds": now_s - self._stepped_s,
            "plan_seconds": plan.plan_seconds if plan else None,
            "plan_age_seconds": now_s - plan.grid.edges_s[0] if plan else None,
            "clock_gap_seconds": self._clock.gap_s,
            "plans": lasting.plans,
            "faults": self._event_log.fault_count,
            "ledger_commits": lasting.store.commits,
        }
        return Health(now_s - self._stepped_s < 5 * _STEP_S, lasting.plans, work)

    def _update_fallbacks(self, now_s: float) -> None:
        site, series = self._site, self._series.current
        lowest_kw, load_kw = (
            site_limits.lowest_limits_kw(site, series, now_s),
            site_limits.highest_load_kw(site, series, now_s),
        )
        self.chargers.set_fallbacks(fallback_limits_a(self._layout, lowest_kw, load_kw, self._operators.to_come(now_s)))
        self._fallbacks_s = now_s

    def _obligations(self, now_s: float) -> Obliged:
        external_limits, market = self._operators.obligations(now_s), self._market
        if market is None:
            return external_limits
        return lambda grid: external_limits(grid).model_copy(update={"scheduled_kw": market.schedules.battery_kw(grid)})

    def _planned(self, problem: Problem, plan: Plan) -> None:
        self._lasting.plans += 1
        self._operators.planned(problem, plan)
        if self._market:
            self._market.planned(problem, plan)
        prices = self._series.current.prices
        self._state.planned(plan)
        self._topics.plan(plan, prices.end_s if prices else None)
        self._wake.set()

    def _inputs_changed(self, reason: str) -> None:
        self._fallbacks_s = -math.inf
        self.planning.request(reason)
        self._wake.set()

    def _broker_changed(self, problem: str | None) -> None:
        address = f"{self._site.mqtt.host}:{self._site.mqtt.port}"
        self._event_log.alarm("mqtt", "offline", problem and f"no connection to the broker at {address}: {problem}")
        if problem is None:
            self._event_log.event("mqtt", "connected", f"connected to {address}; state is under {prefix(self._site)}/")
