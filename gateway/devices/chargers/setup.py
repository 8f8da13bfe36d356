"""Learns what a charger supports, and asks for the samples and statuses that control needs. Every step is optional."""

from collections.abc import Awaitable, Callable
from functools import partial
from itertools import takewhile

from gateway.base.logs import log
from gateway.devices.chargers.caller import Caller
from gateway.sitefile.schema import ChargerEntry
from protocols.charging import (
    CURRENT,
    ENERGY,
    POWER,
    SOC,
    VOLTAGE,
    CapabilitiesReported,
    ProfileForm,
    RateUnit,
    ReadCapabilities,
    RequestEvent,
    SetMeasurands,
    SetSampleInterval,
)

Job = Callable[[], Awaitable[object]]
_CALM_S = 10  # after connecting, before steps that are not urgent
_CAPABILITIES = "its list of settings"
_Change = SetMeasurands | SetSampleInterval


class Setup:
    """Reads a charger's capabilities, and changes its metering settings where they fall short."""

    def __init__(self, caller: Caller, spec: ChargerEntry) -> None:
        self._caller, self.spec = caller, spec
        self.capabilities: CapabilitiesReported | None = None
        self.asked = False  # the capabilities have been asked for since the charger's boot, with or without success
        self.events_due: dict[RequestEvent, None] = {}  # in the order in which they are asked for
        self._asked_s = 0.0
        self._changes: list[list[_Change]] = []  # for each setting, the values to try in turn
        self._awaiting_reboot: set[type[_Change]] = set()

    def configure(self, spec: ChargerEntry) -> None:
        same = (spec.ocpp, spec.current_type) == (self.spec.ocpp, self.spec.current_type)
        self.asked, self.spec = self.asked and same, spec

    @property
    def stated_unit(self) -> RateUnit | None:
        """The unit of limits, if the site file or the charger has named one. Amperes are preferred."""
        if self.spec.current_type == "dc":  # its amperes are those at the outlet, whose voltage depends on the car
            return "W"
        if self.spec.ocpp.rate_unit != "auto":
            return self.spec.ocpp.rate_unit
        return min(self.capabilities.units, default=None) if self.capabilities else None

    @property
    def max_stack_level(self) -> int | None:
        return self.capabilities.max_stack_level if self.capabilities else None

    def form(self) -> ProfileForm:
        """Return the form of profiles that follows from the site file and the charger's capabilities."""
        quirks = self.spec.ocpp
        periods = quirks.max_periods or (self.capabilities and self.capabilities.max_periods) or 2
        relative = quirks.profile_kind == "relative"
        phases = None if self.spec.current_type == "dc" else self.spec.phases
        return ProfileForm(self.stated_unit or "A", phases, quirks.stack_level, relative, periods >= 2)

    def is_calm(self, now_s: float) -> bool:
        """Return whether the charger has been connected for long enough to be bothered with what is not urgent."""
        return self.asked and now_s - self._asked_s >= _CALM_S

    async def read_capabilities(self) -> None:
        if self._caller.may_ask(_CAPABILITIES, self._caller.context.clock.now()):
            await self._caller.ask(_CAPABILITIES, ReadCapabilities())
        self.asked, self._asked_s = True, self._caller.context.clock.now()

    def take(self, has: CapabilitiesReported) -> None:
        """Keep the capabilities, and plan to change only those listed settings that fall short."""
        self.capabilities, changes = has, list[list[_Change]]()
        if has.measurands is not None:
            lists = self._better_measurands(has.measurands)
            changes.append([SetMeasurands(one) for one in lists if len(one) <= (has.max_measurands or 99)])
        wanted_s, interval_s = self.spec.ocpp.sample_seconds, has.sample_interval_s
        if interval_s is not None and not 0 < interval_s <= wanted_s:
            slower_s = [seconds for seconds in (30, 60) if wanted_s < seconds < (interval_s or 999)]
            changes.append([SetSampleInterval(seconds) for seconds in (wanted_s, *slower_s)])
        allowed = changes if self.spec.ocpp.configure else []
        self._changes = [values for values in allowed if values and type(values[0]) not in self._awaiting_reboot]

    def _better_measurands(self, sampled: str) -> list[tuple[str, ...]]:
        """Return the lists of measurands that would be better than the charger's, with the best first."""
        if self.spec.current_type == "dc":
            lists = [(ENERGY, POWER, SOC), (ENERGY, POWER), (ENERGY, CURRENT, VOLTAGE)]
            return list(takewhile(lambda one: not all(name in sampled for name in one), lists))
        if ENERGY in sampled and CURRENT in sampled:
            return []
        by_phase = [f"{CURRENT}.L{phase + 1}" for phase in range(self.spec.phases)]
        by_power = [] if POWER in sampled else [(ENERGY, POWER)]
        return [(ENERGY, CURRENT, POWER), (ENERGY, CURRENT), (ENERGY, *by_phase), *by_power]

    def next_job(self, now_s: float) -> Job | None:
        """Return the next request for an event or change of a setting. Statuses wait until the charger is calm."""
        for request in self.events_due:
            if request.kind != "status" or self.is_calm(now_s):
                return partial(self._request, request)
        return self._change if self._changes else None

    async def _request(self, request: RequestEvent) -> None:
        self.events_due.pop(request, None)
        if self._caller.may_ask(topic := f"asking for a {request.kind}", self._caller.context.clock.now()):
            await self._caller.ask(topic, request)

    async def _change(self) -> None:
        command, *others = self._changes.pop(0)
        if isinstance(command, SetMeasurands):
            what, value = "its list of measurands", ", ".join(command.measurands)
        else:
            what, value = "its sampling interval", f"{command.seconds} s"
        if not self._caller.may_ask(topic := f"changing {what}", self._caller.context.clock.now()):
            return
        reply = await self._caller.ask(topic, command)
        if reply.needs_reboot:
            self._awaiting_reboot.add(type(command))
            log.warning("%s: %s is stored, and takes effect when the charger is next restarted", self.spec.id, what)
        elif reply.accepted:
            log.info("%s: %s is set to %s", self.spec.id, what, value)
        elif reply.answered and not reply.unsupported and others:
            self._changes.insert(0, others)
        else:
            log.warning("%s: %s could not be set; the samples that it sends are used as they are", self.spec.id, what)
