"""Builds the services that decide what the site should do, and connects them to each other and to the control loop."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from gateway.api.user_commands import UserCommands
from gateway.base.clock import every_minutes
from gateway.control.state import Targets
from gateway.daemon.control_loop import ControlLoop
from gateway.daemon.drivers import Drivers
from gateway.forecast.feeds.forecast_feed import ForecastFeed
from gateway.forecast.feeds.price_feed import PriceFeed
from gateway.forecast.feeds.series_file import SeriesFile
from gateway.market.service import MarketService
from gateway.operators.service import Operators
from gateway.planning.board import TargetSource
from gateway.planning.rolling import Obliged, RollingPlan
from gateway.planning.service import TICK, PlanningService
from gateway.planning.solver import SolverProcess
from gateway.runtime.context import Context
from gateway.runtime.failures import Failures
from gateway.runtime.notifications import Notification
from gateway.runtime.supervisor import Job
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.series import price_series
from optimizer.obligations import Obligations
from protocols.mqtt.link import MqttLink

_TARGETS_VALID_S = 60  # long enough for a service to be restarted without any device being switched
STARTING = "starting, which a reload tries again,"
_OBSERVING = "following the control step"


class Reaction(NamedTuple):
    """Something quick that a service does after each notification, in a supervised task of its own."""

    subject: str
    activity: str
    notification: Notification
    react: Callable[[], None]

    def job(self) -> Job:
        return Job(self.subject, self.activity, partial(self.notification.follow, self.react))


class Services:
    """The feeds, the planner, users' commands, grid operators and the market.

    A service that cannot be built raises its alarm and is left out. The planner and users' commands are always there,
    since they ignore stored state that they cannot read.
    """

    def __init__(
        self,
        context: Context,
        loaded: LoadedSite,
        mqtt: MqttLink,
        series: SeriesFile,
        drivers: Drivers,
        loop: ControlLoop,
        solver: SolverProcess,
        failures: Failures,
    ) -> None:
        site, connectors, devices = context.site, drivers.chargers.connectors, drivers.devices.states
        self._context, self.series, self._drivers, self._loop, self._failures = context, series, drivers, loop, failures
        self.rolling = RollingPlan(site, context.store, connectors, devices, context.clock.now())
        self.planning = PlanningService(context, series, self.rolling, solver, self._obligations)
        self.commands = UserCommands(context, mqtt, drivers.chargers, self.rolling)
        self.operators: Operators | None = None
        self._prices: PriceFeed | None = None
        self._market: MarketService | None = None
        with failures.guard("operators", STARTING):
            self.operators = Operators(context, loaded, mqtt, self.planning, loop.board, self.inputs_changed)
        with failures.guard("forecasts", STARTING):
            ForecastFeed(context, mqtt, self.rolling.forecaster)
        if site.prices:
            series.current = replace(series.current, prices=price_series([], site))
            with failures.guard("prices", STARTING):
                self._prices = PriceFeed(context, loaded, mqtt, series.set_prices)
                series.current = replace(series.current, prices=self._prices.series)
        if site.market:
            with failures.guard("market", STARTING):
                self._market = MarketService(
                    context, loaded.folder, mqtt, self.planning, lambda: series.current, devices
                )

    def take_over(self, earlier: "Services") -> None:
        """Continue from the targets and the running quarter-hour of the services that a reload replaces."""
        self.rolling.inherit(earlier._loop.board.planned_targets(earlier._loop.stepped_s))
        if self._market and earlier._market:
            self._market.quarter = earlier._market.quarter

    def inputs_changed(self, reason: str) -> None:
        """Have the fallback limits, the plan and the commands follow a change of the series or the external limits."""
        self._drivers.limits_changed()
        self.planning.request(reason)
        self._context.control_soon()

    def jobs(self) -> Iterator[Job]:
        clock, planning = self._context.clock, self.planning
        period = every_minutes(min(15, self.rolling.step_minutes))
        yield Job("planner", "making a plan", planning.run, planning.hung_s)
        yield Job("planner", "timing the periods", partial(clock.tick, period, partial(planning.request, TICK)))
        yield Job("commands", "answering over MQTT", self.commands.run)
        yield Job("series", "reading its file", partial(self.series.follow, clock))
        if self._prices:
            yield Job("prices", "reading their source", self._prices.follow)
        for service in (self.operators, self._market):
            yield from service.jobs() if service else ()

    def reactions(self) -> Iterator[Reaction]:
        due, done, planned = self._loop.due, self._loop.done, self.planning.planned
        yield Reaction("planner", "setting targets", due, self._publish_plan)
        yield Reaction("planner", _OBSERVING, done, self._observe_for_plan)
        yield Reaction("commands", "setting targets", due, self._publish_overrides)
        if operators := self.operators:
            yield Reaction("operators", _OBSERVING, done, partial(self._observe_for_operators, operators))
            yield Reaction("operators", "taking a new plan", planned, lambda: operators.planned(*self.planning.latest))
        if market := self._market:
            yield Reaction("market", "setting targets", due, partial(self._publish_market, market))
            yield Reaction("market", _OBSERVING, done, partial(self._observe_for_market, market))
            yield Reaction("market", "taking a new plan", planned, lambda: market.planned(*self.planning.latest))

    def _publish(self, source: TargetSource, targets_at: Callable[[float], Targets]) -> None:
        """Publish a service's targets, unless it has lost track of the site and would base them on an old state."""
        if not self._failures.is_failing(source, _OBSERVING):
            now_s = self._context.clock.now()
            self._loop.board.publish_targets(source, [(targets_at(now_s), now_s + _TARGETS_VALID_S)])

    def _publish_plan(self) -> None:
        self._publish("planner", self.rolling.targets)

    def _publish_market(self, market: MarketService) -> None:
        self._publish("market", lambda now_s: market.targets(self._loop.board.planned_targets(now_s), now_s))

    def _publish_overrides(self) -> None:
        board, now_s = self._loop.board, self._context.clock.now()
        self.commands.expire(now_s)
        overrides = self.rolling.overrides
        board.publish_targets("commands", overrides.targets(board.planned_targets(now_s)) if overrides.standing else ())

    def _observe_for_plan(self) -> None:
        snapshot, series, commands, memory = self._loop.result
        self.rolling.observe(commands, memory, series, snapshot.now_s)

    def _observe_for_operators(self, operators: Operators) -> None:
        operators.observe(self._loop.result.memory.metered, self._loop.stepped_s)

    def _observe_for_market(self, market: MarketService) -> None:
        market.observe(self._loop.result.memory.grid_kw, self._loop.stepped_s)

    def _obligations(self, now_s: float) -> Obliged:
        """Return a function that lays the external limits and the market's schedule on a plan's time grid."""
        limits: Obliged = self.operators.obligations(now_s) if self.operators else lambda _: Obligations()
        if (market := self._market) is None:
            return limits
        return lambda grid: limits(grid).model_copy(update={"scheduled_kw": market.schedules.battery_kw(grid)})
