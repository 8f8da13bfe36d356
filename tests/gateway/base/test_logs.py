"""What reaches the log, and what does not."""

import json
import os
import sys
from zoneinfo import ZoneInfo

import pytest

from gateway.base.event_log import EventLog
from gateway.base.logs import log, log_decision, set_up_log
from gateway.studies.simulation.clock import SteppedClock
from protocols.masking import masked
from tests.support.rig import GRID_METER, START_S, chargers


async def test_a_steady_site_says_nothing_and_writes_little(rig, caplog):
    await rig.serve_inverters()
    rig.building_a = [5, 5, 5]
    meters = [GRID_METER, {"id": "sub", "mqtt": {"topic": "sub"}}]
    await rig.start(
        site={"fuse_a": 40}, chargers=chargers(1), meters=meters, pv=[{"id": "pv", "modbus": rig.modbus(2)}]
    )
    await rig.connect("CP1")
    for step in range(600):
        if step == 100:
            caplog.clear()
            commits = rig.daemon.store.commits
        await rig.publish("sub", {"import_kwh": 10 + step / 1000})
        await rig.run(2, step=2)
    assert caplog.messages == [] and rig.daemon.store.commits - commits <= 1000 / 60 + 4


async def test_one_device_is_traced_for_a_while_without_its_secrets(rig, caplog):
    await rig.serve_inverters()
    await rig.start(chargers=chargers(2), meters=[GRID_METER], pv=[{"id": "pv", "modbus": rig.modbus(2)}])
    for device in ("CP1", "main", "pv"):
        assert (await rig.command("trace", {"device": device, "minutes": 1}))["ok"]
    await rig.plug_in("CP2")
    point = await rig.plug_in("CP1", boot=False)
    point.configuration["AuthorizationKey"] = "a-secret"
    await point.boot()
    await rig.run(3)
    for line in (
        'CP1: <- [2, "1", "BootNotification"',
        '"SetChargingProfile"',
        '"idTag": "***"',
        "main: <- test/main {",
        "pv: -> read",
    ):
        assert line in caplog.text
    assert "AuthorizationKey" in caplog.text and not any(
        text in caplog.text for text in ("a-secret", "DEMO", "CP2: <-")
    )
    await rig.run(60, step=4)
    caplog.clear()
    await rig.run(8, step=4)
    assert "<-" not in caplog.text


def test_what_repeats_is_logged_once_and_then_counted_ever_more_rarely(caplog):
    caplog.set_level("INFO", "sitegate")
    clock = SteppedClock(START_S)
    event_log = EventLog(clock)
    for minute in range(71):
        event_log.sum_up()
        event_log.fault("m", "payload", "skipped a message")
        event_log.alarm("CP1", "offline", None if minute % 2 else "disconnected")
        clock.move(60)
    assert [line for line in caplog.messages if line.startswith("m:")] == [
        "m: skipped a message",
        *(
            f"m: skipped a message ({n} more times in {minutes} minutes)"
            for n, minutes in ((9, 10), (20, 20), (40, 40))
        ),
    ]
    assert sum(line.startswith("CP1") for line in caplog.messages) == 9 and ("CP1", "offline") in event_log.alarms


def test_a_slowly_flapping_alarm_is_counted_too_and_one_that_lasts_is_logged(caplog):
    caplog.set_level("INFO", "sitegate")
    clock = SteppedClock(START_S)
    event_log = EventLog(clock)
    for minute in range(1500):
        event_log.sum_up()
        event_log.alarm("CP1", "offline", "disconnected" if minute % 5 == 0 or 1440 < minute < 1490 else None)
        clock.move(60)
    assert len(caplog.messages) < 25 and caplog.messages[-2:] == ["CP1: disconnected", "CP1: alarm cleared: offline"]


@pytest.mark.parametrize(
    "frame",
    [
        '{"wifi_pwd": "SECRET", "voltage": "230"}',
        '{"voltage": "230", "mqtt-password":"SE\\"SECRET"}',
        '{"voltage": "230", "key": "SECRET1", "url": "http://a:SECRET@b"}',
        '[{"value": "SECRET", "key": "AuthorizationKey"}, {"key": "SupplyVoltage", "value": "230"}]',
        json.dumps({"data": json.dumps({"idTag": "SECRET", "voltage": "230"})}),
        '{"voltage": "230", "tag": "SECRET',
    ],
)
def test_secrets_are_masked_and_the_rest_is_not(frame):
    assert "SECRET" not in masked(frame) and "230" in masked(frame)


@pytest.mark.parametrize(
    ("form", "journald", "first"),
    [
        ("text", False, "2027-01-05T11:00:00+01:00 INFO    CP: 3: 16 A -> 8 A: a?b"),
        ("text", True, "<6>CP: 3: 16 A -> 8 A: a?b"),
        ("json", True, "<6>{"),
    ],
)
def test_each_form_of_a_line(capfd, monkeypatch, form, journald, first):
    monkeypatch.setattr("logging.root.handlers", [])
    monkeypatch.setattr(log, "level", log.level)
    stream = os.fstat(sys.stderr.fileno())
    monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino + (not journald)}")
    set_up_log(SteppedClock(START_S), ZoneInfo("Europe/Oslo"), form)
    log_decision("CP: 3", "16 A", "8 A", "a\nb")
    log.warning("ledger: full")
    decision, warning = capfd.readouterr().err.splitlines()
    assert decision.startswith(first) and warning.startswith("<4>") == journald
    if form == "json":
        fields = json.loads(decision[3:])
        assert [fields[key] for key in ("subject", "old", "new", "reason", "level")] == [
            "CP: 3",
            "16 A",
            "8 A",
            "a\nb",
            "info",
        ]
        assert json.loads(warning[3:])["subject"] == "ledger"
