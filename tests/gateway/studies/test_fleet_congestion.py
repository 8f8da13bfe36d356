"""`fleet relieve` and `fleet balance`, on a feeder with more sun than it can carry."""

import pytest

from gateway.studies.fleet.congestion import Congestion
from gateway.studies.fleet.load import load_fleet
from protocols.errors import InputError
from tests.support.fleets import fleet_json, write, write_series
from tests.support.problems import battery
from tests.support.rig import sitegate

SERIES = {"price": [0.2] * 4, "small": [0, 5, 0, 0], "large": [0, 100, 0, 0], "others": [0] * 4}
TARIFF = {"buy": 0.2, "sell": 0.2}


def roof(size, rated_kw, control):
    pv = {"id": "pv", "forecast_kw": size, "rated_kw": rated_kw, "curtail_price": 0, "control": control}
    return {"pv": [pv], "tariff": TARIFF, "zone": "feeder"}


def feeder(folder, limit_kw, series=SERIES, **more):
    sites = {"farm": roof("large", 100, "steps")} | {name: roof("small", 5, "on_off") for name in "abc"} | more
    zones = [{"id": "feeder", "export_limit_kw": limit_kw, "load_kw": "others"}]
    return write(folder, series, sites, zones=zones, series="series.csv")


def store(**keys):
    return {"batteries": [battery(throughput_price=0.01, **keys)], "tariff": TARIFF, "zone": "feeder"}


def relieve(path, remember=False):
    return Congestion(load_fleet(path), lambda *_: None).relieve(60, remember=remember)


def kpi(figures, key):
    return [figures["kpis"][scenario][key] for scenario in ("baseline", "large_units_only", "sitegate")]


@pytest.mark.parametrize(
    ("limit_kw", "large_kwh", "our_kwh"), [(115, 0, 0), (106, 40, 10), (72, 70, 45), (9, 100, 110)]
)
def test_the_least_is_curtailed_that_the_steps_allow(tmp_path, limit_kw, large_kwh, our_kwh):
    figures = relieve(feeder(tmp_path, limit_kw))
    assert kpi(figures, "curtailed_kwh") == [0, large_kwh, our_kwh] and not figures["shortfalls"]
    assert kpi(figures, "violations") == [limit_kw < 115, limit_kw < 15, 0]
    assert {unit["limit_kw"][1] for unit in figures["units"].values()} <= {0, 30, 60}


def test_flexible_load_comes_before_curtailment(tmp_path):
    figures = fleet_json("relieve", feeder(tmp_path, 106, store=store()))
    assert kpi(figures, "curtailed_kwh") == [0, 40, 5] and kpi(figures, "appliances_increased") == [0, 0, 1]
    assert figures["kpis"]["sitegate"]["congestion_reduction_a"] == pytest.approx(9000 / 400 / 3**0.5, abs=0.1)


def test_units_take_turns_from_day_to_day_and_a_rerun_counts_once(tmp_path):
    path, curtailed = feeder(tmp_path, 111), []
    for day in range(3):
        write_series(tmp_path / "series.csv", SERIES, first_h=24 * day)
        curtailed += (first := relieve(path, remember=True))["units"]
        assert relieve(path, remember=True) == first
    assert sorted(curtailed) == ["a/pv", "b/pv", "c/pv"]

    (tmp_path / "fleet.memory.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"fleet\.memory\.json: is not a fleet's memory"):
        relieve(path, remember=True)
    assert (tmp_path / "fleet.memory.json").read_text() == '{"format": 2}'


@pytest.mark.parametrize("method", ["optimise", "iterative"])
def test_balancing_stores_the_surplus_and_the_real_time_check_curtails_the_rest(tmp_path, method):
    series = SERIES | {"large": [0] * 4, "others": [0, 5, 10, 0]}
    path = feeder(tmp_path, 6, series, store=store())
    figures = fleet_json("balance", path, "--method", method)
    assert figures["sites"]["store"]["grid_kw"] == pytest.approx([0, 5, -5, 0], abs=0.3)
    assert kpi(figures, "reverse_flow_kwh")[::2] == pytest.approx([10, 5], abs=0.3) and not figures["units"]

    write_series(tmp_path / "measured.csv", {"others": [0, 1, 10, 0]})
    done = sitegate("fleet", "balance", path, "--method", method, "--measured", tmp_path / "measured.csv")
    assert ["Curtailed,", "kWh", "0", "0", "5"] in [line.split() for line in done.stdout.splitlines()]


def test_a_battery_does_not_go_on_charging_from_the_grid_when_its_unit_is_switched_off(tmp_path):
    site = roof("sun", 10, "on_off") | {"batteries": [battery(charge_kw=5)]}
    zones = [{"id": "feeder", "export_limit_kw": 4, "import_limit_kw": 2}]
    assert not relieve(write(tmp_path, {"sun": [0, 10, 10, 0]}, {"a": site}, zones=zones))["shortfalls"]


def test_cars_that_a_limit_leaves_short_are_named(tmp_path):
    sites = {"a": {"cars": [(0, 4, 40)], "zone": "feeder"}}
    figures = relieve(write(tmp_path, SERIES, sites, zones=[{"id": "feeder", "import_limit_kw": 5}]))
    assert [(s["subject"], s["shortfall_kwh"]) for s in figures["shortfalls"]] == [("the cars of a", 20)]


def test_what_a_site_curtails_for_its_price_stays_so_and_is_no_activation(tmp_path):
    figures = relieve(feeder(tmp_path, 200, a=roof("small", 5, "on_off") | {"tariff": {"buy": 0.2, "sell": -0.2}}))
    assert figures["sites"]["a"]["grid_kw"] == [0] * 4 and kpi(figures, "curtailed_kwh") == [0] * 3


def test_balancing_overloads_no_zone_within_the_area(tmp_path):
    sites = {"a": roof("small", 5, "on_off"), "store": store() | {"zone": "lane"}}
    zones = [{"id": "feeder"}, {"id": "lane", "parent": "feeder", "import_limit_kw": 1}]
    figures = Congestion(load_fleet(write(tmp_path, SERIES, sites, zones=zones)), lambda *_: None).balance(
        "feeder", "optimise", 60, remember=False
    )
    assert max(figures["sites"]["store"]["grid_kw"]) == pytest.approx(1) and not figures["shortfalls"]
