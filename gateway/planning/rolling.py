"""Runs the rolling horizon: builds each problem from the live state, and turns the latest plan into targets.

It has no clock and no I/O of its own, so the daemon and the backtest drive the same code.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from gateway.base.series import Series
from gateway.control.connector_state import ConnectorKey
from gateway.control.memory import ControlMemory
from gateway.control.state import CarTarget, Commands, DeviceState, Targets
from gateway.devices.chargers.connector import Connector
from gateway.forecast.forecaster import Forecaster
from gateway.ledger.records import Records
from gateway.planning.cars import ConnectedCars, PlannedCar, WaitingCar
from gateway.planning.history import History, billing_period_s, curtailed
from gateway.planning.overrides import Overrides
from gateway.planning.sessions import planned_car
from gateway.planning.targets import LEFT_OUT, UNPLANNED, PlannedPeriod, car_targets
from gateway.sitefile.quantities import with_columns
from gateway.sitefile.schema import HeaterEntry, SiteFile
from optimizer.obligations import Obligations
from optimizer.plan import Plan, SessionPlan
from optimizer.problem import Problem, State
from optimizer.timegrid import TimeGrid
from protocols.readings import Switching

HORIZON_HOURS = 48
_PLAN_VALIDITY_S = 4 * 3600  # how long the last plan goes on while no new one can be made
_PLAN_GRACE_S = 20  # how long old targets hold while a plan that is due is being made
_SAMPLE_S = 10  # how often the forecaster is given live readings
_RESERVE_SOC = 0.2  # below this, a storage heater of unknown demand is switched on
Obliged = Callable[[TimeGrid], Obligations]  # gives the external limits and commitments on a time grid


@dataclass(frozen=True)
class LiveState:
    """Holds the live state at one moment, copied so that another thread can work on it."""

    now_s: float
    series: Series
    cars: Mapping[ConnectorKey, WaitingCar]
    occupied: set[ConnectorKey]
    usable: set[str]  # the devices that can be commanded and have a fresh state of charge
    overridden: set[str]
    state: State  # without the metered import, which `brief` reads from the ledger


@dataclass(frozen=True)
class PlanningJob:
    """Holds a problem that is ready to be solved, and what it assumes about each car."""

    problem: Problem
    cars: dict[int, PlannedCar]  # by session id, in the order of the problem's sessions


class RollingPlan:
    """Holds the latest plan, and everything that is needed to make the next one.

    To plan, take the live state with `facts`, build the problem with `brief`, solve it, and pass the result to `adopt`.
    Call `targets` before each control step, and `observe` after it.

    Each plan starts from measured state: the rest of the running period, each battery's charge, each car's energy so
    far, this hour's import, the peak so far, the energy that each water heater is owed, temperatures, and today's
    activations. All of it survives a restart.
    """

    def __init__(
        self,
        site: SiteFile,
        records: Records,
        connectors: Mapping[ConnectorKey, Connector],
        devices: Mapping[str, DeviceState],
        started_s: float,
    ) -> None:
        self.forecaster = Forecaster(site, records)
        self._site, self._devices, self._started_s = with_columns(site), devices, started_s
        self.cars, self._history = ConnectedCars(site, records, connectors), History(self._site, records, devices)
        self.overrides, self._inherited = Overrides(site, records, connectors), Targets()
        self.step_minutes = site.planning.step_minutes or 15
        self.plan: Plan | None = None
        self._sessions: dict[int, SessionPlan] = {}
        self._period: PlannedPeriod | None = None
        self._sampled_s = -math.inf
        self._paused_s: dict[ConnectorKey, float] = {}
        self._advised_s: dict[int, float] = {}

    def observe(self, commands: Commands, memory: ControlMemory, series: Series, now_s: float) -> None:
        """Update the cars, heaters and forecasts after a control step, given the commands that hold from now on."""
        self.cars.observe(memory.cars, commands.phases, now_s)
        self._history.observe(commands, replace(series, forecasts=self.forecaster.series), now_s)
        if abs(now_s - self._sampled_s) >= _SAMPLE_S:
            self._sampled_s = now_s
            curtailed_ids = curtailed(commands, self._devices)
            self.forecaster.observe(series, self._devices, memory.grid_kw, memory.cars_kw, now_s, curtailed_ids)

    def facts(self, series: Series, now_s: float) -> LiveState:
        """Copy the live state for a plan. Paused cars are left out, and cars told to charge now get priority."""
        cars, overrides = {}, self.overrides.active(now_s)
        for key, car in self.cars.waiting().items():
            if (kind := overrides.get(key)) != "pause":
                cars[key] = car._replace(expected=replace(car.expected, priority=True)) if kind else car
        return LiveState(
            now_s,
            series,
            cars,
            {key for key, connector in self.cars.connectors.items() if connector.state.session is not None},
            {name for name, state in self._devices.items() if state.controllable and state.fresh(state.soc, now_s)},
            {device for device, _ in overrides},
            self._history.state(now_s),
        )

    def brief(self, live: LiveState, improve_s: float, obligations: Obliged = lambda _: Obligations()) -> PlanningJob:
        """Update the forecasts and build the problem. This can be slow, so the daemon runs it in a thread.

        `improve_s` applies if the site file sets no `planning.improve_seconds`. Batteries and heaters that the plan
        cannot command are planned as unmanaged.
        """
        site, forecaster, now_s = self._site, self.forecaster, live.now_s
        grid = TimeGrid.ahead(now_s, HORIZON_HOURS, self.step_minutes, site.site.timezone)
        forecaster.update(live.series, now_s)
        similar = forecaster.similar_sessions({key: car.session for key, car in live.cars.items()})
        cars = {
            car.session.id: planned_car(
                key, car, self.cars.chargers[key[0]], site.per_line, similar[car.session.id], grid
            )
            for key, car in live.cars.items()
        }
        tariff, planning = site.tariff, site.planning
        tariff_updates: dict[str, object] = {"peak_period": tariff.peak_period or "month"}
        if "expected_peak_kw" not in tariff.model_fields_set:
            tariff_updates["expected_peak_kw"] = forecaster.expected_peak_kw(
                (billing_period_s(site, now_s)[1] - now_s) / 86400
            )
        if planning.improve_seconds is None:
            planning = planning.model_copy(update={"improve_seconds": improve_s})
        obliged = obligations(grid)
        usable, unmanaged = (
            live.usable - live.overridden - obliged.scheduled_kw.keys(),
            self._heaters_of_unknown_demand() - live.usable | live.overridden,
        )
        state = self._history.with_metered(live.state, now_s)
        problem = Problem.of(
            site,
            grid=grid,
            series=replace(live.series, forecasts=forecaster.series).on(grid),
            sessions=tuple(car.session for car in cars.values()),
            arrivals=forecaster.arrivals.on(grid, live.occupied),
            state=state.model_copy(update={"caution": forecaster.visits.caution(now_s)}),
            batteries=tuple(b if b.id in usable else b.unmanaged() for b in site.batteries),
            water_heaters=tuple(h.unmanaged() if h.id in unmanaged else h for h in site.water_heaters),
            storage_heaters=tuple(h.unmanaged() if h.id in unmanaged else h for h in site.storage_heaters),
            tariff=tariff.model_copy(update=tariff_updates),
            planning=planning,
            obligations=obliged,
            wants_leeway=bool(site.oscp or site.buyers),
        )
        return PlanningJob(problem, cars)

    def adopt(self, job: PlanningJob, plan: Plan) -> None:
        """Make a solved plan the one to follow."""
        self.plan, self._sessions = plan, dict(zip(job.cars, plan.sessions, strict=True))
        charging = {key: plan.grid.edges_s[0] for key, s in self._sessions.items() if s.power_kw and s.power_kw[0]}
        self._advised_s = {key: s for key, s in self._advised_s.items() if key in job.cars} | charging
        for session_id, car in job.cars.items():
            self.cars.note_planned(session_id, car)

    def targets(self, now_s: float) -> Targets:
        """Return the control step's targets: the plan's or, without a valid plan, the default rules."""
        period, just_started = self.period_at(now_s), abs(now_s - self._started_s) < _PLAN_GRACE_S
        heaters = {}
        if period:
            heaters = {heater.id: self._heater_target(heater, period, now_s) for heater in self._site.heaters}
        elif just_started:  # a restart should not switch relays
            unexpired = self._history.unexpired_commands(now_s)
            heaters = {name: (command, "as before, until there is a plan") for name, command in unexpired.items()}
        targets = replace(
            period.inverters if period else Targets(), heaters=heaters, cars=car_targets(self.cars, period, now_s)
        )
        if self.plan is None and just_started:
            targets = self._with_inherited(targets)
        return self._with_resumed_cars_waiting(targets, now_s)

    def _heater_target(self, heater: HeaterEntry, period: PlannedPeriod, now_s: float) -> tuple[Switching, str]:
        """Return the plan's command for a heater, unless following it could leave the heater cold."""
        state = self._devices[heater.id]
        planned = period.heater(heater, state.fresh(state.temperature_c, now_s) is not None, now_s)
        if self._history.must_rest(heater.id, now_s):
            return Switching(), "it has been off for as long as it may be"
        if heater.id in self._heaters_of_unknown_demand():
            if (soc := state.fresh(state.soc, now_s)) is None:
                return Switching(), "neither its charge nor the demand for heat is known"
            if soc.value < _RESERVE_SOC:
                return Switching(), "it is nearly empty"
        return planned

    def _with_inherited(self, targets: Targets) -> Targets:
        """Return the targets from before a reload. A car keeps its old one only if that came from the plan."""
        old = self._inherited
        planned = {key: car for key, car in old.cars.items() if car.by_plan and targets.cars.get(key) == UNPLANNED}
        return replace(old, cars={**targets.cars, **planned}, heaters={**targets.heaters, **old.heaters})

    def _with_resumed_cars_waiting(self, targets: Targets, now_s: float) -> Targets:
        """Keep a car at zero for a moment after its pause ends, until a plan includes it.

        Paused cars are left out of the plan, and a car that is not in the plan would start at full power.
        """
        self._paused_s = {key: s for key, s in self._paused_s.items() if now_s - s < _PLAN_GRACE_S}
        self._paused_s |= {key: now_s for key, kind in self.overrides.active(now_s).items() if kind == "pause"}
        if left_out := [key for key in self._paused_s if targets.cars.get(key) == LEFT_OUT]:
            waiting = dict.fromkeys(left_out, CarTarget(0, reason="the plan is being made"))
            return replace(targets, cars={**targets.cars, **waiting})
        return targets

    def inherit(self, targets: Targets) -> None:
        """Take over the targets from before a reload.

        They hold until the first plan, for a few seconds at most, so that no device is switched twice.
        """
        self._inherited = targets

    def has_advised(self, session_id: int) -> bool:
        """Return whether a plan that began in the last 20 minutes had a session charge in its first period."""
        return self._advised_s.get(session_id, -math.inf) > self._sampled_s - 1200

    def _heaters_of_unknown_demand(self) -> set[str | None]:
        """Return the storage heaters whose heat demand is learned, rather than stated or forecast externally.

        That demand is learned from what the plans let the heater take, so it would only ever confirm itself. Such a
        heater follows the plan only while it reports its state of charge.
        """
        learned = (q for q in self.forecaster.quantities if q.column not in self.forecaster.overrides)
        return {quantity.device for quantity in learned if quantity.kind == "stored heat"}

    def period_at(self, now_s: float) -> PlannedPeriod | None:
        """Return the period of the latest plan that applies at `now_s`, or None if there is no recent plan."""
        plan = self.plan
        t = plan.grid.period_at(now_s) if plan and now_s - plan.grid.edges_s[0] < _PLAN_VALIDITY_S else None
        if plan is None or t is None:
            return None
        # The new period's own plan is moments away. Moving on without it could switch devices twice.
        if t == 1 and now_s - plan.grid.edges_s[1] < _PLAN_GRACE_S:
            t = 0
        if self._period is None or self._period.plan is not plan or self._period.t != t:
            self._period = PlannedPeriod(self._site, plan, self._sessions, t)
        return self._period
