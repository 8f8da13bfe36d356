"""Reads a charger's replies to commands."""

from protocols import charging
from protocols.charging import CapabilitiesReported, ChargerCommand, CommandReply, CommandStatus, RateUnit
from protocols.errors import excerpt
from protocols.json_values import number
from protocols.ocpp.frames import Payload
from protocols.ocpp.quirks import Quirks
from protocols.ocpp.v16.meter_values import MeterValueReader
from protocols.ocpp.v16.values import integer, objects, text

_ACCEPTED = ("accepted", "unlocked", "rebootrequired")
_UNSUPPORTED = ("notsupported", "notimplemented")
_REJECTED = ("rejected", "unlockfailed", *_UNSUPPORTED)
_UNITS: dict[str, RateUnit] = {"a": "A", "current": "A", "w": "W", "power": "W"}
_EARLIEST_START_S = 120  # a composite schedule that seems to have begun earlier is from a wrong clock


def read_reply(command: ChargerCommand, payload: Payload, quirks: Quirks) -> CommandReply:
    """Return what a reply says of a command. Only a clear refusal shows that the command had no effect."""
    word = text(payload.get("status"), 40)
    said, schedule = word.lower(), None
    if said in _ACCEPTED or isinstance(command, charging.ReadCapabilities):
        status = CommandStatus.ACCEPTED
        if isinstance(command, charging.ReadSchedule) and not (schedule := _schedule(command, payload, quirks)):
            return CommandReply(CommandStatus.UNKNOWN, "the charger's schedule is empty")
    elif said in _REJECTED or (said == "unknown" and isinstance(command, charging.ClearProfiles)):
        status = CommandStatus.REJECTED
    else:
        status = CommandStatus.UNKNOWN
    detail = f"the charger answered {excerpt(word)}"
    return CommandReply(status, detail, True, said in _UNSUPPORTED, said == "rebootrequired", schedule)


def _schedule(command: charging.ReadSchedule, payload: Payload, quirks: Quirks) -> charging.CompositeSchedule | None:
    """Read a composite schedule from the period that applies now, or return None if it has no usable one."""
    body = next(iter(objects(payload.get("chargingSchedule"))), {})
    start = {"timestamp": payload.get("scheduleStart", body.get("startSchedule"))}
    age_s = command.now_s - MeterValueReader(quirks, command.now_s, 0).stamp(start).time_s
    age_s = age_s if 0 < age_s <= _EARLIEST_START_S else 0.0
    periods = sorted(
        (start_s - age_s, limit)
        for period in objects(body.get("chargingSchedulePeriod"))
        if (start_s := number(period.get("startPeriod"))) is not None
        and (limit := number(period.get("limit"))) is not None
        and limit >= 0
    )
    begun = [limit for start_s, limit in periods if start_s <= 1]
    if not begun:
        return None
    unit = _UNITS.get(text(body.get("chargingRateUnit")).lower(), command.unit)
    later = [period for period in periods if 1 < period[0] < command.duration_s]
    return charging.CompositeSchedule(unit, [(0.0, begun[-1]), *later], number(body.get("duration")))


def read_capabilities(payload: Payload) -> CapabilitiesReported:
    """Read the reply to GetConfiguration."""
    entries = objects(payload.get("configurationKey"))
    has = {text(entry.get("key")).lower(): text(entry.get("value"), 1000) for entry in entries}
    words = (word.strip() for word in has.get("chargingscheduleallowedchargingrateunit", "").lower().split(","))
    return CapabilitiesReported(
        units=frozenset(_UNITS[word] for word in words if word in _UNITS),
        max_periods=integer(number(has.get("chargingschedulemaxperiods"))),
        max_stack_level=integer(number(has.get("chargeprofilemaxstacklevel"))),
        measurands=has.get("metervaluessampleddata"),
        max_measurands=integer(number(has.get("metervaluessampleddatamaxlength"))),
        sample_interval_s=number(has.get("metervaluesampleinterval")),
    )
