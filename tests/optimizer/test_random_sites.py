"""Plans of random sites pass an audit that shares no code with the model, and cost no more than the exact model's."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optimizer.errors import SolverError
from optimizer.planner import make_plan
from optimizer.problem import Problem
from tests.benchmarks.sites import depot
from tests.support.problems import problem, session

NEAR = 2e-3


def random_site(seed):
    rng = random.Random(seed)
    periods, minutes = rng.randint(4, 14), rng.choice([15, 30, 60])
    span_h, u = periods * minutes / 60, rng.uniform

    def column(low, high):
        return [round(u(low, high), 3) for _ in range(periods)]

    def maybe(*entries):
        return [entry for entry in entries if rng.random() < 0.6]

    first = rng.randrange(periods)
    series = {"price": column(-0.1, 0.5), "sell": column(-0.1, 0.3), "load": column(0, 9), "sun": column(0, 12)}
    if rng.random() < 0.5:  # equal prices bring the tie-breaking into play
        series["price"] = [series["price"][t - t % 3] for t in range(periods)]
    series |= {"limit": column(4, 25), "tank": [2 * (first <= t < first + 2) for t in range(periods)]}
    chargers = [
        {"id": f"c{n}", "max_kw": 11, "min_kw": rng.choice([0, 4.14, 7]), "shift_price": rng.choice([0, 0.05])}
        | {"unserved_price": 2, "circuit": rng.choice([None, "outer", "inner"])}
        | {"control": rng.choice(["smooth", "smooth", "on_off"])}
        for n in range(rng.randint(0, 4))
    ]
    room = {
        "id": "r",
        "max_kw": 3,
        "heat_loss_kw": 1,
        "kwh_per_degree": 0.5,
        "setpoint_c": 20,
        "min_c": 19,
        "max_c": 22,
    }
    spec = {
        "id": "b",
        "capacity_kwh": u(3, 20),
        "charge_kw": u(2, 8),
        "discharge_kw": u(2, 8),
        "initial_soc": u(0.1, 0.9),
    }
    curtailing = {"curtail_price": 0.01, "rated_kw": 12, "control": rng.choice(["smooth", "steps", "on_off"])}
    extras = rng.choice(
        [{}, {"peak_price": 1, "peak_so_far_kw": 5}, {"subscribed_kw": 6, "overconsumption_price": 0.2}]
    )
    return problem(
        series,
        step_minutes=minutes,
        site={"import_limit_kw": u(12, 30), "export_limit_kw": u(0, 10), "load_kw": "load"},
        tariff={"sell": "sell", "vat": 0.2} | extras,
        circuits=[{"id": "outer", "limit_kw": "limit"}, {"id": "inner", "limit_kw": u(5, 15), "parent": "outer"}],
        chargers=chargers,
        sessions=[session(c["id"], u(0, 0.4) * span_h, u(0.5, 1) * span_h, u(0, 6) * span_h) for c in chargers],
        batteries=maybe(spec | {"throughput_price": 0.01}),
        pv=maybe({"id": "g", "forecast_kw": "sun"} | curtailing),
        water_heaters=maybe({"id": "t", "max_kw": 2, "baseline_kw": "tank", "max_off_minutes": 120}),
        space_heaters=maybe(room | {"max_activations_per_day": 2, "max_activation_minutes": 120}),
    )


def audited_cost(site, plan):
    """Check a plan against every rule of its site, and return its cost."""
    hours, series = site.grid.hours[0], site.series
    kw = {name: asset["power_kw"] for name, asset in plan.assets.items()}
    grid = [load + sum(power[t] for power in kw.values()) for t, load in enumerate(series["load"])]
    audit_limits(site, plan, kw, grid)
    audit_heaters(site, kw)
    cost = audited_tariff(site, grid)
    for charger, car in zip(site.chargers, site.sessions, strict=True):
        cost += audited_car(charger, car, kw[charger.id], site.grid.edges_s)
    cost += sum(audited_battery(spec, kw["b"], hours) for spec in site.batteries)
    return cost + sum(audited_generator(generator, kw["g"], series["sun"], hours) for generator in site.pv)


def audit_limits(site, plan, kw, grid):
    hours, series = site.grid.hours[0], site.series
    excess_kwh = sum(max(0, x - site.site.import_limit_kw.rules[0].value) for x in grid) * hours
    assert excess_kwh == pytest.approx(plan.import_excess_kwh, abs=NEAR)
    assert min(grid) >= -site.site.export_limit_kw.rules[0].value - NEAR
    for t, limit_kw in enumerate(series["limit"]):
        assert sum(kw[c.id][t] for c in site.chargers if c.circuit) <= limit_kw + NEAR
        inner_kw = sum(kw[c.id][t] for c in site.chargers if c.circuit == "inner")
        assert inner_kw <= site.circuits[1].limit_kw.rules[0].value + NEAR


def audited_tariff(site, grid):
    hours, series, tariff = site.grid.hours[0], site.series, site.tariff
    per_hour = round(1 / hours)
    hourly = [sum(max(0, x) * hours for x in grid[t : t + per_hour]) for t in range(0, len(grid), per_hour)]
    cost = sum(max(0, x) * price * hours for x, price in zip(grid, series["price"], strict=True))
    cost += (tariff.peak_price or 0) * max(0, max(hourly) - 5)
    cost += (tariff.overconsumption_price or 0) * sum(max(0, kwh - 6) for kwh in hourly)
    return 1.2 * cost + sum(min(0, x) * price * hours for x, price in zip(grid, series["sell"], strict=True))


def audited_battery(spec, power_kw, hours):
    soc, cost = spec.initial_soc, 0
    for x in power_kw:
        soc += x * hours * (0.95 if x > 0 else 1 / 0.95) / spec.capacity_kwh
        assert 0.1 - NEAR <= soc <= 0.9 + NEAR and -spec.discharge_kw - NEAR <= x <= spec.charge_kw + NEAR
        cost += 0.01 * abs(x) * hours
    assert soc >= spec.initial_soc - NEAR
    return cost


def audited_generator(generator, power_kw, sun_kw, hours):
    cost = 0
    for x, sun in zip(power_kw, sun_kw, strict=True):
        levels = {"smooth": [min(sun, max(0, -x))], "steps": [sun, min(sun, 7.2), min(sun, 3.6), 0], "on_off": [sun, 0]}
        assert any(abs(x + level) < NEAR for level in levels[generator.control])
        cost += 0.01 * (sun + x) * hours
    return cost


def audit_heaters(site, kw):
    hours, series = site.grid.hours[0], site.series
    if site.water_heaters:
        assert sum(kw["t"]) == pytest.approx(sum(series["tank"]), abs=NEAR) and {round(x, 3) for x in kw["t"]} <= {0, 2}
    degrees = 20
    for x in kw.get("r", ()):
        degrees += (x - 1) * hours / 0.5
        assert 19 - NEAR <= degrees <= 22 + NEAR


def audited_car(charger, car, power_kw, edges_s):
    last = max((t for t, x in enumerate(power_kw) if x > NEAR), default=0)
    cost = served_kwh = at_once_kwh = 0
    for t, x in enumerate(power_kw):
        seconds = edges_s[t + 1] - edges_s[t]
        share = (
            max(0, min(car.departure.timestamp(), edges_s[t + 1]) - max(car.arrival.timestamp(), edges_s[t])) / seconds
        )
        least_kw = 11 if charger.control == "on_off" else charger.min_kw
        assert -NEAR <= x <= 11 * share + NEAR and (x <= NEAR or t == last or x >= least_kw * share - NEAR)
        served_kwh += x * seconds / 3600
        at_once_kwh = min(car.energy_kwh, at_once_kwh + 11 * share * seconds / 3600)
        cost += charger.shift_price * (at_once_kwh - served_kwh) * seconds / 3600 * (share > 0)
    assert served_kwh <= car.energy_kwh + NEAR
    return cost + 2 * (car.energy_kwh - served_kwh)


@settings(max_examples=80)
@given(st.integers(0, 10**6))
def test_no_limit_is_broken_and_no_cost_is_above_the_exact_models_margin(seed):
    site = random_site(seed)
    fast, exact = make_plan(site), make_plan(site, exact=True)
    assert fast.optimal and exact.optimal
    assert audited_cost(site, fast) == pytest.approx(fast.objective, abs=5 * NEAR)
    assert fast.import_excess_kwh == pytest.approx(exact.import_excess_kwh, abs=NEAR)
    assert fast.objective <= exact.objective + max(0.005, 0.002 * abs(exact.objective))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_saved_problem_gives_the_same_plan(seed):
    site = random_site(seed)
    assert make_plan(Problem.model_validate_json(site.model_dump_json())).assets == make_plan(site).assets


def test_a_solve_that_runs_out_of_time_says_so():
    site = depot(20)
    hurried = site.model_copy(update={"planning": site.planning.model_copy(update={"time_limit_seconds": 1e-6})})
    with pytest.raises(SolverError, match="no plan within"):
        make_plan(hurried)
