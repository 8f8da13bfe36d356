"""A grid operator's limits over OSCP, and what it is told in return."""

import json
import ssl

import pytest

from protocols.oscp.messages import stamp
from tests.support.operator import Operator, asking, block, forecast
from tests.support.rig import ASSUMED, GRID_METER, START_S, chargers, make_certificate, until

UPDATE = "update_group_capacity_forecast"


async def charging(rig, operator, count=2, **sections):
    await rig.start(**{"chargers": chargers(count), "oscp": operator.fixed} | sections)
    await rig.plug_in(*(f"CP{n + 1}" for n in range(count)))
    await rig.run(12, step=2)
    assert rig.amps() == [16] * count


def limits(rig, later_s=0):
    return [point.limit_a(rig.clock.now() + later_s) for point in rig.points.values()]


async def test_registration_a_limit_a_request_silence_and_return(rig, operator, caplog):
    oscp = {"registration_token": "token-a", "own_url": "http://127.0.0.1:1", "heartbeat_seconds": 600}
    await charging(rig, operator, oscp=oscp, cars={"stay_hours": 20, "energy_kwh": 60})
    register = {"token": "token-b", "version_url": [{"version": "2.0", "base_url": operator.url}]}
    assert (await operator.call(UPDATE, forecast(block(1)), token="token-a"))[0] == 403
    assert (await operator.call("register", register, token="token-a", request_id="hello"))[0] == 204
    (reply,) = operator.got("register")
    assert (reply.headers["Authorization"], reply.headers["X-Correlation-ID"]) == ("Token token-b", "hello")
    assert reply.body["version_url"] == [{"version": "2.0", "base_url": "http://127.0.0.1:1/oscp/fp/2.0"}]
    assert (await operator.call("register", register, token="token-a"))[0] == 403
    operator.token = reply.body["token"]

    targets = {"heartbeat_interval": 300, "measurement_configuration": ["INTERMITTENT"]}
    assert (await operator.call("handshake", {"required_behaviour": targets}))[0] == 204
    assert operator.got("handshake_acknowledge")[0].body["required_behaviour"]["heartbeat_interval"] == 600

    await operator.limit(block(18))
    await operator.limit(block(9), kind="FALLBACK_CONSUMPTION")
    assert limits(rig) == [13, 13] and "the operator's limit (18 kW)" in caplog.text
    assert max(b["capacity"] for b in operator.got(UPDATE)[-1].body["forecasted_blocks"]) == 18

    status, answer = await operator.call("/flexibility/requests", asking("peak", 0.25, 0.5, up_kw=8))
    assert (status, answer["status"], answer["periods"][0]["baseline_kw"]) == (200, "accepted", 18)
    await rig.run(1200, step=60)
    assert 8 < 0.69 * sum(rig.amps()) <= 10

    await rig.run(900, step=60)
    assert sorted(rig.amps()) == [6, 7] and ("oscp", "silent") in rig.alarms()
    await rig.crash()
    await rig.start()
    for name in rig.points:
        await rig.reconnect(name)
    await rig.run(20, step=5)
    assert sum(rig.amps()) == 13
    await operator.beat(900)
    await rig.run(20, step=5)
    assert rig.amps() == [13, 13] and not rig.alarms()
    assert len(operator.got("heartbeat")) >= 7 and {r.headers["Authorization"] for r in operator.received} == {
        "Token token-b"
    }

    kinds = [(row["sender"], row["kind"], row["accepted"], row["measured_kw"]) for row in rig.export("operators")]
    assert [kind[:3] for kind in kinds] == [
        ("oscp", "consumption_limit", "18.0"),
        ("oscp", "fallback_consumption_limit", "9.0"),
        ("oscp", "up", "8.0"),
    ]
    assert 15 < float(kinds[0][3]) < 19 and "token-" not in caplog.text
    assert (await operator.call("register", method="DELETE"))[0] == 204
    assert (await operator.call("heartbeat", {}))[0] == 403


async def test_a_registration_whose_reply_is_refused_can_be_made_again(rig, operator):
    await rig.start(oscp={"registration_token": "token-a", "own_url": "http://127.0.0.1:1"})
    operator.token = "token-a"
    for method, url, status in (("PUT", operator.url, 403), ("POST", f"{operator.url}/typo", 204)):
        body = {"token": "token-b", "version_url": [{"version": "2.0", "base_url": url}]}
        assert (await operator.call("register", body, method=method))[0] == status
    assert "register got status 404" in rig.daemon.event_log.alarms["oscp", "unsent_http"]
    body["version_url"][0]["base_url"] = operator.url
    assert [(await operator.call("register", body))[0] for _ in range(2)] == [204, 403]
    assert len(operator.got("register")) == 1 and not rig.alarms()


async def test_the_gateway_can_be_the_one_to_register_and_send_the_handshake(rig, operator):
    oscp = {"operator_url": operator.url, "operator_token": "token-a", "own_url": "http://127.0.0.1:1"}
    await rig.start(oscp=oscp | {"register_with_operator": True})
    (first,) = operator.got("register")
    assert first.headers["Authorization"] == "Token token-a"
    operator.token, versions = first.body["token"], [{"version": "2.0", "base_url": operator.url}]
    assert (await operator.call("register", {"token": "token-c", "version_url": versions}))[0] == 204
    assert operator.got("handshake")[0].headers["Authorization"] == "Token token-c"
    assert (await operator.call("handshake_acknowledgment", {}))[0] == 204
    await rig.stop()
    await rig.start()
    await operator.beat(60)
    assert len(operator.got("register")) == 1


@pytest.mark.parametrize(
    ("blocks", "group", "amps"),
    [
        ([block(20, unit="A")], "test", [10, 10]),
        ([block(13800, unit="W")], "test", [10, 10]),
        ([block(13.8 * 24, unit="KWH")], "test", [10, 10]),
        ([block(9, unit="A", phase="TWO")], "test", [16, 9]),
        ([block(2.3, phase="ONE")], "test", [10, 16]),
        ([block(7, unit="A")], "yard", [7, 16]),
        ([block(0)], "yard", [0, 16]),
    ],
)
async def test_each_kind_of_limit_reaches_the_chargers_at_once(rig, operator, blocks, group, amps):
    points = chargers(2)
    if blocks[0]["phase"] != "ALL":
        points = [point | {"phases": 1, "max_kw": 3.68, "wiring": [f"L{n + 1}"]} for n, point in enumerate(points)]
    points[0] = points[0] | {"circuit": "yard"}
    await charging(rig, operator, chargers=points, circuits=[{"id": "yard", "limit_kw": 50}])
    await operator.limit(*blocks, group=group)
    assert all(limit <= most for limit, most in zip(limits(rig), amps, strict=True))
    await rig.run(20, step=2)
    assert rig.amps() == amps


async def test_a_later_forecast_replaces_only_its_own_times_and_fallback_limits_fit_the_lowest(rig, operator):
    await charging(rig, operator)
    await operator.limit(block(5, 0, 1))
    await operator.limit(block(100, 0, 0.25), request_id="once")
    await operator.limit(block(0, 0, 0.25), request_id="once")
    await rig.run(840, step=60)
    assert rig.amps() == [16, 16] and sorted(limits(rig, 3600)) == [0, 6]
    await rig.run(48, step=4)
    assert sorted(rig.amps()) == [0, 7]


async def test_a_limit_on_generation_curtails_the_pv(rig, operator):
    await rig.serve_inverters()
    roof = {"id": "roof", "forecast_kw": 20, "rated_kw": 30, "curtail_price": 0, "modbus": rig.modbus(2)}
    rig.solar.available_kw = 20
    await rig.start(pv=[roof], meters=[GRID_METER], oscp=operator.fixed)
    await rig.run(4)
    await operator.limit(block(-5), kind="GENERATION")
    await rig.run(2)
    assert -5.01 <= rig.solar.power_kw(rig.clock.now()) < -4.5


async def test_bad_messages_are_refused_with_their_cause_and_change_nothing(rig, operator):
    await charging(rig, operator, 1)
    good = forecast(block(0))
    for body, options, status, cause in [
        (good, {"token": ""}, 401, "Authorization"),
        (good, {"token": "wrong"}, 403, "not known"),
        (b"{", {}, 400, "not JSON"),
        (b"[" * 5000, {}, 400, "nested deeper"),
        (b" " * 2**21, {}, 413, "larger than"),
        (forecast(block(0), group="tset"), {}, 400, "did you mean 'test'"),
        (forecast(block(0), block(-1)), {}, 400, "cannot be negative"),
        (forecast(block(0), block(1, 2, 1)), {}, 400, "forecasted_blocks[1]: end_time is not after start_time"),
        (forecast(block(0, unit="MW")), {}, 400, "forecasted_blocks[0].unit"),
        (forecast(block(float("nan"))), {}, 400, "capacity"),
        (forecast(block(0) | {"end_time": "2027-01-06T00:00:00"}), {}, 400, "end_time"),
        (forecast(*[block(0)] * 3001), {}, 400, "at most 3000"),
        (forecast(), {}, 400, "at least 1"),
    ]:
        got, answer = await operator.call(UPDATE, body, **options)
        assert got == status and cause in answer["message"], (cause, answer)
    register = {"token": "t", "version_url": [{"version": "2.0", "base_url": "http://127.0.0.1:1"}]}
    assert (await operator.call("register", register))[0] == 403
    assert limits(rig) == [16] and not rig.export("operators")
    statuses = [(await operator.call("heartbeat", {"offline_mode_at": "2027-01-06 00:00:00"}))[0] for _ in range(200)]
    assert set(statuses) == {204, 429}


async def test_measurements_wait_on_disk_and_no_redirect_is_followed(rig, operator):
    operator.status = 307
    await charging(rig, operator, 1)
    await rig.run(2100, step=100)
    assert not operator.got("elsewhere") and 5 < len(operator.received) < 25
    assert ("oscp", "unsent_http") in rig.alarms()
    await rig.crash()
    operator.status, operator.received = 204, []
    await rig.start()
    await until(lambda: len(operator.got("update_asset_measurements")) == 2)
    booked_kwh = rig.energy("CP1")
    for name, sent in zip(("10:00", "10:15"), operator.got("update_group_measurements"), strict=True):
        value = sent.body["measurements"][0]
        assert value["value"] == pytest.approx(booked_kwh[name], abs=1e-3)
        assert (value["direction"], value["initial_measure_time"]) == ("IMPORT", f"2027-01-05T{name}:00Z")
    assets = {
        m["asset_id"]: m["energy_measurement"]
        for m in operator.got("update_asset_measurements")[1].body["measurements"]
    }
    assert assets["CP1"]["value"] == pytest.approx(2.76, abs=0.01) and assets["CP1/1/session/1"]["value"] > 5.4
    assert len(operator.got(UPDATE)) <= 2


async def test_more_capacity_is_asked_for_only_where_drivers_would_be_left_short(rig, operator):
    await charging(rig, operator, cars={"stay_hours": 2, "energy_kwh": 15})
    await operator.limit(block(16))
    assert not operator.got("adjust_group_capacity_forecast")
    await operator.limit(block(10))
    blocks = operator.got("adjust_group_capacity_forecast")[0].body["forecasted_blocks"]
    assert [b["capacity"] for b in blocks] == pytest.approx([15] * 8, abs=0.3)


async def test_a_limit_that_cannot_be_met_is_reported_once(rig, operator):
    await rig.start(site={"load_kw": 8}, meters=[GRID_METER], oscp=operator.fixed)
    await operator.limit(block(5, 2, 3), block(10, 0, 2), request_id="tight")
    await rig.run(1000, step=100)
    await rig.stop()
    await rig.start()
    (error,) = operator.got("group_capacity_compliance_error")
    assert error.headers["X-Correlation-ID"] == "tight" and error.body["forecasted_blocks"] == [block(5, 2, 3)]
    rig.building_a = [20, 20, 20]
    await rig.run(90, step=3)
    assert [r.body["message"] for r in operator.got("group_capacity_compliance_error")][1:] == [
        "the limit cannot be met: the meter has shown 13.8 against 10 for a minute"
    ]


async def test_the_same_messages_travel_on_mqtt(rig, operator):
    await charging(rig, operator, 1, oscp={"mqtt": True})
    await rig.publish(f"sitegate/test/oscp/in/{UPDATE}", forecast(block(7)) | {"request_id": "m1"})
    await until(lambda: rig.last("sitegate/test/oscp/reply"))
    assert rig.last("sitegate/test/oscp/reply") == {"request_id": "m1", "ok": True, "code": 204} and limits(rig) == [10]
    await until(lambda: rig.last(f"sitegate/test/oscp/out/{UPDATE}")["forecasted_blocks"][0]["capacity"] == 7)
    await rig.publish(f"sitegate/test/oscp/in/{UPDATE}", b"[]")
    await until(lambda: rig.last("sitegate/test/oscp/reply")["code"] == 400)
    assert (await operator.call(UPDATE, forecast(block(0))))[0] == 403


@pytest.mark.parametrize("trusted", [True, False])
async def test_tls_both_ways_on_a_port_that_serves_nothing_else(rig, trusted):
    certificate, operator, port = make_certificate(rig.folder), Operator(rig), rig.modbus_port
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(certificate, rig.folder / "key.pem")
    operator.url, operator.tls = operator.url.replace("http", "https"), ssl.create_default_context(cafile=certificate)
    oscp = operator.fixed | {"port": port, "tls": {"certificate": "cert.pem", "key": "key.pem"}}
    async with operator.serving(server):
        await rig.start(oscp=oscp | ({"ca_file": "cert.pem"} if trusted else {}))
        assert (await operator.call(UPDATE, forecast(block(5))))[0] == 404
        operator.gateway = f"https://127.0.0.1:{port}"
        await operator.limit(block(5))
        assert (await operator.call("/healthz", method="GET"))[0] == 404
        assert bool(operator.received) == trusted
        assert trusted or "certificate" in rig.daemon.event_log.alarms["oscp", "unsent_http"]
        await rig.stop()


async def test_advise_only_takes_readings_and_sends_only_the_forecast(rig, operator):
    operator.role = "co"
    rig.write_series(price=lambda h: 0.5 if h < 2 else 0.1)
    points = [{"id": "CP1", "max_kw": 11}]
    keys = {"series": "series.csv", "tariff": {"buy": "price"}, "cars": ASSUMED}
    await rig.start(chargers=points, oscp=operator.fixed | {"advise_only": True}, **keys)
    await operator.limit(block(8))

    async def reading(kwh, name="CP1"):
        energy = {"value": kwh, "unit": "KWH", "direction": "IMPORT", "measure_time": stamp(rig.clock.now())}
        entry = {"asset_id": name, "energy_measurement": energy | {"initial_measure_time": stamp(START_S)}}
        return await operator.call("update_asset_measurements", {"group_id": "test", "measurements": [entry]})

    assert "did you mean 'CP1'" in (await reading(0, "CP11"))[1]["message"]
    for kwh in (2, 4, 4):  # it pauses on our advice, which does not make it full
        await rig.run(900, step=300)
        assert (await reading(kwh))[0] == 204
    await rig.run(200, step=20)
    blocks = operator.got(UPDATE)[-1].body["forecasted_blocks"]
    assert [(b["start_time"][11:16], b["capacity"]) for b in blocks[1:]] == [("12:00", 8), ("14:00", 0)]
    await rig.run(2400, step=300)
    (session,) = rig.export("sessions")
    assert (session["departure"][11:16], session["energy_kwh"]) == ("10:45", "4.000000")
    assert {r.message for r in operator.received} == {UPDATE} and not rig.alarms()
    assert (await operator.call("/flexibility/requests", asking("a", 3, 4, up_kw=1)))[0] == 409
    assert json.loads(rig.daemon.controller.planning.problem.model_dump_json())["sessions"] == []
