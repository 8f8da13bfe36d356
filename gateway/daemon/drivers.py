"""Starts, commands and releases the drivers of all devices for one set of settings."""

import math
from collections.abc import Iterable, Mapping

from gateway.base.logs import log
from gateway.base.series import Series
from gateway.control import site_limits
from gateway.control.fallback import fallback_limits_a
from gateway.control.layout import Layout
from gateway.control.state import Commands
from gateway.control.wiring_check import Lines
from gateway.devices.chargers.central_system import CentralSystem
from gateway.devices.manager import DeviceManager
from gateway.planning.board import Board
from gateway.runtime.context import Context
from gateway.runtime.failures import Failures
from gateway.runtime.supervisor import Job
from gateway.sitefile.settings import Settings
from protocols.mqtt.link import MqttLink

_FALLBACKS_S = 60  # how often the chargers' fallback limits are worked out again


class Drivers:
    """The chargers and the other devices. An error in a driver raises an alarm, and does not reach the caller.

    `staying_chargers` and `staying_devices` are the ids that the next settings go on controlling. Those devices are not
    released when these drivers stop.
    """

    def __init__(
        self, context: Context, settings: Settings, chargers: CentralSystem, mqtt: MqttLink, failures: Failures
    ) -> None:
        self._site, self._failures, self._fallbacks_s = context.site, failures, -math.inf
        self.layout, self.chargers = Layout(context.site), chargers
        chargers.configure(context, self.layout, settings.loaded, failures)
        self.devices = DeviceManager(context, settings.devices, mqtt, failures)
        self.staying_chargers, self.staying_devices = set[str](), set[str]()

    def jobs(self) -> Iterable[Job]:
        return [Job(name, "running its driver", driver.run) for name, driver in self.devices.drivers.items()]

    def apply(self, commands: Commands, now_s: float) -> None:
        """Hand a control step's commands to the drivers, which send them from their own tasks."""
        with self._failures.guard("chargers", "passing on limits"):
            self.chargers.apply(commands.cars, commands.phases, now_s)
        self.devices.apply(commands, now_s)

    def limits_changed(self) -> None:
        """Make the next call of `update_fallbacks` work them out, however recent the last was."""
        self._fallbacks_s = -math.inf

    def update_fallbacks(self, series: Series, board: Board, observed: Mapping[str, Lines], now_s: float) -> None:
        """Fit the chargers' fallback limits to the lowest limits and the highest load to come, if that is due.

        `observed` has the lines of chargers that the meter shows to be wired otherwise than stated.
        """
        if now_s - self._fallbacks_s >= _FALLBACKS_S:
            lowest_kw = site_limits.lowest_limits_kw(self._site, series, now_s)
            load_kw = site_limits.highest_load_kw(self._site, series, now_s)
            to_come, unlimited = board.limits_to_come(now_s), self.chargers.unlimited(now_s)
            limits_a = fallback_limits_a(self.layout, lowest_kw, load_kw, to_come, unlimited, observed)
            self.chargers.set_fallbacks(limits_a)
            self._fallbacks_s = now_s

    def make_way_for(self, settings: Settings) -> None:
        """Note which devices the next settings control in the same way. Call this before releasing any."""
        site = settings.loaded.site
        self.staying_devices = self.devices.staying(settings.devices)
        self.staying_chargers = {
            new.id
            for new in site.chargers
            if (old := self.layout.chargers.get(new.id))
            and not site.read_only
            and (new.control != "none" and new.connectors >= old.spec.connectors and new.identity == old.spec.identity)
        }

    def log_mode(self) -> None:
        """Say in the log if the site file keeps the gateway from commanding devices."""
        name = self._site.site.name
        if self._site.advise_only:
            log.info("%s: advise-only: another backend runs the devices, and gets our forecast", name)
        elif self._site.read_only:
            log.warning("%s: read-only: no device gets a command, so nothing guards the fuse", name)

    async def release_chargers(self) -> None:
        """Return the chargers that are not staying to their fallback limits."""
        if not self._site.read_only:
            await self.chargers.hand_over(self.staying_chargers)

    async def release_devices(self) -> None:
        """Return the other devices that are not staying to their own control."""
        await self.devices.release(self.staying_devices)
