"""Synthetic buildings for the headroom benchmark. Each gives its current on three phases, as a share of the fuse."""

import math

import numpy as np

TICK_S = 0.25


class Building:
    """A base load with noise, to which appliances are added. `load` has one row for each tick."""

    def __init__(self, dice, seconds, base, noise=0.01):
        self.dice, self.seconds = dice, seconds
        each_second = [[share + dice.uniform(-noise, noise) for share in base] for _ in range(seconds)]
        self.load = np.repeat(each_second, round(1 / TICK_S), axis=0)

    def add(self, on_s, off_s, running=0.0, inrush=0.0, inrush_s=0.0, decays=False, phases=(0, 1, 2)):
        """Add an appliance. `on_s` and `off_s` are functions that give the length of each run and each rest."""
        start_s = self.dice.uniform(0, off_s())
        while start_s < self.seconds:
            run_s, first = on_s(), round(start_s / TICK_S)
            for tick in range(first, min(len(self.load), first + round(run_s / TICK_S))):
                age_s = (tick - first) * TICK_S
                extra = (inrush - running) * (1 - decays * (age_s / inrush_s) ** 2) if age_s < inrush_s else 0
                self.load[tick, list(phases)] += running + extra
            start_s += run_s + off_s()
        return self

    def between(self, low, high):
        return lambda: self.dice.uniform(low, high)

    def fixed(self, low, high):
        value = self.dice.uniform(low, high)
        return lambda: value


def steady(dice, seconds):
    """No change and no noise, so that any overload is the controller's and a meter repeats its values."""
    return Building(dice, seconds, [dice.uniform(0.05, 0.4)] * 3, noise=0)


def workshop(dice, seconds):
    """A motor that starts at regular intervals, and a heater on a thermostat."""
    b = Building(dice, seconds, [0.4] * 3)
    b.add(b.fixed(1, 3), b.fixed(12, 40), dice.uniform(0.2, 0.35))
    return b.add(b.fixed(20, 60), b.fixed(30, 90), dice.uniform(0.05, 0.12))


def compressors(dice, seconds):
    """Three refrigeration compressors, which start at five times their running current."""
    b = Building(dice, seconds, [0.25, 0.3, 0.2])
    for _ in range(3):
        running = dice.uniform(0.04, 0.08)
        b.add(b.between(60, 180), b.between(60, 240), running, 5 * running, dice.uniform(0.5, 3), decays=True)
    return b


def lift(dice, seconds):
    """A lift that is called at random, and draws twice its running current while it accelerates."""
    b, running = Building(dice, seconds, [0.3, 0.25, 0.3]), dice.uniform(0.1, 0.18)
    return b.add(b.between(6, 25), lambda: 8 + dice.expovariate(1 / 60), running, 2 * running, 2)


def kitchen(dice, seconds):
    """Single-phase hobs, ovens and kettles, on unbalanced phases."""
    b = Building(dice, seconds, [0.3, 0.15, 0.22], noise=0.015)
    for phase in range(3):
        b.add(b.fixed(10, 30), b.fixed(20, 50), dice.uniform(0.05, 0.1), phases=[phase])
        b.add(b.between(90, 240), b.between(120, 600), dice.uniform(0.1, 0.2), phases=[phase])
    return b


def office(dice, seconds):
    """A drifting base load, a heat pump, and a printer's short pulses on one phase."""
    b = Building(dice, seconds, [0.35, 0.3, 0.4], noise=0.02)
    b.load += 0.08 * np.sin(np.arange(len(b.load)) * TICK_S * 2 * math.pi / dice.uniform(400, 900))[:, None]
    b.add(b.between(200, 500), b.between(200, 500), 0.1, 0.4, 1, decays=True)
    return b.add(b.between(1, 4), b.between(5, 60), 0.08, phases=[2])


def sawmill(dice, seconds):
    """Two large motors with long, frequent starts, which heat the fuse by themselves."""
    b = Building(dice, seconds, [0.2] * 3)
    for _ in range(2):
        b.add(b.between(15, 40), b.between(15, 60), 0.07, dice.uniform(0.35, 0.5), dice.uniform(2, 4))
    return b
