"""DC chargers in the planner. Every expected value here is worked out by hand."""

import random

import pytest

from optimizer.planner import make_plan
from tests.support.problems import missed, plan, power, problem, session

DC = {"id": "a", "current_type": "dc", "max_kw": 40, "min_kw": 8, "efficiency": 0.8, "unserved_price": 100}


@pytest.mark.parametrize("uncertainty", [None, {}])
def test_the_grid_the_circuit_and_the_bill_see_the_losses(uncertainty):
    result = plan(
        {"price": [1, 2]},
        circuits=[{"id": "yard", "limit_kw": 30}],
        chargers=[DC | {"circuit": "yard"}],
        sessions=[session("a", 0, 2, 40, uncertainty=uncertainty)],
    )
    assert (result.sessions[0].power_kw, result.grid_kw, result.objective) == ([24, 16], [30, 20], 70)


def test_a_station_limit_is_at_the_outlets():
    chargers, sessions = [DC | {"connectors": 2, "station_kw": 48}], [session("a", 0, 1, 40)] * 2
    result = plan({"price": [1]}, chargers=chargers, sessions=sessions)
    assert (power(result, "a"), result.headroom_kw["a"]) == ([60], [0])


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("keys", "energy_kwh", "outlet_kw"),
    [({}, 64, [8, 40, 8, 8, 0]), ({}, 20, [8, 12, 0, 0, 0]), ({"allow_pause": True}, 64, [0, 40, 0, 24, 0])],
)
def test_a_car_is_not_paused_until_it_is_full(keys, energy_kwh, outlet_kw, exact):
    given = problem({"price": [5, 1, 4, 1.5, 9]}, chargers=[DC | keys], sessions=[session("a", 0, 5, energy_kwh)])
    result = make_plan(given, exact=exact)
    assert (result.sessions[0].power_kw, missed(result)) == (pytest.approx(outlet_kw, abs=1e-3), {})


@pytest.mark.parametrize("uncertainty", [None, {}])
def test_the_minimum_gives_way_to_a_limit_but_not_to_the_price(uncertainty):
    keys = {"chargers": [DC], "sessions": [session("a", 0, 2, 30, uncertainty=uncertainty)]}
    assert plan({"price": [9, 1]}, **keys).sessions[0].power_kw == [8, 22]
    result = plan({"price": [9, 1], "limit": [0, 99]}, site={"import_limit_kw": "limit"}, **keys)
    assert (result.sessions[0].power_kw, missed(result)) == ([0, 30], {("min_power", "a"): 8})


def test_a_tapering_car_is_planned_at_what_it_takes_and_offers_no_pause():
    result = plan({"price": [1, 2, 3]}, chargers=[DC], sessions=[session("a", 0, 3, 40, max_kw=20)], wants_leeway=True)
    assert (result.sessions[0].power_kw, result.flexibility_kw[0]) == ([20, 20, 0], [15, 15, 0])


def test_cars_to_come_have_their_chargers_losses():
    pool = {"id": "p", "at_once_kw": [0, 8], "connected_kw": [0, 8], "leaving": [1, 1], "catch_up_hours": 1}
    assert plan({"price": [1, 1]}, chargers=[DC], arrivals=[pool | {"chargers": {"a": 1}}]).grid_kw == [0, 10]


def test_there_is_a_plan_when_the_minimums_together_barely_exceed_the_fuse():
    rng, chargers = random.Random(1), [{"id": f"c{n}", "current_type": "dc", "max_kw": 150} for n in range(10)]
    sessions = [session(c["id"], rng.uniform(0, 10), rng.uniform(14, 24), rng.uniform(30, 100)) for c in chargers]
    series, keys = {"price": [rng.random() for _ in range(48)]}, {"planning": {"improve_seconds": 0}}
    result = plan(series, step_minutes=30, site={"fuse_a": 50}, chargers=chargers, sessions=sessions, **keys)
    assert max(result.grid_kw) == pytest.approx(34.5)
    assert {kind for kind, _ in missed(result)} - {"unserved"} == {"min_power"}
