"""The control step and the fallback limits on random supplies and wirings, judged by the simulator's phasors.

`SUPPLY_SEEDS=300` tries that many sites.
"""

import cmath
import itertools
import math
import os

from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

from gateway.control.controlled import ControlledRange
from gateway.control.layout import Layout
from gateway.control.lines import unmeasured_loads
from gateway.sitefile.schema import SiteFile
from gateway.studies.simulation.dc import DcCar
from optimizer.electrical import Channel
from optimizer.wiring import CONNECTION
from tests.support.supply_loop import TOLERANCE_A, Physics, fallbacks_a, simulate
from tests.support.supply_sites import MAIN, RandomSite

SEEDS = range(int(os.environ.get("SUPPLY_SEEDS", "24")))
NO_SHRINKING = [Phase.explicit, Phase.generate]  # a smaller seed is no simpler site


@settings(max_examples=len(SEEDS), phases=NO_SHRINKING)
@given(seed=st.sampled_from(SEEDS))
def test_limits_hold_and_cars_use_the_limiting_line(seed):
    site = RandomSite(seed)
    note(repr(site))
    outcome = simulate(site)
    # A building that is out of phase with the cars hides part of its step, so the first reduction can fall short.
    assert not [over for over in outcome.overloads if over.stage != "load step" or over.excess_a > 0.5]
    assert not outcome.aborted
    # An unmeasured line, an imbalance and a battery's relief are estimated with caution, which can cost more.
    if site.unmeasured is None and site.imbalance_a == math.inf and not site.battery:
        assert not [(share, words) for share, more_fits, words in outcome.uses if share < 0.85 and more_fits]
    assert outcome.alarms <= {"overload"}  # all devices work, and the site file is right


def fallback_excesses_a(site):
    """Return each limit's highest excess, for any cars that come and whichever of them charge."""
    site.battery, physics, limits_a, worst_a = None, Physics(site), fallbacks_a(site), {}
    choices = []
    for name, car in site.cars.items():
        phases = [3] if len(car.lines) < 3 or isinstance(car, DcCar) else [1, 3] + [2] * site.supply.has_neutral
        choices.append([(0, 3), *((limits_a[name], count) for count in phases if limits_a[name])])
    combinations = list(itertools.product(*choices))
    for combination in {*combinations[:: 1 + len(combinations) // 300], combinations[-1]}:
        for car, choice in zip(site.cars.values(), combination, strict=True):
            car.current_a, car.phases = choice
        for physics.stepped in (False, True):
            excesses_a = physics.excesses_a()
            # No key states the building's own imbalance, so only that of the cars can be bounded.
            cars_a = site.supply.currents_a(physics.devices(MAIN))
            excesses_a["imbalance"] = max(cars_a) - min(cars_a) - site.imbalance_a
            worst_a = {limit: max(excess_a, worst_a.get(limit, excess_a)) for limit, excess_a in excesses_a.items()}
    return worst_a


@settings(max_examples=max(40, len(SEEDS)), phases=NO_SHRINKING)
@given(seed=st.integers(0, 999))
def test_fallback_limits_fit_whichever_cars_charge(seed):
    site = RandomSite(seed)
    note(repr(site))
    assert any(fallbacks_a(site).values())
    assert max(fallback_excesses_a(site).values()) <= TOLERANCE_A


PAIRS = list(itertools.combinations(range(3), 2))
PAIR_CURRENTS = st.tuples(*[st.just(0) | st.floats(0, 40)] * 3)


@settings(max_examples=300)
@given(PAIR_CURRENTS, PAIR_CURRENTS, st.floats(0.9, 1), st.sampled_from([1, -1]))
def test_an_unmeasured_line_carries_no_more_than_its_estimate(cars_a, building_a, power_factor, rotation):
    volts, currents_a = [cmath.rect(1, rotation * line * math.tau / 3) for line in range(3)], [0j] * 3
    for (first, second), car_a, load_a in zip(PAIRS, cars_a, building_a, strict=True):
        angle = cmath.phase(volts[first] - volts[second])
        current_a = cmath.rect(car_a, angle) + cmath.rect(load_a, angle - math.acos(power_factor))
        currents_a[first] += current_a
        currents_a[second] -= current_a
    chargers = [{"id": f"C{n}", "max_kw": 7.36, "wiring": [f"L{i + 1}" for i in pair]} for n, pair in enumerate(PAIRS)]
    layout = Layout(SiteFile.model_validate({"site": {"grid": "delta", "fuse_a": 63}, "chargers": chargers}))
    by_cars_a = [0.0] * len(layout.constraints)
    for charger, car_a in zip(layout.chargers.values(), cars_a, strict=True):
        for index, per_a in layout.coefficients(charger):
            by_cars_a[index] += per_a * car_a
    loads, ranges = list(by_cars_a), {}
    for index, constraint in enumerate(layout.constraints):
        if constraint.channel in (Channel.L1, Channel.L3):
            loads[index] = abs(currents_a[constraint.channel]) - by_cars_a[index]
            ranges[index] = ControlledRange(high=by_cars_a[index])
    estimates_a = unmeasured_loads(layout, CONNECTION, loads, ranges, generates=False)
    assert max(load_a + by_cars_a[index] for index, load_a in estimates_a.items()) >= abs(currents_a[1]) - 0.01
