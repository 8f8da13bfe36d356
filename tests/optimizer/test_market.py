"""Settlement, and the trading policy compared with the planner's optimum."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optimizer.assets.battery import Battery
from optimizer.market.day import TradingDay
from optimizer.market.policy import Now, Policy
from optimizer.market.settlement import imbalance_cost, prices_in_state
from optimizer.market.spreads import SpreadForecast
from optimizer.market.volatility import volatility
from optimizer.planner import make_plan
from optimizer.problem import Problem
from optimizer.timegrid import QUARTER_HOURS, TimeGrid


@pytest.mark.parametrize(
    ("state", "up", "down", "mid", "short_by_50", "long_by_20"),
    [
        (1, 0.300, None, 0.080, 15.00, -6.00),
        (-1, None, 0.020, 0.080, 1.00, -0.40),
        (-1, None, -0.150, 0.080, -7.50, 3.00),  # paid for taking more, and paying for giving more
        (0, None, None, 0.080, 4.00, -1.60),
        (2, 0.300, -0.150, 0.080, 15.00, 3.00),
        (2, 0.060, 0.090, 0.080, 4.00, -1.60),  # the mid price steps in on both sides
        (2, 0.300, 0.020, None, 15.00, -0.40),
    ],
)
def test_settlement_in_each_regulation_state(state, up, down, mid, short_by_50, long_by_20):
    prices = prices_in_state(state, up, down, mid)
    assert imbalance_cost(np.array([50.0, -20.0, 0.0]), *prices) == pytest.approx([short_by_50, long_by_20, 0])


def test_volatility_is_the_spread_of_returns():
    found = volatility(np.array([1, 2, 1, 0, -1, 4, 4.0]))  # the returns that count: 100%, -50% and 0
    assert found == pytest.approx((0.763763, 0.693147), abs=1e-6) and volatility(np.array([1, -1, 1.0])) is None


def day_of(count, rest_kw=0.0, site=None, tariff=None, **keys):
    battery = Battery(**{"id": "b", "capacity_kwh": 20, "charge_kw": 10, "discharge_kw": 20} | keys)
    grid = TimeGrid(start=datetime(2027, 1, 5, tzinfo=UTC), step_minutes=15, periods=count, timezone="UTC")
    problem = Problem(grid=grid, site=site or {}, tariff={"buy": 0.1} | (tariff or {}), batteries=[battery])
    return TradingDay.within(problem, slice(None), battery, np.zeros(count) + rest_kw)


KINDS = [
    {},
    {"throughput_price": 0.03},
    {"charge_efficiency": 0.8, "discharge_efficiency": 0.8, "initial_soc": 0.1},
    {"charge_taper_soc": 0.6, "discharge_taper_soc": 0.3},
    {"inverter_efficiency": [{"load": 0.25, "efficiency": 0.85}, {"load": 1, "efficiency": 0.97}]},
    {"ageing": {"replacement_price": 200, "stress_exponent": 1}},
    {"site": {"import_limit_kw": 9, "export_limit_kw": 4}, "tariff": {"grid_fee": 0.04}},
]


@settings(max_examples=20)
@given(st.sampled_from(KINDS), st.integers(0, 1000))
def test_with_known_prices_the_policy_comes_near_the_planner_and_keeps_every_limit(kind, seed):
    rng = np.random.default_rng(seed)
    day, scheduled_kw = day_of(24, rng.uniform(0, 6, 24), **kind), rng.uniform(-3, 6, 24)
    prices = rng.normal(0.1, 0.2, (24, 1)) + np.outer(rng.random(24) < 0.2, [0.1, -0.1])
    best = make_plan(day.foresight_problem(scheduled_kw, *prices.T))
    policy, powers_kw = Policy(day, scheduled_kw, SpreadForecast.flat(day.price), prices), []
    storage = policy.storage
    stored_kwh = storage.initial_kwh
    for t in range(24):
        powers_kw.append(policy.battery_kw(Now(t, stored_kwh, day.rest_kw[t], prices[t])))
        stored_kwh += float(storage.gain_kwh(powers_kw[-1], QUARTER_HOURS))
        assert storage.min_kwh - 1e-6 <= stored_kwh <= storage.max_kwh + 1e-6

    def cost(battery_kw):
        net_kw = day.rest_kw + battery_kw
        assert (net_kw <= day.import_kw + 1e-5).all() and (-net_kw <= day.export_kw + 1e-5).all()
        paid = imbalance_cost(net_kw - scheduled_kw, *prices.T) + day.fee * np.maximum(0, net_kw)
        return QUARTER_HOURS * paid.sum() + storage.wear(battery_kw, QUARTER_HOURS)

    assert stored_kwh == pytest.approx(storage.initial_kwh, abs=0.1) and best.assets["b"]["soc"][-1] == pytest.approx(
        day.battery.initial_soc
    )
    assert cost(np.array(best.assets["b"]["power_kw"])) == pytest.approx(best.objective, abs=1e-3)
    gain, possible = (cost(np.zeros(24)) - spent for spent in (cost(np.array(powers_kw)), best.objective))
    assert 0.95 * possible <= gain <= 1.002 * possible


def test_wear_is_counted_by_depth_as_the_planner_counts_it():
    day, prices = day_of(16, ageing={"replacement_price": 300}), np.tile([0, 0, 0, 0.9, 0.9, 0, 0.5, 0], 2)
    plan = make_plan(day.foresight_problem(np.zeros(16), prices, prices))
    storage = Policy(day, np.zeros(16), SpreadForecast.flat(day.price)).storage
    wear = storage.wear(np.array(plan.assets["b"]["power_kw"]), QUARTER_HOURS)
    assert wear == pytest.approx(sum(plan.costs["b/cycle_ageing"]), abs=1e-4) and wear > 1


@pytest.mark.parametrize(
    ("state", "price", "battery_kw"),
    [(-1, -0.3, 10), (1, -0.3, 0), (1, 0.6, -20), (-1, 0.6, 0), (0, 0.6, 0), (2, 0.6, 0)],
)
def test_a_deviation_must_pay_and_must_not_work_against_a_known_state(state, price, battery_kw):
    day = day_of(48)
    policy = Policy(day, np.zeros(48), SpreadForecast.flat(day.price))
    assert policy.battery_kw(Now(0, 10, 0, np.array([price, price]), state=state)) == pytest.approx(battery_kw)
