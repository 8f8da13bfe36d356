"""Runs the real daemon against the simulated depot, beside a copy of that depot with no gateway."""

import asyncio
import itertools
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from importlib.resources import files
from pathlib import Path
from statistics import fmean
from string import Template

from gateway.base.times import seconds_of
from gateway.daemon.daemon import Daemon
from gateway.runtime.tasks import background
from gateway.sitefile.load import load_site
from gateway.studies.simulation.charge_point import ChargePoint
from gateway.studies.simulation.clock import SteppedClock
from gateway.studies.simulation.day import make_day
from gateway.studies.simulation.inverters import Inverters
from gateway.studies.simulation.mqtt_devices import MqttDevices
from gateway.studies.simulation.operator import ASKS_AT_HOUR, GridOperator
from gateway.studies.simulation.world import DepotTotals, SimulatedDepot
from optimizer.timegrid import DAY_QUARTERS, DAY_S
from protocols.mqtt.link import Account, MqttLink

STEP_S = 60
SITE = files("gateway.studies.simulation") / "site.yaml"
START_S = seconds_of("2027-05-11T00:00+02:00")
# Below the ports that Linux gives to outgoing connections, one of which could take a port before its server starts.
_PORTS = range(12000, 32000)
_PORT_TURNS = itertools.count(secrets.randbelow(len(_PORTS)))


def free_ports(count: int) -> list[int]:
    """Return distinct loopback ports that are free at this moment."""
    ports: list[int] = []
    for turn in itertools.islice(_PORT_TURNS, len(_PORTS)):
        with suppress(OSError), socket.create_server(("127.0.0.1", _PORTS[turn % len(_PORTS)])) as probe:
            ports.append(probe.getsockname()[1])
        if len(ports) == count:
            return ports
    raise OSError(f"fewer than {count} loopback ports from {_PORTS[0]} to {_PORTS[-1]} are free")


@dataclass(frozen=True)
class DepotOutcome:
    """The cost and the totals of a simulated depot so far."""

    cost: float  # the bill, with stored and undelivered energy at the mean price
    tally: DepotTotals


class Depot:
    """The demo's simulation: a daemon, its simulated devices and a grid operator on one stepped clock.

    `world` is the depot that the daemon controls. `twin` has the same weather and cars but no gateway, and is the
    baseline for the saving.
    """

    def __init__(self, folder: Path, seed: int, start_s: float = START_S, site_text: str | None = None) -> None:
        self._folder, self._seed, self._start_s, self.clock = folder, seed, start_s, SteppedClock(start_s)
        self.password, self.token = secrets.token_hex(8), secrets.token_hex(8)
        self.ports = dict(zip(("ocpp_port", "http_port", "mqtt_port", "modbus_port"), free_ports(4), strict=True))
        text = Template(site_text or SITE.read_text(encoding="utf-8"))
        path = folder / "site.yaml"
        path.write_text(text.substitute(self.ports, password=self.password, token=self.token), encoding="utf-8")
        self.loaded = load_site(path)
        self.world, self.twin = SimulatedDepot(self.loaded.site), SimulatedDepot(self.loaded.site)
        self._stored_kwh = self.world.stored_kwh
        self.begin_day()
        self.chargers = [ChargePoint(name, car, self.clock) for name, car in self.world.cars.items()]
        self.inverters = Inverters(self.world.battery, self.world.solar, self.clock)
        self._online = asyncio.Event()
        self.link = MqttLink(Account("127.0.0.1", self.ports["mqtt_port"]), None, lambda _: self._online.set())
        self.mqtt = MqttDevices(self.link, self.world.tank, self.clock, "demo/main", "demo/tank")
        self.operator = GridOperator(self.link)

    @property
    def hour(self) -> float:
        return (self.clock.now() - self._start_s) % DAY_S / 3600

    @property
    def messages(self) -> dict[str, int]:
        ocpp = sum(charger.messages for charger in self.chargers)
        return {"ocpp": ocpp, "modbus": self.inverters.messages, "mqtt": self.mqtt.messages}

    def outcome(self, world: SimulatedDepot) -> DepotOutcome:
        """Return a depot's cost so far. Draining the battery or leaving cars short is priced, so it is no saving."""
        price = fmean(self.day.forecast["buy"]) * (1 + world.site.tariff.vat)
        owed_kwh = (
            self._stored_kwh - world.stored_kwh + world.tally.missed_kwh + sum(c.needs_kwh for c in world.cars.values())
        )
        return DepotOutcome(world.tally.bill + price * owed_kwh, world.tally)

    def begin_day(self) -> None:
        """Generate the current day, and write the series file with three days of forecasts."""
        number = round((self.clock.now() - self._start_s) / DAY_S)
        days = [make_day(self._seed, number + ahead) for ahead in range(3)]
        self.day, rows = days[0], [",".join(["time", *days[0].forecast])]
        for index in range(len(days) * DAY_QUARTERS):
            start = datetime.fromtimestamp(self._start_s + number * DAY_S + 900 * index, self.loaded.site.zone)
            values = (column[index % DAY_QUARTERS] for column in days[index // DAY_QUARTERS].forecast.values())
            rows.append(",".join([start.isoformat(), *map(str, values)]))
        (self._folder / "series.csv").write_text("\n".join(rows), encoding="utf-8")

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Start the Modbus server and the daemon, and connect the MQTT devices and the chargers."""
        async with AsyncExitStack() as outer, AsyncExitStack() as stack:
            await outer.enter_async_context(self.inverters.serving(self.ports["modbus_port"]))
            daemon = Daemon(self.loaded, self.clock)
            self._failure = await stack.enter_async_context(daemon.running())
            await outer.enter_async_context(background([self.link.run()], self._failure))
            await self._online.wait()
            for charger in self.chargers:
                await charger.connect(self.ports["ocpp_port"], self.password)
                outer.push_async_callback(charger.close)
                await charger.boot()
            yield

    async def step(self) -> None:
        """Simulate one minute: the devices report, the daemon responds, and time passes under its commands."""
        clock, hour = self.clock, self.hour
        for world in (self.world, self.twin):
            world.enter(self.day, hour)
        await asyncio.gather(*(charger.report() for charger in self.chargers))
        await self.mqtt.report(*self.world.grid(clock.now()), self.world.meter)
        if hour == ASKS_AT_HOUR:
            await clock.settle()
            await self.operator.ask(datetime.fromtimestamp(clock.now(), self.loaded.site.zone))
        await clock.settle()
        if self._failure.done():
            self._failure.result()
        for world in (self.world, self.twin):
            world.advance(self.day, hour, clock.now(), STEP_S)
        clock.move(STEP_S)
