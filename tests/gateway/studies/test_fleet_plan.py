"""`fleet plan` by both methods, on fleets whose answer can be worked out by hand, and on random ones."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gateway.studies.fleet.load import load_fleet
from protocols.errors import InputError
from tests.support.fleets import planned, request, write, write_series
from tests.support.problems import battery
from tests.support.rig import sitegate

both_methods = pytest.mark.parametrize("method", ["central", "admm"])
PRICES = {"price": [0.1, 0.2, 0.3, 0.4]}
CAR = {"cars": [(0, 4, 10)], "zone": "street"}
STREET = [{"id": "street", "import_limit_kw": 10}]
STORE = {"batteries": [battery(initial_soc=0.5)], "tariff": {"buy": 0.2, "sell": 0.1}}


def total_kw(figures):
    return np.sum([site["grid_kw"] for site in figures["sites"].values()], axis=0).tolist()


def answers(figures):
    return {r["id"]: (round(r["available_kwh"], 2), r["overruled_kwh"]) for r in figures["requests"]}


@both_methods
def test_cars_share_the_cheap_hours_and_nobody_is_worse_off(tmp_path, method):
    figures = planned(write(tmp_path, PRICES, {"a": CAR, "b": CAR, "c": CAR}, zones=STREET), method)
    assert figures["zones"]["street"]["baseline_kw"] == [30, 0, 0, 0] and max(total_kw(figures)) <= 10.001
    assert (figures["baseline_objective"], figures["shortfall_kwh"]) == (3, 0)
    assert figures["objective"] == pytest.approx(6, rel=0.005) and figures["objective"] - figures["gap"] <= 6.001
    for site in figures["sites"].values():
        assert site["cost"] - site["payment"] == pytest.approx(site["baseline_cost"], abs=1e-3)


@both_methods
def test_nested_zones_count_the_load_that_is_no_site(tmp_path, method):
    zones = [{"id": "town", "import_limit_kw": 15}, STREET[0] | {"parent": "town", "load_kw": "others"}]
    sites = {"a": CAR, "b": CAR | {"zone": "town"}}
    path = write(tmp_path, PRICES | {"others": [7, 0, 0, 0]}, sites, zones=zones, series="series.csv")
    figures = planned(path, method)
    assert total_kw(figures)[0] == pytest.approx(8, abs=0.002) and figures["sites"]["a"]["grid_kw"][0] <= 3.001
    assert figures["zones"]["town"]["power_kw"][0] == pytest.approx(15, abs=0.002) and not figures["shortfalls"]


@both_methods
def test_cars_go_short_before_a_limit_is_passed_and_are_named(tmp_path, method):
    figures = planned(write(tmp_path, PRICES, {"a": CAR | {"cars": [(0, 4, 42)]}}, zones=STREET), method)
    assert max(total_kw(figures)) <= 10.001 and figures["shortfall_kwh"] == pytest.approx(2, abs=0.02)
    assert [shortfall["subject"] for shortfall in figures["shortfalls"]] == ["the cars of a"]


@both_methods
def test_a_limit_that_the_buildings_alone_pass_is_a_shortfall(tmp_path, method):
    sites = {"a": {"site": {"load_kw": "load"}, "zone": "street"}}
    figures = planned(write(tmp_path, PRICES | {"load": [4, 13, 4, 4]}, sites, zones=STREET), method)
    assert [(s["subject"], s["start"][11:16], s["shortfall_kwh"]) for s in figures["shortfalls"]] == [
        ("the import limit of street", "01:00", 3)
    ]


@both_methods
def test_a_battery_alone_serves_both_buyers_and_the_grid_operator_comes_first(tmp_path, method):
    requests = [
        request("against", "balance_party", 0, 1, down_kw=2),
        request("relief", "grid_operator", 0, 1, up_kw=3),
        request("surplus", "balance_party", 2, 3, down_kw=9),
    ]
    figures = planned(write(tmp_path, PRICES, {"store": STORE}, requests=requests), method)
    assert answers(figures) == {"against": (0, 2), "relief": (3, 0), "surplus": (5, 0)}
    assert [(s["subject"], round(s["shortfall_kwh"], 2)) for s in figures["shortfalls"]] == [("the request surplus", 4)]
    assert figures["payments"] == pytest.approx(5 * 0.2 - 5 * 0.1, abs=0.01)


@both_methods
def test_a_request_for_a_bus_moves_only_its_sites_and_empties_no_car(tmp_path, method):
    sites = {"a": {"cars": [(0, 2, 18)], "bus": "R1"}, "b": {"cars": [(0, 4, 10)], "bus": "R2"}}
    requests = [request("r", "grid_operator", 0, 1, {"bus": "R1"}, up_kw=8)]
    figures = planned(write(tmp_path, PRICES, sites, requests=requests), method)
    assert figures["sites"]["a"]["grid_kw"] == pytest.approx([7, 11, 0, 0], abs=0.01)
    assert figures["sites"]["b"]["payment"] == 0 and answers(figures) == {"r": (4, 0)}
    assert figures["in_no_zone"] == ["a", "b"]


@both_methods
def test_on_off_heaters_that_are_alike_take_turns(tmp_path, method):
    tank = {"id": "tank", "max_kw": 3, "baseline_kw": "tank", "max_off_minutes": 120}
    sites = {name: {"water_heaters": [tank], "zone": "street"} for name in "abc"}
    series = {"price": [0.3, 0.1, 0.2, 0.25], "tank": [0, 3, 0, 0]}
    figures = planned(write(tmp_path, series, sites, zones=[STREET[0] | {"import_limit_kw": 4.5}]), method)
    assert total_kw(figures) == pytest.approx([0, 3, 3, 3], abs=1e-3) and not figures["shortfalls"]


@both_methods
def test_cars_make_way_for_each_other_where_there_is_only_just_enough_headroom(tmp_path, method):
    sites = {name: CAR | {"cars": [(0, 4, 9)]} for name in "abc"}
    path = write(tmp_path, {"price": [0.1, 0.5, 0.1, 0.5]}, sites, zones=[STREET[0] | {"import_limit_kw": 7}])
    assert not planned(path, method)["shortfalls"]


@both_methods
def test_what_two_requests_both_miss_counts_once(tmp_path, method):
    requests = [request("large", "balance_party", 0, 1, up_kw=3), request("small", "grid_operator", 0, 1, up_kw=2)]
    figures = planned(write(tmp_path, PRICES, {"a": {"site": {"load_kw": 4}}}, requests=requests), method)
    assert [(s["subject"], s["shortfall_kwh"]) for s in figures["shortfalls"]] == [
        ("the request large", 1),
        ("the request small", 2),
    ]


@both_methods
def test_a_site_keeps_its_own_goal_while_nothing_binds(tmp_path, method):
    site = {"site": {"load_kw": 5}, "batteries": [battery()], "planning": {"goal": "balance"}}
    figures = planned(write(tmp_path, PRICES, {"a": site}), method)
    assert figures["objective"] == figures["baseline_objective"] and figures["gap"] is None


stays = st.tuples(st.integers(0, 2), st.integers(4, 6), st.integers(1, 12))
sites = st.fixed_dictionaries(
    {"cars": st.lists(stays, min_size=1, max_size=2), "zone": st.sampled_from(["street", "town"])},
    optional={"batteries": st.just([battery(charge_efficiency=0.9)])},
)


@settings(max_examples=12, phases=[Phase.generate])
@given(st.lists(sites, min_size=2, max_size=4), st.permutations([0.05, 0.1, 0.15, 0.2, 0.3, 0.4]), st.integers(12, 20))
def test_admm_keeps_every_limit_and_its_bound_holds(tmp_path_factory, members, prices, limit_kw):
    zones = [{"id": "town", "import_limit_kw": limit_kw}, STREET[0] | {"parent": "town"}]
    named = {f"s{n}": site for n, site in enumerate(members)}
    path = write(tmp_path_factory.mktemp("fleet"), {"price": prices}, named, zones=zones)
    central, admm = planned(path, "central"), planned(path, "admm")
    assert max(total_kw(admm)) <= limit_kw + 0.002 and max(admm["zones"]["street"]["power_kw"]) <= 10.002
    assert admm["shortfall_kwh"] == pytest.approx(central["shortfall_kwh"], abs=0.1)
    if not admm["shortfalls"]:
        assert admm["objective"] - admm["gap"] - 0.002 <= central["objective"]
        # Among so few sites, one car's least current weighs much.
        assert admm["objective"] == pytest.approx(central["objective"], rel=0.05)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"zones": [{"id": "stret"}]}, r"line \d+: sites\[0\].zone: no zone is called 'street'; did you mean 'stret'"),
        ({"zones": [STREET[0] | {"parent": "street"}]}, "zones form a cycle"),
        ({"zones": STREET * 2}, "'street' is already used"),
        ({"zones": [STREET[0] | {"load_kw": "others"}]}, "names the column 'others', but `series` is not set"),
        ({"requests": [request("r", "grid_operator", 0, 1, {"bus": "R9"}, up_kw=1)]}, "no site is on the bus 'R9'"),
        ({"requests": [request("r", "grid_operator", 3, 5, up_kw=1)]}, "a block of 'r' does not lie on the sites' 4"),
        ({"sites": [{"file": "a.yaml"}, {"file": "a.yaml"}]}, "'a' is already used: give it an id"),
        ({"sites": [{"file": "a.yaml"}, {"file": "b.yaml", "series": "late.csv"}]}, r"sites\[1\]: its series has 4"),
        ({"sites": [{"file": "gone.yaml"}]}, "gone.yaml"),
    ],
)
def test_a_wrong_fleet_file_is_named_with_its_cause(tmp_path, keys, cause):
    write_series(tmp_path / "late.csv", PRICES, first_h=1)
    with pytest.raises(InputError, match=cause):
        load_fleet(write(tmp_path, PRICES, {"a": CAR, "b": CAR}, **{"zones": STREET} | keys)).common_grid()


def test_every_wrong_site_file_is_named_in_one_run(tmp_path):
    sites = {"a": {"site": {"import_limit_kW": 3}}, "b": CAR, "c": {"batteries": [battery(charge_kw=-1)]}}
    done = sitegate("fleet", "plan", write(tmp_path, PRICES, sites, zones=STREET))
    assert (done.returncode, done.stdout) == (2, "") and "Traceback" not in done.stderr
    assert "a.yaml, line" in done.stderr and "c.yaml, line" in done.stderr and "b.yaml" not in done.stderr
