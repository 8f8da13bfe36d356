"""Batteries in the planner. Every expected value here is worked out by hand."""

import pytest

from tests.support.problems import battery, missed, plan, power

TRADING = {"sell": "price"}


def trade(prices, **keys):
    return plan({"price": prices}, tariff=TRADING, batteries=[battery(**keys)])


def test_losses_apply_each_way():
    result = trade([1, 3], charge_efficiency=0.9, discharge_efficiency=0.8)
    assert (power(result, "b"), result.objective) == ([5, -3.6], pytest.approx(5 - 10.8))


def test_it_does_not_waste_energy_at_a_negative_price():
    result = trade([-1], initial_soc=1, charge_efficiency=0.5)
    assert power(result, "b") == [0]


def test_power_tapers_near_full_and_empty():
    # From 90%, halfway between the threshold and full: half of 1 kW. Then from 95%: a quarter.
    slow = {"charge_kw": 1, "discharge_kw": 1, "final_soc": 0}
    assert power(trade([-2, -1.9], initial_soc=0.9, charge_taper_soc=0.8, **slow), "b") == [0.5, 0.25]
    assert power(trade([2, 1.9], initial_soc=0.1, discharge_taper_soc=0.2, **slow), "b") == [-0.5, -0.25]


def test_efficiency_follows_the_curve_between_its_points():
    # Giving 1 kW takes 2; giving 5 kW takes 5. So 3 kW takes 3.5, and 0.5 kW takes 1.
    curve = [{"load": 0.2, "efficiency": 0.5}, {"load": 1, "efficiency": 1}]
    batteries = [battery(initial_soc=1, final_soc=0, inverter_efficiency=curve)]
    site = {"load_kw": "load", "export_limit_kw": 0}
    result = plan({"price": [1, 1], "load": [3, 0.5]}, site=site, batteries=batteries)
    assert (power(result, "b"), result.assets["b"]["soc"]) == ([-3, -0.5], [0.65, 0.55])


def test_only_cycles_that_pay_for_their_depth_are_made():
    # Stress is 0.001 d^2 in two segments: 0.00025 and 0.00075 of 1000 per kWh, so 0.5 and 1.5 for a kWh of each half.
    ageing = {"replacement_price": 1000, "segments": 2, "stress_factor": 0.001, "stress_exponent": 2}
    big = {"charge_kw": 10, "discharge_kw": 10}
    result = trade([1, 2], ageing=ageing, **big)
    assert (power(result, "b"), result.objective) == ([5, -5], pytest.approx(-5 + 2.5))
    tuned = trade([1, 2], ageing=ageing | {"tuning_factor": 0.5}, **big)
    assert (power(tuned, "b"), tuned.objective) == ([10, -10], pytest.approx(-10 + 5))


def test_calendar_ageing_makes_it_charge_late():
    # 876 per kWh over one year is 0.1 per kWh and hour: 0.2 for being there, and 0.1 for each kWh held.
    ageing = {
        "replacement_price": 876,
        "stress_factor": 0,
        "calendar_years": 1,
        "calendar_base": 0.2,
        "calendar_soc": 1,
    }
    result = trade([1, 1.05, 3], ageing=ageing)
    assert power(result, "b") == [0, 5, -5]
    assert sum(result.costs["b/calendar_ageing"]) == pytest.approx(3 * 0.2 + 0.1 * (2.5 + 2.5))


def test_a_throughput_price_stops_a_thin_trade():
    assert power(trade([1, 1.1], throughput_price=0.06), "b") == [0, 0]
    assert trade([1, 1.1], throughput_price=0.04).objective == pytest.approx(-0.5 + 0.4)


def test_stored_energy_can_have_a_value_instead_of_a_final_minimum():
    result = trade([1, 3], initial_soc=0.5, stored_price=2)
    assert (power(result, "b"), result.objective) == ([5, -5], -10)
    assert power(trade([3], initial_soc=0.5, stored_price=2), "b") == [-5]


def test_a_final_state_out_of_reach_is_a_shortfall_and_breaks_no_limit():
    result = plan({"price": [1, 1]}, site={"import_limit_kw": 3}, batteries=[battery(final_soc=1)])
    assert (power(result, "b"), missed(result)) == ([3, 3], {("final_soc", "b"): 4})


def test_at_equal_prices_it_rests():
    assert not any(power(trade([1] * 24, initial_soc=0.5), "b"))


def test_from_outside_its_range_it_only_moves_towards_it():
    result = trade([1, 5, 1, 5], min_soc=0.2, max_soc=0.7, initial_soc=0.5, final_soc=0.2)
    low = plan(
        {"price": [1, 5]}, tariff=TRADING, batteries=[battery(min_soc=0.2, final_soc=0.2)], state={"soc": {"b": 0}}
    )
    high = plan({"price": [5, -1]}, tariff=TRADING, batteries=[battery(max_soc=0.7)], state={"soc": {"b": 1}})
    assert (min(result.assets["b"]["soc"]), low.assets["b"]["soc"], high.assets["b"]["soc"]) == (
        0.2,
        [0.5, 0.2],
        [0.5, 0.7],
    )


def flexibility(**keys):
    """Return the planned power of one hour, and the flexibility up and down."""
    result = plan({"price": [1]}, tariff=TRADING, batteries=[battery(**keys)], wants_leeway=True)
    (up_kw,), (down_kw,) = result.flexibility_kw
    return power(result, "b")[0], up_kw, down_kw


def test_the_available_flexibility_counts_charging_losses():
    # 2 kWh are free, and filling them at 80% takes 2.5 kWh.
    assert flexibility(initial_soc=0.8, charge_efficiency=0.8) == (0, 5, 2.5)


def test_the_available_flexibility_of_a_running_battery_counts_the_losses_of_its_direction():
    # Storing 2 kWh takes 2.5 kW, and an empty battery can give up exactly that.
    assert flexibility(final_soc=0.2, charge_efficiency=0.8, discharge_efficiency=0.5) == (2.5, 2.5, 2.5)
    # Giving 4 kWh at 50% delivers 2 kW, and a full battery can hold back exactly that.
    assert flexibility(initial_soc=1, final_soc=0.6, discharge_efficiency=0.5) == (-2, 3, 2)


def test_the_available_flexibility_follows_the_tapers():
    # At 50%, it is halfway down a taper from full to empty either way: half of 4 kW, and half of 2 kW.
    tapers = {"charge_taper_soc": 0, "discharge_taper_soc": 1}
    assert flexibility(initial_soc=0.5, charge_kw=2, discharge_kw=4, **tapers) == (0, 2, 1)


def test_the_available_flexibility_follows_the_inverter_curve():
    # Giving 1 kW takes 2, and giving 5 kW takes 5. So the 3.5 kWh that are stored give 3 kW.
    curve = [{"load": 0.2, "efficiency": 0.5}, {"load": 1, "efficiency": 1}]
    assert flexibility(initial_soc=0.35, inverter_efficiency=curve) == (0, 3, 5)
