"""Simulates a fuse, a late meter and slow cars around a controller, without sockets.

The physics takes no constant from the gateway. Only `Gateway` knows the control step.
"""

import math
import random
from collections import deque
from dataclasses import dataclass, field

from gateway.control.connector_state import ConnectorState
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.state import DeviceState, Snapshot, Targets, Timed
from gateway.control.step import control_step
from gateway.sitefile.schema import SiteFile
from tests.support.buildings import TICK_S

MAX_A, MIN_A = 16, 6
WARM_UP_S = 30  # the cars' first start counts for overloads, but not for the share or the writes
# IEC 60898-1, for curves B and C alike: a breaker holds 1.13 times its rating, and trips at 2.55 times it from cold in
# 1 to 60 s. The model trips at the first point, and after 10 s at the second.
HOLDS = 1.13
BREAKER_TIME_CONSTANT_S = -10 / math.log(1 - (HOLDS / 2.55) ** 2)


@dataclass
class Car:
    phases: tuple[int, ...]
    follow_s: float
    wake_s: float  # the further time that it needs after a pause
    below_a: float  # how far it stays below its limit
    sample_s: float
    next_sample_s: float
    limit_a: int = 0
    current_a: float = 0.0
    coming: deque = field(default_factory=deque)

    def set_limit(self, limit_a, now_s):
        due_s = now_s + self.follow_s + self.wake_s * (not self.limit_a)
        if limit_a and self.coming:
            due_s = max(due_s, self.coming[-1][0])
        while self.coming and self.coming[-1][0] > due_s:
            self.coming.pop()
        self.coming.append((due_s, max(0.0, limit_a - self.below_a)))
        self.limit_a = limit_a

    def advance(self, now_s):
        while self.coming and self.coming[0][0] <= now_s:
            self.current_a = self.coming.popleft()[1]


class Site:
    """One random site. Its cars want about twice what the fuse leaves them. Keywords replace what would be drawn."""

    def __init__(self, building, seed, meter_s, seconds, **given):
        dice = random.Random(f"{building.__name__}{seed}")
        drawn = {
            "count": dice.choice([2, 3, 4, 6, 10, 20]),
            "late_s": dice.choice([0.5, 1, 2, 3, 4]),
            "sample_s": dice.choice([5, 10, 30, 60]),
            "averages": dice.random() < 0.25,  # the meter reports the mean since its last reading
            "single_phase": dice.random() < 0.3,
        } | given
        count, self.late_s, sample_s, self.averages, single_phase = drawn.values()
        self.single_phase = single_phase and count >= 6
        per_phase = count // 3 if self.single_phase else count
        self.meter_s, self.fuse_a = meter_s, max(32, round(per_phase * dice.uniform(15, 19)))
        self.building_a = (building(dice, seconds).load * self.fuse_a).tolist()
        self.cars = [
            Car(
                (n % 3,) if self.single_phase else (0, 1, 2),
                *(dice.uniform(*bounds) for bounds in ((1, 5), (0, 8), (0, 0.3))),
                sample_s,
                dice.uniform(0, sample_s),
            )
            for n in range(count)
        ]


class Gateway:
    """The real control step, which runs every second and on each reading."""

    def __init__(self, site):
        chargers = [
            {"id": f"CP{n}", "max_kw": 11.04, "wiring": [f"L{(n + phase) % 3 + 1}" for phase in range(3)]}
            for n in range(len(site.cars))
        ]
        meters = [{"id": "main", "role": "grid", "mqtt": {"topic": "main"}}]
        connection = {"fuse_a": site.fuse_a, "reserve_a": 0.7 * site.fuse_a}
        self.layout = Layout(SiteFile.model_validate({"site": connection, "chargers": chargers, "meters": meters}))
        self.states = [ConnectorState((c["id"], 1), session=1, reachable=True, fallback_a=0) for c in chargers]
        self.meter, self.memory, self.alarms = DeviceState(stale_s=30), ControlMemory(), set()

    def read(self, amps, now_s):
        self.meter.current_a = [Timed(value, now_s) for value in amps]

    def sample(self, n, car, now_s):
        self.states[n].current_a = tuple(car.current_a * (phase < len(car.phases)) for phase in range(3))
        self.states[n].measured_s = now_s

    def accepted(self, n, limit_a, now_s):
        self.states[n].grant(limit_a, now_s)

    def limits_a(self, now_s):
        snapshot = Snapshot(now_s, {}, math.inf, 0, self.states, {"main": self.meter})
        commands, self.memory = control_step(self.layout, snapshot, Targets(), self.memory)
        self.alarms |= {kind for _, kind in commands.alarms}
        return [commands.cars[state.key][0] for state in self.states]


class Reference:
    """On each reading, shares the fuse less the building equally. The building is the reading less the cars' limits."""

    def __init__(self, site):
        self.site, self.limits, self.alarms = site, [0] * len(site.cars), set()
        self.waits_until_s = 0

    def read(self, amps, now_s):
        if now_s < self.waits_until_s:
            return
        before, cars = list(self.limits), self.site.cars
        for phases in {car.phases for car in cars}:
            group = [n for n, car in enumerate(cars) if car.phases == phases]
            free_a = math.floor(self.site.fuse_a - max(amps[p] for p in phases) + sum(before[n] for n in group))
            running = min(len(group), max(0, free_a // MIN_A))
            for place, n in enumerate(group):
                self.limits[n] = min(MAX_A, (free_a + place) // running) if place < running else 0
        if self.limits != before:  # without this wait for the cars and the meter, it oscillates
            self.waits_until_s = now_s + 10

    def sample(self, n, car, now_s):
        """It uses no samples."""

    def accepted(self, n, limit_a, now_s):
        """It assumes that every limit is accepted."""

    def limits_a(self, now_s):
        return self.limits


@dataclass
class Result:
    share: float = 0.0  # of the energy that the true headroom allows; what exceeds the headroom earns nothing
    overload_s: float = 0.0  # the longest time above the fuse while a car was charging on that phase
    thermal: float = 0.0  # the breaker's highest temperature rise, where 1 trips it
    writes: float = 0.0  # changes of limit per car-hour
    pauses: float = 0.0  # per car-hour
    alarms: set = field(default_factory=set)


class Judge:
    """Works out the result from the true currents."""

    def __init__(self, site):
        self.site, self.result, self.got, self.possible = site, Result(), 0.0, 0.0
        self.over_s, self.heat = [0.0] * 3, [1.0] * 3  # the breaker starts warm from its rated current
        self.most_a = [MAX_A * sum(phase in car.phases for car in site.cars) for phase in range(3)]

    def tick(self, building_a, cars_a, now_s):
        fuse_a, result = self.site.fuse_a, self.result
        free_a = [max(0.0, fuse_a - amps) for amps in building_a]
        for phase in range(3):
            total_a = building_a[phase] + cars_a[phase]
            self.over_s[phase] = self.over_s[phase] + TICK_S if cars_a[phase] and total_a > fuse_a + 0.1 else 0.0
            self.heat[phase] += ((total_a / fuse_a) ** 2 - self.heat[phase]) * TICK_S / BREAKER_TIME_CONSTANT_S
            if now_s >= WARM_UP_S:
                usable_a = min(self.most_a[phase], free_a[phase] if self.site.single_phase else min(free_a))
                self.got, self.possible = self.got + min(cars_a[phase], usable_a), self.possible + usable_a
                result.share = self.got / self.possible
        result.overload_s = max(result.overload_s, *self.over_s)
        result.thermal = max(result.thermal, max(self.heat) / HOLDS**2)


def simulate(site, kind=Gateway):
    """Run a site under one kind of controller."""
    controller, judge, totals = kind(site), Judge(site), []
    each = 3600 / (len(site.cars) * (len(site.building_a) * TICK_S - WARM_UP_S))
    meter_ticks, asked_s = round(site.meter_s / TICK_S), [math.inf] * len(site.cars)
    for tick, building_a in enumerate(site.building_a):
        now_s, cars_a = tick * TICK_S, [0.0] * 3
        for n, car in enumerate(site.cars):
            car.advance(now_s)
            for phase in car.phases:
                cars_a[phase] += car.current_a
            if now_s >= min(car.next_sample_s, asked_s[n]):
                car.next_sample_s += car.sample_s * (now_s >= car.next_sample_s)
                asked_s[n] = math.inf
                controller.sample(n, car, now_s)
        totals.append([a + b for a, b in zip(building_a, cars_a, strict=True)])
        judge.tick(building_a, cars_a, now_s)
        if tick % meter_ticks == 0:
            end = max(1, tick + 1 - round(site.late_s / TICK_S))
            shown = totals[max(0, end - (meter_ticks if site.averages else 1)) : end]
            controller.read([round(sum(phase) / len(shown), 2) for phase in zip(*shown, strict=True)], now_s)
        if tick % meter_ticks and now_s % 1:
            continue
        for n, (car, limit_a) in enumerate(zip(site.cars, controller.limits_a(now_s), strict=True)):
            if limit_a != car.limit_a:
                if limit_a < car.limit_a:
                    asked_s[n] = now_s + 4  # the gateway asks for a sample after a reduction
                judge.result.writes += each * (now_s >= WARM_UP_S)
                judge.result.pauses += each * (now_s >= WARM_UP_S and not limit_a)
                car.set_limit(limit_a, now_s)
                controller.accepted(n, limit_a, now_s)
    judge.result.alarms = controller.alarms
    return judge.result
