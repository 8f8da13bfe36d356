"""A real daemon on real sockets, with simulated devices and a clock that the test moves."""

import asyncio
import csv
import io
import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, redirect_stderr, redirect_stdout
from datetime import UTC, datetime

import aiohttp
import aiomqtt
import pytest
import yaml

from gateway.cli import main
from gateway.daemon.daemon import Daemon
from gateway.sitefile.load import load_site
from gateway.studies.simulation.charge_point import ChargePoint
from gateway.studies.simulation.clock import SteppedClock
from gateway.studies.simulation.depot import free_ports
from gateway.studies.simulation.inverters import Inverters
from gateway.studies.simulation.physics import Car, PhysicalBattery, Solar

PASSWORD = "0123456789abcdef"
TOKEN = "a-token-of-some-length"
START_S = datetime(2027, 1, 5, 10, tzinfo=UTC).timestamp()
SITEGATE = [sys.executable, "-m", "sitegate"]
ASSUMED = {"stay_hours": 6, "energy_kwh": 20}  # without this, a new site charges at once
GRID_METER = {"id": "main", "role": "grid", "stale_seconds": 5, "mqtt": {"topic": "test/main"}}


def sitegate(*arguments):
    """A command with its exit status and output. All but the daemon run in this process, which saves their imports."""
    words, out, err = list(map(str, arguments)), io.StringIO(), io.StringIO()
    if words[0] in ("run", "demo"):
        return subprocess.run([*SITEGATE, *words], capture_output=True, text=True, timeout=240)
    # In a thread, since the command may start an event loop and the test may be in one.
    with redirect_stdout(out), redirect_stderr(err), ThreadPoolExecutor(1) as pool, pytest.raises(SystemExit) as ended:
        pool.submit(main, words).result()
    return subprocess.CompletedProcess(words, ended.value.code, out.getvalue(), err.getvalue())


def outcome(done):
    """The JSON of a command that was asked for it, or else its exit status, output and errors."""
    is_json = "--json" in done.args and not done.returncode
    return json.loads(done.stdout) if is_json else (done.returncode, done.stdout, done.stderr)


def wait_for_port(port, process):
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline and process.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.02)
    raise AssertionError(f"nothing listens on port {port}")


def make_certificate(folder):
    """Writes cert.pem and key.pem, for 127.0.0.1."""
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [*command.split(), "-out", "cert.pem", "-keyout", "key.pem"], cwd=folder, check=True, capture_output=True
    )
    return folder / "cert.pem"


async def until(condition, seconds=20):
    """Wait in real time until the condition holds, as for a reconnection."""
    async with asyncio.timeout(seconds):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def chargers(count, **keys):
    return [{"id": f"CP{n}", "max_kw": 11.04, "password": PASSWORD} | keys for n in range(1, count + 1)]


class Rig:
    """One site under test: its site file, its daemon, its simulated devices, and an MQTT client that listens."""

    def __init__(self, folder):
        self.folder, self.file, self.clock = folder, folder / "site.yaml", SteppedClock(START_S)
        self.ocpp_port, self.http_port, self.mqtt_port, self.modbus_port, self.operator_port = free_ports(5)
        self.points, self.wiring, self.reporting = {}, {}, set()
        self.building_a, self.meter, self.meter_topic = [0.0, 0.0, 0.0], "off", "test/main"
        self.battery, self.solar = PhysicalBattery(), Solar()
        self.inverters = Inverters(self.battery, self.solar, self.clock)
        self.received, self.client, self.watchdog_feeds = {}, None, 0
        self._daemon_stack, self._stack = AsyncExitStack(), AsyncExitStack()

    def write(self, **sections):
        site = {
            "tariff": {"buy": 0.25},
            "mqtt": {"embedded": True, "port": self.mqtt_port},
        } | sections
        site["site"] = {"name": "test"} | site.get("site", {})
        site["http"] = {"port": self.http_port} | site.get("http", {})
        site["ocpp"] = {"host": "127.0.0.1", "port": self.ocpp_port} | site.get("ocpp", {})
        self.file.write_text(yaml.safe_dump(site))
        self.mqtt_port = site["mqtt"]["port"]
        self.meter = "on" if GRID_METER in site.get("meters", ()) else "off"
        self.wiring = {c["id"]: [int(p[1]) - 1 for p in c["wiring"]] for c in site.get("chargers", ()) if "wiring" in c}

    def write_series(self, hours=48, **columns):
        """Write series.csv. Each column is a function of the hours since the start."""
        rows = [
            [datetime.fromtimestamp(START_S + 900 * q, UTC).isoformat(), *(str(f(q / 4)) for f in columns.values())]
            for q in range(4 * hours)
        ]
        (self.folder / "series.csv").write_text("\n".join(map(",".join, [["time", *columns], *rows])))

    def modbus(self, unit):
        return {"host": "127.0.0.1", "port": self.modbus_port, "unit": unit}

    async def start(self, *, broker_up=True, **sections):
        if sections:
            self.write(**sections)
        self.daemon = Daemon(load_site(self.file), self.clock, self._feed_watchdog)
        self.failure = await self._daemon_stack.enter_async_context(self.daemon.running())
        if broker_up:
            await until(lambda: self.daemon.controller.mqtt.connected)
            await self.listen()
        await self.clock.settle()
        return self

    def _feed_watchdog(self):
        self.watchdog_feeds += 1

    async def listen(self):
        """Collect every MQTT message in `received`."""
        options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        client = self.client = aiomqtt.Client("127.0.0.1", self.mqtt_port, socket_options=options)
        ready = asyncio.Event()

        async def collect():
            try:
                async with client:
                    await client.subscribe("#")
                    ready.set()
                    async for message in client.messages:
                        self.received.setdefault(message.topic.value, []).append(
                            message.payload.decode(errors="replace")
                        )
            except aiomqtt.MqttError:
                pass

        self._stack.callback(asyncio.create_task(collect()).cancel)
        await ready.wait()

    async def caught_up(self):
        """Wait until all that the gateway has published has arrived. The broker does not run on our clock."""
        link, heard = self.daemon.controller.mqtt, len(self.received.get("test/mark", ()))
        await until(lambda: link.is_up_to_date(link._retained))
        await link.send("test/mark", "")
        await until(lambda: len(self.received.get("test/mark", ())) > heard)

    def last(self, topic):
        return json.loads(self.received[topic][-1]) if topic in self.received else None

    async def retained(self, topic):
        """Return a topic's value. Our clock outruns the link, which is paced in real time and sends only the newest."""
        await self.caught_up()
        return self.last(topic)

    async def publish(self, topic, payload, **options):
        await self.client.publish(
            topic, payload if isinstance(payload, bytes) else json.dumps(payload), qos=1, **options
        )
        await self.clock.settle()

    async def serve_inverters(self):
        await self._stack.enter_async_context(self.inverters.serving(self.modbus_port))

    async def connect(self, name, kind=ChargePoint, *, boot=True, report=True, **car):
        point = self.points[name] = kind(name, Car(**car), self.clock)
        await point.connect(self.ocpp_port, PASSWORD)
        if boot:
            await point.boot()
        if report:
            self.reporting.add(name)
        await self.clock.settle()
        return point

    async def plug_in(self, *names, needs_kwh=60.0, **options):
        for name in names:
            point = self.points.get(name) or await self.connect(name, **options)
            point.car.plugged, point.car.needs_kwh = True, needs_kwh
        return self.points[names[0]]

    def amps(self):
        return [point.car.current_a for point in self.points.values()]

    def grid_a(self):
        amps = [a + (self.battery.power_kw + self.solar.power_kw(self.clock.now())) / 0.69 for a in self.building_a]
        for name, point in self.points.items():
            for phase in self.wiring.get(name, [0, 1, 2])[: point.car.phases]:
                amps[phase] += point.car.current_a
        return amps

    def measure(self):
        """Return what the grid meter sends."""
        return {"power_kw": round(0.23 * sum(self.grid_a()), 3), "current_a": self.grid_a()}

    async def run(self, seconds, step=1):
        """Let time pass. Returns the highest phase current after each step."""
        highest = []
        for _ in range(round(seconds / step)):
            await asyncio.gather(*(self.points[name].report() for name in sorted(self.reporting)))
            if self.meter == "on":
                self.reading = self.measure()
            if self.meter != "off":
                await self.publish(self.meter_topic, self.reading)
            await self.clock.settle()
            for device in (*(point.car for point in self.points.values()), self.battery, self.solar):
                device.advance(self.clock.now(), step)
            self.clock.move(step)
            highest.append(max(self.grid_a()))
            if self.failure.done():
                self.failure.result()
        await self.clock.settle()
        return highest

    async def command(self, name, payload):
        self.received.pop(f"sitegate/test/reply/{name}", None)
        await self.publish(f"sitegate/test/command/{name}", payload)
        await until(lambda: self.last(f"sitegate/test/reply/{name}"))
        return self.last(f"sitegate/test/reply/{name}")

    async def http(self, path, body=None, token=None, **headers):
        """Call the HTTP API, with POST if there is a body, and return the status and the reply."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        method, url = "GET" if body is None else "POST", f"http://127.0.0.1:{self.http_port}{path}"
        async with aiohttp.request(method, url, json=body, headers=headers) as response:
            return response.status, await (response.json() if "json" in response.content_type else response.text())

    async def reload(self, **sections):
        if sections:
            self.write(**sections)
        taken = await self.daemon.reload()
        await until(lambda: self.daemon.controller.mqtt.connected)
        await self.clock.settle()
        return taken

    async def cut_off(self, name):
        """Disconnect a charger. Its car goes on under the profiles that the charger holds."""
        self.reporting.discard(name)
        await self.points[name].close()
        await self.clock.settle()

    async def reconnect(self, name):
        await self.points[name].connect(self.ocpp_port, PASSWORD)
        await self.points[name].call("Heartbeat", {})
        self.reporting.add(name)
        await self.clock.settle()

    async def crash(self):
        """Stop the daemon so that it looks like a crash to the chargers, which get no final commands."""
        for name in list(self.reporting):
            await self.cut_off(name)
        await self.stop()
        self.meter = "off"

    def alarms(self):
        return set(self.daemon.event_log.alarms)

    def energy(self, device, column="import_kwh"):
        """Return a device's energy in the ledger, by UTC quarter-hour."""
        rows = self.daemon.store.reader.execute(f"SELECT start_s, {column} FROM energy WHERE device = ?", (device,))
        return {f"{datetime.fromtimestamp(s, UTC):%H:%M}": round(kwh, 6) for s, kwh in rows if round(kwh, 6)}

    def export(self, records):
        done = sitegate("export", self.file, records)
        assert done.returncode == 0, done.stderr
        return list(csv.DictReader(done.stdout.splitlines()))

    async def stop(self):
        await self._daemon_stack.aclose()

    async def close(self):
        await self.stop()
        for point in self.points.values():
            await point.close()
        await self._stack.aclose()
        await asyncio.sleep(0)
