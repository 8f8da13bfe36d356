"""The simulator's supplies, cars and chargers, against figures worked out by hand."""

import math

import pytest
from pytest import approx

from gateway.studies.simulation.charge_point import ChargePoint
from gateway.studies.simulation.clock import SteppedClock
from gateway.studies.simulation.dc import DcCar, DcChargePoint
from gateway.studies.simulation.phasors import Load, Supply
from gateway.studies.simulation.physics import Car

WYE, US_WYE, DELTA, SPLIT = Supply.wye(230), Supply.wye(120), Supply.delta(230), Supply.split_phase(240)
L1, L2, L12, L23, L31, ALL = (0,), (1,), (0, 1), (1, 2), (2, 0), (0, 1, 2)


@pytest.mark.parametrize(
    ("supply", "loads", "currents_a", "power_kw"),
    [
        (WYE, [Load(ALL, 16), Load(L2, 10)], [16, 26, 16], 13.34),
        (WYE, [Load(ALL, 5), Load(L2, -20)], [5, -15, 5], -1.15),
        (WYE, [Load(L1, 10, 0.8)], [10, 0, 0], 1.84),
        (WYE, [Load(L1, 10, 0.8), Load(L1, -8)], [6, 0, 0], 0),  # only the reactive current is left
        (WYE, [Load(L1, 10, 0.8), Load(L1, 10, -0.8)], [16, 0, 0], 3.68),
        (DELTA, [Load(L12, 16), Load(L23, 16)], [16, 27.71, 16], 7.36),
        (DELTA, [Load(L12, 16), Load((1, 0), 16)], [32, 32, 0], 7.36),
        (DELTA, [Load(L12, 16), Load(L23, 16), Load(L31, 16)], [27.71] * 3, 11.04),
        (DELTA, [Load(ALL, 16)], [16] * 3, 6.374),
        (DELTA, [Load(L12, 20), Load(L23, -10)], [20, 17.32, -10], 2.3),
        (US_WYE, [Load(L12, 32), Load(L1, 10)], [40.97, 32, 0], 7.851),
        # A lag of 30 degrees brings the current between L1 and L2 into phase with L1, and 60 degrees away from L2.
        (US_WYE, [Load(L12, 10, math.sqrt(3) / 2), Load(L1, 10), Load(L2, 10)], [20, 17.32, 0], 4.2),
        (SPLIT, [Load(L12, 48), Load(L2, 15)], [48, 63], 13.32),
    ],
)
def test_line_currents_and_power(supply, loads, currents_a, power_kw):
    assert supply.currents_a(loads) == approx([abs(amps) for amps in currents_a], abs=0.01)
    assert supply.power_kw(loads) == approx(power_kw, abs=0.001)
    if power_kw:
        assert supply.signed_currents_a(loads) == approx(currents_a, abs=0.01)


def test_a_power_becomes_the_current_that_carries_it():
    assert DELTA.load(ALL, 11).current_a == approx(27.61, abs=0.01)
    assert WYE.load(L1, 1.84, 0.8).current_a == approx(10)
    with pytest.raises(ValueError, match="without a neutral"):
        DELTA.load(L1, 1)


def limit(point, value, unit="A", **period):
    schedule = {"chargingRateUnit": unit, "chargingSchedulePeriod": [{"startPeriod": 0, "limit": value} | period]}
    profile = {"chargingProfilePurpose": "TxDefaultProfile", "stackLevel": 0, "chargingSchedule": schedule}
    status = point.answer("SetChargingProfile", {"csChargingProfiles": profile})["status"]
    point.car.advance(0, 5)
    return status


def plugged(kind=ChargePoint, car=Car, needs_kwh=60, phase_switching=None, **keys):
    options = {"phase_switching": True} if phase_switching else {}
    return kind("CP", car(plugged=True, needs_kwh=needs_kwh, **keys), SteppedClock(0), **options)


@pytest.mark.parametrize(
    ("supply", "lines", "phases", "lines_a", "sample_a", "power_kw"),
    [
        (WYE, (1, 2, 0), 1, [0, 10, 0], [10, 0, 0], 2.3),
        (WYE, (1, 2, 0), 2, [0, 10, 10], [10, 10, 0], 4.6),
        (DELTA, (1, 2, 0), 1, [0, 10, 10], [10, 10, 0], 2.3),
        (DELTA, ALL, 3, [10, 10, 10], [10, 10, 10], 3.984),
        (US_WYE, L31, 3, [10, 0, 10], [10, 0, 0], 2.078),
        (SPLIT, L12, 1, [10, 10], [10, 0, 0], 2.4),
    ],
)
def test_a_car_loads_the_lines_that_it_uses(supply, lines, phases, lines_a, sample_a, power_kw):
    point = plugged(supply=supply, lines=lines, phases=phases)
    limit(point, 10)
    assert supply.currents_a(point.car.loads) == approx(lines_a) and point.car.phase_currents_a == sample_a
    assert point.car.power_kw == approx(power_kw, abs=0.001)


def test_a_limit_in_watts_is_converted_with_the_voltage_across_the_car():
    on_wye, between_lines = plugged(), plugged(supply=SPLIT, lines=L12)
    limit(on_wye, 4140, "W")
    limit(between_lines, 2400, "W", numberPhases=1)
    assert (on_wye.car.current_a, between_lines.car.current_a) == (6, 10)


@pytest.mark.parametrize(("phase_switching", "lines_a"), [(True, [10, 0, 0]), (False, [10, 10, 10])])
def test_only_a_charger_that_can_switch_follows_number_phases(phase_switching, lines_a):
    point = plugged(phase_switching=phase_switching)
    limit(point, 10, numberPhases=1)
    assert WYE.currents_a(point.car.loads) == approx(lines_a)


def test_a_dc_charger_limits_its_outlet_and_takes_the_losses_from_the_grid():
    point = plugged(DcChargePoint, DcCar)
    assert limit(point, 50_000, "W") == "Accepted" and point.car.outlet_a == approx(125)
    assert WYE.currents_a(point.car.loads) == approx([76.28] * 3, abs=0.01)
    assert point.car.advance(5, 720) == approx(50 / 0.95) and point.car.soc == approx(0.25 + 10 / 80, abs=0.001)
    assert limit(point, 16) == limit(point, 9000, "W", numberPhases=3) == "Rejected"


def test_a_dc_car_tapers_as_it_fills():
    point = plugged(DcChargePoint, DcCar, needs_kwh=16)
    limit(point, 150_000, "W")
    assert point.car.outlet_kw == approx(82.5)


@pytest.mark.parametrize(("survives_pause", "resumed_kw"), [(False, 0), (True, 5)])
def test_a_limit_below_the_minimum_power_stops_a_dc_car(survives_pause, resumed_kw):
    point = plugged(DcChargePoint, DcCar, survives_pause=survives_pause)
    limit(point, 4000, "W")
    assert point.car.outlet_kw == 0
    limit(point, 5000, "W")
    assert point.car.outlet_kw == approx(resumed_kw)
