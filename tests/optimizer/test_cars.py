"""Chargers and cars in the planner. Every expected value here is worked out by hand."""

import pytest

from tests.support.problems import missed, plan, power, session

CHARGER = {"id": "a", "max_kw": 10, "min_kw": 4, "unserved_price": 100}


def test_a_car_takes_the_cheapest_hours_and_never_less_than_its_minimum():
    # 12 kWh would be 2 + 10, but 2 kW is too little and is not the last period: 4 + 8 costs 16.
    result = plan({"price": [2, 1, 9]}, chargers=[CHARGER], sessions=[session("a", 0, 3, 12)])
    assert (power(result, "a"), result.objective, result.optimal) == ([4, 8, 0], 16, True)


def test_the_last_period_may_be_below_the_minimum():
    result = plan({"price": [1, 2, 9]}, chargers=[CHARGER], sessions=[session("a", 0, 3, 12)])
    assert power(result, "a") == [10, 2, 0]


def test_part_periods_scale_the_power_and_the_rest_is_a_named_shortfall():
    result = plan({"price": [1, 1]}, chargers=[CHARGER], sessions=[session("a", 0.75, 1.5, 10)])
    assert (power(result, "a"), missed(result)) == ([2.5, 5], {("unserved", "a"): 2.5})
    assert result.objective == 7.5 + 250


@pytest.mark.parametrize(("shift_price", "expected", "cost"), [(0.4, [0, 0, 10], 10 + 8), (0.6, [10, 0, 0], 20)])
def test_waiting_must_earn_its_shift_price(shift_price, expected, cost):
    chargers = [CHARGER | {"shift_price": shift_price}]
    result = plan({"price": [2, 5, 1]}, chargers=chargers, sessions=[session("a", 0, 3, 10)])
    assert (power(result, "a"), result.objective) == (expected, pytest.approx(cost))


def test_a_station_and_nested_circuits_each_hold():
    result = plan(
        {"price": [1, 2], "outer": [18, 100]},
        circuits=[{"id": "outer", "limit_kw": "outer"}, {"id": "inner", "limit_kw": 7, "parent": "outer"}],
        chargers=[
            CHARGER | {"min_kw": 0, "connectors": 2, "station_kw": 12, "circuit": "outer"},
            CHARGER | {"id": "b", "min_kw": 0, "circuit": "inner"},
        ],
        sessions=[session("a", 0, 2, 15), session("a", 0, 2, 15), session("b", 0, 2, 13)],
    )
    assert (power(result, "a"), power(result, "b")) == ([12, 12], [6, 7])
    assert sum(s.amount for s in result.shortfalls) == pytest.approx(6)


def test_a_priority_session_charges_at_once_and_before_others():
    result = plan(
        {"price": [9, 1, 1]},
        site={"import_limit_kw": 10},
        chargers=[CHARGER, CHARGER | {"id": "b"}],
        sessions=[session("a", 0, 1, 10), session("b", 0, 3, 10, priority=True)],
    )
    assert (power(result, "b"), missed(result)) == ([10, 0, 0], {("unserved", "a"): 10})


def test_an_on_off_charger_takes_all_or_nothing():
    keys = {"site": {"import_limit_kw": "limit"}, "sessions": [session("a", 0, 3, 15)]}
    result = plan({"price": [1, 2, 3], "limit": [8, 10, 10]}, chargers=[CHARGER | {"control": "on_off"}], **keys)
    assert power(result, "a") == [0, 10, 5]


def test_others_give_way_to_a_charger_that_cannot_be_controlled():
    result = plan(
        {"price": [1, 2, 3]},
        circuits=[{"id": "c", "limit_kw": 8}],
        chargers=[CHARGER | {"control": "none", "circuit": "c"}, CHARGER | {"id": "b", "circuit": "c"}],
        sessions=[session("a", 0, 3, 12), session("b", 0, 3, 6)],
    )
    assert (power(result, "a"), power(result, "b")) == ([10, 2, 0], [0, 6, 0])
    assert missed(result) == {("circuit_limit", "c"): 2}


def test_with_no_unserved_price_a_car_is_filled_at_any_price():
    tariff = {"peak_price": 500, "peak_basis": "quarter"}
    result = plan(
        {"price": [900]}, tariff=tariff, chargers=[{"id": "a", "max_kw": 11}], sessions=[session("a", 0, 1, 5)]
    )
    assert power(result, "a") == [5]


def test_at_equal_prices_each_car_charges_once_in_order_of_departure_and_later_plans_agree():
    names, energies = ["a", "b", "c"], [20, 10, 15]
    keys = {"site": {"import_limit_kw": 10}, "chargers": [CHARGER | {"id": name} for name in names]}
    sessions = [session(name, 0, 24 - i, kwh) for i, (name, kwh) in enumerate(zip(names, energies, strict=True))]
    first = plan({"price": [0.2] * 96}, step_minutes=15, sessions=sessions, **keys)
    assert power(first, "c")[:7] == [10] * 6 + [0]
    assert power(first, "b")[:11] == [0] * 6 + [10] * 4 + [0]
    assert power(first, "a")[:19] == [0] * 10 + [10] * 8 + [0]
    sessions[2]["energy_kwh"] -= 2.5
    second = plan({"price": [0.2] * 96}, step_minutes=15, start=first.grid.starts[1], sessions=sessions, **keys)
    assert all(power(second, name)[:-1] == power(first, name)[1:] for name in names)


def test_a_car_under_an_hourly_subscription_charges_in_one_go():
    tariff = {"subscribed_kw": 6, "overconsumption_price": 9}
    prices = [3] * 4 + [1] * 4 + [2] * 4 + [9] * 4
    result = plan(
        {"price": prices}, step_minutes=15, tariff=tariff, chargers=[CHARGER], sessions=[session("a", 0, 4, 14)]
    )
    assert result.objective == pytest.approx(2 * 3 + 6 + 12)
    assert len("".join("1" if kw else " " for kw in power(result, "a")).split()) == 1
