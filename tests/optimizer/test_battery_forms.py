"""A battery in a network study earns and wears as it does in the planner."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optimizer.assets.battery import Battery, Cells
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.network.arrays import Linear, Model
from optimizer.network.storage import add_batteries
from tests.support.problems import battery, plan

CELLS = st.fixed_dictionaries(
    {
        "charge_efficiency": st.sampled_from([0.8, 1]),
        "discharge_efficiency": st.sampled_from([0.9, 1]),
        "min_soc": st.sampled_from([0, 0.1, 0.3]),
        "max_soc": st.sampled_from([0.7, 0.9, 1]),
        "initial_soc": st.sampled_from([0.3, 0.5, 0.7]),
        "throughput_price": st.sampled_from([0, 0.02]),
        # With more segments, a day that repeats has cycles across its end, and the planner's single day has not.
        "ageing": st.sampled_from([None, {"replacement_price": 200, "segments": 1}]),
    }
)


def studied(prices, cells, size):
    stores = add_batteries(model := Model(), cells, np.array([size]), 1, np.array(prices), np.array(prices))
    power_kw = (linear := Linear(model)).solve()[stores.power[0]]
    return linear.cost, power_kw


@settings(max_examples=30)
@given(CELLS, st.integers(0, 1000))
def test_a_battery_earns_in_a_network_study_what_it_does_in_the_planner(cells, seed):
    prices = np.random.default_rng(seed).uniform(0.05, 0.8, 12).tolist()
    planned = plan({"price": prices}, tariff={"sell": "price"}, batteries=[battery(charge_kw=3, **cells)])
    cost, _ = studied(prices, Cells(**cells), [10, 3, 5])
    assert cost == pytest.approx(planned.objective, rel=0.002, abs=1e-4)


@pytest.mark.parametrize(("initial_soc", "prices"), [(0, [1, 2]), (0.5, [1, 2]), (0.5, [2, 1]), (1, [2, 1])])
def test_a_cycle_costs_what_its_depth_does_wherever_it_starts(initial_soc, prices):
    # Stress is 0.001 d^2: a cycle of half the depth wears 0.00025 of 10 kWh at 1000, and earns 5.
    ageing = {"replacement_price": 1000, "segments": 2, "stress_factor": 0.001, "stress_exponent": 2}
    cost, _ = studied(prices, Battery(**battery(initial_soc=initial_soc, ageing=ageing)), [10, 5, 5])
    assert cost == pytest.approx(2.5 - 5)


@settings(max_examples=30)
@given(st.sampled_from([0, 0.3, 0.5, 1]), st.integers(0, 1000))
def test_wear_is_that_of_the_repeated_day_counted_from_its_fullest_moment(initial_soc, seed):
    keys = battery(initial_soc=initial_soc, ageing={"replacement_price": 400})
    prices, spec = np.random.default_rng(seed).uniform(0.05, 0.8, 12), Battery(**keys)
    cost, power_kw = studied(prices, spec, [10, 5, 5])
    soc = initial_soc + np.cumsum(power_kw) / 10
    from_fullest = BatteryStepper(spec.model_copy(update={"initial_soc": soc.max()}))
    wear = from_fullest.wear(np.roll(power_kw, -1 - soc.argmax()), 1)
    assert cost == pytest.approx(prices @ power_kw + wear, abs=1e-6)
