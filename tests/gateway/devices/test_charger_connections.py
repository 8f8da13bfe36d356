"""Who gets in, and how the link behaves. Numbers are those of the table in docs/reference/chargers.md."""

import asyncio
import base64
import json
import ssl

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from gateway.devices.chargers import caller
from protocols.ocpp import server
from tests.support.frames import Scripted
from tests.support.rig import PASSWORD, chargers, make_certificate, until

ACCOUNT = f"CP1:{PASSWORD}".encode()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(caller, "CALL_TIMEOUT_S", 0.15)
    monkeypatch.setattr(caller, "OPTIONAL_TIMEOUT_S", 0.15)


async def heartbeat(rig, path="/ocpp/CP1", account=ACCOUNT, scheme="ws", **options):
    """The kind of the reply's frame, the HTTP status of a refusal, or 'closed'."""
    headers = {"Authorization": "Basic " + base64.b64encode(account).decode()} if account else {}
    options = {"subprotocols": ["ocpp1.6"], "proxy": None, "additional_headers": headers} | options
    try:
        async with connect(f"{scheme}://127.0.0.1:{rig.ocpp_port}{path}", **options) as socket:
            await socket.send('[2,"1","Heartbeat",{}]')
            return json.loads(await socket.recv())[0]
    except InvalidStatus as refusal:
        return refusal.response.status_code
    except ConnectionClosed:
        return "closed"


async def test_01_a_session_goes_on_without_a_boot_even_across_a_restart(rig):
    await rig.start(chargers=chargers(1))
    point = await rig.plug_in("CP1", kind=Scripted)
    await rig.run(60, step=10)
    await rig.crash()
    await rig.start()
    await rig.reconnect("CP1")
    await rig.run(600, step=10)
    assert rig.amps() == [16] and "TriggerMessage" not in point.actions()[:5]
    (session,) = rig.export("sessions")
    assert float(session["energy_kwh"]) == pytest.approx(point.car.counters.import_kwh - 100, abs=0.04)


async def test_02_nothing_is_sent_before_the_first_reply_or_half_a_minute_of_silence(rig):
    await rig.start(chargers=chargers(2))
    talker, mute = [await rig.connect(name, Scripted, boot=False, report=False) for name in ("CP1", "CP2")]
    await rig.run(25, step=5)
    assert talker.heard == mute.heard == []
    await talker.boot()
    await rig.run(10, step=5)
    assert talker.actions()[:2] == mute.actions()[:2] == ["SetChargingProfile", "GetConfiguration"]


async def test_03_an_unanswered_set_up_step_is_skipped_now_and_next_time(rig, impatient):
    await rig.start(chargers=chargers(1))
    point = await rig.plug_in("CP1", kind=Scripted, boot=False)
    point.replies["GetConfiguration"] = None
    await point.boot()
    await rig.run(6)
    await rig.cut_off("CP1")
    await rig.reconnect("CP1")
    await point.boot()
    await rig.run(3)
    assert rig.amps() == [16] and point.actions().count("GetConfiguration") == 1


async def test_04_the_newest_authenticated_socket_wins(rig):
    await rig.start(chargers=chargers(1))
    point = await rig.plug_in("CP1")
    old = point.socket
    assert await heartbeat(rig, account=b"CP1:wrong") == 401
    await point.call("Heartbeat", {})
    await rig.reconnect("CP1")
    await old.wait_closed()
    await rig.run(6)
    assert rig.amps() == [16] and not rig.alarms()


async def test_05_subprotocols_and_origin(rig):
    await rig.start(chargers=[*chargers(1), *chargers(1, id="G", ocpp={"preset": "grizzl-e"})])
    assert await heartbeat(rig, subprotocols=["ocpp2.0.1", "ocpp1.6"], origin="file://") == 3
    assert await heartbeat(rig, subprotocols=["ocpp2.0.1"]) == await heartbeat(rig, subprotocols=None) == "closed"
    assert await heartbeat(rig, "/G", b"G:" + PASSWORD.encode(), subprotocols=None) == 3


async def test_06_the_identity_is_the_last_part_of_any_path(rig, caplog):
    nameless = {"id": "G", "max_kw": 11, "allow_no_password": True, "ocpp": {"identity": ""}}
    await rig.start(chargers=[*chargers(1, id="A 1%41"), nameless])
    account = b"A 1%41:" + PASSWORD.encode()
    assert await heartbeat(rig, "/ws://10.0.0.1:9000/A%201%2541/?x=1", account) == await heartbeat(rig, "/", None) == 3
    assert await heartbeat(rig, "/ocpp/SN%0A123") == 404
    assert r"unknown charger 'SN\n123' from 127.0.0.1, path '/ocpp/SN%0A123'" in caplog.text


async def test_07_a_key_counts_as_text_or_as_bytes_and_never_reaches_the_log(rig, caplog):
    await rig.start(chargers=chargers(2))
    assert await heartbeat(rig) == await heartbeat(rig, account=b"CP1:" + bytes.fromhex(PASSWORD)) == 3
    for account in (None, b"CP1:", b"CP1:\xff", b"CP2:" + PASSWORD.encode(), b"CP1:" + PASSWORD.encode() + b"0"):
        assert await heartbeat(rig, account=account) == 401
    assert PASSWORD not in caplog.text


async def test_08_a_charger_that_talks_but_answers_nothing_is_closed(rig, impatient):
    await rig.start(chargers=chargers(1))
    point = await rig.plug_in("CP1", kind=Scripted)
    point.replies["SetChargingProfile"] = None
    await rig.run(4)
    assert ("CP1", "limit") in rig.alarms()
    rig.reporting.clear()
    await rig.run(10)
    await asyncio.wait_for(point.socket.wait_closed(), 5)


async def test_10_one_call_is_outstanding_and_only_the_newest_limit_waits(rig):
    rig.write_series(limit=lambda h: 8)
    await rig.start(series="series.csv", site={"import_limit_kw": "limit"}, chargers=chargers(1))
    point = await rig.plug_in("CP1", kind=Scripted)
    await rig.run(6)
    connector, own = (
        rig.daemon.controller.chargers.connectors["CP1", 1],
        rig.daemon.controller.chargers.by_id["CP1"].sender,
    )
    point.replies["SetChargingProfile"], before = None, len(point.heard)
    for limit_a in (10, 9, 8):
        own.command(connector, limit_a, rig.clock.now(), one_phase=False)
        own.poll(rig.clock.now())
        await point.call("Heartbeat", {})  # its own calls are answered meanwhile
    await point.socket.send('[3,"not ours",{"status":"Accepted"}]')
    await point.call("Heartbeat", {})
    assert len(point.heard) == before + 1 and connector.state.allowed_a(rig.clock.now(), 16) == 11
    del point.replies["SetChargingProfile"]
    await rig.reconnect("CP1")
    assert [p["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] for p in point.sent("TxProfile")][:3] == [
        11,
        10,
        8,
    ]


async def test_15_a_bad_frame_gets_an_error_and_the_socket_stays(rig, caplog):
    await rig.start(chargers=chargers(1))
    headers = {"Authorization": "Basic " + base64.b64encode(f"CP1:{PASSWORD}".encode()).decode()}
    url = f"ws://127.0.0.1:{rig.ocpp_port}/CP1"
    async with connect(url, subprotocols=["ocpp1.6"], proxy=None, additional_headers=headers) as socket:
        for junk in ("", "{}", "[2]", "[3,1]", "[9,9,9]", b"\xff"):
            await socket.send(junk)
        deep = '[2,"a","Heartbeat",{"x":' + "[" * 40 + "]" * 40 + "}]"
        for frame in ('[2,"a","Authorize",{"idTag":"SECRET",}]', deep, '[2,"a","Heartbeat",' + "[" * 90_000):
            await socket.send(frame)
            assert json.loads(await socket.recv())[:3] == [4, "a", "FormationViolation"]
        await socket.send(b'[2,"b","Nonsense",{"in Latin-1":"M\xfcller"}]', text=True)
        assert json.loads(await socket.recv())[:3] == [4, "b", "NotImplemented"]
        await socket.send('[2,"c","Heartbeat",null]')
        assert json.loads(await socket.recv()) == [3, "c", {"currentTime": "2027-01-05T10:00:00Z"}]
        await socket.send("x" * (server.MAX_FRAME_BYTES + 1))
        await socket.wait_closed()
    assert socket.close_code == 1009 and "SECRET" not in caplog.text


async def test_tls(rig):
    certificate = make_certificate(rig.folder)
    await rig.start(chargers=chargers(1), ocpp={"tls": {"certificate": "cert.pem", "key": "key.pem"}})
    context = ssl.create_default_context(cafile=certificate)
    assert await heartbeat(rig, scheme="wss", ssl=context) == 3
    assert await heartbeat(rig, scheme="wss", ssl=context, account=None) == 401
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("AES128-GCM-SHA256")  # one that OCPP requires
    assert await heartbeat(rig, scheme="wss", ssl=context) == 3


async def test_idle_sockets_make_way_for_a_charger(rig, monkeypatch):
    monkeypatch.setattr(server, "SPARE_HANDSHAKES", 4)
    await rig.start(chargers=chargers(1))
    idle = [await asyncio.open_connection("127.0.0.1", rig.ocpp_port) for _ in range(20)]
    await until(lambda: sum(reader.at_eof() or bool(reader.exception()) for reader, _ in idle) >= 15)
    assert await heartbeat(rig) == 3
    for _, writer in idle:
        writer.close()


async def test_a_flooding_charger_is_slowed_down_while_another_is_served(rig):
    await rig.start(chargers=chargers(2))
    flooder, other = [await rig.connect(name, report=False) for name in ("CP1", "CP2")]
    for _ in range(3000):
        await flooder.socket.send("junk")
    last = asyncio.create_task(flooder.call("Heartbeat", {}))
    for _ in range(20):
        await other.call("Heartbeat", {})
    assert not last.done()
    last.cancel()
    flooder.socket.transport.abort()


async def test_remote_commands(rig):
    await rig.start(chargers=chargers(2), ocpp={"rfid_tags": ["DEMO"]})
    point = await rig.plug_in("CP1", kind=Scripted)
    point.replies["UnlockConnector"] = {"status": "UnlockFailed"}
    await rig.run(2)
    before = len(point.heard)
    for name, keys in (("start", {"tag": "demo"}), ("stop", {}), ("reset", {"hard": True})):
        assert (await rig.command(name, {"charger": "CP1"} | keys))["ok"]
    assert (await rig.command("unlock", {"charger": "CP1"}))["error"] == "the charger answered 'UnlockFailed'"
    assert (await rig.command("start", {"charger": "CP1"}))["error"] == "tag: is not in ocpp.rfid_tags"
    assert (await rig.command("reset", {"charger": "CP2"}))["error"] == "it is not connected"
    assert point.heard[before:] == [
        ("RemoteStartTransaction", {"connectorId": 1, "idTag": "demo"}),
        ("RemoteStopTransaction", {"transactionId": point.transaction_id}),
        ("Reset", {"type": "Hard"}),
        ("UnlockConnector", {"connectorId": 1}),
    ]


async def test_a_tag_that_is_not_listed_is_refused_and_gets_no_current(rig):
    await rig.start(chargers=chargers(1), ocpp={"rfid_tags": ["04A1B2"]})
    point = await rig.connect("CP1", Scripted, report=False)
    assert (await point.call("Authorize", {"idTag": "04a1b2"}))["idTagInfo"] == {"status": "Accepted"}
    assert (await point.start(0, tag="=cmd()"))["idTagInfo"] == {"status": "Invalid"}
    await rig.run(2)
    assert point.limit_a(rig.clock.now()) == 0 and rig.export("sessions")[0]["tag"] == "'=cmd()"
