"""The control step on simulated sites with late meters, slow cars and motors. See also tests/benchmarks/headroom.py."""

import math
from statistics import mean

import pytest

from gateway.control import building
from gateway.control.controlled import ControlledRange
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.motor_starts import Scale
from gateway.control.state import DeviceState, Snapshot, Targets, Timed
from gateway.control.step import control_step
from gateway.sitefile.schema import SiteFile
from tests.support import buildings
from tests.support.buildings import TICK_S
from tests.support.fused_site import Gateway, Site, simulate
from tests.support.rig import GRID_METER


def scripted(building_a, seconds, meter_s=1, late_s=2, follow_s=2, sample_s=5, averages=False, taper=None):
    """Run four cars on 80 A. Return the result, and the cars' limits at each second.

    `taper` is a time, and the number of cars that then fall to 5 A by themselves.
    """
    site = Site(buildings.steady, 0, meter_s, 1, count=4, late_s=late_s, sample_s=sample_s, averages=averages)
    site.fuse_a, site.building_a = 80, [[building_a(tick * TICK_S)] * 3 for tick in range(round(seconds / TICK_S))]
    for car in site.cars:
        car.follow_s, car.wake_s, car.below_a = follow_s, 0, 0
    limits = {}

    class Recording(Gateway):
        def limits_a(self, now_s):
            for car in site.cars[: taper[1]] if taper and now_s >= taper[0] else ():
                car.current_a = min(car.current_a, 5)
                car.coming.clear()
            limits[now_s] = super().limits_a(now_s)
            return limits[now_s]

    return simulate(site, Recording), limits


def totals(limits, from_s, to_s=math.inf):
    return {sum(amps) for time_s, amps in limits.items() if from_s <= time_s < to_s}


def motor(time_s, size_a=20, until_s=math.inf):
    return size_a * (20 <= time_s < until_s and time_s % 20 < 2)


@pytest.mark.parametrize(("meter_s", "share"), [(1, 0.9), (5, 0.9), (10, 0.85)])
def test_cars_get_most_of_the_headroom(meter_s, share):
    kinds = buildings.workshop, buildings.compressors, buildings.lift
    results = [simulate(Site(kind, seed, meter_s, 600)) for seed, kind in enumerate(kinds)]
    assert mean(result.share for result in results) >= share
    assert mean(result.writes for result in results) < 150 and mean(result.pauses for result in results) < 5
    for result in results:
        assert result.overload_s <= meter_s + 15 and result.thermal < 0.9 and result.alarms <= {"overload"}


@pytest.mark.parametrize("averages", [False, True])
@pytest.mark.parametrize("meter_s", [1, 5, 10])
def test_a_steady_building_is_never_overloaded_and_its_late_meter_never_doubted(meter_s, averages):
    result, limits = scripted(lambda _: 16, 90, meter_s, late_s=4, follow_s=1, averages=averages)
    assert result.overload_s == 0 and not result.alarms and totals(limits, 45) == {64}


@pytest.mark.parametrize(("late_s", "follow_s", "sample_s"), [(4, 1, 5), (4, 5, 60), (0, 5, 5)])
def test_a_late_meter_does_not_make_one_load_step_count_twice(late_s, follow_s, sample_s):
    _, limits = scripted(lambda t: 30 + 15 * (t >= 70), 110, late_s=late_s, follow_s=follow_s, sample_s=sample_s)
    assert totals(limits, 70 + late_s) == {35}


def test_a_second_step_is_seen_at_a_slow_meters_next_reading():
    _, limits = scripted(lambda t: 30 + 15 * (t >= 77) + 5 * (t >= 86), 95, meter_s=10, follow_s=5, sample_s=60)
    assert totals(limits, 80, 90) == {35} and totals(limits, 90) == {30}


def test_a_meter_that_averages_does_not_make_an_increase_count_as_a_fall_of_the_building():
    result, limits = scripted(lambda t: 50 - 25 * (t >= 46), 110, 10, late_s=4, follow_s=1, sample_s=1, averages=True)
    assert result.overload_s == 0 and totals(limits, 100) == {55}


@pytest.mark.parametrize(("meter_s", "sample_s"), [(1, 10), (5, 10), (10, 60)])
def test_what_a_tapering_car_leaves_is_not_handed_out_twice(meter_s, sample_s):
    result, limits = scripted(lambda _: 40, 200, meter_s, sample_s=sample_s, taper=(70, 1))
    assert result.overload_s == 0 and sorted(limits[199]) == [7, 11, 11, 11]


@pytest.mark.parametrize(("meter_s", "late_s", "sample_s"), [(1, 4, 1), (20, 0, 5)])
def test_a_late_or_slow_meter_is_not_doubted_when_cars_fall_by_themselves(meter_s, late_s, sample_s):
    result, _ = scripted(lambda _: 2, 100, meter_s, late_s, sample_s=sample_s, taper=(59, 4))
    assert not result.alarms


def test_a_repeated_reading_frees_no_headroom_when_cars_rise():
    estimate = None
    for now_s, cars_a in ((0, 10), (20, 30), (40, 30), (60, 30)):
        span = ControlledRange(cars_a, cars_a, cars_a, cars_a)
        estimate = building.update(estimate, Timed(40, now_s), span, Scale(80, 3, 0), 50, now_s)
    assert estimate.peak == 30


def test_a_motors_start_is_answered_once_and_then_waited_out():
    _, limits = scripted(lambda t: 30 + motor(t, 12), 130)
    assert totals(limits, 22, 23) == {38} and totals(limits, 38) == {50}


@pytest.mark.parametrize(("step_a", "answered_s"), [(6, 92), (28, 92), (20, 97)])
def test_among_motor_starts_only_a_load_of_their_size_waits_to_be_answered(step_a, answered_s):
    _, limits = scripted(lambda t: 20 + motor(t, until_s=90) + step_a * (t >= 90), 100)
    assert min(totals(limits, 85, answered_s)) >= 58 and max(totals(limits, answered_s)) <= 60 - step_a


@pytest.mark.parametrize(("size_a", "waited_s"), [(40, 5), (100, 2)])
def test_a_load_is_waited_out_only_as_long_as_the_fuse_can_take_it(size_a, waited_s):
    _, limits = scripted(lambda t: 16 + size_a * (40 <= t < 41 or t >= 80), 90)
    assert min(totals(limits, 75, 82 + waited_s)) > 55 and max(totals(limits, 82 + waited_s)) <= 24


def test_behind_a_slow_meter_every_rise_is_answered_at_once():
    _, limits = scripted(lambda t: 30 + 20 * (27 <= t < 29 or t >= 67), 80, meter_s=10)
    assert totals(limits, 60, 70) == {50} and totals(limits, 70) == {30}


def test_frequent_starts_do_not_overload_the_fuse_on_average():
    result, _ = scripted(lambda t: 20 + 40 * (t >= 20 and t % 12 < 3), 400)
    assert result.thermal < 0.95


def test_dips_are_followed_again_once_a_load_has_stopped_cycling():
    _, limits = scripted(lambda t: 30 + 20 * (t < 90 and t % 30 >= 12) + 6 * (150 <= t < 180), 195)
    assert totals(limits, 55, 105) == {30} and totals(limits, 190) == {50}


def test_noise_changes_few_limits():
    result, _ = scripted(lambda t: 30 + math.sin(t) + math.sin(0.37 * t), 400)
    assert result.writes < 20


def test_a_car_that_the_building_has_paused_rests_while_the_others_can_use_the_headroom():
    _, limits = scripted(lambda t: 40 + 20 * (t % 60 >= 30), 400)
    assert {sum(map(bool, limits[time_s])) for time_s in range(35, 330)} == {3}
    assert totals(limits, 80, 90) == {40} and all(limits[385])


def test_a_resting_car_resumes_if_the_others_cannot_use_the_headroom():
    _, limits = scripted(lambda t: 20 + 40 * (30 <= t < 60), 90)
    assert not all(limits[50]) and limits[85] == [15] * 4


@pytest.mark.parametrize(("meter_s", "late_s"), [(1, 2), (1, 4), (10, 2)])
def test_a_battery_holds_the_grid_at_zero_behind_a_late_meter(meter_s, late_s):
    battery = {"id": "b", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15}
    layout = Layout(SiteFile.model_validate({"site": {}, "meters": [GRID_METER], "batteries": [battery]}))
    devices = {"main": DeviceState(30), "b": DeviceState(30, controllable=True)}
    memory, battery_kw, grid_kw = ControlMemory(), 0.0, []
    for now_s in range(100):
        grid_kw.append(3 + 5 * (now_s >= 30) + now_s % 3 / 100 + battery_kw)
        if now_s % meter_s == 0:
            devices["main"].power_kw = Timed(grid_kw[max(0, now_s - late_s)], now_s)
        devices["b"].power_kw, devices["b"].soc = Timed(battery_kw, now_s), Timed(0.5, now_s)
        commands, memory = control_step(layout, Snapshot(now_s, {}, math.inf, 0, [], devices), Targets(), memory)
        battery_kw = commands.batteries["b"][0]
    assert max(map(abs, grid_kw[45:])) < 0.2
