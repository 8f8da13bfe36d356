"""Cars whose stay or need is a distribution, and cars that have yet to come."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.problems import missed, plan, power, session

CHARGER = {"id": "a", "max_kw": 10, "min_kw": 0, "unserved_price": 1}


def one_car(prices, energy_kwh=10, state=None, charger=CHARGER, **uncertainty):
    car = session("a", 0, len(prices), energy_kwh, uncertainty=uncertainty)
    return plan({"price": prices}, chargers=[charger], sessions=[car], state=state or {})


@pytest.mark.parametrize(("staying", "offers_kw", "cost"), [(0.9, [0, 10], 0.9 * 2 + 1), (0.85, [10, 0], 3)])
def test_a_car_waits_only_while_the_saving_outweighs_the_risk(staying, offers_kw, cost):
    # Now a kWh gains 1 - 0.3. Later it gains 1 - 0.2, if the car is there: the two are equal at 7/8.
    result = one_car([0.3, 0.2], staying=[1, staying])
    assert (result.sessions[0].offer_kw, missed(result)) == (offers_kw, {})
    assert result.objective == pytest.approx(cost)


def test_caution_changes_the_choice_but_is_no_cost():
    result = one_car([0.3, 0.2], state={"caution": 2}, staying=[1, 0.9])
    assert (result.sessions[0].offer_kw, result.objective) == ([10, 0], 3)


def test_a_car_that_may_need_much_starts_before_one_whose_need_is_known():
    prices = [0.3, 0.3, 0.28]
    assert one_car(prices, 8).sessions[0].offer_kw == [0, 0, 10]
    assert one_car(prices, 8, spread_kwh=8).sessions[0].offer_kw[0] == 8


def test_expected_power_is_that_of_many_cars_with_such_needs():
    needs_kwh = np.random.default_rng(1).exponential(30, 100_000)
    taken_kw = [np.clip(needs_kwh - 10 * hour, 0, 10).mean() for hour in range(6)]
    car = session("a", 1, 7, 30, uncertainty={"spread_kwh": 30})
    assert power(plan({"price": [0.1] * 7}, chargers=[CHARGER], sessions=[car]), "a")[1:] == pytest.approx(
        taken_kw, rel=0.02
    )


def test_headroom_is_kept_for_cars_that_have_yet_to_come():
    keys = {"site": {"import_limit_kw": 10}, "chargers": [CHARGER], "sessions": [session("a", 0, 2, 10)]}
    coming = {"id": "more", "at_once_kw": [0, 8], "connected_kw": [0, 10], "leaving": [0, 1], "catch_up_hours": 1}
    assert power(plan({"price": [0.3, 0.1]}, **keys), "a") == [0, 10]
    assert power(plan({"price": [0.3, 0.1]}, arrivals=[coming], **keys), "a") == [8, 2]


@settings(max_examples=40)
@given(st.data())
def test_any_forecast_keeps_the_limit_and_offers_no_more_than_is_needed(data):
    periods, limit_kw = data.draw(st.integers(1, 14)), data.draw(st.floats(0, 25))
    price = st.floats(-0.2, 0.9).map(lambda number: round(number, 6))  # a mean of 1e-300 is out of the solver's range
    prices = data.draw(st.lists(price, min_size=periods, max_size=periods))
    cars = []
    for name in "abc":
        hazard, spread_kwh = data.draw(st.floats(0, 1)), data.draw(st.floats(0, 60))
        uncertainty = {"spread_kwh": spread_kwh, "staying": [math.exp(-hazard * t) for t in range(periods)]}
        cars.append(session(name, 0, periods / 4, data.draw(st.floats(0, 50)), uncertainty=uncertainty))
    chargers = [CHARGER | {"id": name, "min_kw": 4} for name in "abc"]
    keys = {"site": {"import_limit_kw": limit_kw}, "chargers": chargers, "sessions": cars}
    result = plan({"price": prices}, step_minutes=15, **keys)
    assert max(result.grid_kw) <= limit_kw + 1e-4 and not result.shortfalls
    for car, planned in zip(cars, result.sessions, strict=True):
        assert sum(planned.power_kw) / 4 + planned.unserved_kwh == pytest.approx(car["energy_kwh"], abs=1e-3)
        assert all(-1e-6 <= kw <= 10 for kw in planned.offer_kw)
