"""The demo's depot for days on end, on Mosquitto, with each of its parts killed at seeded moments."""

import asyncio
import random
import sqlite3
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass, field
from datetime import datetime
from statistics import median

import yaml
from websockets.exceptions import ConnectionClosed

from gateway.runtime.tasks import background
from gateway.studies.simulation.depot import SITE, STEP_S, Depot
from gateway.studies.simulation.operator import ASKS_AT_HOUR
from protocols.errors import DeviceError
from tests.soak.hosted import Hosted, resident_mb
from tests.soak.result import SoakResult
from tests.support.programs import Mosquitto
from tests.support.rig import until

FAULTS = ("daemon", "broker", "inverter", "charger", "solver", "reload", "clock")
VALID_FOR_S = 150
IMPORT_KW, EXPORT_KW, FUSE_A = 36, 30, 63
_COUNTER_KWH = 0.002  # two readings, each rounded to a watt-hour


def site_text():
    """The demo's, with limits that `check` finds safe without the gateway, and a fee on each month's peak."""
    site = yaml.safe_load(SITE.read_text())
    site["site"] |= {"import_limit_kw": IMPORT_KW, "export_limit_kw": EXPORT_KW, "fuse_a": FUSE_A, "reserve_a": 52}
    site["tariff"] |= {"peak_price": 2, "peak_so_far_kw": 35}
    site["mqtt"] |= {"embedded": False, "home_assistant": True}
    del site["cars"]
    return yaml.safe_dump(site | {"control": {"lease_seconds": VALID_FOR_S}, "storage": {"raw_days": 8}})


@dataclass
class Result(SoakResult):
    counted_kwh: float = 0.0
    memory_mb: list = field(default_factory=list)  # the hour, the daemon's age in hours, and both processes
    raw_readings: int = 0
    tracebacks: int = 0

    @property
    def growth_mb(self):
        """The growth in memory from the second to the last fourth of the daemon's longest life.

        It is measured within one life because a restart would hide a leak.
        """
        end = max(range(len(self.memory_mb)), key=lambda i: self.memory_mb[i][1])
        life = [
            mb for hour, _, mb in self.memory_mb[: end + 1] if hour >= self.memory_mb[end][0] - self.memory_mb[end][1]
        ]
        part = max(1, len(life) // 4)
        return median(life[-part:]) - median(life[part : 2 * part] or life)

    def failures(self):
        yield from self.broken
        yield from (f"{name}: {kwh:.3f} kWh off" for name, kwh in self.unbooked_kwh.items() if abs(kwh) > _COUNTER_KWH)
        yield from [f"memory grew by {self.growth_mb:.0f} MB"] * (self.growth_mb > 15)
        yield from [f"alarms still stand: {self.alarms}"] * bool(self.alarms)
        yield from [f"{self.tracebacks} tracebacks in the log"] * bool(self.tracebacks)


class Soak:
    def __init__(self, folder, seed, start, hours, fault_hours):
        self._folder, self._rng, self._steps = folder, random.Random(seed), round(hours * 3600 / STEP_S)
        self._depot = Depot(folder, seed, datetime.fromisoformat(start).timestamp(), site_text())
        self._broker, self._inverter = Mosquitto(self._depot.ports["mqtt_port"]), AsyncExitStack()
        self._down, self._connected, self._over_s, self._unguarded_s = {}, set(), {}, 0.0
        self.result, kinds = Result(), []
        self._faults = {}
        for step in self._rng.sample(range(10, self._steps - 60), round(hours / fault_hours)):
            kinds = kinds or self._rng.sample(FAULTS, len(FAULTS))
            self._faults[step] = kinds.pop()
        if hours > 240:  # one long life, in which a leak would show
            quiet = range(self._steps // 4, 3 * self._steps // 4)
            self._faults = {s: kind for s, kind in self._faults.items() if kind != "daemon" or s not in quiet}

    async def run(self, reached=lambda hours: None):
        depot, failure = self._depot, asyncio.get_running_loop().create_future()
        with (self._folder / "log.txt").open("w") as log:
            self._gateway = Hosted(depot.loaded.tree.path, log)
            async with AsyncExitStack() as stack:
                stack.callback(self._broker.stop)
                stack.push_async_callback(self._inverter.aclose)
                stack.push_async_callback(self._gateway.kill)
                await stack.enter_async_context(background([depot.link.run()], failure))
                for part in ("broker", "inverter", "daemon"):
                    await self._revive(part)
                await self._report()
                first = self._counters()
                for step in range(self._steps):
                    await self._step(step)
                    reached(step * STEP_S / 3600)
                await self._finish(first)
        self.result.tracebacks = (self._folder / "log.txt").read_text().count("Traceback")
        return self.result

    async def _step(self, step):
        depot = self._depot
        for part in [part for part, until_s in self._down.items() if depot.clock.now() >= until_s]:
            await self._revive(part)
        if step and depot.hour == 0:
            depot.begin_day()
        depot.world.enter(depot.day, depot.hour)
        if step in self._faults:
            await self._strike(self._faults[step])
        await self._report()
        if depot.hour == ASKS_AT_HOUR:
            with suppress(DeviceError):
                await depot.operator.ask(datetime.fromtimestamp(depot.clock.now(), depot.loaded.site.zone))
        depot.world.advance(depot.day, depot.hour, depot.clock.now(), STEP_S)
        self._watch_limits()
        if step % 60 == 0 and self._gateway.process and (worker := self._gateway.state["worker"]):
            age_hours, both_mb = (depot.clock.now() - self._born_s) / 3600, resident_mb(self._gateway.process.pid)
            self.result.memory_mb.append((step // 60, age_hours, both_mb + resident_mb(worker)))
        depot.clock.move(STEP_S)

    async def _ask(self, action):
        if self._gateway.process:
            await self._gateway.ask(action, self._depot.clock.now())

    async def _report(self):
        """Every device that is alive speaks, and whatever that sets off is waited for."""
        depot = self._depot
        await self._ask("settle")
        with suppress(DeviceError):
            await depot.mqtt.report(*depot.world.grid(depot.clock.now()), depot.world.meter)
        for charger in depot.chargers if self._gateway.process else ():
            if charger.name in self._down:
                continue
            if charger not in self._connected or charger.socket.close_code is not None:
                await charger.connect(depot.ports["ocpp_port"], depot.password)
                await (charger.call("Heartbeat", {}) if charger.profiles else charger.boot())
                self._connected.add(charger)
            with suppress(ConnectionClosed):
                await charger.report()
        before = None
        while before != (before := depot.messages["ocpp"]):
            await self._ask("settle")
        with suppress(DeviceError):
            await depot.link.send("soak/barrier", "")
        await depot.clock.settle()

    async def _strike(self, part):
        depot, rng = self._depot, self._rng
        if part == "charger":
            charger = rng.choice(depot.chargers)
            part = charger.name
        if part in self._down or not self._gateway.process:
            return
        self.result.faults["charger" if part.startswith("CP") else part] += 1
        if part in ("solver", "reload"):
            await self._ask("kill_solver" if part == "solver" else "reload")
            await self._await_broker()
            return
        self._down[part] = depot.clock.now() + 60 * rng.randint(1, 40)
        if part == "daemon":  # in the middle of a step, with readings on their way to the disk
            reporting = asyncio.gather(
                *(c.report() for c in depot.chargers if c in self._connected), return_exceptions=True
            )
            await asyncio.sleep(rng.uniform(0, 0.004))
            await self._gateway.kill()
            reporting.cancel()
            await asyncio.gather(reporting, return_exceptions=True)
            self._connected.clear()
        elif part == "broker":
            self._broker.stop()
            await until(lambda: not depot.link.connected)
        elif part == "inverter":
            await self._inverter.aclose()
        elif part == "clock":
            await self._ask(f"clock{rng.choice((-1, 1)) * rng.uniform(100, 1e7)}")
        elif charger in self._connected:
            self._connected.remove(charger)
            charger.socket.transport.abort()
            if rng.random() < 0.5:  # a restart, rather than a lost link
                charger.profiles = {key: p for key, p in charger.profiles.items() if key[0] != "TxProfile"}

    async def _revive(self, part):
        depot = self._depot
        self._down.pop(part, None)
        if part == "daemon":
            await self._gateway.start(depot.clock.now())
            self._born_s = depot.clock.now()
        elif part == "broker":
            self._broker.start()
        elif part == "inverter":
            await self._inverter.enter_async_context(depot.inverters.serving(depot.ports["modbus_port"]))
        elif part == "clock":
            await self._ask("clock0")
        await self._await_broker()

    async def _await_broker(self):
        if "broker" not in self._down:
            await until(lambda: self._depot.link.connected)
            await self._ask("await_broker")

    def _watch_limits(self):
        """Check that an overload ends at the next reading or, while a part is down, when the commands expire."""
        depot, now_s = self._depot, self._depot.clock.now()
        if self._down.keys() - {"clock"}:
            self._unguarded_s = now_s
        grid_kw, currents_a = depot.world.grid(now_s + STEP_S - 1)
        for name, share in (
            ("import", grid_kw / IMPORT_KW),
            ("export", -grid_kw / EXPORT_KW),
            ("fuse", max(map(abs, currents_a)) / FUSE_A),
        ):
            over_s = self._over_s[name] = self._over_s.get(name, 0) + STEP_S if share > 1.01 else 0
            way = "unguarded" if now_s - self._unguarded_s < over_s else "guarded"
            self.result.longest_over_s[way] = max(self.result.longest_over_s[way], over_s)
            if over_s > STEP_S + (VALID_FOR_S + 90) * (way == "unguarded"):
                self.result.broken.append(
                    f"{name} at {share:.0%}, {datetime.fromtimestamp(now_s, depot.loaded.site.zone)}"
                )

    def _counters(self):
        world = self._depot.world
        devices = {name: car.counters for name, car in world.cars.items()} | {"main": world.meter}
        devices |= {"battery": world.battery.counters, "roof": world.solar.counters, "tank": world.tank.counters}
        return {(name, key): kwh for name, counters in devices.items() for key, kwh in vars(counters).items()}

    async def _finish(self, first):
        self.result.alarms = self._gateway.state["alarms"]  # the last fault is long over
        for _ in range(3):  # the counters stand still, and are read once more
            await self._report()
            self._depot.clock.move(STEP_S)
        await self._ask("flush")
        result, query = self.result, "SELECT total({}) FROM energy WHERE device = ?"
        with closing(sqlite3.connect(self._depot.loaded.ledger_path)) as db:
            for (name, key), kwh in self._counters().items():
                result.counted_kwh += kwh - first[name, key]
                result.unbooked_kwh[f"{name} {key}"] = (
                    kwh - first[name, key] - db.execute(query.format(key), (name,)).fetchone()[0]
                )
            result.raw_readings = db.execute("SELECT count(*) FROM readings").fetchone()[0]
