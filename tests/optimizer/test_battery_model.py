"""The battery model conserves energy, and every adapter agrees with it.

`gain_kwh` and `slack` restate the equations from the site file's keys, so that they share no code with the model.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.studies.simulation import physics
from optimizer.assets.battery import Battery
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.goals.iterative import schedules_kw
from optimizer.network.arrays import Linear, Model
from optimizer.network.storage import add_batteries, calendar_price, wear_cost
from optimizer.planner import make_plan
from tests.support.problems import battery, plan, problem

NEAR = 1e-4
LINEAR_KEYS = {
    "id": st.just("b"),
    "capacity_kwh": st.floats(4, 20),
    "charge_kw": st.floats(1, 8),
    "discharge_kw": st.floats(1, 8),
    "charge_efficiency": st.floats(0.7, 1),
    "discharge_efficiency": st.floats(0.7, 1),
    "min_soc": st.sampled_from([0, 0.1, 0.2]),
    "max_soc": st.sampled_from([0.8, 0.9, 1]),
    "initial_soc": st.sampled_from([0.2, 0.5, 0.75]),
    "throughput_price": st.sampled_from([0, 0.02]),
    "ageing": st.sampled_from([None, {"replacement_price": 200}, {"replacement_price": 200, "calendar_years": 10}]),
}
CURVE = [{"load": 0.25, "efficiency": 0.8}, {"load": 1, "efficiency": 0.97}]
# Network studies and the iterative method have neither tapers nor an inverter curve.
LINEAR_BATTERIES = st.builds(Battery, **LINEAR_KEYS)
BATTERIES = st.builds(
    Battery,
    **LINEAR_KEYS,
    charge_taper_soc=st.sampled_from([None, 0.5, 0.8]),
    discharge_taper_soc=st.sampled_from([None, 0.2, 0.5]),
    inverter_efficiency=st.sampled_from([[], CURVE]),
)
SEEDS, MINUTES = st.integers(0, 1000), st.sampled_from([15, 20, 60])


def gain_kwh(spec, power_kw, hours):
    loads, inverter = np.array([(0, 1), *([(p.load, p.efficiency) for p in spec.inverter_efficiency] or [(1, 1)])]).T
    if power_kw >= 0:
        ac_kw = loads * spec.charge_kw
        return hours * np.interp(power_kw, ac_kw, ac_kw * inverter * spec.charge_efficiency)
    ac_kw = loads * spec.discharge_kw
    return -hours * np.interp(-power_kw, ac_kw, ac_kw / inverter / spec.discharge_efficiency)


def slack(spec, soc, power_kw, hours):
    """Return the distance to the nearest bound in the power's direction, which is negative if one is broken."""
    after = soc + gain_kwh(spec, power_kw, hours) / spec.capacity_kwh
    sign, rated_kw, end_soc, taper_soc = (
        (1, spec.charge_kw, spec.max_soc, spec.charge_taper_soc)
        if power_kw >= 0
        else (-1, spec.discharge_kw, spec.min_soc, spec.discharge_taper_soc)
    )
    if taper_soc not in (None, end_soc):
        rated_kw *= min(1, (end_soc - soc) / (end_soc - taper_soc))
    return min(rated_kw - abs(power_kw), sign * (end_soc - after))


def checked_socs(spec, powers_kw, hours):
    """Return the state of charge at the start and after each period, having checked every bound."""
    socs = [spec.initial_soc]
    for power_kw in powers_kw:
        assert slack(spec, socs[-1], power_kw, hours) >= -NEAR
        socs.append(socs[-1] + gain_kwh(spec, power_kw, hours) / spec.capacity_kwh)
    return np.array(socs)


def calendar_ageing(spec, mean_soc, hours):
    if not (spec.ageing and spec.ageing.calendar_years):
        return 0
    return 200 * spec.capacity_kwh * hours / (8760 * 10) * (0.3 + 1.4 * mean_soc)


@settings(max_examples=50)
@given(BATTERIES)
def test_no_working_point_creates_energy(spec):
    ac_kw, stored_kw = np.array(spec.equations.working_points_kw()).T
    assert (stored_kw <= ac_kw).all() and (np.sign(stored_kw) == np.sign(ac_kw)).all()
    assert (ac_kw[0], ac_kw[-1]) == (-spec.discharge_kw, spec.charge_kw)
    assert stored_kw == pytest.approx([gain_kwh(spec, kw, 1) for kw in ac_kw])


@settings(max_examples=50)
@given(LINEAR_BATTERIES, st.floats(0, 100))
def test_what_is_charged_is_either_delivered_or_lost(spec, charged_kwh):
    equations = spec.equations
    stored_kwh = equations.stored_by(charged_kwh)
    delivered_kwh = equations.delivered_from(stored_kwh)
    lost_kwh = charged_kwh * (1 - spec.charge_efficiency) + stored_kwh * (1 - spec.discharge_efficiency)
    assert delivered_kwh + lost_kwh == pytest.approx(charged_kwh)
    assert equations.drained_by(delivered_kwh) == pytest.approx(stored_kwh)
    assert equations.needed_to_store(stored_kwh) == pytest.approx(charged_kwh)


@settings(max_examples=100)
@given(BATTERIES, st.floats(0.01, 0.99), st.floats(-10, 10), MINUTES)
def test_the_stepper_gives_the_wanted_power_or_stops_at_a_bound(spec, share, wanted_kw, minutes):
    stepper, hours = BatteryStepper(spec), minutes / 60
    soc = spec.min_soc + share * (spec.max_soc - spec.min_soc)
    power_kw = float(stepper.possible_kw(wanted_kw, soc * spec.capacity_kwh, hours))
    left = slack(spec, soc, power_kw, hours)
    assert left >= -1e-9 and (power_kw == wanted_kw or (left < 1e-9 and 0 < power_kw / wanted_kw < 1))
    assert stepper.gain_kwh(power_kw, hours) == pytest.approx(gain_kwh(spec, power_kw, hours))
    assert stepper.power_kw(gain_kwh(spec, power_kw, hours), hours) == pytest.approx(power_kw)


@settings(max_examples=40)
@given(BATTERIES, SEEDS, MINUTES)
def test_the_planner_follows_the_model_in_energy_bounds_and_wear(spec, seed, minutes):
    prices, hours = np.random.default_rng(seed).uniform(-0.2, 0.8, 6).tolist(), minutes / 60
    planned = plan({"price": prices}, step_minutes=minutes, tariff={"sell": "price"}, batteries=[spec])
    power_kw, costs = np.array(planned.assets["b"]["power_kw"]), {k: sum(v) for k, v in planned.costs.items()}
    socs = checked_socs(spec, power_kw, hours)
    assert planned.assets["b"]["soc"] == pytest.approx(socs[1:], abs=NEAR)
    wear = costs.get("b/throughput", 0) + costs.get("b/cycle_ageing", 0)
    assert wear == pytest.approx(BatteryStepper(spec).wear(power_kw, hours), abs=NEAR)
    calendar = calendar_ageing(spec, (socs[:-1] + socs[1:]).mean() / 2, 6 * hours)
    assert costs.get("b/calendar_ageing", 0) == pytest.approx(calendar, abs=1e-6)


@settings(max_examples=40)
@given(LINEAR_BATTERIES, SEEDS, MINUTES)
def test_a_network_study_follows_the_model_in_energy_bounds_and_wear(spec, seed, minutes):
    prices, hours = np.random.default_rng(seed).uniform(0.05, 0.8, 8), minutes / 60
    size = np.array([[spec.capacity_kwh, spec.charge_kw, spec.discharge_kw]])
    stores = add_batteries(model := Model(), spec, size, hours, prices, prices)
    values = (linear := Linear(model)).solve()
    power_kw = values[stores.power[0]]
    socs = checked_socs(spec, power_kw, hours)
    assert spec.min_soc + values[stores.after[0]].sum(0) / spec.capacity_kwh == pytest.approx(socs[1:], abs=NEAR)
    wear = wear_cost(spec, hours * values[stores.charge[0]], hours * values[stores.discharge[0]])
    assert linear.cost == pytest.approx(hours * prices @ power_kw + wear, abs=1e-6)
    assert calendar_price(spec) * spec.capacity_kwh == pytest.approx(calendar_ageing(spec, spec.initial_soc, 1))


@settings(max_examples=20)
@given(LINEAR_BATTERIES, SEEDS, MINUTES)
def test_the_iterative_method_fills_the_battery_exactly_and_empties_it_exactly(spec, seed, minutes):
    # There is always more sun, and then more load, than the battery can take or give.
    periods, noise = 8 * 60 // minutes, np.random.default_rng(seed).uniform(9, 12, 8 * 60 // minutes).tolist()
    spec = spec.model_copy(update={"capacity_kwh": 4, "final_soc": spec.min_soc})
    series = {"sun": noise + [0] * periods, "load": [0] * periods + noise}
    keys = {"site": {"load_kw": "load"}, "pv": [{"id": "g", "forecast_kw": "sun"}], "batteries": [spec]}
    site = problem(series, step_minutes=minutes, **keys)
    (schedules,) = schedules_kw([(site, make_plan(site.unmanaged()))])
    socs = checked_socs(spec, schedules["b"], minutes / 60)
    assert (socs.max(), socs[-1]) == pytest.approx((spec.max_soc, spec.min_soc), abs=NEAR)


@settings(max_examples=30)
@given(BATTERIES, SEEDS, MINUTES)
def test_the_available_flexibility_reaches_the_models_bounds(spec, seed, minutes):
    prices, hours = np.random.default_rng(seed).uniform(-0.2, 0.8, 4).tolist(), minutes / 60
    keys = {"tariff": {"sell": "price"}, "batteries": [spec], "wants_leeway": True}
    planned = plan({"price": prices}, step_minutes=minutes, **keys)
    power_kw, (up_kw, down_kw) = np.array(planned.assets["b"]["power_kw"]), planned.flexibility_kw
    socs = checked_socs(spec, power_kw, hours)[:-1]
    for soc, lowest_kw, highest_kw in zip(socs, power_kw - up_kw, power_kw + down_kw, strict=True):
        # The flexibility is rounded to 0.01 kW.
        for sign, end_kw in ((-1, lowest_kw), (1, highest_kw)):
            assert slack(spec, soc, sign * max(0, sign * end_kw - 0.006), hours) >= -NEAR
            assert slack(spec, soc, end_kw + sign * 0.006, hours) < 0


@settings(max_examples=30)
@given(st.floats(0.7, 1), st.lists(st.floats(-8, 8), min_size=1, max_size=12))
def test_the_independent_simulator_agrees_with_the_stepper(efficiency, setpoints_kw):
    spec = Battery(**battery(initial_soc=0.5, charge_efficiency=efficiency, discharge_efficiency=efficiency))
    simulated = physics.PhysicalBattery(capacity_kwh=10, rated_kw=5, soc=0.5, efficiency=efficiency)
    stepper, stored_kwh = BatteryStepper(spec), 5
    for setpoint_kw in setpoints_kw:
        simulated.setpoint = physics.ExpiringValue(setpoint_kw, np.inf)
        simulated.advance(0, 3600)
        power_kw = stepper.possible_kw(setpoint_kw, stored_kwh, 1)
        stored_kwh += stepper.gain_kwh(power_kw, 1)
        assert (power_kw, stored_kwh) == pytest.approx((simulated.power_kw, 10 * simulated.soc), abs=1e-9)
