"""Fails when a command, flag, key, field, column, topic, route or Python name disappears."""

import inspect
import json
import re
from enum import EnumType
from importlib import import_module
from typing import get_args

import pytest
from typer.main import get_command

import sitegate
from gateway.base.alarms import AlarmKind
from gateway.cli.commands import app
from protocols.profiles import shipped
from tests.support import busy_site, fleets, history, markets, networks
from tests.support.manual import ROOT
from tests.support.problems import battery
from tests.support.promises import fields, keep_promises

FILES = {
    "site": "gateway.sitefile.schema:SiteFile",
    "fleet": "gateway.studies.fleet.file:FleetFile",
    "network": "gateway.studies.network.file:NetworkFile",
    "requests": "gateway.studies.requests:RequestFile",
    "modbus-profile": "protocols.modbus.profile:ModbusProfile",
    "mqtt-profile": "protocols.mqtt.profile:MqttProfile",
}


def commands(command, name):
    yield name
    for place, parameter in enumerate(command.params):
        for flag in parameter.opts if parameter.param_type_name == "option" else [f"<{place + 1}>"]:
            yield f"{name} {flag}"
            if isinstance(kind := parameter.type_descriptor.annotation, EnumType):
                yield from (f"{name} {flag} {choice}" for choice in kind)
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def keys(schema, whole, path=""):
    """Those of a JSON Schema, with the words that each allows."""
    if "$ref" in schema:
        schema = whole["$defs"][schema["$ref"].rpartition("/")[2]]
    yield from (f"{path}: {word}" for word in schema.get("enum", ()))
    for key, inner in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from keys(inner, whole, f"{path}.{key}")
    for inner in (*schema.get("anyOf", ()), *map(schema.get, ("items", "additionalProperties", "propertyNames"))):
        if isinstance(inner, dict):
            yield from keys(inner, whole, path)


def test_commands_and_flags():
    keep_promises("commands", commands(get_command(app), "sitegate"))


@pytest.mark.parametrize("kind", FILES)
def test_keys_of_files(kind):
    module, name = FILES[kind].split(":")
    schema = getattr(import_module(module), name).model_json_schema()
    keep_promises(f"keys-{kind}", keys(schema, schema))


def test_shipped_profiles():
    keep_promises("profiles", (f"{protocol} {name}" for protocol in ("modbus", "mqtt") for name in shipped(protocol)))


def test_kinds_of_alarm_are_promised_and_in_the_manual():
    keep_promises("alarms", kinds := get_args(AlarmKind))
    assert [kind for kind in kinds if f"`{kind}`" not in (ROOT / "docs/reference/alarms.md").read_text()] == []


def test_python_names():
    names = list(sitegate.__all__)
    for name in sitegate.__all__:
        if not name.endswith("Error"):
            for place, parameter in enumerate(inspect.signature(getattr(sitegate, name)).parameters.values()):
                by_place = f" <{place + 1}>" * (parameter.kind != parameter.KEYWORD_ONLY)
                names += [f"{name} {parameter.name}{by_place}"]
                names += [f"{name} {parameter.name} is optional"] * (parameter.default is not parameter.empty)
    keep_promises("python", names)


def printed(run, *arguments):
    return fields(json.loads(run(*arguments, "--json")))


def test_fields_of_plan_backtest_and_market(tmp_path, run):
    heat_pump = {"id": "hp", "max_kw": 2, "cop": 3, "outdoor_c": 5, "loss_kw_per_degree": 0.2}
    heat_pump |= {"time_constant_hours": 20, "min_c": 19, "max_c": 22, "setpoint_c": 20}
    site = history.write_site(
        tmp_path / "site.yaml",
        1,
        planning={"step_minutes": 60},
        batteries=[markets.BATTERY],
        pv=[{"id": "roof", "forecast_kw": 1, "curtail_price": 0}],
        heat_pumps=[heat_pump],
    )
    files = ["--series", history.write_series(tmp_path / "s.csv", [0], price=history.cheap_at_noon)]
    files += ["--sessions", history.write_sessions(tmp_path / "v.csv", [history.visit(0, 8, 1, 20)])]
    blocks = [{"start": history.iso(history.at_s(0, 12)), "end": history.iso(history.at_s(0, 13)), "up_kw": 1}]
    (tmp_path / "r.json").write_text(json.dumps({"requests": [{"id": "r", "blocks": blocks}]}))
    keep_promises("json-plan", printed(run, "plan", site, *files, "--requests", tmp_path / "r.json"))
    history.write_site(site, 1, planning={"step_minutes": 60})
    keep_promises("json-backtest", printed(run, "backtest", site, *files, "--from", history.date(0)))
    history.write_site(site, 0, batteries=[markets.BATTERY])
    keep_promises("json-market", printed(run, "market", site, *markets.write_prices(tmp_path, 1), "--efficiency", 0.9))
    keep_promises("csv-prices", run("prices", tmp_path / "prices.csv").split()[0].split(","))


def test_fields_of_fleet_commands(tmp_path, run):
    pv = [{"id": "pv", "forecast_kw": "sun", "rated_kw": 50, "curtail_price": 0}]
    site = {"pv": pv, "batteries": [battery()], "cars": [(0, 1, 20)], "zone": "z", "bus": "A"}
    zones = [{"id": "z", "import_limit_kw": 1, "export_limit_kw": 10, "load_kw": 9}]
    requests = [fleets.request("r", "grid_operator", 2, 3, up_kw=1)]
    path = fleets.write(tmp_path, {"price": [0.1] * 3, "sun": [0, 50, 0]}, {"s": site}, zones=zones, requests=requests)
    keep_promises("json-fleet-plan", printed(run, "fleet", "plan", path, "--method", "admm", "--workers", 0))
    for kind in ("relieve", "balance"):
        keep_promises(f"json-fleet-{kind}", printed(run, "fleet", kind, path))


@pytest.mark.parametrize("kind", ["flow", "request", "community", "size"])
def test_fields_of_network_commands(tmp_path, run, kind):
    path = networks.write(
        tmp_path,
        {"sun": [0, 1, 0]},
        grid=networks.feeder("SA"),
        pv=[{"bus": "A", "rated_kw": 200, "profile": "sun"}],
        request={"flexibility": [{"bus": "A", "down_kw": 10, "price": 0.1}]},
        community={"price": 0.1, "communities": [{"id": "c", "bus": "A"}], "scenarios": [{"id": "all"}]},
        size={"price": 0.1, "max_kwh": 99, "battery": {"annual_price": 9}, "sweep": {"pv_kw": [9]}},
    )
    keep_promises(f"json-network-{kind}", printed(run, "network", kind, path, *["--compare", 1] * (kind == "request")))


async def test_topics_routes_metrics_and_columns(rig, operator):
    await busy_site.work(rig, operator)
    names = []
    for topic, payloads in rig.received.items():
        if topic.startswith(("sitegate/", "homeassistant/")):
            names.append(topic)
        if topic.startswith("sitegate/"):
            names += [name for text in payloads if text[:1] in "[{" for name in fields(json.loads(text), f"{topic} ")]
    keep_promises("mqtt", names)

    description = (await rig.http("/openapi.json"))[1]
    names = [f"{method.upper()} {path}" for path, methods in description["paths"].items() for method in methods]
    for path, methods in description["paths"].items():
        if "post" in methods:
            names += keys(methods["post"]["requestBody"]["content"]["application/json"]["schema"], {}, f"POST {path} ")
    for path in ("/api/status", "/api/plan"):
        names += fields((await rig.http(path))[1], f"GET {path} ")
    for path in ("/flexibility/available", "/flexibility/requests/soon", "/flexibility/orders/now"):
        names += fields((await operator.call(path, method="GET", token="brp-token"))[1], f"GET {path} ")
    for route in ROUTES:
        method, path = route.split()
        names += [route] * ((await operator.call(path, method=method, token=""))[0] not in (404, 405))
    keep_promises("http", names)
    keep_promises("metrics", re.findall(r"^# TYPE (sitegate_\w+)", (await rig.http("/metrics"))[1], re.MULTILINE))
    kinds = "energy", "sessions", "operators", "market"
    keep_promises("csv-export", (f"{kind} {column}" for kind in kinds for column in rig.export(kind)[0]))


# Those that the OpenAPI description leaves out.
ROUTES = [
    *("GET /", "GET /openapi.json", "GET /flexibility/available"),
    *(f"POST /flexibility/{kind}" for kind in ("requests", "orders")),
    *(f"{method} /flexibility/{kind}/id" for kind in ("requests", "orders") for method in ("GET", "DELETE")),
    *(f"{method} /oscp/fp/2.0/register" for method in ("POST", "PUT", "DELETE")),
    *(f"POST /oscp/fp/2.0/{message}" for message in ("handshake", "handshake_acknowledge", "heartbeat")),
    *("POST /oscp/fp/2.0/handshake_acknowledgment", "POST /oscp/fp/2.0/update_asset_measurements"),
    "POST /oscp/fp/2.0/update_group_capacity_forecast",
]
