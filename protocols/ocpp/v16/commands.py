"""Turns commands into the calls that the central system sends."""

from ocpp.messages import MessageType, get_validator

from protocols import charging
from protocols.charging import ChargerCommand, ProfileForm, Purpose
from protocols.ocpp.frames import Payload
from protocols.ocpp.times import timestamp

# A new profile replaces the one with the same chargingProfileId.
_FALLBACK_ID, _STATION_FALLBACK_ID = 1, 2
_LIMIT_ID = 100  # plus the connector's number
_CONNECTOR_FALLBACK_ID = 1000  # likewise
_BACKDATE_S = 60  # so that a charger whose clock is a little slow applies a profile at once
_ALWAYS_S = 0  # 1970: no clock starts earlier after a power cut
_PURPOSES = {"transaction": "TxProfile", "default": "TxDefaultProfile", "station": "ChargePointMaxProfile"}
_TRIGGERS = {"sample": "MeterValues", "status": "StatusNotification", "heartbeat": "Heartbeat"}


def call_for(command: ChargerCommand) -> tuple[str, Payload]:
    """Return a command's action and payload. Raise ValueError if they break the OCPP 1.6 schema."""
    action, payload = _smart_charging_call(command) or _other_call(command)
    for error in get_validator(MessageType.Call, action, "1.6").iter_errors(payload):
        raise ValueError(f"{action}: {'.'.join(map(str, error.path))} breaks the rule {error.validator}")
    return action, payload


def _smart_charging_call(command: ChargerCommand) -> tuple[str, Payload] | None:
    match command:
        case charging.SetFallback():
            return "SetChargingProfile", {"connectorId": command.evse, "csChargingProfiles": _fallback(command)}
        case charging.SetLimit():
            return "SetChargingProfile", {"connectorId": command.evse, "csChargingProfiles": _limit(command)}
        case charging.ClearProfiles(purpose, evse, stack_level):
            keys = {"chargingProfilePurpose": _PURPOSES[purpose], "connectorId": evse, "stackLevel": stack_level}
            return "ClearChargingProfile", {key: value for key, value in keys.items() if value is not None}
        case charging.ReadSchedule(evse, duration_s, unit):
            return "GetCompositeSchedule", {"connectorId": evse, "duration": duration_s, "chargingRateUnit": unit}
    return None


def _other_call(command: ChargerCommand) -> tuple[str, Payload]:
    match command:
        case charging.ReadCapabilities():
            # Ask for all keys, because a list of them could exceed the charger's GetConfigurationMaxKeys.
            return "GetConfiguration", {}
        case charging.SetMeasurands(measurands):
            return "ChangeConfiguration", {"key": "MeterValuesSampledData", "value": ",".join(measurands)}
        case charging.SetSampleInterval(seconds):
            return "ChangeConfiguration", {"key": "MeterValueSampleInterval", "value": str(seconds)}
        case charging.RequestEvent(kind, evse):
            return "TriggerMessage", {"requestedMessage": _TRIGGERS[kind], **({"connectorId": evse} if evse else {})}
        case charging.RemoteStart(evse, tag):
            return "RemoteStartTransaction", {"connectorId": evse, "idTag": tag}
        case charging.RemoteStop(transaction_id):
            return "RemoteStopTransaction", {"transactionId": int(transaction_id)}
        case charging.Unlock(evse):
            return "UnlockConnector", {"connectorId": evse}
    assert isinstance(command, charging.Reset)
    return "Reset", {"type": "Hard" if command.hard else "Soft"}


def _fallback(command: charging.SetFallback) -> Payload:
    """Build a profile that is in force at any date, and never expires."""
    default_id = _CONNECTOR_FALLBACK_ID + command.evse if command.evse else _FALLBACK_ID
    profile_id = _STATION_FALLBACK_ID if command.purpose == "station" else default_id
    periods = [_period(0, command.limit, command.form.phases)]
    return _profile(profile_id, command.purpose, periods, _ALWAYS_S, command.form)


def _limit(command: charging.SetLimit) -> Payload:
    """Build the profile that limits a transaction or the station.

    With an expiry, its second period is the limit that follows. A charger that takes only one period gets a profile
    that ends instead, and so returns to its fallback limit.
    """
    form, expiry, now_s = command.form, command.expiry, command.now_s
    periods = [_period(0, command.limit, 1 if command.one_phase else form.phases)]
    # A relative schedule counts from the start of the transaction, however often it is sent.
    elapsed_s = max(0, int(now_s - command.started_s)) if form.relative else _BACKDATE_S
    if expiry and form.two_periods:
        periods.append(_period(elapsed_s + int(expiry.after_s), expiry.then, form.phases))
    purpose: Purpose = "station" if command.transaction_id is None else "transaction"
    profile = _profile(_LIMIT_ID + command.evse, purpose, periods, now_s - _BACKDATE_S if expiry else _ALWAYS_S, form)
    if command.transaction_id is not None:
        profile["transactionId"] = int(command.transaction_id)
    if expiry and not form.two_periods:
        profile["chargingSchedule"]["duration"] = elapsed_s + int(expiry.after_s)
        profile["validTo"] = timestamp(now_s + expiry.after_s)
    return profile


def _period(start_s: int, limit: int, phases: int | None) -> Payload:
    return {"startPeriod": start_s, "limit": limit} | ({"numberPhases": phases} if phases else {})


def _profile(profile_id: int, purpose: Purpose, periods: list[Payload], from_s: float, form: ProfileForm) -> Payload:
    schedule: Payload = {"chargingRateUnit": form.unit, "chargingSchedulePeriod": periods}
    if not form.relative:
        schedule["startSchedule"] = timestamp(from_s)
    return {
        "chargingProfileId": profile_id,
        "stackLevel": form.stack_level,
        "chargingProfilePurpose": _PURPOSES[purpose],
        "chargingProfileKind": "Relative" if form.relative else "Absolute",
        "chargingSchedule": schedule,
    }
