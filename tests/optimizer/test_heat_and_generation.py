"""Heaters and generators in the planner. Every expected value here is worked out by hand."""

import math

import pytest

from tests.support.problems import missed, plan, power

TANK = {"id": "t", "max_kw": 2, "baseline_kw": "tank", "max_off_minutes": 120}
ROOM = {"id": "r", "max_kw": 4, "heat_loss_kw": 1, "kwh_per_degree": 1, "setpoint_c": 20, "min_c": 19, "max_c": 21}
# Half of any difference from the steady state is left after an hour, and 1 kW holds 10 degrees.
PUMP = {"id": "p", "max_kw": 5, "cop": 3, "outdoor_c": 0, "loss_kw_per_degree": 0.3, "min_c": 19, "max_c": 21}
PUMP |= {"time_constant_hours": 1 / math.log(2)}


def heated(prices, tank, **keys):
    return power(plan({"price": prices, "tank": tank, "ok": [1, 1, 0, 1]}, water_heaters=[TANK | keys]), "t")


def test_a_tank_waits_no_longer_than_it_may():
    assert heated([4, 3, 2, 1], [2, 0, 0, 0]) == [0, 0, 2, 0]
    assert heated([4, 3, 2, 1], [2, 0, 0, 0], shift_price=2.5) == [2, 0, 0, 0]


def test_a_tank_rests_before_its_next_run():
    assert heated([4, 3, 2, 1], [2, 0, 0, 2], min_rest_minutes=60) == [0, 2, 0, 2]


def test_a_tank_is_not_held_off_outside_its_allowed_window():
    assert heated([4, 3, 2, 1], [2, 0, 0, 0], flex_allowed="ok") == [0, 2, 0, 0]
    assert heated([4, 3, 2, 1], [0, 0, 2, 0], flex_allowed="ok") == [0, 0, 2, 0]


def test_an_averaged_baseline_keeps_its_energy():
    assert sum(heated([1, 1, 1, 1], [1, 1, 1, 1])) == 4


@pytest.mark.parametrize(("minutes", "expected"), [(0, [0, 2, 0]), (60, [2, 0, 0]), (500, [2, 0, 0])])
def test_what_a_tank_is_owed_keeps_its_deadline(minutes, expected):
    state = {"water_heaters": {"t": {"owed_kwh": 2, "minutes_since_run": minutes}}}
    assert power(plan({"price": [3, 2, 1], "tank": [0] * 3}, water_heaters=[TANK], state=state), "t") == expected


def room(prices, past=None, **keys):
    state = {"activations": {"r": past or {}}}
    return plan({"price": prices}, space_heaters=[ROOM | {"min_rest_minutes": 60} | keys], state=state)


def test_a_room_is_heated_ahead_and_coasts_within_its_band():
    result = room([1, 5, 5, 2], activation_price=0.1, max_activation_minutes=180)
    assert (power(result, "r"), result.assets["r"]["temperature_c"]) == ([2, 0, 0, 1], [21, 20, 19, 19])
    assert result.objective == pytest.approx(4 + 0.3)  # the second activation runs on past the end


def test_activations_are_limited_in_number_length_and_rest():
    prices, short = [1, 5, 1.5, 5, 1, 1], {"max_activation_minutes": 60, "min_c": 20}
    assert power(room(prices, **short), "r") == [2, 0, 2, 0, 1, 1]
    assert power(room(prices, max_activations_per_day=1, **short), "r") == [2, 0, 1, 1, 1, 1]
    assert power(room(prices, min_rest_minutes=120, **short), "r") == [2, 0, 1, 1, 1, 1]
    assert power(room(prices, {"rested_minutes": 30}, **short), "r") == [1, 1, 2, 0, 1, 1]
    assert power(room(prices, {"today": 4}, **short), "r") == [1] * 6
    assert power(room(prices, {"running_minutes": 60}, **short), "r") == [1, 1, 2, 0, 1, 1]


def test_a_heater_that_is_too_small_names_the_cold():
    assert missed(room([1, 1], max_kw=0.5, flex_allowed=0)) == {("too_cold", "r"): 0.5 + 1}


def test_a_heat_pump_follows_the_rc_model():
    # 20 to 21 degrees needs a steady state of 22; 21 to 19 needs 17; 19 to 20 needs 21.
    result = plan({"price": [1, 9, 1]}, heat_pumps=[PUMP])
    assert (power(result, "p"), result.assets["p"]["temperature_c"]) == ([2.2, 1.7, 2.1], [21, 19, 20])


def test_a_heat_pump_keeps_its_minimum_or_stops():
    assert power(plan({"price": [1, 9, 1]}, heat_pumps=[PUMP | {"min_kw": 1.8}]), "p") == [2, 1.8, 2.1]
    # At 18 degrees outdoors, an hour off takes it from 20 to 19. From there, 0.3 kW would do, but 0.4 is the least.
    mild = PUMP | {"outdoor_c": 18, "min_kw": 0.4, "can_stop": True}
    assert power(plan({"price": [2, 1]}, heat_pumps=[mild]), "p") == [0, 0.4]


def test_a_hot_day_is_no_shortfall():
    result = plan({"price": [1] * 4}, heat_pumps=[PUMP | {"outdoor_c": 30, "min_kw": 1}])
    assert (power(result, "p"), result.shortfalls) == ([0] * 4, [])


def test_a_storage_heater_charges_when_allowed_for_the_heat_and_the_loss():
    heater = {"id": "s", "max_kw": 10, "capacity_kwh": 20, "heat_demand_kw": "need", "initial_soc": 0}
    series = {"price": [1, 3, 0.1, 0.1], "need": [0, 0, 2, 2], "night": [1, 1, 0, 0]}
    # Half is lost each hour: 12 kWh must be there at dawn. The dear hour gives 10, and the cheap one twice the rest.
    result = plan(series, storage_heaters=[heater | {"charge_allowed": "night", "loss_per_hour": 0.5}])
    assert power(result, "s") == [10, 7, 0, 0]
    short = plan(series, storage_heaters=[heater | {"charge_allowed": "night", "max_kw": 1}])
    assert missed(short) == {("heat", "s"): 2}


@pytest.mark.parametrize("kind", ["pv", "chp"])
@pytest.mark.parametrize(
    ("control", "expected"), [("smooth", [-5, -5, -4]), ("steps", [-3, -3, -4]), ("on_off", [0, 0, -4])]
)
def test_generation_is_curtailed_no_more_than_its_control_forces(kind, control, expected):
    generator = {"id": "g", "forecast_kw": "sun", "rated_kw": 10, "curtail_price": 0.1, "control": control}
    result = plan({"sun": [9, 5.5, 4]}, site={"export_limit_kw": 5}, **{kind: [generator]})
    assert (power(result, "g"), result.objective) == (expected, pytest.approx(0.1 * (18.5 + sum(expected))))


def test_generation_that_cannot_be_curtailed_names_its_excess():
    result = plan({"sun": [9, 4]}, site={"export_limit_kw": 5}, pv=[{"id": "g", "forecast_kw": "sun"}])
    assert missed(result) == {("export_limit", "site"): 4}


def test_a_tank_that_spans_two_prices_heats_without_a_break():
    series = {"price": [9] * 4 + [2] * 4 + [1] * 4, "tank": [2] * 4 + [0] * 8}
    result = plan(series, step_minutes=15, water_heaters=[TANK | {"max_off_minutes": 90}])
    assert power(result, "t") == [0] * 6 + [2] * 4 + [0] * 2


def test_one_activation_cannot_pass_for_two():
    # Heating ahead twice in one activation is allowed only if the room stays off its setpoint in between.
    result = room([1, 5, 1, 5, 1], max_activations_per_day=1, min_c=20)
    assert result.assets["r"]["temperature_c"] == [21, 20.025, 21, 20, 20]


def test_comfort_comes_before_the_import_limit_however_heavy_the_room():
    heavy = ROOM | {"kwh_per_degree": 500, "flex_allowed": 0}
    result = plan({"price": [1] * 4}, step_minutes=15, site={"import_limit_kw": 0.5}, space_heaters=[heavy])
    assert missed(result) == {("import_limit", "site"): 0.5}
