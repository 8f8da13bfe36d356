"""The planner's limits on single lines, checked against currents that are worked out here with phasors."""

import cmath
import math
import random

import numpy as np
import pytest

from optimizer.market.day import TradingDay
from optimizer.planner import build_site, make_plan
from optimizer.problem import Problem
from optimizer.solver.program import Program
from tests.support.problems import battery, missed, plan, power, problem, session

LINES = ("L1", "L2", "L3")
STAR = [cmath.rect(1, -2 * math.pi * n / 3) for n in range(3)]
VOLTS = {
    "wye": dict(zip(LINES, [230 * v for v in STAR], strict=True)),
    "delta": dict(zip(LINES, [230 / math.sqrt(3) * v for v in STAR], strict=True)),
    "split_phase": {"L1": 120, "L2": -120},
}


def currents_a(grid, loads):
    """Each line's current, at its angle from the line's voltage. A load is its power and its lines, or None."""
    volts = VOLTS[grid]
    amps = dict.fromkeys(volts, 0j)
    for kw, lines in loads:
        if lines and len(lines) == 2:
            current = (1000 * kw / complex(volts[lines[0]] - volts[lines[1]])).conjugate()
            amps[lines[0]] += current
            amps[lines[1]] -= current
        else:
            for line in lines or volts:
                amps[line] += (1000 * kw / len(lines or volts) / complex(volts[line])).conjugate()
    return np.array([a * abs(volts[line]) / volts[line] for line, a in amps.items()])


def charger(name, *wiring, **keys):
    return {"id": name, "max_kw": 7.36, "min_kw": 0, "unserved_price": 100, "wiring": wiring or None} | keys


def hungry(chargers, hours=1):
    return [session(c["id"], 0, hours, 1000) for c in chargers]


def random_site(rng):
    grid = rng.choice(list(VOLTS))

    def placed():
        lines = list(VOLTS[grid])
        count = rng.choice({"wye": (1, 1, 2, 3), "delta": (2, 2, 3), "split_phase": (1, 2)}[grid])
        return {"wiring": rng.sample(lines, count), "circuit": rng.choice([None, "outer", "inner"])}

    def fuse(low_a, high_a):
        return {"fuse_a": rng.randint(low_a, high_a), "continuous_factor": rng.choice([1, 0.8])}

    chargers = [charger(f"c{n}", max_kw=rng.choice([7, 22])) | placed() for n in range(rng.randint(2, 6))]
    chargers[0] |= rng.choice([{}, {"current_type": "dc", "efficiency": 0.9}])
    return {
        "site": {"grid": grid, "load_kw": "load", "max_imbalance_a": rng.choice([None, 20])} | fuse(32, 63),
        "circuits": [{"id": "outer"} | fuse(20, 40), {"id": "inner", "parent": "outer"} | fuse(16, 32)],
        "tariff": {"sell": "sell"},
        "chargers": chargers,
        "sessions": [session(c["id"], n, n + 2, rng.uniform(5, 40)) for c in chargers for n in [rng.randint(0, 2)]],
        "batteries": [battery(capacity_kwh=40, charge_kw=15, discharge_kw=15, initial_soc=0.5) | placed()],
        "pv": [{"id": "pv", "forecast_kw": "sun", "curtail_price": 0} | placed()],
        "chp": [{"id": "chp", "forecast_kw": 4, "curtail_price": 0} | placed()],
        "storage_heaters": [{"id": "h", "max_kw": 9, "capacity_kwh": 20, "heat_demand_kw": 0.3} | placed()],
    }


@pytest.mark.parametrize("seed", range(60))
def test_random_supplies_and_wirings_keep_every_line(seed):
    rng = random.Random(seed)
    keys = random_site(rng)
    series = {name: [rng.uniform(0, most) for _ in range(5)] for name, most in (("price", 1), ("load", 4), ("sun", 25))}
    result, site = plan(series | {"sell": [0.9 * price for price in series["price"]]}, **keys), keys["site"]
    assert {kind for kind, _ in missed(result)} <= {"unserved"}
    devices = [d for key in ("chargers", "batteries", "pv", "chp", "storage_heaters") for d in keys[key]]
    fuses = zip((site, *keys["circuits"]), ((None, "outer", "inner"), ("outer", "inner"), ("inner",)), strict=True)
    for place, fed in fuses:
        for t in range(5):
            loads = [(result.assets[d["id"]]["power_kw"][t], d["wiring"]) for d in devices if d["circuit"] in fed]
            amps = currents_a(site["grid"], [*loads, (series["load"][t] * (place is site), None)])
            assert abs(amps).max() <= place["fuse_a"] * place["continuous_factor"] + 0.01
            assert abs(amps - amps[:, None]).max() <= (place.get("max_imbalance_a") or math.inf) + 0.01


@pytest.mark.parametrize("seed", range(20))
def test_cars_that_want_more_fill_a_line(seed):
    keys = random_site(random.Random(seed))
    site, chargers = keys["site"] | {"max_imbalance_a": None}, [c | {"circuit": None} for c in keys["chargers"]]
    chargers = [c | {"max_kw": 50} for c in chargers]
    result = plan({"price": [1], "load": [3]}, site=site, chargers=chargers, sessions=hungry(chargers))
    amps = currents_a(site["grid"], [(3, None), *((power(result, c["id"])[0], c["wiring"]) for c in chargers)])
    used = dict(zip(VOLTS[site["grid"]], abs(amps) / site["fuse_a"] / site["continuous_factor"], strict=True))
    for c in chargers:
        assert 0.95 < max(used[line] for line in c["wiring"]) < 1.001
        assert result.headroom_kw[c["id"]] == [pytest.approx(0, abs=0.002)]


def test_a_site_that_says_nothing_of_lines_is_planned_as_balanced():
    chargers = [charger("a", phases=1)]
    keys = {"chargers": chargers, "sessions": hungry(chargers)}
    assert power(plan({"price": [1]}, site={"fuse_a": 16}, **keys), "a") == [7.36]
    assert power(plan({"price": [1]}, site={"fuse_a": 16, "grid": "wye"}, **keys), "a") == [3.68]


@pytest.mark.parametrize("chargers", [[charger("a", "L1", "L2", max_kw=2)], [charger("a", max_kw=50)]])
def test_a_limit_that_cannot_bind_adds_no_row(chargers):
    def rows(**site):
        given = problem({"price": [1, 2]}, site=site, chargers=chargers, sessions=hungry(chargers, 2))
        build_site(given, program := Program())
        return len(program.sums)

    assert rows(grid="delta", fuse_a=32) == rows(grid="delta", import_limit_kw=12.7)


def test_a_car_on_one_phase_of_its_charger_loads_only_that_line():
    chargers = [charger(name, *wiring, max_kw=11.04, min_kw=None) for name, wiring in (("a", LINES), ("b", ["L2"]))]
    sessions = [session("a", 0, 1, 50, phases=[0]), session("b", 0, 1, 50)]
    result = plan({"price": [1]}, site={"fuse_a": 20}, chargers=chargers, sessions=sessions)
    assert (power(result, "a"), power(result, "b"), result.headroom_kw["a"]) == ([3.68], [4.6], [0.92])


def test_a_device_on_another_line_does_not_ease_the_imbalance():
    chargers = [charger("a", "L1"), charger("b", "L2"), charger("c", "L3"), charger("d", max_kw=22)]
    result = plan({"price": [1]}, site={"max_imbalance_a": 20}, chargers=chargers, sessions=hungry(chargers))
    assert [power(result, name) for name in "abcd"] == [[4.6], [4.6], [4.6], [22]]


def test_what_cannot_be_kept_is_named_with_its_line():
    site, pv = {"name": "home", "fuse_a": 25, "max_imbalance_a": 20}, {"id": "pv", "forecast_kw": 6.9, "wiring": ["L2"]}
    given = problem({"price": [1]}, site=site, pv=[pv])
    found = missed(result := make_plan(given))
    assert found[("line_limit", "home L2")] == 1.15 and {kind for kind, _ in found} == {"line_limit", "imbalance"}
    assert "home L2: 1.15 kWh above the line's limit" in str(result.shortfalls[0])
    assert not make_plan(given.unmanaged()).shortfalls


def test_cars_to_come_load_the_lines_of_their_chargers():
    pool = {"id": "p", "at_once_kw": [0, 9], "connected_kw": [0, 9], "leaving": [1, 1], "catch_up_hours": 1}
    chargers = [charger("a", "L1"), charger("b", "L2")]
    arrivals = [pool | {"chargers": {"a": 0.8, "b": 0.2}}]
    assert power(plan({"price": [1, 1]}, site={"fuse_a": 16}, chargers=chargers, arrivals=arrivals), "p") == [0, 4.6]


def test_a_grid_operators_current_holds_on_its_line_also_in_a_saved_problem():
    chargers, obligations = [charger("a", "L1"), charger("b", "L2")], {"capacity_a": {"": {"L1": [10]}}}
    given = problem({"price": [1]}, chargers=chargers, sessions=hungry(chargers), obligations=obligations)
    result = make_plan(Problem.model_validate_json(given.model_dump_json()))
    assert (power(result, "a"), power(result, "b")) == ([2.3], [7.36])


def test_devices_on_one_line_share_its_flexibility():
    batteries = [battery(id=name, initial_soc=0.5, wiring=["L1"]) for name in "ab"]
    result = plan({"price": [1]}, site={"fuse_a": 16, "load_kw": 4.14}, batteries=batteries, wants_leeway=True)
    assert result.flexibility_kw == ([5.06], [2.3])  # the building has 6 A of the 16 A


def test_a_traded_battery_keeps_to_its_line():
    site = {"fuse_a": 16, "load_kw": 2.07}
    given = problem({"price": [1, 1, 9, 9]}, 15, site=site, batteries=[battery(initial_soc=0.5, wiring=["L1"])])
    day = TradingDay.within(given, slice(None), given.batteries[0], np.full(4, 2.07))
    assert max(power(make_plan(day.schedule_problem(15)), "b")) == 2.99
