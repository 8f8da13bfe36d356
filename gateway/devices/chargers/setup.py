"""Learns how a charger wants its profiles, and asks for the samples that control needs.

Every step is optional. One that goes unanswered is not tried again, since some chargers drop the link over it.
"""

from collections.abc import Awaitable, Callable
from functools import partial

from gateway.base.logs import log
from gateway.devices.chargers.connector import Connector
from gateway.runtime.context import Context
from gateway.sitefile.schema import ChargerEntry
from protocols.errors import DeviceError
from protocols.json_values import number
from protocols.ocpp import requests
from protocols.ocpp.frames import Payload
from protocols.ocpp.messages import read_configuration

Ask = Callable[[requests.OcppRequest], Awaitable[Payload]]
Step = Callable[[Ask], Awaitable[bool]]  # returns whether the floor must be sent again
_ENERGY, _CURRENT, _POWER = "Energy.Active.Import.Register", "Current.Import", "Power.Active.Import"
_CALM_S = 10  # after connecting, before steps that are not urgent


class Setup:
    """Reads a charger's configuration, and changes its metering settings where they fall short."""

    def __init__(self, context: Context, spec: ChargerEntry) -> None:
        self._context, self._spec = context, spec
        self.asked = False
        self._asked_s = 0.0
        self._configuration: dict[str, str] = {}
        self._dialects: dict[bool, requests.Dialect] = {}
        self._changes: list[tuple[str, list[str]]] = []  # each key, with the values to try in turn
        self._unanswered: set[str] = set()
        self._status_asked: set[int] = set()
        self._cleared = spec.control == "none" or bool(context.store.recall(f"cleared/{spec.id}"))

    def configure(self, context: Context, spec: ChargerEntry) -> None:
        self.asked = self.asked and spec.ocpp == self._spec.ocpp
        self._context, self._spec, self._dialects = context, spec, {}

    def restart(self) -> None:
        self.asked = False

    def dialect(self, clock_doubtful: bool) -> requests.Dialect:
        if clock_doubtful not in self._dialects:
            spec, quirks = self._spec, self._spec.ocpp
            units = self._configuration.get("chargingscheduleallowedchargingrateunit", "").lower()
            offered = {word.strip() for word in units.split(",")}
            only_watts = bool(offered & {"power", "w"}) and not offered & {"current", "a"}
            periods = quirks.max_periods or number(self._configuration.get("chargingschedulemaxperiods")) or 2
            self._dialects[clock_doubtful] = requests.Dialect(
                unit=("W" if only_watts else "A") if quirks.rate_unit == "auto" else quirks.rate_unit,
                relative=clock_doubtful or quirks.profile_kind == "relative",
                stack_level=quirks.stack_level,
                two_periods=periods >= 2,
                phases=spec.phases,
            )
        return self._dialects[clock_doubtful]

    async def read_configuration(self, ask: Ask) -> bool:
        if reply := await self._try(ask, requests.get_configuration()):
            self._configuration, self._dialects = read_configuration(reply), {}
            self._changes = self._wanted_changes() if self._spec.ocpp.configure else []
        self.asked, self._asked_s = True, self._context.clock.now()
        return False

    def _wanted_changes(self) -> list[tuple[str, list[str]]]:
        """Only keys that the charger lists, and only where they fall short."""
        changes, has = [], self._configuration
        if (sampled := has.get("metervaluessampleddata")) is not None and not (
            _ENERGY in sampled and _CURRENT in sampled
        ):
            by_phase = [f"{_CURRENT}.L{phase + 1}" for phase in range(self._spec.phases)]
            lists = [[_ENERGY, _CURRENT, _POWER], [_ENERGY, _CURRENT], [_ENERGY, *by_phase]]
            lists += [] if _POWER in sampled else [[_ENERGY, _POWER]]
            longest = number(has.get("metervaluessampleddatamaxlength")) or 99
            changes.append(("MeterValuesSampledData", [",".join(one) for one in lists if len(one) <= longest]))
        wanted_s = self._spec.ocpp.sample_seconds
        if (interval_s := number(has.get("metervaluesampleinterval"))) is not None and not 0 < interval_s <= wanted_s:
            slower = [str(s) for s in (30, 60) if wanted_s < s < (interval_s or 999)]
            changes.append(("MeterValueSampleInterval", [str(wanted_s), *slower]))
        return [(key, values) for key, values in changes if values and f"waiting {key}" not in self._unanswered]

    def next_step(self, connectors: list[Connector], now_s: float) -> Step | None:
        if self._changes:
            return self._change
        if now_s - self._asked_s < _CALM_S:
            return None
        for connector in connectors:
            if connector.status is None and connector.id not in self._status_asked:
                return partial(self.trigger, message="StatusNotification", connector=connector.id)
        if not self._cleared and all(
            o.state.fallback_a is not None and not o.session and not o.state.plugged for o in connectors
        ):
            return self._clear_foreign_profiles
        return None

    async def trigger(self, ask: Ask, message: requests.Triggered, connector: int = 0) -> bool:
        if message == "StatusNotification":
            self._status_asked.add(connector)
        if message not in self._unanswered:
            reply = await self._try(ask, requests.trigger(message, connector))
            if reply and reply.get("status") == "NotImplemented":  # said of this one message, not of triggers
                self._unanswered.add(message)
        return False

    async def _change(self, ask: Ask) -> bool:
        key, values = self._changes.pop(0)
        status = (await self._try(ask, requests.change_configuration(key, values[0])) or {}).get("status")
        if status == "RebootRequired":
            self._unanswered.add(f"waiting {key}")
            log.warning("%s: %s is stored, and takes effect when the charger is next restarted", self._spec.id, key)
        elif status == "Accepted":
            log.info("%s: %s set to %s", self._spec.id, key, values[0])
        elif status == "Rejected" and values[1:]:
            self._changes.insert(0, (key, values[1:]))
        else:
            log.warning("%s: %s could not be set; the samples that it sends are used as they are", self._spec.id, key)
        return False

    async def _clear_foreign_profiles(self, ask: Ask) -> bool:
        """Once, with no car there: an earlier backend's default at a higher level would overrule our floor."""
        self._cleared = True
        self._context.store.remember(f"cleared/{self._spec.id}", True)
        await self._try(ask, requests.clear_default_profiles())
        return True

    async def _try(self, ask: Ask, request: requests.OcppRequest) -> Payload | None:
        if request.action in self._unanswered:
            return None
        self._unanswered.add(request.action)  # stays if the connection ends over it
        try:
            reply = await ask(request)
        except DeviceError as error:
            log.info("%s: going on without %s: %s", self._spec.id, request.action, error)
            return None
        self._unanswered.discard(request.action)
        return reply
