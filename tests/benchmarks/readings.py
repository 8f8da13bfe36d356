"""Readings a second, beside the stock `ocpp` library: python -m tests.benchmarks.readings [CHARGERS]

Each charger sends its next reading as soon as the last is answered. sitegate commits each before it answers, and is
then killed to show it. The stock library stores nothing.
"""

import asyncio
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from ocpp.routing import on
from ocpp.v16 import ChargePoint as LibraryChargePoint
from ocpp.v16 import call_result
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from gateway.base.clock import SystemClock
from gateway.studies.simulation.charge_point import ChargePoint
from gateway.studies.simulation.physics import Car
from protocols.ocpp.times import timestamp
from tests.support.rig import PASSWORD, SITEGATE, Rig, chargers, wait_for_port

READINGS = 20


class StockCentralSystem(LibraryChargePoint):
    @on("BootNotification")
    def on_boot(self, **_):
        return call_result.BootNotification(timestamp(time.time()), 60, "Accepted")

    @on("StartTransaction")
    def on_start(self, **_):
        return call_result.StartTransaction(1, {"status": "Accepted"})

    @on("StatusNotification")
    def on_status(self, **_):
        return call_result.StatusNotification()

    @on("MeterValues")
    def on_values(self, **_):
        return call_result.MeterValues()


async def serve_stock(port):
    async def handle(socket):
        with suppress(ConnectionClosed):
            await StockCentralSystem("any", socket).start()

    async with serve(handle, "127.0.0.1", port, subprotocols=["ocpp1.6"]):
        await asyncio.sleep(600)


async def load(port, count):
    points = [ChargePoint(f"CP{n + 1}", Car(plugged=True, current_a=6), SystemClock()) for n in range(count)]
    waits_s = []

    async def join(point):
        await point.connect(port, PASSWORD)
        await point.boot()
        await point.report()

    async def report(point):
        for _ in range(READINGS):
            point.car.counters.import_kwh += 0.001
            sent_s = time.perf_counter()
            await point.report()
            waits_s.append(time.perf_counter() - sent_s)

    for first in range(0, count, 50):
        await asyncio.gather(*map(join, points[first : first + 50]))
    await asyncio.sleep(3)
    started_s = time.perf_counter()
    await asyncio.gather(*map(report, points))
    return len(waits_s) / (time.perf_counter() - started_s), 1000 * statistics.quantiles(waits_s, n=100)[98]


def measure(name, command, port, count):
    server = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        wait_for_port(port, server)
        rate, p99_ms = asyncio.run(load(port, count))
    finally:
        server.kill()
        server.wait()
    print(f"{name:14}{rate:6.0f} readings/s, p99 {p99_ms:4.0f} ms")
    return rate


def main(count):
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder))
        rig.write(chargers=chargers(count))
        ours = measure("sitegate", [*SITEGATE, "run", rig.file], rig.ocpp_port, count)
        booked_wh = round(1000 * sum(float(row["import_kwh"]) for row in rig.export("energy")))
    stock = [sys.executable, "-m", "tests.benchmarks.readings", "--stock", str(rig.ocpp_port)]
    theirs = measure("stock library", stock, rig.ocpp_port, count)
    print(f"{ours / theirs:.1f} times as many; {booked_wh} of {count * READINGS} Wh on disk after the kill")


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(16384, resource.getrlimit(resource.RLIMIT_NOFILE)[1]),) * 2)
    if sys.argv[1:2] == ["--stock"]:
        asyncio.run(serve_stock(int(sys.argv[2])))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 1000)
