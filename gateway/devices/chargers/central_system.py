"""Serves all chargers on one OCPP port, and passes the control step's limits on to them."""

import asyncio
import math
import ssl
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager, suppress

from gateway.base.logs import log, log_decision
from gateway.control.connector_state import ConnectorKey
from gateway.control.layout import Layout
from gateway.devices.chargers.charger import ChargerDriver
from gateway.runtime.context import Context
from gateway.runtime.failures import Failures
from gateway.sitefile.load import LoadedSite
from protocols.ocpp.server import Admission, listen

_MAKE_HEADROOM_S = 1.5
_HAND_OVER_S = 4
_PHASES = {True: "1 phase", False: "3 phases"}


class CentralSystem:
    """The drivers of all chargers. They outlast a reload, and keep their connections."""

    def __init__(self) -> None:
        self.by_id: dict[str, ChargerDriver] = {}
        self._admissions: dict[str, Admission] = {}
        self._stepped = asyncio.Event()
        self._reducing = False

    def configure(self, context: Context, layout: Layout, loaded: LoadedSite, failures: Failures) -> None:
        """Take the site's settings. A charger keeps its driver unless its identity has changed."""
        self._context, listed, before = context, context.site.ocpp.rfid_tags, self.by_id
        tags = None if listed is None else frozenset(tag.casefold() for tag in listed)
        self.by_id, self._failures = {}, failures
        self._admissions.clear()
        for name, one in layout.chargers.items():
            if (charger := before.get(name)) and charger.spec.identity == one.spec.identity:
                del before[name]
                charger.configure(context, one, tags)
            else:
                charger = ChargerDriver(context, one, tags, self._make_headroom)
            self.by_id[name] = charger
            password = loaded.reveal(one.spec.password)
            self._admissions[one.spec.identity] = Admission(password, one.spec.ocpp.require_subprotocol, charger.serve)
        for charger in before.values():
            charger.drop()
        self.connectors = {o.state.key: o for charger in self.by_id.values() for o in charger.connectors.values()}
        self.states = [connector.state for connector in self.connectors.values()]
        self._unreported = list(reversed(self.by_id.values()))

    @asynccontextmanager
    async def listening(self, tls: ssl.SSLContext | None) -> AsyncIterator[None]:
        settings = self._context.site.ocpp
        server = await listen(settings.host, settings.port, tls, self._admissions, self._refused)
        log.info(
            "ocpp: listening on %s://%s:%d/ocpp/<charger id>",
            "wss" if settings.tls else "ws",
            settings.host,
            settings.port,
        )
        try:
            yield
        finally:
            server.close()
            with suppress(TimeoutError):
                await asyncio.wait_for(server.wait_closed(), 2)

    def _refused(self, why: str) -> None:
        self._context.event_log.refusal("ocpp", f"refused: {why}")

    def report_absent(self) -> None:
        """Raise an alarm, once, for each charger that has not connected since start-up."""
        while self._unreported:
            if not (charger := self._unreported.pop()).online:
                text = "has not connected: it is counted at the most that it may draw"
                self._context.event_log.alarm(charger.spec.id, "offline", text)

    def set_fallbacks(self, fallback_limits_a: Mapping[str, int]) -> None:
        """Give each charger its fallback limit. None is raised while another has yet to come down."""
        fallbacks = {name: charger.sender.fallback for name, charger in self.by_id.items()}
        lowering = any((one.installed_a or 0) > fallback_limits_a[name] for name, one in fallbacks.items())
        for name, one in fallbacks.items():
            # Waiting at 0 A would end the sessions of a charger that may not be paused.
            waiting_a = max(one.installed_a or 0, 0 if one.layout.spec.allow_pause else one.layout.min_a)
            one.wanted_a = min(fallback_limits_a[name], waiting_a) if lowering else fallback_limits_a[name]

    def unlimited(self, now_s: float) -> set[str]:
        """Return the chargers for which no fallback limit works, so that the others must leave room for them."""
        return {name for name, charger in self.by_id.items() if charger.sender.fallback.is_unlimited(now_s)}

    def apply(
        self, limits: Mapping[ConnectorKey, tuple[int, str]], phases: Mapping[ConnectorKey, int], now_s: float
    ) -> None:
        """Hand a control step's limits and numbers of phases to the drivers, and log each change."""
        self._reducing = False
        for key, (limit_a, reason) in limits.items():
            connector, charger = self.connectors[key], self.by_id[key[0]]
            state, wanted_a = connector.state, connector.state.limit.wanted_a
            if charger.spec.control == "none" or (wanted_a is None and not state.reachable):
                continue
            before_a = state.fallback_a if wanted_a is None else wanted_a
            if limit_a != before_a:
                log_decision(
                    connector.name, "no limit" if before_a is None else f"{before_a} A", f"{limit_a} A", reason
                )
            if (one_phase := phases.get(key) == 1) != state.limit.wanted_one_phase:
                log_decision(connector.name, _PHASES[not one_phase], _PHASES[one_phase], reason)
            charger.sender.command(connector, limit_a, now_s, one_phase=one_phase)
            if state.limit.reduction_since_s is not None:
                self._reducing |= connector.announced_s < math.inf and state.reachable and state.addressable
        for name, charger in self.by_id.items():
            if charger.online:
                with self._failures.guard(name, "following the control step"):
                    charger.watch(now_s)
                    charger.sender.poll(now_s)
        self._stepped.set()
        self._stepped = asyncio.Event()

    async def _make_headroom(self) -> None:
        """Hold a new session's confirmation until the other cars have been reduced to fit its fallback limit."""
        with suppress(TimeoutError), self._context.clock.busy():
            async with asyncio.timeout(_MAKE_HEADROOM_S):
                await self._stepped.wait()
                while self._reducing:
                    await self._stepped.wait()

    async def hand_over(self, staying: Collection[str]) -> None:
        """Leave every charger that is not `staying` on its fallback limit, and wait briefly for that to be sent."""
        leaving = [charger for name, charger in self.by_id.items() if name not in staying]
        for charger in leaving:
            charger.sender.hand_over()
        with suppress(TimeoutError):
            async with asyncio.timeout(_HAND_OVER_S):
                while not all(charger.sender.idle for charger in leaving):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
        for charger in leaving:
            if any(connector.state.session is not None for connector in charger.connectors.values()):
                done = (
                    charger.online
                    and charger.sender.idle
                    and not any(o.state.limit.refusing for o in charger.connectors.values())
                )
                when = "now" if done else "when its lease runs out"
                log.info(
                    "%s: back on its floor of %d A %s: the gateway lets go of it",
                    charger.spec.id,
                    charger.sender.fallback.wanted_a,
                    when,
                )
