"""Runs the real control step on a random site, without sockets, and judges it by the simulator's line currents."""

import math
from collections import deque, namedtuple
from dataclasses import dataclass, field

from gateway.control.connector_state import ConnectorState
from gateway.control.fallback import fallback_limits_a
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.state import BatteryTarget, DeviceState, Snapshot, Targets, Timed
from gateway.control.step import control_step
from gateway.sitefile.schema import SiteFile
from gateway.studies.simulation.dc import DcCar
from gateway.studies.simulation.physics import ExpiringValue
from tests.support.supply_sites import MAIN

# Each stage begins with its event. The last is long, as limits may take two minutes to rise after a small load ends.
STAGES_S = {"start": 60, "a car arrives": 50, "load step": 50, "a car stops": 50, "load ends": 150}
REACTION_S = 8  # up to 3 s until the meter shows a change, 3 s for a car to follow, and a second's rounding of each
TOLERANCE_A = 0.1


def fallbacks_a(site):
    return fallback_limits_a(Layout(SiteFile.model_validate(site.file)), {}, 0)


class Gateway:
    """The real control step, with drivers that pass on every limit at once."""

    def __init__(self, site):
        self.site, self.layout, self.memory = site, Layout(SiteFile.model_validate(site.file)), ControlMemory()
        self.states = {
            name: ConnectorState((name, 1), reachable=True, fallback_a=amps) for name, amps in fallbacks_a(site).items()
        }
        self.devices = {meter["id"]: DeviceState(30) for meter in site.file["meters"]}
        self.targets, self.asked_s = Targets(), {}
        if site.battery:
            self.devices["battery"], target_kw = DeviceState(30, controllable=True), site.battery_target_kw
            target = BatteryTarget() if target_kw is None else BatteryTarget(target_kw, None)
            self.targets = Targets(batteries={"battery": target})
        for name, car in site.cars.items():
            car.limit_a = lambda _, state=self.states[name]: self._limit_a(state)

    @staticmethod
    def _limit_a(state):
        return state.fallback_a if state.granted_a is None else state.granted_a

    def read(self, node, loads, now_s):
        """Take a meter's reading, which has no signs on its currents."""
        site, meter = self.site, self.devices[f"{node}-meter"]
        meter.power_kw = Timed(round(site.supply.power_kw(loads), 3), now_s)
        for line, amps in enumerate(site.supply.currents_a(loads)):
            shown_a = site.unmeasured_a if line == site.unmeasured else round(amps, 2)
            meter.current_a[line] = None if shown_a is None else Timed(shown_a, now_s)

    def step(self, now_s):
        site = self.site
        for number, (name, car) in enumerate(site.cars.items()):
            state = self.states[name]
            if state.plugged and not car.plugged:
                self.states[name] = ConnectorState(state.key, reachable=True, fallback_a=state.fallback_a)
            elif car.plugged:
                state.plugged, state.session = True, 1
                if (now_s + number) % site.sample_s == 0 or self.asked_s.get(name) == now_s:
                    state.current_a = tuple(round(amps, 1) for amps in car.phase_currents_a)
                    state.power_kw, state.measured_s = car.power_kw, now_s
        if site.battery:
            battery = self.devices["battery"]
            battery.power_kw, battery.soc = Timed(site.battery.power_kw, now_s), Timed(site.battery.soc, now_s)
        snapshot = Snapshot(now_s, {}, math.inf, 0, list(self.states.values()), self.devices)
        self.commands, self.memory = control_step(self.layout, snapshot, self.targets, self.memory)
        for (name, _), (limit_a, _) in self.commands.cars.items():
            if limit_a < self._limit_a(state := self.states[name]):
                self.asked_s[name] = now_s + 4  # the gateway asks for a sample after a reduction
            if limit_a != state.granted_a:
                state.grant(limit_a, now_s)
        if site.battery:
            site.battery.setpoint = ExpiringValue(self.commands.batteries["battery"][0], math.inf)


class Physics:
    """The true currents of a site, and how they compare with its limits."""

    def __init__(self, site):
        self.site, self.stepped, self.have_drawn = site, False, set()

    def devices(self, node):
        site = self.site
        loads = [load for n, car in site.cars.items() if node in site.behind[n] for load in car.loads]
        if site.battery and node in site.behind["battery"]:
            loads.append(site.supply.load(site.battery_lines, site.battery.power_kw))
        return loads

    def loads(self, node):
        return self.site.building(node, self.stepped) + self.devices(node)

    def excesses_a(self):
        """Return the amperes by which each limit is exceeded, which are negative if it holds."""
        currents_a = {node: self.site.supply.currents_a(self.loads(node)) for node in self.site.fuses}
        excesses_a = {node: max(currents_a[node]) - fuse.usable_a for node, fuse in self.site.fuses.items()}
        return excesses_a | {"imbalance": max(currents_a[MAIN]) - min(currents_a[MAIN]) - self.site.imbalance_a}

    def use(self, name):
        """Return the highest share in use of any limit that a car loads.

        A fuse without a meter counts with its reserve in use. Cars on the least loaded line may stop at any moment, so
        they do not count as easing the imbalance.
        """
        site, shares = self.site, []
        lines = {line for load in site.cars[name].loads for line in load.lines}
        for node in site.behind[name]:
            fuse = site.fuses[node]
            currents_a = site.supply.currents_a(self.loads(node) if fuse.metered else self.devices(node))
            shares += [(currents_a[line] + fuse.reserve_a * (not fuse.metered)) / fuse.usable_a for line in lines]
        if len(lines) < len(site.lines):
            staying = [load for load in self.devices(MAIN) if len(load.lines) == len(site.lines) or load.current_a < 0]
            least_a = min(site.supply.currents_a(site.building(MAIN, self.stepped) + staying))
            currents_a = site.supply.currents_a(self.loads(MAIN))
            shares += [(currents_a[line] - least_a) / site.imbalance_a for line in lines]
        return max(shares)

    def uses(self):
        """Return, for each car that its limit holds back, its `use` and whether one more ampere, or its minimum, fits.

        Until a car has drawn current, nobody can know its phases, so it must fit with any number of them.
        """
        uses = {}
        for name, car in self.site.cars.items():
            dc, present = isinstance(car, DcCar), (car.current_a, car.phases)
            most_a = car.current_at(1000 * car.rated_kw) if dc else car.rated_a
            if car.plugged and car.limit_a(0) - 0.01 < car.current_a < most_a - 0.01:
                least_a = math.ceil(car.current_at(1000 * car.min_kw)) if dc else 6
                known, shares = dc or name in self.have_drawn, {}
                for amps in (car.current_a, max(least_a, car.current_a + 1)):
                    for phases in present[1:] if known else (1, 2, 3):
                        car.current_a, car.phases = amps, phases
                        shares[amps] = max(shares.get(amps, 0), self.use(name))
                car.current_a, car.phases = present
                uses[name] = shares[car.current_a], shares[max(shares)] <= 1
        return uses


Overload = namedtuple("Overload", "limit excess_a time_s stage")


@dataclass
class Outcome:
    overloads: list = field(default_factory=list)  # those in the time to react to an event are left out
    reaction_s: int = 0  # the longest time from an event until every limit held
    uses: list = field(default_factory=list)  # (share, whether the car could have more, in words), at each stage's end
    alarms: set = field(default_factory=set)
    aborted: list = field(default_factory=list)  # DC sessions that a limit has ended


def _begin(stage, site, physics):
    cars = list(site.cars.values())
    if stage == "start":
        for car in cars[:-1]:
            car.plugged = True
    elif stage == "a car arrives":
        cars[-1].plugged = True
    elif stage == "a car stops":
        leaving = cars[site.seed % len(cars)]
        leaving.plugged, leaving.current_a = False, 0.0
    else:
        physics.stepped = stage == "load step"


def simulate(site, watch=lambda *_: None):
    """Run a site through all stages. `watch` is called every second with the time, the gateway and the physics."""
    gateway, physics, outcome, now_s = Gateway(site), Physics(site), Outcome(), 0
    history = deque(maxlen=site.late_s + 1)
    for stage, seconds in STAGES_S.items():
        _begin(stage, site, physics)
        for elapsed_s in range(seconds):
            history.append({node: physics.loads(node) for node, fuse in site.fuses.items() if fuse.metered})
            for node, loads in history[0].items() if now_s % site.meter_s == 0 else ():
                gateway.read(node, loads, now_s)
            gateway.step(now_s)
            watch(now_s, gateway, physics)
            for device in (*site.cars.values(), *filter(None, [site.battery])):
                device.advance(now_s, 1)
            now_s += 1
            physics.have_drawn |= {name for name, car in site.cars.items() if car.current_a}
            outcome.alarms |= {kind for _, kind in gateway.commands.alarms}
            limit, excess_a = max(physics.excesses_a().items(), key=lambda pair: pair[1])
            if excess_a > TOLERANCE_A and stage != "start" and elapsed_s < REACTION_S:
                outcome.reaction_s = max(outcome.reaction_s, elapsed_s + 2)
            elif excess_a > TOLERANCE_A:
                outcome.overloads.append(Overload(limit, excess_a, now_s, stage))
        for name, (share, fits) in physics.uses().items():
            limit_a, reason = gateway.commands.cars[name, 1]
            outcome.uses.append((share, fits, f"{name} has {limit_a} A at {now_s} s, after '{stage}': {reason}"))
    outcome.aborted = [name for name, car in site.cars.items() if isinstance(car, DcCar) and car.aborted]
    return outcome
