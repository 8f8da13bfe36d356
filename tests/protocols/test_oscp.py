"""Validation of the message bodies that grid operators and buyers send."""

import pytest

from gateway.operators.commitments import FlexibilityRequest, Order
from gateway.operators.dispatcher import request_id
from gateway.runtime.refusal import Refusal, read
from protocols.oscp.messages import Forecast, Handshake, OscpHeartbeat
from tests.support.operator import asking, block, forecast

ORDER = {"id": "1", "action": "curtail_feed_in", "minutes": 15, "step": 0.3}


@pytest.mark.parametrize(
    ("model", "fields", "cause"),
    [
        (Forecast, forecast(block(True)), "forecasted_blocks[0].capacity: must be a number, not true or false"),
        (Handshake, {"required_behaviour": {"heartbeat_interval": True}}, "heartbeat_interval: must be a number"),
        (Order, ORDER | {"step": False}, "step: must be a number"),
        (FlexibilityRequest, asking("1", 0, 1, up_kw=True), "blocks[0].up_kw: must be a number"),
        (Forecast, forecast(block(1) | {"start_time": "20270105"}), "start_time: must be a date and time like"),
        (OscpHeartbeat, {"offline_mode_at": 180}, "offline_mode_at: must be a date and time like"),
        (Order, ORDER | dict.fromkeys(map(str, range(15_001))), "the body has 15001 mistakes"),
    ],
)
def test_a_wrong_body_is_refused_with_its_cause(model, fields, cause):
    with pytest.raises(Refusal) as refusal:
        read(model, fields)
    assert cause in str(refusal.value)


def test_quoted_numbers_and_real_flags_are_taken():
    assert read(Forecast, forecast(block("1.5"))).forecasted_blocks[0].capacity == 1.5
    assert read(FlexibilityRequest, asking("1", 0, 1, up_kw="2") | {"quote_only": True}).quote_only
    assert request_id(7) == "7"


@pytest.mark.parametrize("given", [True, [], {}])
def test_an_id_is_text_or_a_whole_number(given):
    with pytest.raises(Refusal):
        request_id(given)
