"""A charger's frame, through the reader of its action and into the ledger, or through the readers of replies."""

import json
import math

from ocpp.messages import MessageType, get_validator

from gateway.devices.chargers.clock import ChargerClock
from protocols import charging
from protocols.masking import masked
from protocols.ocpp.frames import Call, CallError, error_frame, read_frame, result_frame
from protocols.ocpp.quirks import Quirks
from protocols.ocpp.v16.events import read_event
from protocols.ocpp.v16.replies import read_capabilities
from tests.support.unwired import kept

NOW_S, AT = 1_799_143_200, "2027-01-05T09:59:58Z"
CHARGERS = [(Quirks(), 0), (Quirks(timezone="Pacific/Kiritimati", energy_scale=1e6), 3600)]
SAMPLED = [
    {"value": "1200", "context": "Sample.Periodic", "format": "Raw", "location": "Outlet", "unit": "Wh"},
    {"value": "1.2", "measurand": "Energy.Active.Import.Register", "phase": "L2", "unit": "kWh"},
    {"value": 11, "measurand": "Power.Active.Import", "unit": "kW"},
    {"value": "15.9", "measurand": "Current.Import", "phase": "L1-N", "unit": "A"},
]
VALUES = [{"timestamp": AT, "sampledValue": SAMPLED}, {"timestamp": "2027-01-05T09:00:00", "sampledValue": SAMPLED[:1]}]
CALLS = {
    "Authorize": {"idTag": "04A1"},
    "BootNotification": {"chargePointVendor": "V", "chargePointModel": "M", "firmwareVersion": "1.0"},
    "DataTransfer": {"vendorId": "V", "data": "{}"},
    "DiagnosticsStatusNotification": {"status": "Idle"},
    "FirmwareStatusNotification": {"status": "Idle"},
    "Heartbeat": {},
    "LogStatusNotification": {"status": "Idle"},
    "MeterValues": {"connectorId": 1, "transactionId": 1, "meterValue": VALUES},
    "SecurityEventNotification": {"type": "StartupOfTheDevice", "timestamp": AT},
    "SignCertificate": {"csr": "x"},
    "SignedFirmwareStatusNotification": {"status": "Idle"},
    "StartTransaction": {"connectorId": 1, "idTag": "04A1", "meterStart": 1000, "timestamp": AT},
    "StatusNotification": {"connectorId": 1, "errorCode": "NoError", "status": "Charging", "timestamp": AT},
    "StopTransaction": {"transactionId": 1, "meterStop": 1300, "timestamp": AT, "transactionData": VALUES},
}
SETTINGS = {
    "ChargingScheduleAllowedChargingRateUnit": "Power",
    "ChargingScheduleMaxPeriods": "1",
    "MeterValuesSampledData": "Voltage",
    "MeterValuesSampledDataMaxLength": "2",
    "MeterValueSampleInterval": "900",
}
SCHEDULE = {"chargingRateUnit": "W", "duration": 600, "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 4140.0}]}
REPLIES = [
    [3, "a", {"status": "Accepted", "connectorId": 1, "scheduleStart": AT, "chargingSchedule": SCHEDULE}],
    [3, "a", {"status": "Accepted"}],
    [3, "a", {"configurationKey": [{"key": k, "readonly": False, "value": v} for k, v in SETTINGS.items()]}],
    [4, "a", "NotSupported", "no", {}],
]
site = kept()


def seeds():
    return [json.dumps(frame).encode() for frame in [*([2, "1", *call] for call in CALLS.items()), *REPLIES]]


def feed(data):
    text, (unwired, run) = data.decode(errors="replace"), site()
    masked(text[:4000])  # as a trace does
    try:
        frame = read_frame(text)
        if isinstance(frame, Call):
            for quirks, behind_s in CHARGERS:
                check(read_event(frame, quirks, NOW_S, behind_s))
            answer = run(unwired.hand_in(frame))
            get_validator(MessageType.CallResult, frame.action, "1.6").validate(answer)
            assert json.loads(result_frame(frame.id, answer).encode()) == [3, frame.id, answer]
            unwired.step(0.01)
        else:
            assert isinstance(frame.payload, dict) and (frame.error is None or is_text(frame.error))
            assert is_text(read_capabilities(frame.payload).measurands or "")
            run(set_up(unwired, frame.payload))
    except CallError as error:
        assert is_text(str(error)) and error.code != "InternalError"
        if error.call_id is not None:
            assert json.loads(error_frame(error.call_id, error).encode())[:3] == [4, error.call_id, error.code]


async def set_up(unwired, reply):
    """With this as the reply to everything. Each request checks itself against its schema."""
    setup, caller = unwired.charger.sender.setup, unwired.charger.sender.caller
    unwired.reply, unwired.asked = reply, []
    await caller.call(charging.ReadCapabilities())
    while job := setup.next_job(0):
        await job()
        assert len(unwired.asked) < 10
    limit = charging.SetLimit(1, "1", 16, charging.Expiry(300, 6), setup.form(), NOW_S, NOW_S)
    assert is_text((await caller.call(limit)).detail)
    if schedule := (await caller.call(charging.ReadSchedule(1, 600, "A", NOW_S))).schedule:
        assert schedule.periods[0][0] == 0 and all(0 <= limit < math.inf for _, limit in schedule.periods)


def is_text(text):
    return len(text) <= 1000 and text.isprintable()


def check(message):
    for key in ("model", "tag", "status", "error", "reason"):
        assert is_text(getattr(message, key, ""))
    for key in ("evse", "transaction_id"):
        assert abs(int(getattr(message, key, None) or 0)) < 2**63  # what SQLite can store
    assert 0 <= (getattr(message, "meter_kwh", None) or 0) <= 1e12
    samples = getattr(message, "samples", [])
    assert [s.stamp.time_s for s in samples] == sorted(s.stamp.time_s for s in samples)
    for _, reading, *_ in samples:
        assert 0 <= (reading.power_kw or 0) <= 1e6 and 0 <= (reading.import_kwh or 0) <= 1e12
        assert all(0 <= (amps or 0) <= 20_000 for amps in reading.current_a)
    for stamp in (holder.stamp for holder in (message, *samples) if hasattr(holder, "stamp")):
        assert -60 <= NOW_S - stamp.time_s <= 366 * 86400 and math.isfinite(stamp.claimed_s or 0)
        assert (ChargerClock().live_at(stamp, NOW_S) or 0) <= NOW_S
