"""A car park whose fuse is the bottleneck, with faulty chargers, a failing disk, bad files and restarts.

The simulation takes steps of 2 s while anything changes, and of a minute while nothing does.
"""

import asyncio
import json
import random
import resource
import sqlite3
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import yaml

from gateway.runtime.tasks import background
from gateway.studies.simulation.clock import SteppedClock
from gateway.studies.simulation.depot import free_ports
from gateway.studies.simulation.physics import Car, Counters
from protocols.errors import DeviceError
from protocols.mqtt.link import Account, MqttLink
from tests.soak.hosted import Hosted
from tests.soak.result import SoakResult
from tests.support.programs import Mosquitto
from tests.support.rig import PASSWORD, sitegate, until
from tests.support.station import DEFAULT, MAXIMUM, Station, foreign

FUSE_A, RESERVE_A, VALID_S = 80, 32, 300
FINE_S, COARSE_S, WATCH_S = 2, 60, 16
TOLERATED_S = 20  # a gG fuse carries 1.6 times its rating for far longer
KW_PER_A = 0.69
STATIONS = {
    "sound": {},
    "inherited": {"foreign": [foreign(DEFAULT, 2, 16), foreign(MAXIMUM, 1, 0)], "composite": "none"},
    "double": {"connectors": 2, "first_connector_only": True},
    "free-vend": {"free_vend": True},
    "fragile": {"clearing": "drops", "composite": "none"},
    "watts": {"units": "W", "configuration_s": 12},
    "misdating": {"aligned_at_start": True, "split_phases": True, "triggers": False},
}
FAULTS = (
    *("kill", "reload", "broker", "service", "full disk", "damaged ledger", "bad prices"),
    *("lost link", "power cut", "other backend", "false sample", "ignore", "erase", "erase and refuse", "lose"),
)


@dataclass
class Result(SoakResult):
    delivered_kwh: float = 0.0
    possible_kwh: float = 0.0

    def failures(self):
        yield from self.broken
        yield from (f"{name}: {kwh:.3f} kWh off" for name, kwh in self.unbooked_kwh.items() if abs(kwh) >= 0.001)
        yield from [f"alarms still stand: {self.alarms}"] * bool(self.alarms)


@dataclass
class Stay:
    car: Car
    arrival_s: float
    departure_s: float
    needs_kwh: float
    ideal_needs_kwh: float  # what it would still lack under a perfect controller


class CarPark:
    def __init__(self, folder, seed, start, hours, fault_hours):
        self._folder, self._rng, self.result = folder, random.Random(seed), Result()
        self._start_s = datetime.fromisoformat(start).timestamp()
        self._end_s, self._clock = self._start_s + 3600 * hours, SteppedClock(self._start_s)
        self._stations = {name: Station(name, Car(), self._clock, **faults) for name, faults in STATIONS.items()}
        self._cars = [outlet.car for station in self._stations.values() for outlet in station.outlets]
        self._ports = dict(zip(("ocpp", "http", "mqtt"), free_ports(3), strict=True))
        self._site, self._broker = folder / "site.yaml", Mosquitto(self._ports["mqtt"])
        self._link = MqttLink(Account("127.0.0.1", self._ports["mqtt"]), None, lambda _: None)
        self._meter, self._building_a, self._motor_until_s, self._next_load_s = Counters(), 10.0, 0.0, 0.0
        self._down, self._must_boot, self._linked = {}, set(self._stations), set()
        self._watch_until_s, self._over_s, self._unguarded_s = self._start_s + 60, 0, 0.0
        self._coming, self._parked = self._stays(), []
        self._faults = self._schedule(fault_hours)
        self._write_site()
        self._write_prices()

    def _stays(self):
        """Cars come in waves, and want more than the fuse can give them."""
        stays, rng = [], self._rng
        for car in self._cars:
            for wave_s in range(int(self._start_s) + 600, int(self._end_s) - 3 * 3600, 8 * 3600):
                arrival_s, kwh = wave_s + rng.uniform(0, 3600), rng.uniform(8, 35)
                departure_s = min(arrival_s + 3600 * rng.uniform(2, 5), self._end_s - 1800)
                stays.append(Stay(car, arrival_s, departure_s, kwh, kwh))
        return sorted(stays, key=lambda stay: stay.arrival_s)

    def _schedule(self, fault_hours):
        """Every kind of fault in turn, at moments when cars are there."""
        count, kinds, faults = round((self._end_s - self._start_s) / 3600 / fault_hours), [], []
        for _ in range(count):
            kinds, stay = kinds or self._rng.sample(FAULTS, len(FAULTS)), self._rng.choice(self._coming)
            faults.append((self._rng.uniform(stay.arrival_s, stay.departure_s - 900), kinds.pop()))
        return sorted(faults)

    def _write_site(self):
        chargers = [
            {"id": name, "max_kw": 11.04, "password": PASSWORD, "connectors": len(station.outlets)}
            for name, station in self._stations.items()
        ]
        site = {
            "site": {"name": "park", "fuse_a": FUSE_A, "reserve_a": RESERVE_A},
            "tariff": {"buy": "price"},
            "series": "series.csv",
            "planning": {"step_minutes": 60, "improve_seconds": 0},
            "control": {"lease_seconds": VALID_S},
            "chargers": chargers,
            "meters": [{"id": "main", "role": "grid", "stale_seconds": 150, "mqtt": {"topic": "park/main"}}],
        }
        self._site.write_text(
            yaml.safe_dump(site | {k: {"host": "127.0.0.1", "port": p} for k, p in self._ports.items()})
        )

    def _write_prices(self):
        hours = range(int(self._start_s) - 3600, int(self._end_s) + 72 * 3600, 3600)
        rows = "".join(f"{datetime.fromtimestamp(s, UTC).isoformat()},0.25\n" for s in hours)
        (self._folder / "series.csv").write_text(f"time,price\n{rows}")

    async def run(self, reached=lambda hours: None):
        with (self._folder / "log.txt").open("w") as log:
            self._gateway = Hosted(self._site, log, call_timeout_s=2)
            async with AsyncExitStack() as stack:
                stack.callback(self._broker.stop)
                stack.push_async_callback(self._gateway.kill)
                failure = asyncio.get_running_loop().create_future()
                await stack.enter_async_context(background([self._link.run()], failure))
                for part in ("broker", "kill"):
                    await self._revive(part)
                await self._report()
                for station in self._stations.values():  # a register's first reading is only its baseline
                    station.triggered = [("MeterValues", outlet.number) for outlet in station.outlets]
                first = self._registers()
                while self._clock.now() < self._end_s:
                    await self._step()
                    reached((self._clock.now() - self._start_s) / 3600)
                await self._finish(first)
        return self.result

    async def _step(self):
        now_s = self._clock.now()
        for part in [part for part, until_s in self._down.items() if now_s >= until_s]:
            await self._revive(part)
        changed = self._move_cars(now_s) | self._switch_loads(now_s)
        if self._faults and self._faults[0][0] <= now_s and self._gateway.process:
            await self._strike(self._faults.pop(0)[1])
        if now_s // 86400 != (now_s - COARSE_S) // 86400 or now_s == self._start_s + COARSE_S:
            await self._back_up()
        await self._report()
        following = any(car.current_a != self._wanted_a(car, now_s) for car in self._cars)
        if changed or following or (self._over_s and not self._unguarded()):
            self._watch_until_s = now_s + WATCH_S
        seconds = FINE_S if now_s < self._watch_until_s else COARSE_S - now_s % COARSE_S
        self._advance(now_s, seconds)
        self._clock.move(seconds)

    @staticmethod
    def _wanted_a(car, now_s):
        limit_a = car.limit_a(now_s) if car.plugged and car.needs_kwh > 0 else 0
        return limit_a if limit_a >= 6 else 0

    def _move_cars(self, now_s):
        left = [stay for stay in self._parked if stay.departure_s <= now_s]
        for stay in left:
            stay.car.plugged, stay.car.current_a = False, 0.0
            self._parked.remove(stay)
        came = [stay for stay in self._coming[: len(self._cars)] if stay.arrival_s <= now_s]
        for stay in came:
            stay.car.plugged, stay.car.needs_kwh = True, stay.needs_kwh
            self._parked.append(self._coming.pop(0))
        return bool(left or came)

    def _switch_loads(self, now_s):
        """While cars are there, a machine starts or stops every half hour or so. A start takes 20 A more for 2 s."""
        if now_s < self._next_load_s or not self._parked:
            return False
        before_a, self._building_a = self._building_a, self._rng.uniform(8, RESERVE_A - 1)
        self._motor_until_s = now_s + FINE_S * (self._building_a > before_a)
        self._next_load_s = now_s + self._rng.expovariate(1 / 1800)
        return True

    def _load_a(self, now_s):
        return self._building_a + 20 * (now_s < self._motor_until_s)

    def _advance(self, now_s, seconds):
        result, load_a = self.result, self._load_a(now_s)
        cars_kw = sum(car.advance(now_s, seconds) for car in self._cars)
        self._meter.add(cars_kw + load_a * KW_PER_A, seconds)
        result.delivered_kwh += cars_kw * seconds / 3600
        # The perfect controller knows every departure, has no minimum current, and serves the most urgent car first.
        free_kwh = (FUSE_A - load_a) * KW_PER_A * seconds / 3600
        for stay in sorted(self._parked, key=lambda stay: stay.departure_s - 3600 * stay.ideal_needs_kwh / 11.04):
            taken_kwh = min(free_kwh, stay.ideal_needs_kwh, 11.04 * seconds / 3600)
            stay.ideal_needs_kwh, free_kwh = stay.ideal_needs_kwh - taken_kwh, free_kwh - taken_kwh
            result.possible_kwh += taken_kwh
        self._judge(now_s, seconds, load_a + max(cars_kw / KW_PER_A, sum(car.current_a for car in self._cars)))

    def _unguarded(self):
        """Whether the gateway cannot see the building or cannot reach every car."""
        return bool(self._down.keys() & {"kill", "broker", *self._stations})

    def _judge(self, now_s, seconds, total_a):
        """An overload must end in seconds or, while a part is down, when the limits have expired."""
        self._over_s = self._over_s + seconds if total_a > FUSE_A * 1.01 else 0
        self._unguarded_s = now_s + seconds if self._unguarded() else self._unguarded_s
        way = "unguarded" if self._unguarded_s > now_s + seconds - self._over_s else "guarded"
        self.result.longest_over_s[way] = max(self.result.longest_over_s[way], self._over_s)
        if self._over_s > TOLERATED_S + (VALID_S + COARSE_S) * (way == "unguarded"):
            self.result.broken.append(f"{total_a:.0f} A for {self._over_s:g} s at {datetime.fromtimestamp(now_s, UTC)}")

    async def _ask(self, action):
        if self._gateway.process:
            await self._gateway.ask(action, self._clock.now())

    async def _report(self):
        """Every device that is alive speaks, and whatever that sets off is waited for."""
        amps = self._load_a(self._clock.now()) + sum(car.current_a for car in self._cars) + self._rng.uniform(-0.2, 0.2)
        reading = {"power_kw": amps * KW_PER_A, "current_a": [amps] * 3, "import_kwh": self._meter.import_kwh}
        await self._ask("move")
        with suppress(DeviceError):
            await self._link.send("park/main", json.dumps(reading))
        reachable = [s for name, s in self._stations.items() if self._gateway.process and name not in self._down]
        await asyncio.gather(*map(self._speak, reachable))
        await self._ask("settle")

    async def _speak(self, station):
        if station.name not in self._linked or not station.connected:
            await station.connect(self._ports["ocpp"], PASSWORD)
            await (station.boot() if station.name in self._must_boot else station.call("Heartbeat", {}))
            self._linked.add(station.name)
            self._must_boot.discard(station.name)
        await station.report()
        station.heard.clear()

    async def _strike(self, kind):
        rng, now_s = self._rng, self._clock.now()
        self.result.faults[kind] += 1
        self._watch_until_s, until_s = now_s + WATCH_S, now_s + 60 * rng.randint(1, 20)
        if kind not in FAULTS[:7]:
            self._strike_charger(kind, until_s)
            return
        if kind not in ("reload", "damaged ledger"):
            self._down[kind] = until_s
        if kind == "reload":
            await self._ask("reload")
            await self._await_broker()
        elif kind == "broker":
            self._broker.stop()
            await until(lambda: not self._link.connected)
        elif kind == "service":
            await self._ask(rng.choice(["break_planner", "break_views"]))
        elif kind == "full disk":
            self._limit_files(0)
            self._cut_link(rng.choice(list(self._stations.values())))
        else:
            await self._kill(kind)

    async def _kill(self, kind):
        """Kill the gateway. With a bad file, it is started again at once."""
        await self._gateway.kill()
        rng, ledger, prices = self._rng, self._folder / "site.db", self._folder / "series.csv"
        if kind == "bad prices":
            prices.write_text(rng.choice(["", prices.read_text()[:-3]]))
        elif kind == "damaged ledger":
            with closing(sqlite3.connect(ledger)) as db:  # or its log could hide the damage
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            data = ledger.read_bytes()
            kept = rng.choice([100, 4096])
            ledger.write_bytes(
                rng.choice(
                    [
                        rng.randbytes(512) + data[512:],
                        data[:kept] + rng.randbytes(len(data) - kept),
                        data[: len(data) // 2],
                    ]
                )
            )
            self._down[kind] = self._clock.now() + 1800
        if kind != "kill":
            await self._revive("kill")

    def _strike_charger(self, kind, until_s):
        stations = list(self._stations.values())
        usable = [s for s in stations if s.name != "fragile" or kind != "other backend"]  # it cannot be cleared
        station = self._rng.choice([s for s in usable if s.car.plugged and s.name != "free-vend"] or stations[:1])
        if kind in ("lost link", "power cut"):
            station = self._rng.choice(stations)
            self._down[station.name] = until_s
        if kind == "power cut":
            station.power_cut()
        elif kind == "other backend":
            station.held.append(self._rng.choice([foreign(DEFAULT, 3, 16), foreign(MAXIMUM, 2, 0)]))
        elif kind == "false sample":
            station.faults.false_a = 32
        elif kind != "lost link":
            station.faults.next_profiles.append(kind)
        if kind in ("power cut", "other backend"):
            self._must_boot.add(station.name)
        if kind in ("lost link", "power cut", "other backend"):
            self._cut_link(station)

    def _cut_link(self, station):
        station.socket.transport.abort()
        self._linked.discard(station.name)

    def _limit_files(self, size):
        if self._gateway.process:
            resource.prlimit(self._gateway.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    async def _revive(self, part):
        self._down.pop(part, None)
        self._watch_until_s = max(self._watch_until_s, self._clock.now() + WATCH_S)
        if part == "damaged ledger":  # as the manual says
            await self._gateway.kill()
            for damaged in self._folder.glob("site.db.replaced-?"):
                done = await asyncio.to_thread(sitegate, "recover", self._site, damaged)
                assert done.returncode in (0, 2), done.stderr
            for file in self._folder.glob("site.db.replaced-*"):
                file.unlink()
        if part in ("kill", "damaged ledger") and "kill" not in self._down:
            await self._gateway.start(self._clock.now())
            self._linked.clear()
        elif part == "broker":
            self._broker.start()
        elif part == "service":
            await self._ask("mend")
        elif part == "full disk":
            self._limit_files(resource.RLIM_INFINITY)
        elif part == "bad prices":
            self._write_prices()
        await self._await_broker()

    async def _await_broker(self):
        if "broker" not in self._down:
            await until(lambda: self._link.connected, 60)
            await self._ask("await_broker")

    async def _back_up(self):
        if self._clock.now() % COARSE_S == 0 and "full disk" not in self._down:
            done = await asyncio.to_thread(sitegate, "backup", self._site, self._folder / "backup.db")
            assert done.returncode == 0, done.stderr

    def _registers(self):
        """What each device has counted, as exactly as it reports that."""
        counted = {n: sum(round(o.car.counters.import_kwh, 3) for o in s.outlets) for n, s in self._stations.items()}
        return counted | {"main": self._meter.import_kwh}

    async def _finish(self, first):
        for part in list(self._down):
            await self._revive(part)
        for _ in range(4):  # the registers stand still, and are read once more
            for station in self._stations.values():
                kinds = ("StatusNotification", "MeterValues")
                station.triggered = [(kind, outlet.number) for kind in kinds for outlet in station.outlets]
            await self._report()
            self._clock.move(COARSE_S)
        await self._ask("flush")
        self.result.alarms = self._gateway.state["alarms"]
        with closing(sqlite3.connect(self._folder / "site.db")) as db:
            booked = dict(db.execute("SELECT device, total(import_kwh) FROM energy GROUP BY device"))
        self.result.unbooked_kwh = {n: kwh - first[n] - booked.get(n, 0) for n, kwh in self._registers().items()}
