"""Turns a charger's calls into events, and builds their replies. It coerces clear values, and skips the rest."""

from protocols import charging
from protocols.charging import ChargerEvent, EventAnswer
from protocols.errors import excerpt
from protocols.ocpp.frames import Call, CallError, Payload
from protocols.ocpp.quirks import Quirks
from protocols.ocpp.times import timestamp
from protocols.ocpp.v16.meter_values import MeterValueReader
from protocols.ocpp.v16.values import integer, text

# The fixed replies to calls that are otherwise ignored.
_NOTICES: dict[str, Payload] = {
    "DataTransfer": {"status": "UnknownVendorId"},
    "DiagnosticsStatusNotification": {},
    "FirmwareStatusNotification": {},
    "LogStatusNotification": {},
    "SecurityEventNotification": {},
    "SignCertificate": {"status": "Rejected"},
    "SignedFirmwareStatusNotification": {},
}


def read_event(call: Call, quirks: Quirks, now_s: float, behind_s: float = 0) -> ChargerEvent | None:
    """Return a call's event, or None for a call that only needs its reply. Raise CallError for an unknown action."""
    body, reader = call.payload, MeterValueReader(quirks, now_s, behind_s)
    evse = integer(body.get("connectorId"))
    match call.action:
        case "MeterValues":
            samples = reader.samples(body.get("meterValue"))
            return charging.MeterSamples(evse, _transaction_id(body), samples, reader.skipped)
        case "Heartbeat":
            return charging.Heartbeat()
        case "StatusNotification":
            status, error = text(body.get("status")), text(body.get("errorCode"))
            return charging.StatusChanged(evse or 0, status, error, reader.stamp(body))
        case "StartTransaction":
            meter_kwh = reader.register(body.get("meterStart"))
            return charging.TransactionStarted(evse or 1, text(body.get("idTag")), meter_kwh, reader.stamp(body))
        case "StopTransaction":
            return charging.TransactionEnded(
                _transaction_id(body),
                reader.register(body.get("meterStop")),
                reader.stamp(body),
                text(body.get("reason", body.get("Reason"))) or "Local",
                reader.samples(body.get("transactionData")),
            )
        case "Authorize":
            return charging.AuthorizationRequested(text(body.get("idTag")))
        case "BootNotification":
            parts = (body.get(key) for key in ("chargePointVendor", "chargePointModel", "firmwareVersion"))
            return charging.Booted(" ".join(filter(None, map(text, parts))))
        case action if action in _NOTICES:
            return None
    raise CallError("NotImplemented", f"unknown action {excerpt(call.action)}", call.id)


def _transaction_id(body: Payload) -> str | None:
    given = integer(body.get("transactionId"))
    return None if given is None else str(given)


def reply_to(action: str, answer: EventAnswer, now_s: float) -> Payload:
    """Return the payload with which a call is answered."""
    verdict = {"idTagInfo": {"status": "Accepted" if answer.authorised else "Invalid"}}
    match action:
        case "Heartbeat":
            return {"currentTime": timestamp(now_s)}
        case "BootNotification":
            return {"status": "Accepted", "currentTime": timestamp(now_s), "interval": charging.HEARTBEAT_S}
        case "Authorize":
            return verdict
        case "StartTransaction":
            assert answer.transaction_id
            return {"transactionId": int(answer.transaction_id), **verdict}
    return _NOTICES.get(action, {})
