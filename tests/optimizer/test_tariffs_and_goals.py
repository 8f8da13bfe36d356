"""Tariff terms and goals in the planner. Every expected value here is worked out by hand."""

import math
from datetime import datetime

import pytest

from tests.support.problems import battery, missed, plan, power, session

CAR = {"chargers": [{"id": "a", "max_kw": 10, "min_kw": 0}]}
LOAD = {"load_kw": "load"}


def test_fees_tax_and_vat_apply_to_import_only():
    tariff = {"sell": 0.5, "grid_fee": 0.3, "tax": 0.2, "vat": 0.25}
    assert plan({"price": [1, 1], "load": [4, -2]}, site=LOAD, tariff=tariff).objective == 4 * 1.5 * 1.25 - 1


def test_it_never_buys_and_sells_in_one_period():
    # Selling 5 kWh for 2 after buying them for 1. Doing both in each hour would earn far more.
    assert plan({"price": [1, 1]}, tariff={"sell": 2}, batteries=[battery()]).objective == -5


def test_time_of_use_follows_the_local_clock_weekday_and_season():
    rules = [
        {"value": 3, "months": "nov-mar", "days": ["fri"], "from": "22:30", "to": "24:00"},
        {"value": 2, "days": "sat-sun", "from": "23:00", "to": "01:00"},
        {"value": 1},
    ]
    keys = {"site": {"timezone": "Europe/Amsterdam"}, "tariff": {"buy": rules}}
    winter = plan({"x": [0] * 5}, start=datetime.fromisoformat("2027-01-08T20:00Z"), **keys)
    summer = plan({"x": [0] * 5}, start=datetime.fromisoformat("2027-07-09T19:00Z"), **keys)
    assert (winter.buy_price, summer.buy_price) == ([1, 2, 3, 2, 1], [1, 1, 1, 2, 1])


def test_subscribed_power_counts_by_clock_hour_with_what_is_already_taken():
    keys = {"tariff": {"subscribed_kw": 5, "overconsumption_price": 2}, "sessions": [session("a", 0, 2, 6)]} | CAR
    series = {"price": [1, 1, 1, 1, 2, 2, 2, 2]}
    assert plan(series, step_minutes=15, **keys).objective == 5 + 2
    late = plan(series, step_minutes=15, elapsed_seconds=450, state={"hour_import_kwh": 4}, **keys)
    assert late.objective == pytest.approx(1 + 10)


def test_the_repeated_hour_of_an_autumn_night_is_two_hours():
    result = plan(
        {"load": [4] * 8},
        step_minutes=15,
        start=datetime.fromisoformat("2027-10-31T02:00+02:00"),
        site=LOAD | {"timezone": "Europe/Oslo"},
        tariff={"subscribed_kw": 3, "overconsumption_price": 1},
    )
    assert result.objective == 2


@pytest.mark.parametrize(
    ("tariff", "state", "fee"),
    [
        ({}, {}, 4),
        ({"peak_basis": "quarter"}, {}, 10),
        ({"peak_so_far_kw": 1, "expected_peak_kw": 3}, {}, 1),
        ({"peak_so_far_kw": 3.5, "expected_peak_kw": 3}, {}, 0.5),
        ({"peak_so_far_kw": 1}, {"peak_kw": 3}, 1),
        ({"peak_so_far_kw": 9, "peak_period": "year"}, {}, 0),
        ({"peak_so_far_kw": 9, "peak_period": "month"}, {}, 3),  # February starts from nothing
    ],
)
def test_the_peak_fee_is_charged_above_what_is_paid_anyway(tariff, state, fee):
    series, start = {"load": [2, 10, 2, 2, 3, 3, 3, 3]}, datetime.fromisoformat("2027-01-31T23:00Z")
    result = plan(series, step_minutes=15, start=start, site=LOAD, tariff={"peak_price": 1} | tariff, state=state)
    assert result.objective == pytest.approx(fee)


def test_dynamic_capacity_lowers_the_limit_in_its_hours():
    tariff = {"dynamic_capacity": {"limit_kw": 4, "peak_hours": "peak"}}
    series = {"price": [1, 2, 3], "peak": [1, 0, 0]}
    result = plan(series, site={"import_limit_kw": 7}, tariff=tariff, sessions=[session("a", 0, 3, 12)], **CAR)
    assert power(result, "a") == [4, 7, 1]


def test_import_passes_its_limit_by_the_least_energy_at_any_cost():
    result = plan({"price": [900, 1], "load": [2, 12]}, site=LOAD | {"import_limit_kw": 5}, batteries=[battery()])
    assert (power(result, "b"), result.import_excess_kwh) == ([3, -3], pytest.approx(4, abs=1e-3))


def test_least_import_in_peak_hours_comes_before_cost_but_after_the_car():
    planning = {"goal": "least_import", "peak_hours": "peak"}
    series = {"price": [1, 9, 2], "peak": [1, 0, 1]}
    result = plan(series, planning=planning, sessions=[session("a", 0, 3, 13)], **CAR)
    assert (power(result, "a"), result.shortfalls) == ([3, 10, 0], [])


@pytest.mark.parametrize("method", ["optimise", "iterative"])
def test_balancing_levels_the_valleys_and_the_peaks(method):
    # 6 kWh fit. They lift the valleys of -6 and -4 to -2, and shave the peaks of 7 and 5 to 3.
    result = plan(
        {"sun": [7, 5, 0, 0, 0], "load": [1, 1, 7, 5, 1]},
        site=LOAD,
        planning={"goal": "balance", "balance_method": method},
        batteries=[battery(capacity_kwh=6)],
        pv=[{"id": "g", "forecast_kw": "sun", "curtail_price": 0}],
    )
    assert result.grid_kw == pytest.approx([-2, -2, 3, 3, 1], abs=0.06)


def test_the_iterative_method_is_warmest_in_the_valley_and_coolest_at_the_peak():
    pump = {"id": "p", "max_kw": 9, "outdoor_c": 0, "loss_kw_per_degree": 0.3, "min_c": 18, "max_c": 22}
    result = plan(
        {"load": [0, -5, 0, 5, 0, 0]},
        site=LOAD,
        planning={"goal": "balance", "balance_method": "iterative"},
        heat_pumps=[pump | {"time_constant_hours": 1 / math.log(2)}],
    )
    assert result.assets["p"]["temperature_c"] == pytest.approx([21, 22, 20, 18, 19, 20], abs=1e-3)


def test_balancing_may_not_use_a_heat_pump_as_a_sink():
    pump = {"id": "p", "max_kw": 9, "outdoor_c": 10, "loss_kw_per_degree": 0.3, "min_c": 15, "max_c": 25}
    keys = {"site": LOAD, "planning": {"goal": "balance"}, "heat_pumps": [pump | {"time_constant_hours": 2}]}
    assert sum(power(plan({"load": [-9] * 10}, **keys), "p")) == pytest.approx(1.1 * 10, abs=0.01)


class TestThePapersInfeasibleExamples:
    """INVADE D5.4, 8.2.1. There the past is in the model, and each of these measurements breaks it."""

    def test_meters_that_do_not_add_up(self):
        # The main meter saw 5.5 kWh, the load 3.5 and the battery 2.1.
        keys = {"site": LOAD, "tariff": {"subscribed_kw": 5, "overconsumption_price": 1}, "batteries": [battery()]}
        state = {"hour_import_kwh": 5.5, "soc": {"b": 0.21}}
        result = plan({"price": [1, 1], "load": [3, 3]}, elapsed_seconds=1800, state=state, **keys)
        assert result.optimal and result.grid_kw[0] == 0 and result.objective == pytest.approx(4.5 - 2.1)

    def test_an_activation_that_did_not_happen(self):
        room = {"id": "r", "max_kw": 4, "heat_loss_kw": 1, "kwh_per_degree": 1, "setpoint_c": 20, "min_c": 19}
        state = {"temperature_c": {"r": 20}, "activations": {"r": {"today": 9, "running_minutes": 600}}}
        result = plan({"price": [5, 1]}, space_heaters=[room | {"max_c": 21}], state=state)
        assert (power(result, "r"), missed(result)) == ([1, 1], {})

    def test_a_battery_that_went_further_than_it_may(self):
        batteries = [battery(max_soc=0.7, charge_taper_soc=0.6)]
        result = plan({"price": [1, 2]}, tariff={"sell": "price"}, batteries=batteries, state={"soc": {"b": 0.72}})
        assert power(result, "b") == [-2.2, -5]
