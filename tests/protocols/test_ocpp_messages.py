"""The parser of chargers' calls, checked against the OCPP 1.6 schemas."""

import pytest
from ocpp.messages import MessageType, get_validator

from protocols.charging import EventAnswer
from protocols.ocpp.frames import Call
from protocols.ocpp.quirks import Quirks
from protocols.ocpp.v16.events import read_event, reply_to


def read(action, payload):
    return read_event(Call("1", action, payload), Quirks(), 0)


@pytest.mark.parametrize("action", ["LogStatusNotification", "SignCertificate", "SignedFirmwareStatusNotification"])
def test_a_call_of_the_security_extension_gets_its_own_kind_of_reply(action):
    assert read(action, {}) is None
    get_validator(MessageType.CallResult, action, "1.6").validate(reply_to(action, EventAnswer(), 0))


def test_a_code_for_no_value_is_not_taken_for_a_measurement():
    sampled = [
        {"measurand": "Current.Import", "phase": "L1", "value": "65535"},
        {"measurand": "Current.Import", "phase": "L2", "value": "16"},
        {"measurand": "Power.Active.Import", "value": "4294967295"},
    ]
    message = read("MeterValues", {"meterValue": [{"sampledValue": sampled}]})
    assert message.samples[0].reading[:2] == (None, (None, 16, None)) and message.skipped == 2
