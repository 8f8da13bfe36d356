"""`request`, `community` and `size`, on grids whose answer can be worked out by hand, and on the examples' grids."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gateway.studies.network.community import study_community
from gateway.studies.network.request import study_request
from gateway.studies.network.size import study_size
from protocols.errors import InputError
from tests.benchmarks.network_series import columns
from tests.support.networks import HOMES, example, feeder, studied

# Over 0.1 ohm at 400 V, a bus reaches 0.9 pu at 144 kW, and 1.1 pu at -176 kW.
LINE = {"grid": feeder("SA"), "loads": [{"bus": "A", "power_kw": "kw"}]}
CHAIN = {"grid": feeder("SA", "AB"), "loads": [{"bus": "B", "power_kw": "kw"}]}
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "max_soc": 1}


def clean(figures):
    check = figures["ac_check"]
    return figures["before"]["violations"] > 0 == check["violations"] and check["max_voltage_error_pu"] < 0.005


def offer(*entries):
    return {"request": {"flexibility": list(entries)}}


def test_a_request_buys_just_enough_either_way_and_knows_the_headroom_left(tmp_path):
    flexible = offer({"bus": "A", "up_kw": 50, "down_kw": 50, "price": 0.5})
    figures = studied(study_request, tmp_path, {"kw": [100, 160, -200]}, **LINE, **flexible)
    bus = figures["buses"]["A"]
    assert clean(figures) and bus["power_kw"] == pytest.approx([0, -16, 24], abs=0.15)
    assert figures["cost"] == pytest.approx(20, abs=0.1) and bus["reactive_kvar"] == [0, 0, 0]
    assert (bus["room_down_kw"][:2], bus["room_up_kw"][0]) == (
        pytest.approx([44, 0], abs=0.1),
        pytest.approx(276, abs=0.2),
    )


def test_a_battery_is_charged_before_it_is_needed(tmp_path):
    store = offer({"bus": "A", "up_kw": 50, "down_kw": 50, "price": 0.5, "energy_kwh": 10})
    figures = studied(study_request, tmp_path, {"kw": [100, 160]}, **LINE, **store)
    assert clean(figures) and figures["buses"]["A"]["power_kw"] == pytest.approx([6, -16], abs=0.1)


def test_what_no_flexibility_can_remove_is_given_by_bus_and_period(tmp_path):
    figures = studied(study_request, tmp_path, {"kw": [100, 260]}, **LINE, **offer({"bus": "A", "up_kw": 4}))
    (left,) = figures["ac_check"]["violation_list"]
    assert (left["bus"], left["start"][11:16], left["voltage_pu"]) == ("A", "01:00", pytest.approx(0.8))


def test_a_request_costs_what_pandapowers_opf_does(tmp_path):
    figures = studied(study_request, tmp_path, None, {"compare": 1}, **example("request"))
    (compared,) = figures["comparison"]
    assert clean(figures) and compared["cost"] == pytest.approx(compared["pandapower_cost"], rel=0.01)
    assert {name for name, bus in figures["buses"].items() if any(bus["reactive_kvar"])} == {"R15", "R18"}


@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(0, 2**32))
def test_enough_flexibility_relieves_any_grid_with_a_mesh(tmp_path_factory, seed):
    random, names = np.random.default_rng(seed), "SABCDE"
    links = [names[random.integers(n)] + names[n] for n in range(1, 6)]
    grid = feeder(*links, "EA", max_a=60, x_ohm=0.05)
    loads = [{"bus": name, "power_kw": name, "reactive_kvar": 3} for name in names[1:]]
    series = {name: [*random.uniform(-30, 30, 5), 30] for name in names[1:]}
    sources = ({"bus": n, "up_kw": 30, "down_kw": 30, "reactive_kvar": 9, "price": random.random()} for n in names[1:])
    keys = {"grid": grid, "loads": loads, "limits": {"min_voltage_pu": 0.98, "max_voltage_pu": 1.02}} | offer(*sources)
    assert clean(studied(study_request, tmp_path_factory.mktemp("mesh"), series, **keys))


def market(**keys):
    return {
        "community": {"price": 0.1, "communities": [{"id": "town", "bus": "A"}], "scenarios": [{"id": "all"}]} | keys
    }


def test_the_price_of_a_node_is_that_of_what_sets_its_margin(tmp_path):
    plants = [{"bus": "A", "max_kw": 50, "price": 0.3}]
    figures = studied(study_community, tmp_path, {"kw": [76, 160, 200]}, **LINE, **market(generators=plants))
    for run in (found := figures["scenarios"][0], found["admm"]):
        # At 0.95 pu a kW more takes 1/0.9 kW from the source. Then come the generator, and shedding.
        assert run["nodal_prices"]["A"] == pytest.approx([0.1 / 0.9, 0.3, 20], rel=0.01)
        assert (run["generation_kwh"], run["shedding_kwh"]) == pytest.approx((66, 6), abs=0.3)
        assert run["parties"]["town"]["grid_kw"] == pytest.approx([80, 160, 160], abs=0.3)
        assert run["parties"]["operator"]["cost"] == pytest.approx(0, abs=0.05)
    assert clean(figures) and figures["day_ahead"]["ac_check"]["violations"] == 2


def test_a_violation_that_both_methods_leave_counts_once(tmp_path):
    figures = studied(study_community, tmp_path, {"kw": [-200]}, **LINE, **market())
    assert figures["before"]["violations"] == figures["ac_check"]["violations"] == 1
    assert len(figures["ac_check"]["violation_list"]) == 1


@pytest.mark.parametrize("price", [0.1, -0.05])
def test_an_inexact_relaxation_is_tightened_and_no_battery_burns_energy(tmp_path, price):
    pv = [{"bus": "A", "rated_kw": 200, "profile": "sun", "curtail_price": 1}]
    store = [{"bus": "A", "capacity_kwh": 10, "charge_kw": 50, "discharge_kw": 50}]
    keys = {"grid": feeder("SA"), "pv": pv} | market(price=price, batteries=store)
    figures = studied(study_community, tmp_path, {"sun": [1, 0]}, **keys)
    for run in (found := figures["scenarios"][0], found["admm"]):
        assert run["relaxation_gap_kva"] > 1 and run["tightenings"]
        assert run["curtailment_kwh"] == pytest.approx(24 - 4 / 0.95, abs=0.3)
    assert clean(figures)


def test_a_stand_in_rating_and_a_negative_price_leave_the_market_solvable(tmp_path):
    keys = CHAIN | {"grid": feeder("SA", "AB", max_a=1e7, x_ohm=0.05)}
    keys |= market(price="price", communities=[{"id": "town", "bus": "B"}])
    assert clean(studied(study_community, tmp_path, {"kw": [80, 10], "price": [0.1, -0.02]}, **keys))


def test_the_four_scenarios_get_cheaper_with_flexibility_and_admm_agrees(tmp_path):
    figures = studied(study_community, tmp_path, **example("community"))
    runs = {run["id"]: run for run in figures["scenarios"]}
    assert clean(figures) and len(runs) == 8 and runs["base, no voltage limits"]["ac_check"]["violations"]
    assert runs["base"]["cost"] > runs["tariff"]["cost"] > runs["generation"]["cost"] > runs["batteries"]["cost"]
    assert runs["base"]["shedding_kwh"] > 0 == runs["generation"]["shedding_kwh"]
    assert all(abs(run["admm"]["cost_difference_percent"]) < 0.5 and run["admm"]["converged"] for run in runs.values())


@pytest.mark.parametrize(
    ("links", "buses", "cause"),
    [
        (["SA", "AB", "BS"], "A", "'B-S' closes a mesh"),
        (["SA", "AB"], "BA", "overlaps"),
        (["SA"], "S", "is the source"),
    ],
)
def test_communities_need_a_tree_and_a_part_of_it_each(tmp_path, links, buses, cause):
    with pytest.raises(InputError, match=cause):
        studied(
            study_community, tmp_path, grid=feeder(*links), **market(communities=[{"id": b, "bus": b} for b in buses])
        )


def sizing(**keys):
    return {"size": {"price": 0.1, "max_kwh": 500, "battery": LOSSLESS | {"annual_price": 30}} | keys}


def test_a_battery_goes_where_the_surplus_is_and_grows_with_uncertainty(tmp_path):
    # Over two links, 1.1 pu is reached at -88 kW.
    sweep = {"max_kwh": [20], "uncertainty": [{"level": 0.1}, {"level": 0.1, "tolerance": 0.05}]}
    figures = studied(study_size, tmp_path, {"kw": [0, -100, -100, 0]}, **CHAIN, **sizing(sweep=sweep))
    for way in ("distributed", "central"):
        ((bus, battery),) = figures[way]["batteries"].items()
        assert (bus, battery["capacity_kwh"]) == ("B", pytest.approx(24, abs=0.7))
        assert battery["power_kw"] == pytest.approx([-12, 12, 12, -12], abs=0.5)
    (small,), robust = figures["sweeps"].values()
    assert clean(figures) and list(small["batteries"]) == ["A", "B"]
    assert [point["total_kwh"] for point in robust] == pytest.approx([44, 34], abs=1.1)
    assert not any(point["ac_check"]["violations"] for point in (small, *robust))


def test_sizing_needs_a_series(tmp_path):
    with pytest.raises(InputError, match="set `series`"):
        studied(study_size, tmp_path, grid=feeder("SA"), **sizing())


def test_a_battery_too_small_wastes_no_energy_to_hide_it(tmp_path):
    battery = {"annual_price": 30, "kw_per_kwh": 10, "charge_efficiency": 0.7, "discharge_efficiency": 0.7}
    figures = studied(study_size, tmp_path, {"kw": [0, -200, 0]}, **LINE, **sizing(max_kwh=10, battery=battery))
    (left,) = figures["ac_check"]["violation_list"]
    assert 1600 * left["voltage_pu"] * (left["voltage_pu"] - 1) == pytest.approx(200 - 8 / 0.7, abs=0.01)


@pytest.mark.parametrize(("export_kw", "price"), [(200, 0.1), (0, -0.1)])
def test_a_battery_lifts_a_low_voltage_whatever_the_surplus_elsewhere(tmp_path, export_kw, price):
    keys = {"grid": feeder("SA", "SB"), "loads": [{"bus": "A", "power_kw": "a"}, {"bus": "B", "power_kw": "b"}]}
    series = {"a": [0, -export_kw, 0], "b": [0, 160, 0], "price": [0.1, price, 0.1]}
    assert clean(studied(study_size, tmp_path, series, **keys, **sizing(price="price")))


def test_arbitrage_pays_for_a_battery_only_while_it_beats_the_ageing(tmp_path):
    def size_kwh(replacement_price):
        ageing = {"replacement_price": replacement_price, "segments": 1, "stress_factor": 1e-3}
        keys = sizing(price="price", max_kwh=10, battery=LOSSLESS | {"annual_price": 1, "ageing": ageing})
        return studied(study_size, tmp_path, {"kw": [0, 0], "price": [0.1, 0.3]}, **LINE, **keys)["distributed"]

    assert (size_kwh(150)["total_kwh"], size_kwh(250)["total_kwh"]) == (10, 0)


def summer(days):
    hours = np.arange(24 * days)
    made = columns(165, hours % 24 + 0.5, np.repeat(np.linspace(1, 0.6, days), 24), 1)
    return {key: values.round(4) for key, values in made.items()}


@pytest.mark.parametrize("annual_price", [5, 40])
def test_benders_finds_the_cost_of_the_undecomposed_model(tmp_path, annual_price):
    keys = example("size")
    keys["size"] |= {"sweep": {}, "bus": HOMES[2::3], "max_kwh": 300}
    keys["size"]["battery"]["annual_price"] = annual_price
    split, whole = (studied(study_size, tmp_path, summer(2), {"method": m}, **keys) for m in ("benders", "whole"))
    for way in ("distributed", "central"):
        assert split[way]["estimated_profit"] == pytest.approx(whole[way]["estimated_profit"], rel=1e-3)
    steps = split["distributed"]["iterations"]
    assert (
        clean(split)
        and clean(whole)
        and all(step["lower_bound"] <= step["upper_bound"] for step in steps)
        and len(steps) > 5
    )


def test_a_day_that_the_chosen_ones_miss_is_added(tmp_path):
    """Each feeder has its own worst day."""
    quiet = [0] * 24 * 9
    series = {"a": [0, -250, *[0] * 22, *quiet], "b": [*quiet, 0, -186, *[0] * 22]}
    keys = {"grid": feeder("SA", "SB"), "loads": [{"bus": "A", "power_kw": "a"}, {"bus": "B", "power_kw": "b"}]}
    figures = studied(study_size, tmp_path, series, **keys, **sizing(representative_days=1))
    sizes_kwh = [unit["capacity_kwh"] for unit in figures["distributed"]["batteries"].values()]
    assert clean(figures) and sizes_kwh == pytest.approx([74, 10], abs=0.7) and len(figures["distributed"]["days"]) == 3
    assert [left["bus"] for left in figures["central"]["ac_check"]["violation_list"]] == ["B"]
