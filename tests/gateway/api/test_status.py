"""The state as users get it: on MQTT, for Home Assistant, over HTTP, for Prometheus and in a terminal."""

import asyncio
import json
import re

import jinja2
import jsonschema
import pytest
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from gateway.api.user_commands import COMMANDS
from tests.support.rig import (
    ASSUMED,
    GRID_METER,
    START_S,
    TOKEN,
    chargers,
    make_certificate,
    sitegate,
    until,
)

AWKWARD_ID = 'a+b#"[red]'
PAUSE = "/api/commands/pause", {"charger": "CP1"}


async def busy_site(rig, **sections):
    await rig.serve_inverters()
    rig.building_a = [5, 9, 7]
    await rig.start(
        site={"fuse_a": 40, "reserve_a": 20},
        circuits=[{"id": "yard", "fuse_a": 20}],
        chargers=[*chargers(1, circuit="yard"), *chargers(1, id=AWKWARD_ID, connectors=2)],
        meters=[GRID_METER],
        batteries=[{"id": "b", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15, "modbus": rig.modbus(1)}],
        pv=[{"id": "roof", "modbus": rig.modbus(2)}],
        water_heaters=[{"id": "tank", "max_kw": 2, "mqtt": {"topic": "tank"}}],
        **sections,
    )
    await rig.plug_in("CP1")
    await rig.run(100, step=4)


async def test_the_json_fits_its_own_description(rig):
    await busy_site(rig, http={"token": TOKEN})
    await rig.http(*PAUSE, TOKEN)
    (_, api), (_, status), (_, plan) = [await rig.http(p) for p in ("/openapi.json", "/api/status", "/api/plan")]
    validate(api)
    for name, document in (("Status", status), ("Periods", plan)):
        jsonschema.validate(document, {"$ref": f"#/components/schemas/{name}", "components": api["components"]})
    assert {f"/api/commands/{name}" for name in COMMANDS} < api["paths"].keys() and len(plan["price"]) == 192
    assert status["site"]["fuses"] == [
        {"circuit": None, "fuse_a": 40, "current_a": [21, 25, 23], "metered": True}
        | {"usable_a": 40, "estimated": [False] * 3},
        {"circuit": "yard", "fuse_a": 20, "current_a": [16, 16, 16], "metered": False}
        | {"usable_a": 20, "estimated": [True] * 3},
    ]
    assert (status["site"]["cars_kw"], status["site"]["load_kw"]) == (11.04, 4.83)
    assert status["devices"][0]["connectors"][0]["override"]["kind"] == "pause"


async def test_prometheus_reads_the_metrics(rig):
    await busy_site(rig)
    families = text_string_to_metric_families((await rig.http("/metrics"))[1])
    values = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert values["sitegate_phase_current_a", "", "L2"] == 25 and values["sitegate_connector_limit_a", "1", "CP1"] == 16
    assert (
        values["sitegate_device_online", AWKWARD_ID, "charger"] == 0
        and values["sitegate_alarm", "offline", AWKWARD_ID] == 1
    )
    assert values["sitegate_device_import_kwh_total", "CP1", "charger"] > 0.2 and values["sitegate_plans_total",] > 1


async def test_who_may_read_and_change(rig):
    await rig.start(chargers=chargers(1))
    await rig.plug_in("CP1")
    await rig.run(2)
    assert (await rig.http("/api/status"))[0] == 200
    assert "sets no http.token" in (await rig.http(*PAUSE, TOKEN))[1]["error"]
    await rig.reload(chargers=chargers(1), http={"token": TOKEN})
    for path in ("/api/status", "/api/plan", "/metrics"):
        for headers in ({"Host": "rebound.example"}, {"X_Forwarded_For": "192.0.2.1"}):
            assert [(await rig.http(path, None, token, **headers))[0] for token in (None, TOKEN)] == [401, 200]
    for token, headers, status in (
        (None, {}, 401),
        (TOKEN + "é", {}, 401),
        (TOKEN, {"Origin": "http://other.example"}, 403),
        (TOKEN, {"Origin": "null"}, 403),
        (TOKEN, {"Sec_Fetch_Site": "same-site"}, 403),
    ):
        assert (await rig.http(*PAUSE, token, **headers))[0] == status
    assert rig.daemon.store.recall("overrides") is None
    assert (await rig.http(*PAUSE, TOKEN, Origin=f"http://127.0.0.1:{rig.http_port}"))[0] == 200
    assert (await rig.http("/api/commands/pause", {"charger": "x" * 2**21}, TOKEN))[0] == 413
    assert "did you mean 'pause'" in (await rig.http("/api/commands/paus", {}, TOKEN))[1]["error"]


async def test_beyond_loopback_reading_needs_the_token(rig, monkeypatch):
    monkeypatch.setattr("gateway.api.routes.is_loopback", lambda _: False)  # tests listen on loopback only
    await rig.start(http={"token": TOKEN})
    statuses = [(await rig.http(path))[0] for path in ("/api/status", "/api/plan", "/metrics", "/healthz", "/")]
    assert statuses == [401, 401, 401, 200, 200] and (await rig.http("/api/status", None, TOKEN))[0] == 200


async def test_the_terminal_shows_each_device_with_its_reason(rig):
    make_certificate(rig.folder)
    await busy_site(rig, http={"tls": {"certificate": "cert.pem", "key": "key.pem"}})
    rig.file.write_text(rig.file.read_text() + "misspelt: 1\n")
    shown = (await asyncio.to_thread(sitegate, "status", rig.file)).stdout
    assert re.search(r"CP1 +Charging, 0\.\d of .* 11\.0 kW +16 A +the plan charges", shown)
    assert f"{AWKWARD_ID}/2" in shown and f"{AWKWARD_ID}: has not connected" in shown and "L2  25.0" in shown
    await rig.stop()
    done = sitegate("status", rig.file)
    assert done.returncode == 1 and f"no gateway answers at https://127.0.0.1:{rig.http_port}/" in done.stderr


async def test_an_alarm_is_announced_when_raised_and_when_cleared(rig):
    await rig.start(meters=[GRID_METER])
    await rig.run(12)
    rig.meter = "off"
    await rig.run(8)
    await until(lambda: rig.last("sitegate/test/alarms"))
    assert rig.last("sitegate/test/alarms")[0]["since"] == "2027-01-05T10:00:17+00:00"
    rig.meter = "on"
    await rig.run(2)
    await until(lambda: not rig.last("sitegate/test/alarms") and len(rig.received["sitegate/test/alarm"]) == 2)
    events = map(json.loads, rig.received["sitegate/test/alarm"])
    assert [(e["subject"], e["kind"], e["state"]) for e in events] == [
        ("main", "silent", s) for s in ("raised", "cleared")
    ]


@pytest.mark.parametrize("meters", [[], [GRID_METER | {"stale_seconds": 150}]], ids=["no meter", "no counter"])
async def test_energy_cost_and_saving_of_a_car_that_waited_for_the_cheap_hour(rig, meters):
    rig.write_series(price=lambda hours: 0.1 if 1 <= hours < 2 else 0.5)
    await rig.start(
        series="series.csv",
        tariff={"buy": "price", "vat": 0.2},
        cars=ASSUMED | {"energy_kwh": 11},
        chargers=chargers(1),
        meters=meters,
    )
    await rig.plug_in("CP1", needs_kwh=10)
    for seconds in (180, *[900] * 8):
        await rig.run(seconds, step=60)
        latest = await rig.retained("sitegate/test/energy/CP1")
    today = (await rig.http("/api/status"))[1]["site"]["today"]
    assert today == pytest.approx({"import_kwh": 10, "export_kwh": 0, "cost": 1.2, "saving": 4.8}, abs=0.05)
    assert latest["end"] == "2027-01-05T12:00:00+00:00"
    quarters = {q["start"][11:16]: q["import_kwh"] for q in map(json.loads, rig.received["sitegate/test/energy/CP1"])}
    assert quarters == pytest.approx(dict.fromkeys(quarters, 0) | rig.energy("CP1"), abs=1e-4)
    assert rig.clock.now() > START_S + 7200 and quarters["11:15"] == pytest.approx(2.76, abs=0.01)


async def test_home_assistant_finds_every_entity_and_can_press_its_buttons(rig):
    await busy_site(rig, mqtt={"embedded": True, "port": rig.mqtt_port, "home_assistant": True})
    await until(
        lambda: rig.last("sitegate/test/devices/CP1") and "import_kwh" in (rig.last("sitegate/test/devices/b") or ())
    )
    await rig.caught_up()
    entities = {topic: rig.last(topic) for topic in rig.received if topic.startswith("homeassistant/")}
    assert all(re.fullmatch(r"homeassistant/\w+/[\w-]+/[\w-]+/config", topic, re.ASCII) for topic in entities)
    assert len({entity["unique_id"] for entity in entities.values()}) == len(entities) > 50
    named, values = {(e["device"]["name"], e["name"]): e for e in entities.values()}, {}
    for key, entity in named.items():
        if "state_topic" in entity:
            template = jinja2.Template(entity["value_template"], undefined=jinja2.StrictUndefined)
            values[key] = template.render(value_json=rig.last(entity["state_topic"]))
    assert (values["CP1", "Limit"], values["b", "Charge"], values["test", "Alarm"]) == ("16", "50.0", "ON")
    assert values["tank", "Power"] == "None" and float(values["CP1", "Energy"]) > 0
    counter = named["roof", "Energy produced"]
    assert (counter["device_class"], counter["state_class"], counter["unit_of_measurement"]) == (
        "energy",
        "total_increasing",
        "kWh",
    )
    for key in (
        ("CP1", "Pause"),
        ("b", "Hold for an hour"),
        ("tank", "Boost for an hour"),
        ("CP1", "Back to the plan"),
    ):
        assert (
            await rig.command(named[key]["command_topic"].rpartition("/")[2], named[key]["payload_press"].encode())
        )["ok"]
    first = next(iter(entities))
    await rig.publish("homeassistant/status", b"online")
    await until(lambda: len(rig.received[first]) > 1)
    await rig.reload(chargers=chargers(1))
    await until(lambda: all(rig.received[topic][-1] == "" for topic in entities))
