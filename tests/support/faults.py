"""Makes methods of the running gateway raise or hang, and mends them again."""

import inspect
from pkgutil import resolve_name


class Injected(Exception):
    """An error that a test has put into the gateway. The rig does not fail a test for its traceback."""


class Faults:
    """Call `arm` before the daemon starts, since it keeps bound methods. Faults occur while `active` is set."""

    def __init__(self, clock, monkeypatch):
        self._clock, self._monkeypatch, self.active = clock, monkeypatch, False

    def arm(self, *names, hang=False):
        """Each name is that of a method or function in `gateway`, such as `planning.rolling:RollingPlan.targets`."""
        for name in names:
            path = f"gateway.{name}"
            self._monkeypatch.setattr(path.replace(":", "."), self._faulty(resolve_name(path), hang))

    def _faulty(self, real, hang):
        def raising(*arguments, **keys):
            if self.active:
                raise Injected(real.__qualname__)
            return real(*arguments, **keys)

        async def raising_or_hanging(*arguments, **keys):
            if self.active and hang:
                await self._clock.hang()
            return await raising(*arguments, **keys)

        return raising_or_hanging if inspect.iscoroutinefunction(real) else raising


def failures(rig):
    """The text of each `failed` alarm, by subject."""
    return {subject: text for (subject, kind), text in rig.daemon.event_log.alarms.items() if kind == "failed"}
