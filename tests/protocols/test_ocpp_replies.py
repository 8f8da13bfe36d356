"""How the gateway treats a charger's negative, unclear or incomplete messages."""

import pytest

from gateway.control.connector_limit import LimitRequest
from protocols.charging import RequestEvent
from protocols.ocpp.frames import Call
from tests.support.unwired import Unwired


@pytest.fixture
async def site(tmp_path):
    yield (site := await Unwired.start(tmp_path))
    await site.store.close()


@pytest.mark.parametrize(("reply", "allowed_a"), [({"status": "Rejected"}, 6), ({}, 16)])
async def test_only_a_clear_refusal_shows_that_a_higher_limit_was_not_taken(site, reply, allowed_a):
    sender, connector = site.charger.sender, site.charger.connectors[1]
    sender.fallback.wanted_a = 6
    await sender._send_fallback()
    site.reply = reply
    await sender._send_limit(connector, LimitRequest(16, 300))
    assert connector.state.allowed_a(site.clock.now(), 16) == allowed_a


@pytest.mark.parametrize("reply", [{"status": "Rejected"}, {"status": "Failed"}, {}])
async def test_a_fallback_limit_that_is_not_accepted_is_not_counted_on(site, reply):
    sender = site.charger.sender
    sender.fallback.wanted_a = 6
    await sender._send_fallback()
    site.reply = reply
    await sender._send_fallback()
    assert site.charger.connectors[1].state.fallback_a is None


async def test_a_trigger_that_is_not_implemented_does_not_stop_the_others(site):
    sender, site.reply = site.charger.sender, {"status": "NotImplemented"}
    for kind in ("heartbeat", "sample") * 2:
        sender.setup.events_due[RequestEvent(kind)] = None
        await sender.setup.next_job(0)()
    assert [payload["requestedMessage"] for _, payload in site.asked] == ["Heartbeat", "MeterValues"]


async def test_a_notification_with_no_status_leaves_the_last_one(site):
    for body in ({"status": "Charging"}, {}):
        await site.hand_in(Call("1", "StatusNotification", {"connectorId": 1} | body))
    assert site.charger.connectors[1].status == "Charging"


async def test_unknown_chargers_cannot_fill_the_log(site, caplog):
    for number in range(300):
        site.charger._context.event_log.refusal("ocpp", f"refused: unknown charger {number}")
    assert caplog.text.count("refused: unknown") == 101
