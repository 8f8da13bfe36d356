"""The files in deploy/, as far as they can be tried without systemd running or a container engine."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import aiomqtt
import jsonschema
import pytest
import yaml

from tests.support.programs import Mosquitto, program
from tests.support.rig import sitegate, until

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def test_systemd_accepts_the_units(tmp_path):
    for unit in DEPLOY.glob("sitegate*"):  # it wants the program to exist
        (tmp_path / unit.name).write_text(
            unit.read_text().replace("/opt/sitegate/bin/sitegate", "/bin/true").replace("/bin/kill", "/bin/true")
        )
    done = subprocess.run(
        [program("systemd-analyze", "systemd"), "verify", *tmp_path.iterdir()], capture_output=True, text=True
    )
    assert done.returncode == 0 and "sitegate" not in done.stdout + done.stderr


def test_the_container_files_name_what_exists():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    used = re.findall(r"/run/secrets/(\w+)", (DEPLOY / "site/site.yaml").read_text())
    assert set(used) == set(compose["services"]["sitegate"]["secrets"]) <= compose["secrets"].keys()
    copied = re.findall(r"^COPY (?!--)(.+) \S+$", (DEPLOY / "Containerfile").read_text(), re.MULTILINE)
    assert copied and all((ROOT / name).exists() for names in copied for name in names.split())


@pytest.fixture
def deployed(rig):
    """Mosquitto and the site file as compose.yaml starts them, but on loopback."""
    with tempfile.TemporaryDirectory() as name:
        folder, broker = Path(shutil.copytree(DEPLOY, Path(name) / "deploy")), Mosquitto(rig.mqtt_port)
        subprocess.run([folder / "make-secrets", "grid"], check=True, capture_output=True)
        for path in (name, folder / "secrets"):  # started by root, Mosquitto reads them as its own user
            os.chmod(path, 0o755)  # noqa: PTH101
        secrets = yaml.safe_load((folder / "compose.yaml").read_text())["secrets"]

        def local(path):
            text = re.sub(
                r"/run/secrets/(\w+)", lambda m: str(folder / secrets[m[1]]["file"]), (folder / path).read_text()
            )
            return text.replace("/mosquitto/config", str(folder / "mosquitto")).replace(
                "listener 1883", f"listener {broker.port} 127.0.0.1"
            )

        (folder / "local.conf").write_text(local("mosquitto/mosquitto.conf"))
        broker.start(folder / "local.conf")
        site = yaml.safe_load(local("site/site.yaml")) | {"storage": {}, "ocpp": {}}
        site["buyers"] = [{"name": "grid", "role": "grid_operator", "mqtt": True}]
        site["http"] = {"token": site["http"]["token"]}
        rig.write(**site | {"mqtt": site["mqtt"] | {"host": "127.0.0.1", "port": broker.port}})
        yield lambda user, password=None: aiomqtt.Client(
            "127.0.0.1",
            broker.port,
            username=user,
            password=password or (user and (folder / "secrets" / user).read_text()),
        )
        broker.stop()


async def test_each_account_on_the_broker_can_do_its_job_and_no_other(rig, deployed):
    await rig.start(broker_up=False)
    await until(lambda: rig.daemon.controller.mqtt.connected and rig.daemon.controller.planning.plan)
    for stranger in (deployed(None), deployed("viewer", "guess")):
        with pytest.raises(aiomqtt.MqttError):
            await stranger.__aenter__()
    reading, replan, order = "devices/meter", "sitegate/site/command/replan", "sitegate/site/flexibility/grid/order"
    may = {"meter": {reading}, "operator": {replan}, "homeassistant": {replan}, "viewer": set(), "grid": {order}}
    async with deployed("sitegate") as witness:
        topics = (reading, replan, order, "devices/tank/set", "sitegate/site/status")
        await witness.subscribe([(topic, 0) for topic in (*topics, "end")])
        for user in may:
            async with deployed(user) as client:
                for topic in topics:
                    await client.publish(topic, json.dumps({"id": user, "power_kw": 3}), qos=1)
        await witness.publish("end", "{}")
        passed = {user: set() for user in may}
        async for message in witness.messages:
            if message.topic.value == "end":
                break
            if not message.retain:
                passed[json.loads(message.payload)["id"]].add(message.topic.value)
    assert passed == may
    await until(lambda: rig.daemon.controller.device_manager.states["main"].power_kw)
    for user, first in (("viewer", "sitegate/site/status"), ("meter", reading)):
        async with deployed(user) as client, asyncio.timeout(20):
            await client.subscribe([("sitegate/site/status", 0), (reading, 0)])
            await client.publish(reading, "{}")
            assert (await anext(client.messages)).topic.value == first


def test_a_new_site_file_is_valid_with_every_example_switched_on(tmp_path):
    path = tmp_path / "site.yaml"
    assert sitegate("init", path).returncode == 0 and path.stat().st_mode & 0o007 == 0
    text, checked = path.read_text(), sitegate("check", path)
    assert checked.returncode == 0 and "warning" not in checked.stdout
    assert sitegate("init", path).returncode == 2 and path.read_text() == text
    whole = re.sub(r"^( *)# (?=(?!modbus|storage|yaml)[a-z_]+:| *- )", r"\1", text, flags=re.MULTILINE)
    path.write_text(whole.replace("buy: 0.25", "buy: price"))
    assert "batteries 1, pv 1, water_heaters 1" in sitegate("check", path).stdout

    validator = jsonschema.Draft202012Validator(json.loads((tmp_path / "sitegate.schema.json").read_text()))
    for example in (path, DEPLOY / "site/site.yaml", *ROOT.glob("config/*/site.yaml")):
        validator.validate(yaml.safe_load(example.read_text()))
    for wrong in (
        {"sit": {}},
        {"chargers": [{"id": "a"}]},
        {"tariff": {"buy": [{"valu": 1}]}},
        {"log": {"level": "all"}},
    ):
        assert not validator.is_valid(wrong)
