"""Memory, processor, start-up and disk, beside the stock `ocpp` library: python -m tests.benchmarks.footprint

A hundred chargers, each with a car, report every 10 s, and a main meter every second. The stock library only answers.
"""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from gateway.base.clock import SystemClock
from gateway.studies.simulation.charge_point import ChargePoint
from gateway.studies.simulation.physics import Car
from protocols.errors import DeviceError
from protocols.mqtt.link import Account, MqttLink
from tests.support.rig import GRID_METER, PASSWORD, SITEGATE, Rig, chargers

COUNT, EVERY_S, WARM_UP_S, MEASURED_S = 100, 10, 70, 120


def most_memory_mb(process):
    return int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


async def charger(point, port, place, accepted):
    while True:
        with suppress(OSError):
            await point.connect(port, PASSWORD)
            break
        await asyncio.sleep(0.1)
    await point.boot()
    accepted.append(time.monotonic())
    await asyncio.sleep(EVERY_S * place / COUNT)
    while True:
        await point.report()
        await asyncio.sleep(EVERY_S)
        point.car.advance(time.time(), EVERY_S)


async def meter(link, points):
    counter_kwh = 1000.0
    while True:
        power_kw = 20 + time.time() % 3 + sum(point.car.power_kw for point in points)
        counter_kwh += power_kw / 3600
        with suppress(DeviceError):
            await link.send(
                "test/main",
                json.dumps({"power_kw": power_kw, "current_a": [power_kw / 0.69] * 3, "import_kwh": counter_kwh}),
            )
        await asyncio.sleep(1)


async def measure(name, command, rig, *, cars=True, metered=True):
    points = [ChargePoint(f"CP{n + 1}", Car(plugged=cars, needs_kwh=40), SystemClock()) for n in range(COUNT)]
    accepted, link, started_s = (
        [],
        MqttLink(Account("127.0.0.1", rig.mqtt_port), None, lambda _: None),
        time.monotonic(),
    )
    server = psutil.Popen(command, stderr=subprocess.DEVNULL)
    jobs = [charger(point, rig.ocpp_port, n, accepted) for n, point in enumerate(points)]
    tasks = [asyncio.create_task(job) for job in jobs + ([link.run(), meter(link, points)] if metered else [])]
    try:
        await asyncio.sleep(WARM_UP_S)
        busy_s, written = sum(server.cpu_times()[:2]), server.io_counters().write_bytes
        await asyncio.sleep(MEASURED_S)
        busy_s, written = sum(server.cpu_times()[:2]) - busy_s, server.io_counters().write_bytes - written
        peak_mb = sum(map(most_memory_mb, (server, *server.children())))
        assert len(accepted) == COUNT and not any(task.done() for task in tasks)
    finally:
        for task in tasks:
            task.cancel()
        server.kill()
    print(
        f"{name:18}{peak_mb:4.0f} MB at most, {busy_s / MEASURED_S:5.1%} of a core,"
        f" chargers accepted after {accepted[0] - started_s:.2f} to {accepted[-1] - started_s:.2f} s,"
        f" {written / MEASURED_S * 86400 / 1e6:5.0f} MB written a day",
        flush=True,
    )


def main():
    for name, cars in (("sitegate", True), ("sitegate, no cars", False)):
        with tempfile.TemporaryDirectory() as folder:
            rig = Rig(Path(folder))
            prices = [{"value": 0.3, "from": "07:00", "to": "21:00"}, {"value": 0.2}]
            rig.write(
                site={"fuse_a": 1000, "reserve_a": 100},
                tariff={"buy": prices},
                chargers=chargers(COUNT),
                meters=[GRID_METER],
            )
            asyncio.run(measure(name, [*SITEGATE, "run", rig.file], rig, cars=cars))
    stock = [sys.executable, "-m", "tests.benchmarks.readings", "--stock", str(rig.ocpp_port)]
    asyncio.run(measure("stock library", stock, rig, metered=False))


if __name__ == "__main__":
    main()
