"""The example sites of config/supplies in the real daemon, judged by line currents that the simulator computes.

Each building steps up to almost its `reserve_a`. With `-s`, the tests print their figures.
"""

from typing import NamedTuple

import pytest

from gateway.studies.simulation.phasors import Load, Supply
from tests.support.supply_rig import SupplyRig

L1, L2, L3, L12, L23, L31, ALL = (0,), (1,), (2,), (0, 1), (1, 2), (2, 0), (0, 1, 2)
REACTION_S = 5  # the meter reports every second, and a car follows in 3 s
TOLERANCE_A = 0.1


class Example(NamedTuple):
    name: str
    supply: Supply
    usable_a: float
    base: list[Load]
    steps: list[list[Load]]  # each is added to the base load in turn, in place of the one before


NORWAY = Example(
    "norway-it",
    Supply.delta(230),
    63,
    [Load(L12, 3), Load(L23, 3)],
    [[Load(L12, 8), Load(L23, 8)], [Load(L31, 15)]],  # the first is highest on the line that the meter misses
)
US_WYE = Example(
    "us-208-wye",
    Supply.wye(120),
    160,
    [Load(ALL, 25, 0.9), Load(L1, 10)],
    [[Load(L2, 60)], [Load(L31, 50, 0.9)]],
)
US_HOME = Example(
    "us-split-phase", Supply.split_phase(240), 80, [Load(L12, 5), Load(L1, 10)], [[Load(L2, 35)], [Load(L12, 44)]]
)
SHOP = Example("dc-charger", Supply.wye(230), 250, [Load(ALL, 20)], [[Load(L2, 50)], [Load(ALL, 78, 0.9)]])
HOME = Example("single-phase-battery", Supply.wye(230), 25, [Load(ALL, 2)], [[Load(L2, 10)], [Load(L1, 11)]])


@pytest.fixture
async def rig(rig):
    """Extends the usual fixture, which also checks that the daemon logs no exception."""
    supply_rig = SupplyRig(rig.folder)
    yield supply_rig
    await supply_rig.close()


async def settle(rig, example, event, seconds, reaction_s=REACTION_S):
    """Check that the fuse holds once the cars have had time to react, and that they then use what it leaves."""
    highest_a = await rig.run(seconds)
    over_s = [second + 1 for second, amps in enumerate(highest_a) if amps > example.usable_a + TOLERANCE_A]
    share = min(highest_a[-5:]) / example.usable_a
    print(f"{example.name}, {event}: {share:.0%} in use, {len(over_s)} s over, cars at {rig.amps()} A")
    assert max(over_s, default=0) <= reaction_s, f"{event}: {highest_a}"
    cars = [point.car for point in rig.points.values() if point.car.plugged]
    assert share >= 0.85 or all(car.current_a == car.rated_a for car in cars), f"{event}: {rig.grid_a()}"


async def charge_through_load_steps(rig, example):
    """Start the site with a car on all chargers but the last, or on its only one."""
    rig.building = example.base
    await rig.start_example(example.name, example.supply)
    await rig.run(2)
    await rig.plug_in(*list(rig.points)[: max(1, len(rig.points) - 1)])
    await settle(rig, example, "cars start", 15, reaction_s=0)
    for number, step in enumerate(example.steps, start=1):
        rig.building = example.base + step
        await settle(rig, example, f"load step {number}", 22)
    assert not rig.alarms()


async def survive_a_crash(rig, example):
    """Limits last for a lease of 300 s and pauses for two, so only then is every car on its fallback limit."""
    await rig.crash()
    assert max(await rig.run(620, step=10)) <= example.usable_a + TOLERANCE_A
    await rig.plug_in(*rig.points)
    for step in example.steps:
        rig.building = example.base + step
        highest_a = max(await rig.run(10, step=5))
        print(f"{example.name}, without the gateway: {highest_a:.1f} A, cars at {rig.amps()} A")
        assert highest_a <= example.usable_a + TOLERANCE_A and all(rig.amps())


@pytest.mark.parametrize("l2_a", [0, None])
async def test_a_norwegian_garage_whose_meter_misses_a_line(rig, l2_a):
    rig.misreports = {1: l2_a}
    await charge_through_load_steps(rig, NORWAY)
    await survive_a_crash(rig, NORWAY)


@pytest.mark.parametrize("example", [US_WYE, US_HOME], ids=lambda example: example.name)
async def test_a_north_american_site_keeps_to_its_continuous_rating(rig, example):
    await charge_through_load_steps(rig, example)
    await survive_a_crash(rig, example)


async def test_a_dc_charger_is_counted_by_what_it_takes_from_the_grid(rig):
    await charge_through_load_steps(rig, SHOP)
    await survive_a_crash(rig, SHOP)


@pytest.mark.parametrize(("later_h", "soc", "sign"), [(0, 0.8, -1), (19.5, 0.1, 1)], ids=["discharging", "charging"])
async def test_a_single_phase_battery_is_counted_on_its_own_line(rig, later_h, soc, sign):
    rig.clock.move(3600 * later_h)  # the second is half an hour before the night rate ends
    rig.battery.soc = soc
    await charge_through_load_steps(rig, HOME)
    assert sign * rig.battery.power_kw > 2
    await survive_a_crash(rig, HOME)
