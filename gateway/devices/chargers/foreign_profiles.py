"""Removes the charging profiles that an earlier backend has left in a charger.

A default profile at a higher stack level would overrule the fallback limit, and a station maximum would hold cars back.
They are cleared level by level where the charger names its highest. That spares the fallback limit, which matters if
the charger drops its connection over the command.
"""

from gateway.base.logs import log
from gateway.devices.chargers.caller import Caller
from gateway.devices.chargers.setup import Setup
from protocols.charging import ClearProfiles, CommandStatus, Purpose

CLEARING = "clearing profiles"
_MAX_LEVELS = 5  # with more, all profiles of a purpose are cleared at once


class ForeignProfiles:
    """The commands that remain to be sent to clear one charger.

    It is cleared when it is first seen, after each boot, and when a limit is found not to be in force. A charger that
    has once failed to answer the command is `fragile`: it is spared after a boot, and keeps its default profiles.
    """

    def __init__(self, caller: Caller, setup: Setup) -> None:
        self._caller, self._setup, self._key = caller, setup, f"swept/{caller.name}"
        stored = caller.context.store.recall(self._key)
        self._due, self.fragile = stored is None, stored == "fragile"
        self._queue: list[ClearProfiles] = []

    def booted(self) -> None:
        """Note a boot, which is what a charger does when it returns from another backend."""
        if not self._due and not self.fragile:
            self._due = True
            self._caller.context.store.remember(self._key, None)

    def is_due(self, now_s: float) -> bool:
        return self._due and self._setup.is_calm(now_s)

    def plan(self, default_level: int, station_level: int | None, *, own_connectors: bool) -> None:
        """Queue all that could overrule our profiles at these levels. Without a station level, we hold no maximum."""
        self._due = False
        commands = [ClearProfiles("station")] if station_level is None else self._above("station", station_level)
        commands += self._above("default", default_level)
        if not own_connectors:  # a connector's own default overrules the one for the whole charger
            commands.append(ClearProfiles("default", evse=1))
        self.add(*commands)

    def _above(self, purpose: Purpose, level: int) -> list[ClearProfiles]:
        highest = self._setup.max_stack_level
        if highest is None or highest > _MAX_LEVELS:
            return [ClearProfiles(purpose)]
        return [ClearProfiles(purpose, stack_level=other) for other in range(highest, level, -1)]

    def add(self, *commands: ClearProfiles) -> None:
        if self._setup.spec.ocpp.clear_profiles:
            safe = (one for one in commands if not self.fragile or one.purpose != "default")
            self._queue += [one for one in safe if one not in self._queue]

    def has_next(self, now_s: float) -> bool:
        return bool(self._queue) and self._caller.may_ask(CLEARING, now_s)

    async def clear_next(self) -> bool:
        """Send one command. Return whether it may have removed anything, which can include our own profiles."""
        command, was_fragile, self.fragile = self._queue.pop(0), self.fragile, True  # in case the connection ends
        try:
            reply = await self._caller.ask(CLEARING, command)
            self.fragile = was_fragile or not reply.answered
        finally:
            if self.fragile:  # it might stay away for minutes with no fallback limit
                self._queue = [one for one in self._queue if one.purpose != "default"]
            if not self._queue:
                self._caller.context.store.remember(self._key, "fragile" if self.fragile else "done")
        if reply.unsupported:
            self._queue.clear()
        elif reply.accepted and command.purpose == "station":
            log.info("%s: any station maximum from an earlier backend is removed", self._caller.name)
        return reply.status is not CommandStatus.REJECTED
