"""`sitegate run` as a process: signals, kills and ports. These alone run on the real clock."""

import asyncio
import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from gateway.base.clock import SystemClock
from gateway.studies.simulation.inverters import Inverters
from protocols.ocpp.times import timestamp
from tests.support.rig import SITEGATE, chargers, sitegate, until, wait_for_port


@contextmanager
def gateway(rig, **options):
    with (rig.folder / "log.txt").open("a") as log:
        process = subprocess.Popen([*SITEGATE, "run", rig.file], stderr=log, **options)
    try:
        wait_for_port(rig.ocpp_port, process)
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.fixture
def rig(rig):
    rig.clock = SystemClock()
    rig.clock.settle = lambda: asyncio.sleep(0)
    rig.inverters = Inverters(rig.battery, rig.solar, rig.clock)
    return rig


async def test_sigterm_leaves_every_device_safe(rig):
    now = time.time()
    rows = [f"{timestamp(now // 900 * 900 + 900 * q)},{-0.5 if q < 8 else 0.5},{2 * (q < 2)}" for q in range(192)]
    (rig.folder / "series.csv").write_text("\n".join(["time,sell,tank", *rows]))
    rig.write(
        series="series.csv",
        tariff={"buy": 0.2, "sell": "sell"},
        chargers=chargers(1),
        batteries=[{"id": "b", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15, "modbus": rig.modbus(1)}],
        pv=[{"id": "pv", "forecast_kw": 100, "curtail_price": 0, "modbus": rig.modbus(2)}],
    )
    await rig.serve_inverters()
    with gateway(rig) as process:
        await rig.listen()
        point = await rig.plug_in("CP1")
        await point.report()
        await until(lambda: point.limit_a(time.time()) == 16)
        await until(lambda: rig.battery.setpoint.value is not None and rig.solar.limit.value is not None)
        process.send_signal(signal.SIGTERM)
        await until(lambda: process.poll() is not None)
    assert process.returncode == 0
    assert (point.limit_a(time.time()), rig.battery.setpoint.value, rig.solar.limit.value) == (6, None, None)
    assert rig.received["sitegate/test/status"][-1] == "offline"
    assert "Traceback" not in (rig.folder / "log.txt").read_text()


async def test_every_acknowledged_reading_survives_a_kill_once(rig):
    rig.write(chargers=chargers(1))
    dice, first_s, sent, transaction_id = random.Random(4), time.time() - 86400, 0, None
    for _ in range(3):
        with gateway(rig) as process:
            point = await rig.connect("CP1", boot=False)
            start = {"connectorId": 1, "idTag": "TAG", "meterStart": 5000, "timestamp": timestamp(first_s)}
            reply = await point.call("StartTransaction", start)
            transaction_id = transaction_id or reply["transactionId"]
            assert reply["transactionId"] == transaction_id

            async def stream(point=point, transaction_id=transaction_id):
                nonlocal sent
                while True:  # as a charger does, it repeats the one that was not answered
                    sample = {
                        "timestamp": timestamp(first_s + 10 * sent + 10),
                        "sampledValue": [{"value": 5010 + 10 * sent}],
                    }
                    await point.call(
                        "MeterValues", {"connectorId": 1, "transactionId": transaction_id, "meterValue": [sample]}
                    )
                    sent += 1

            streaming = asyncio.create_task(stream())
            await asyncio.sleep(dice.uniform(0.1, 0.3))
            process.kill()
            streaming.cancel()
        booked_wh = round(1000 * sum(float(row["import_kwh"]) for row in rig.export("energy")))
        assert sent > 0 and booked_wh in (10 * sent, 10 * sent + 10)
    assert [row["session"] for row in rig.export("sessions")] == [str(transaction_id)]


async def test_a_taken_port_is_named(rig):
    rig.write(chargers=chargers(1))
    with socket.create_server(("127.0.0.1", rig.ocpp_port)):
        done = sitegate("run", rig.file)
    assert done.returncode == 1
    assert f"cannot listen on port {rig.ocpp_port} (ocpp.host" in done.stderr and "Traceback" not in done.stderr


async def test_a_second_gateway_on_one_ledger_is_refused(rig):
    rig.write()
    with gateway(rig):
        done = sitegate("run", rig.file)
    assert done.returncode == 1 and "in use by another sitegate" in done.stderr


async def test_systemd_hears_of_readiness_each_step_and_a_reload(rig):
    rig.write(chargers=chargers(1))
    loop, log = asyncio.get_running_loop(), rig.folder / "log.txt"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd:
        systemd.bind(f"\0sitegate-{rig.ocpp_port}")

        async def hear(word):
            async with asyncio.timeout(30):
                while not (await loop.sock_recv(systemd, 200)).decode().startswith(word):
                    pass

        with gateway(
            rig, env=os.environ | {"NOTIFY_SOCKET": f"@sitegate-{rig.ocpp_port}", "WATCHDOG_USEC": "1000"}
        ) as process:
            await hear("READY=1")
            await hear("WATCHDOG=1")
            point = await rig.connect("CP1")
            rig.write(chargers=chargers(1, floor_a=9), log={"format": "json"})
            process.send_signal(signal.SIGHUP)
            await hear("RELOADING=1\nMONOTONIC_USEC=")
            await hear("READY=1")
            await until(lambda: point.limit_a(time.time()) == 9)
            process.terminate()
            await hear("STOPPING=1")
            await until(lambda: process.poll() == 0)
    records = [json.loads(line) for line in log.read_text().splitlines() if line.startswith("{")]
    assert ("test", "stopping") in [(record["subject"], record["message"]) for record in records]


def test_the_daemon_loads_neither_the_solver_nor_charts():
    probe = "import sys, gateway.cli.run; print({'pyomo', 'highspy', 'matplotlib', 'openpyxl'} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "set()\n"
