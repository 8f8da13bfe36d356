"""Requests for flexibility and immediate orders, in the daemon and in `plan`."""

import asyncio
import json

import pytest
import yaml

from gateway.operators.commitments import Commitment, settle
from tests.support.operator import asking, block, forecast
from tests.support.rig import GRID_METER, chargers, sitegate, until

BUYERS = [
    {"name": "dso", "role": "grid_operator", "token": "dso-token"},
    {"name": "brp", "role": "balance_party", "token": "brp-token", "mqtt": True},
]
BATTERY = {"id": "battery", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15}


async def ask(operator, buyer, body, kind="requests"):
    status, answer = await operator.call(f"/flexibility/{kind}", body, token=f"{buyer}-token")
    assert status == 200, answer
    return answer


def each(answer, key):
    return [period[key] for period in answer["periods"]]


@pytest.mark.parametrize(
    ("dso_kw", "brp_kw", "settled_kw"), [(3, 5, 5), (5, 3, 5), (3, -5, 3), (-3, 5, -3), (-3, -5, -5), (-5, -3, -5)]
)
def test_simultaneous_requests_follow_the_papers_rule_in_either_order(dso_kw, brp_kw, settled_kw):
    commitments = [
        Commitment(0, 900, 10, kw, role, "", "", 0)
        for kw, role in ((dso_kw, "grid_operator"), (brp_kw, "balance_party"))
    ]
    assert settle(commitments).up_kw == settle(commitments[::-1]).up_kw == settled_kw


async def test_a_request_is_priced_dispatched_across_a_restart_and_reported_from_the_meter(rig, operator):
    rig.write_series(price=lambda h: 0.1 if h < 0.75 else 0.3)
    keys = {"series": "series.csv", "tariff": {"buy": "price"}, "cars": {"stay_hours": 6, "energy_kwh": 30}}
    meter = GRID_METER | {"stale_seconds": 200}
    await rig.start(chargers=chargers(1), buyers=BUYERS, meters=[meter], site={"import_limit_kw": 12}, **keys)
    point = await rig.plug_in("CP1")

    async def run(minutes):
        for _ in range(minutes):
            reading = {"power_kw": point.car.power_kw, "import_kwh": point.car.counters.import_kwh}
            await rig.publish("test/main", reading)
            await rig.run(60, step=60)

    await run(3)
    flexibility = (await operator.call("/flexibility/available", method="GET", token="brp-token"))[1]
    assert (
        each(flexibility, "up_kw")[1] == 11.04
        and each(flexibility, "down_kw")[1] == 0
        and each(flexibility, "down_kw")[20] == 0
    )
    await until(lambda: rig.last("sitegate/test/flexibility/available") == flexibility)

    quote = await ask(operator, "brp", asking("q", 0.25, 0.5, up_kw=20) | {"quote_only": True})
    assert quote["status"] == "quoted" and not rig.daemon.controller.planning.problem.obligations.targets
    await rig.publish("sitegate/test/flexibility/brp/request", asking("r", 0.25, 0.5, up_kw=20))
    await until(lambda: rig.last("sitegate/test/flexibility/brp/reply"))
    answer = rig.last("sitegate/test/flexibility/brp/reply")
    assert (answer["status"], each(answer, "available_kw")) == ("partly_accepted", [11.04])
    assert answer["cost"] == pytest.approx(2.76 * 0.2, abs=0.01)
    assert (await ask(operator, "brp", asking("r", 0.5, 0.75, up_kw=1)))["periods"][0]["requested_kw"] == 20

    await rig.crash()
    await rig.start()
    await rig.reconnect("CP1")
    await run(17)
    assert rig.amps() == [0]
    await run(14)
    assert rig.amps() == [16]
    await until(lambda: rig.last("sitegate/test/flexibility/brp/delivery"), 5)
    report = rig.last("sitegate/test/flexibility/brp/delivery")
    assert report["delivered_kwh"] == pytest.approx(2.76, abs=0.05)
    assert (await operator.call("/flexibility/requests/r", method="GET", token="brp-token"))[1] == report
    assert (await operator.call("/flexibility/requests/r", method="GET", token="dso-token"))[0] == 404
    row = rig.export("operators")[-1]
    assert (row["sender"], row["accepted"], float(row["delivered_kwh"])) == (
        "brp",
        "11.04",
        pytest.approx(2.76, abs=0.05),
    )


async def test_no_request_empties_a_car_and_none_passes_a_limit(rig, operator):
    await rig.start(chargers=chargers(2), buyers=BUYERS, site={"import_limit_kw": 15})
    await rig.plug_in("CP1")
    await rig.run(3)
    await rig.command("session", {"charger": "CP1", "departure": "12:00", "energy_kwh": 20})
    answer = await ask(operator, "dso", asking("a", 0.25, 2, up_kw=11) | {"quote_only": True})
    assert answer["available_kwh"] < 2.1
    answer = await ask(operator, "dso", asking("b", 0.25, 0.5, down_kw=9))
    assert (answer["status"], answer["cost"]) == ("declined", 0)
    status, refusal = await operator.call("/flexibility/requests", asking("c", 60, 61, up_kw=1), token="dso-token")
    assert status == 400 and "blocks[0]: must lie between" in refusal["message"]


async def test_a_request_that_hangs_is_answered_in_the_end(rig, operator, monkeypatch):
    monkeypatch.setattr("gateway.operators.dispatcher._HUNG_S", 0.2)
    monkeypatch.setattr("gateway.operators.dispatcher._SOLVES", 0)
    await rig.start(chargers=chargers(1), buyers=BUYERS)
    rig.daemon.controller.planning.study = lambda problem: asyncio.Event().wait()
    status, _ = await operator.call("/flexibility/requests", asking("a", 0.25, 1, up_kw=1), token="dso-token")
    assert status == 503


async def battery_site(rig, **sections):
    await rig.serve_inverters()
    rig.building_a = [10, 10, 10]
    site = {"load_kw": 6.9, "fuse_a": 25} | sections.pop("site", {})
    await rig.start(
        batteries=[BATTERY | {"modbus": rig.modbus(1)}], buyers=BUYERS, meters=[GRID_METER], site=site, **sections
    )
    await rig.run(4)


async def test_the_grid_operator_overrules_a_balance_party_on_the_same_baseline(rig, operator):
    await battery_site(rig)
    first = await ask(operator, "brp", asking("b", 1, 1.5, down_kw=5))
    second = await ask(operator, "dso", asking("d", 1.25, 1.5, up_kw=4))
    third = await ask(operator, "brp", asking("late", 1.25, 1.5, down_kw=1))
    assert [a["status"] for a in (first, second, third)] == ["accepted", "accepted", "declined"]
    assert each(second, "baseline_kw") == each(first, "baseline_kw")[1:] == [6.9]
    assert rig.daemon.controller.planning.plan.grid_kw[4:6] == pytest.approx([11.9, 2.9], abs=0.01)
    assert each((await operator.call("/flexibility/requests/b", method="GET", token="brp-token"))[1], "overruled") == [
        False,
        True,
    ]
    assert (await operator.call("/flexibility/requests/d", method="DELETE", token="dso-token"))[1][
        "status"
    ] == "cancelled"
    assert rig.daemon.controller.planning.plan.grid_kw[4:6] == pytest.approx([11.9, 11.9], abs=0.01)


@pytest.mark.parametrize(
    ("action", "asked_kw", "battery_kw"), [("reduce_load", 5, -5), ("raise_load", 5, 5), ("raise_load", 14, 10.35)]
)
async def test_an_order_acts_at_once_within_the_fuse_and_ends_by_itself(rig, operator, action, asked_kw, battery_kw):
    await battery_site(rig)
    await ask(operator, "dso", {"id": "now", "action": action, "power_kw": asked_kw, "minutes": 1}, "orders")
    await rig.run(2)
    assert rig.battery.power_kw == pytest.approx(battery_kw, abs=0.15)
    assert max(await rig.run(54, step=2)) <= 25.01
    await rig.run(10, step=2)
    assert (
        rig.daemon.controller.planning.problem.obligations.targets == [] and abs(rig.battery.power_kw - battery_kw) > 1
    )
    report = (await operator.call("/flexibility/orders/now", method="GET", token="dso-token"))[1]
    assert report["delivered_kwh"] == pytest.approx(abs(battery_kw) / 60, rel=0.1)


@pytest.mark.parametrize(("site", "least_a"), [({"fuse_a": 11}, -11), ({"export_limit_kw": 0}, 0)])
async def test_no_order_feeds_back_more_than_fuse_and_export_limit_allow(rig, operator, site, least_a):
    await battery_site(rig, site=site)
    rig.building_a = [4, 4, 4]
    await ask(operator, "brp", {"id": "all", "action": "reduce_load", "power_kw": 1e6, "minutes": 60}, "orders")
    await rig.run(20)
    await rig.stop()
    await rig.start()
    await rig.run(20)
    assert min(rig.grid_a()) == pytest.approx(least_a, abs=0.2) and not rig.alarms()
    report = (await operator.call("/flexibility/orders/all", method="GET", token="brp-token"))[1]
    assert report["delivered_kwh"] == pytest.approx((report["baseline_kw"] - 0.69 * least_a) / 90, rel=0.3)


async def test_waiting_cars_hold_a_commitment_to_draw_more_against_the_meter(rig, operator):
    rig.write_series(price=lambda h: 0.5 if h < 2 else 0.1)
    keys = {"series": "series.csv", "tariff": {"buy": "price"}, "cars": {"stay_hours": 8, "energy_kwh": 30}}
    rig.building_a = [10, 10, 10]
    await rig.start(chargers=chargers(1), buyers=BUYERS, meters=[GRID_METER], site={"load_kw": 6.9}, **keys)
    await rig.plug_in("CP1")
    await rig.run(20, step=2)
    assert (await ask(operator, "dso", asking("more", 0, 0.5, down_kw=5.123)))["status"] == "accepted"
    for building_a in (10, 3):
        rig.building_a = [building_a] * 3
        await rig.run(40, step=2)
        assert 12.02 <= 0.69 * rig.grid_a()[0] < 12.8


async def test_an_overruled_quarter_stays_so_in_the_record(rig, operator):
    await battery_site(rig)
    await ask(operator, "brp", asking("b", 0.25, 0.75, down_kw=5))
    await ask(operator, "dso", asking("d", 0.25, 0.5, up_kw=4))
    await rig.run(3000, step=500)
    assert [row["status"] for row in rig.export("operators")] == ["overruled", "accepted", "accepted"]


async def test_an_order_sheds_no_heater_that_must_run(rig, operator):
    tank = {"id": "tank", "max_kw": 3, "baseline_kw": 3, "flex_allowed": 0, "mqtt": {"topic": "test/tank"}}
    rig.building_a = [5, 5, 5]
    await rig.start(water_heaters=[tank], buyers=BUYERS, meters=[GRID_METER])
    await rig.run(3)
    await ask(operator, "dso", {"id": "now", "action": "reduce_load", "power_kw": 3, "minutes": 5}, "orders")
    await rig.run(10, step=2)
    assert rig.last("test/tank/set")["on"]


async def test_only_a_grid_operator_curtails_feed_in_to_a_step(rig, operator):
    await rig.serve_inverters()
    roof = {"id": "roof", "forecast_kw": 25, "rated_kw": 30, "curtail_price": 0.1, "modbus": rig.modbus(2)}
    rig.solar.available_kw = 25
    await rig.start(pv=[roof], meters=[GRID_METER], buyers=BUYERS)
    await rig.run(4)
    order = {"id": "cut", "action": "curtail_feed_in", "step": 0.3, "minutes": 1}
    assert (await operator.call("/flexibility/orders", order, token="brp-token"))[0] == 403
    assert (await ask(operator, "dso", order, "orders"))["export_limit_kw"] == 9
    await rig.run(1)
    assert rig.solar.power_kw(rig.clock.now()) == pytest.approx(-9, abs=0.2)
    await rig.run(66, step=3)
    assert rig.solar.power_kw(rig.clock.now()) == -25


def test_a_limit_on_a_groups_consumption_leaves_its_feed_in_alone(rig):
    roof = {"id": "roof", "forecast_kw": 9, "curtail_price": 0.1, "circuit": "yard"}
    rig.write(pv=[roof], circuits=[{"id": "yard", "limit_kw": 8}], series="series.csv")
    rig.write_series(hours=1, unused=lambda h: 0)
    (file := rig.folder / "operator.json").write_text(json.dumps({"limits": [forecast(block(0), group="yard")]}))
    assert json.loads(sitegate("plan", rig.file, "--requests", file, "--json").stdout)["grid_kw"] == [-8] * 4


def test_plan_studies_limits_and_requests_from_a_file(rig):
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "throughput_price": 0.01}
    rig.write(batteries=[BATTERY | lossless], site={"load_kw": 10}, series="series.csv")
    rig.write_series(hours=4, unused=lambda h: 0)
    # After an hour of 10 kW up, the grid operator's limit leaves only 2 kW for 3 hours to refill the battery.
    file = rig.folder / "operator.yaml"
    file.write_text(yaml.safe_dump({"limits": [forecast(block(12))], "requests": [asking("r", 0, 1, up_kw=10)]}))
    result = json.loads(sitegate("plan", rig.file, "--requests", file, "--json").stdout)
    (answer,) = result["requests"]
    assert (answer["available_kwh"], answer["cost"]) == pytest.approx((6, 12 * 0.01), abs=0.01)
    assert max(result["grid_kw"]) <= 12 and not result["shortfalls"]
    file.write_text(yaml.safe_dump({"limits": [forecast(block(12), group="other")]}))
    done = sitegate("plan", rig.file, "--requests", file)
    assert (
        done.returncode == 2 and "operator.yaml, line 2: limits[0]: group_id: no group is called 'other'" in done.stderr
    )
