"""The daemon's forecaster, planner and control step, connected to a backtest's simulated site instead of sockets."""

import math
from collections import defaultdict
from collections.abc import Iterable
from heapq import heappop, heappush

from gateway.control import site_limits
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.state import Commands, Targets
from gateway.control.step import control_step
from gateway.ledger import past
from gateway.ledger.energy import book
from gateway.ledger.records import MemoryRecords
from gateway.planning.history import History
from gateway.planning.rolling import RollingPlan
from gateway.sitefile.quantities import quantities
from gateway.studies.backtest.cars import ParkedCar
from gateway.studies.backtest.case import Case
from gateway.studies.backtest.knowledge import Knowledge
from gateway.studies.backtest.site import BacktestSite
from optimizer.errors import SolverError
from optimizer.planner import make_plan
from optimizer.timegrid import QUARTER_S, quarter_start_s


def starting_ledger(case: Case) -> MemoryRecords:
    """Return a ledger in memory with the energy that was metered before the replay.

    Past sessions are not in it, because the controller adds each only once it has ended.
    """
    records, site, series = MemoryRecords(), case.real_site, case.series
    for start_s in range(int(series.start_s), case.start_s, QUARTER_S) if site.grid_meter else ():
        assert site.grid_meter
        powers_kw = {q.device: q.sign * series.value(q.signal, start_s) for q in quantities(site)}
        powers_kw[site.grid_meter.id] = sum(powers_kw.values())
        powers_kw |= {charger.id: 0.0 for charger in site.chargers[:1]}  # the history's cars are not in these values
        for device, power_kw in powers_kw.items():
            if device and not math.isnan(power_kw):
                _book(records, device, start_s, power_kw * QUARTER_S / 3600)
    return records


def peak_so_far_kw(case: Case) -> float:
    """Return the billing period's peak before the replay begins, which every strategy has already paid for."""
    return History(case.site, starting_ledger(case), {}).peak_kw(case.start_s) if case.site.tariff.peak_price else 0


def _book(records: MemoryRecords, device: str, start_s: float, net_kwh: float) -> None:
    book(records.reader, device, "import" if net_kwh >= 0 else "export", start_s, start_s, abs(net_kwh))


class BacktestController:
    """Controls the simulated site as the daemon would, knowing only what the daemon would know.

    That is the sessions that have ended with the energy they got, the energy that connected cars have had, the meter
    values so far, and what `Knowledge` gives of the series. It plans at each planning step, at each arrival, and when a
    car leaves before it is known to be full. With `plans` off it is a gateway without a plan: cars share equally, and
    batteries cover the site's own use.
    """

    def __init__(self, case: Case, world: BacktestSite, *, plans: bool) -> None:
        site = self._site = case.site
        self._world, self._layout, self._knowledge = world, Layout(site), Knowledge(case)
        self._states = [connector.state for connector in world.cars.connectors.values()]
        self._devices = {device.id: device.state for device in world.devices} | {m.id: world.meter for m in site.meters}
        self._records = starting_ledger(case) if plans else MemoryRecords()
        self._rolling = RollingPlan(site, self._records, world.cars.connectors, self._devices, -math.inf)
        self._plans, self._plan_due, self._period = plans, False, (-1.0, -1.0)
        self._memory, self.commands = ControlMemory(), Commands()
        self._unended = sorted((visit.departure_s, past.PastSession(*visit[:6])) for visit in case.history)
        self._unbooked_kwh: dict[tuple[str, float], float] = defaultdict(float)
        self.failed_plans = 0

    def metered(self, from_s: float, seconds: float, grid_kwh: float, cars_kwh: float) -> None:
        """Collect the energy of an interval, to be booked in the ledger before the next plan."""
        if self._plans and (meter := self._site.grid_meter):
            start_s = quarter_start_s(from_s)
            self._unbooked_kwh[meter.id, start_s] += grid_kwh
            for charger in self._site.chargers[:1]:  # only the chargers' sum is ever learned from
                self._unbooked_kwh[charger.id, start_s] += cars_kwh * charger.efficiency  # it books at its outlet
            for device in self._world.devices:
                self._unbooked_kwh[device.id, start_s] += device.power_kw * seconds / 3600

    def departed(self, cars: Iterable[ParkedCar]) -> None:
        """Queue the sessions of cars that have left for the ledger, and ask for a plan unless they were full."""
        for car in cars:
            # The ledger knows what the car got, not what it wanted.
            visit = past.PastSession(*car.visit[:5], self._world.cars.delivered_kwh[car.index])
            heappush(self._unended, (visit.departure_s, visit))
            self._plan_due |= not self._rolling.cars.is_full(car.index + 1)

    def arrived(self, cars: Iterable[ParkedCar]) -> None:
        """Ask for a plan for cars that have arrived, passing on what their drivers have stated."""
        for car in cars:
            visit, self._plan_due = car.visit, True
            if (visit.stated_departure_s, visit.stated_energy_kwh) != (None, None):
                connector = self._world.cars.connectors[visit.charger, visit.connector]
                self._rolling.cars.state(connector, visit.stated_departure_s, visit.stated_energy_kwh)

    def step(self, now_s: float) -> bool:
        """Plan if that is due, run one control step and apply it. Return whether a command changed."""
        world, rolling = self._world, self._rolling
        if (period := (now_s // QUARTER_S, now_s // (60 * rolling.step_minutes))) != self._period:
            self._period, self._series, self._plan_due = period, self._knowledge.at(now_s), True
        world.report(now_s)
        if self._plans and self._plan_due:
            self._plan(now_s)
        snapshot = site_limits.snapshot(self._site, self._series, self._states, self._devices, now_s)
        before, targets = self.commands, rolling.targets(now_s) if self._plans else Targets()
        self.commands, self._memory = control_step(self._layout, snapshot, targets, self._memory)
        if self._plans:
            rolling.observe(self.commands, self._memory, self._series, now_s)
        for device in world.devices:
            device.obey(self.commands)
        return world.cars.apply(self.commands, now_s) or _settings(self.commands) != _settings(before)

    def _plan(self, now_s: float) -> None:
        """Bring the ledger up to date, and make a plan. If the solver fails, the last plan stays in force."""
        rolling, self._plan_due = self._rolling, False
        while self._unended and self._unended[0][0] <= now_s:
            past.add_visits(self._records.reader, [heappop(self._unended)[1]])
        for (device, start_s), net_kwh in self._unbooked_kwh.items():
            _book(self._records, device, start_s, net_kwh)
        self._unbooked_kwh.clear()
        facts = rolling.facts(self._series, now_s)
        if facts.cars or self._world.devices:
            # No time is spent on improving a plan, so that the result does not depend on the machine.
            brief = rolling.brief(facts, improve_s=0)
            try:
                rolling.adopt(brief, make_plan(brief.problem))
            except SolverError:
                self.failed_plans += 1


def _settings(commands: Commands) -> list[object]:
    """Return the commands for devices other than cars, without their reasons."""
    return [
        value for group in (commands.batteries, commands.generators, commands.heaters) for value, _ in group.values()
    ]
