"""A site's real drivers, ledger and control step, with no socket and no planner. Messages are handed in directly."""

import asyncio
import atexit
import tempfile
from functools import cache
from pathlib import Path

from gateway.daemon.controller import Controller, SharedParts
from gateway.daemon.daemon import Daemon
from gateway.sitefile.load import load_site
from tests.support.rig import ASSUMED, Rig, chargers
from tests.support.unwired_charger import UnwiredCharger

SECTIONS = {
    "site": {"fuse_a": 63, "reserve_a": 20},
    "chargers": chargers(1),
    "cars": ASSUMED,
    "batteries": [{"id": "b", "capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "modbus": {"host": "127.0.0.1"}}],
    "pv": [{"id": "roof", "rated_kw": 5}],
    "water_heaters": [{"id": "tank", "max_kw": 2, "mqtt": {"topic": "tank"}}],
}


class Unwired(UnwiredCharger):
    @classmethod
    async def start(cls, folder, **sections):
        """With a session at CP1, whose requests all get `reply` and are kept in `asked`."""
        self, rig = cls(), Rig(folder)
        rig.write(**SECTIONS | sections)
        daemon = Daemon(load_site(rig.file), rig.clock)
        self.clock, self.event_log, self.store = rig.clock, daemon.event_log, daemon.store
        self.store._db.execute("PRAGMA synchronous = OFF")
        self.settings = daemon.settings
        self.controller = Controller(
            daemon.settings, SharedParts(daemon.clock, self.event_log, self.store, lambda: None)
        )
        self._loop, self._reactions = self.controller.loop, list(self.controller.reactions())
        await self.attach(self.controller.chargers.by_id["CP1"])
        self.step()
        return self

    def step(self, seconds=0):
        """Run one control step and the services' reactions to it, with no supervisor to catch their errors."""
        self.clock.move(seconds)
        self._react_to(self._loop.due)
        self._loop.step()
        self._react_to(self._loop.done)
        assert not [text for (_, kind), text in self.event_log.alarms.items() if kind == "failed"]

    def _react_to(self, notification):
        for reaction in self._reactions:
            if reaction.notification is notification:
                reaction.react()


def kept(**sections):
    """For a fuzz target: a function that gives one lasting site, and the way to run a coroutine on it."""

    @cache
    def site():
        folder, loop = tempfile.TemporaryDirectory(), asyncio.new_event_loop()
        unwired = loop.run_until_complete(Unwired.start(Path(folder.name), **sections))
        atexit.register(lambda: (loop.run_until_complete(unwired.store.close()), folder.cleanup()))
        return unwired, loop.run_until_complete

    return site
