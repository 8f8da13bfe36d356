"""What an installer does before handing over control: probe, read-only mode, and securing the broker."""

import asyncio
import getpass
import struct

import aiomqtt
import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gateway.cli.probe import probe_site
from tests.support.rig import GRID_METER, chargers, make_certificate, sitegate, until

BATTERY = {"id": "battery", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15}
TANK = {"id": "tank", "max_kw": 2, "baseline_kw": 1, "mqtt": {"topic": "test/tank"}}


async def probe(rig, capsys, seconds=0.5):
    answered = await asyncio.to_thread(probe_site, rig.file, seconds)
    return answered, capsys.readouterr().out


async def test_probe_shows_live_values_and_names_a_wrong_unit(rig, capsys):
    await rig.serve_inverters()
    pv = {"id": "roof", "forecast_kw": 0, "modbus": rig.modbus(9)}
    rig.write(batteries=[BATTERY | {"modbus": rig.modbus(1)}], pv=[pv])
    answered, text = await probe(rig, capsys)
    assert not answered and f"battery: 0 kW, {rig.battery.soc:.0%} charged" in text and "is 9 its unit id?" in text
    assert rig.battery.setpoint.value is None


async def test_probe_finds_an_address_that_is_off_by_one(rig, capsys):
    registers = [0] * 10 + list(struct.unpack(">2H", struct.pack(">f", 4096.0))) + [0] * 10
    device = SimDevice(1, [SimData(0, values=registers, datatype=DataType.REGISTERS)])
    server = ModbusTcpServer(device, address=("127.0.0.1", rig.modbus_port))
    await server.serve_forever(background=True)
    (rig.folder / "own.yaml").write_text(
        "write_function: 6\nreadings: {power_kw: {address: 0x09, type: float32, scale: 0.001}}"
    )
    rig.write(meters=[{"id": "main", "modbus": rig.modbus(1) | {"profile": "own.yaml"}}])
    _, text = await probe(rig, capsys)
    await server.shutdown()
    assert "one address higher gives 4.096 kW" in text


async def test_probe_explains_a_wrong_sign_and_silent_topics(rig, mosquitto, capsys):
    topics = {"main": "site/main", "typo": "site/celar", "old": "x/old"}
    rig.write(mqtt={"port": mosquitto.port}, meters=[{"id": n, "mqtt": {"topic": t}} for n, t in topics.items()])
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.publish("x/old", '{"power_kw": 1}', retain=True, qos=1)
        probing = asyncio.create_task(probe(rig, capsys, 1.5))
        while not probing.done():
            for topic in ("site/main", "site/cellar"):
                await client.publish(topic, '{"power_kw": -3}')
            await asyncio.sleep(0.05)
    answered, text = await probing
    assert not answered and "main: -3 kW\n  hint: the sign looks wrong" in text
    assert "the broker does have 'site/cellar'" in text and "only a retained message" in text


async def test_probe_exits_with_1_when_nothing_answers(rig):
    rig.write(meters=[GRID_METER], batteries=[BATTERY | {"modbus": rig.modbus(1)}])
    done = await asyncio.to_thread(sitegate, "probe", rig.file, "--seconds", 0.5)
    assert (done.returncode, done.stderr) == (1, "")
    assert "battery: no connection to 127.0.0.1" in done.stdout and "main: no values on test/main" in done.stdout


async def test_read_only_records_everything_and_commands_nothing(rig):
    await rig.serve_inverters()
    rig.write_series(price=lambda h: 0.9 if h < 1 else 0.1)
    await rig.start(
        site={"fuse_a": 10},
        control={"read_only": True},
        series="series.csv",
        tariff={"buy": "price", "sell": "price"},
        chargers=chargers(1),
        meters=[GRID_METER],
        batteries=[BATTERY | {"modbus": rig.modbus(1)}],
        water_heaters=[TANK],
    )
    point = await rig.plug_in("CP1")
    settings = dict(point.configuration)
    await rig.run(120, step=5)
    assert "read-only" in (await rig.command("reset", {"charger": "CP1"}))["error"]
    assert rig.energy("CP1") and await rig.retained("sitegate/test/plan")
    await rig.stop()
    assert (point.profiles, point.configuration, point.car.current_a) == ({}, settings, 16)
    assert rig.battery.setpoint.value is None and "test/tank/set" not in rig.received


async def test_check_warns_of_a_command_that_cannot_expire(rig):
    rig.write(water_heaters=[TANK | {"mqtt": {"topic": "plug", "profile": "zigbee2mqtt-plug"}}])
    assert "warning: tank has no timer" in sitegate("check", rig.file).stdout
    rig.write(water_heaters=[TANK | {"mqtt": {"topic": "plug", "profile": "shely"}}])
    assert "did you mean 'shelly'" in sitegate("check", rig.file).stderr


async def test_units_on_one_serial_line_need_the_same_settings(rig):
    line = {"profile": "eastron-sdm630", "serial": str(rig.folder / "tty")}
    rig.write(meters=[{"id": "a", "modbus": line}, {"id": "b", "modbus": line | {"unit": 2, "baudrate": 19200}}])
    assert "meters[1].modbus.baudrate: must be 9600, as for a" in sitegate("check", rig.file).stderr


@pytest.mark.parametrize("trusted", [True, False])
async def test_the_broker_is_reached_over_tls_only_if_its_certificate_is_trusted(rig, mosquitto, trusted):
    mosquitto.stop()
    certificate, file = make_certificate(rig.folder), rig.folder / "mosquitto.conf"
    file.write_text(
        f"user {getpass.getuser()}\nlistener {mosquitto.port} 127.0.0.1\nallow_anonymous true\n"
        f"certfile {certificate}\nkeyfile {rig.folder / 'key.pem'}\n"
    )
    mosquitto.start(file)
    mqtt = {"port": mosquitto.port, "tls": True} | ({"ca_file": "cert.pem"} if trusted else {})
    await rig.start(broker_up=False, mqtt=mqtt)
    await until(lambda: rig.daemon.controller.mqtt.connected or ("mqtt", "offline") in rig.alarms())
    assert rig.daemon.controller.mqtt.connected == trusted
