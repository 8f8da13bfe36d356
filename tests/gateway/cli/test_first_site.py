"""The mistakes of a first installation, and what the commands say about each."""

import asyncio
import shlex
import socket
import sys
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import aiomqtt
import pytest

from gateway.cli.demo import _as_started
from gateway.cli.probe import probe_site
from gateway.ledger.schema import connect
from gateway.planning.targets import PlannedPeriod
from gateway.runtime.tasks import bind
from gateway.sitefile.load import site_of
from optimizer.wiring import CONNECTION
from protocols.errors import DeviceError
from protocols.mqtt.broker import embedded_broker
from protocols.mqtt.link import Account, MqttLink
from protocols.mqtt.payloads import read_object
from tests.support.rig import sitegate, until

PRICED = "tariff: {buy: price}\nprices: {file: prices.csv}\nmqtt: {embedded: true}\n"


@pytest.fixture
def site(tmp_path):
    return tmp_path / "site.yaml"


def write_prices(site, hours, price):
    now = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    rows = [f"{(now + timedelta(hours=hour)).isoformat()},{price}" for hour in hours]
    site.with_name("prices.csv").write_text("\n".join(["start,price", *rows]))


@pytest.mark.parametrize(
    ("hours", "price", "warning"),
    [
        (range(6), 0.25, None),
        (range(6), 250, "name the column `price_per_mwh`"),
        (range(-30, -24), 0.25, "the prices have ended"),
        ((0, 1, 2, 5, 6, 7), 0.25, "there are no prices from"),
    ],
)
def test_check_sums_up_the_prices_and_warns_of_implausible_ones(site, run, hours, price, warning):
    site.write_text(PRICED)
    write_prices(site, hours, price)
    text = run("check", site)
    assert "Prices: 6 hours until" in text and f"{price:.2f} to {price:.2f} per kWh" in text
    assert text.count("warning") == bool(warning) and (warning or "") in text


@pytest.mark.parametrize("max_kw", [22, 22000])
def test_check_warns_of_a_rating_in_watts(site, run, max_kw):
    site.write_text(f"site: {{fuse_a: 16}}\nchargers: [{{id: CP1, max_kw: {max_kw}, password: abcdefgh12345678}}]")
    assert ("is its max_kw in W?" in run("check", site)) == (max_kw > 22)


def test_mistakes_about_prices_name_their_line(site):
    site.write_text(PRICED)
    assert "line 2: prices.file: " in sitegate("check", site).stderr
    site.write_text(PRICED.replace("buy: price", "buy: prices"))
    error = sitegate("check", site).stderr
    assert "line 1: tariff.buy: " in error and "did you mean 'price'?" in error


def test_backup_and_export_go_on_past_a_mistake_in_keys_that_they_do_not_need(site):
    connect(site.with_name("kept.db"), write=True).close()
    text, copy = "site: {fuse: 35, timezone: Europe/Oslo}\nstorage: {path: kept.db}", site.with_name("copy.db")
    site.write_text(text)
    for done in (sitegate("backup", site, copy), sitegate("export", site, "sessions")):
        assert done.returncode == 0 and "site.fuse: unknown key" in done.stderr and "Going on" in done.stderr
    assert "the site file comes first" in sitegate("restore", copy, site).stderr
    assert sitegate("export", site, "operators").returncode == 2
    for right, wrong in (("storage", "storge"), ("path", "paht"), ("timezone", "timzone")):
        site.write_text(text.replace(right, wrong))
        done = sitegate("export", site, "sessions")
        assert done.returncode == 2 and f"did you mean '{right}'?" in done.stderr


def test_unknown_records_are_refused_plainly(site):
    done = sitegate("export", site, "session")
    assert done.returncode == 2 and "'RECORDS': 'session' is not one of energy, sessions" in done.stderr


def test_the_demo_names_the_program_as_it_was_started(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["my venv/bin/sitegate", "demo"])
    assert shlex.split(_as_started()) == ["my venv/bin/sitegate"]
    monkeypatch.setattr(sys, "argv", ["sitegate/__main__.py", "demo"])
    assert shlex.split(_as_started()) == [sys.executable, "-m", "sitegate"]


@pytest.mark.parametrize(
    ("later_price", "peak_price", "headroom_kw", "reason"),
    [
        (0.3, 3, 9, "when the price is 0.3 (now 0.484)"),
        (0.484, 3, 9, "for the peak fee rather than the price"),
        (0.5, 0, 1, "for a limit rather than the price"),
    ],
)
def test_waiting_is_put_down_to_the_price_only_if_that_falls(later_price, peak_price, headroom_kw, reason):
    site = site_of({"tariff": {"buy": 0.4, "peak_price": peak_price}}).site
    grid = SimpleNamespace(starts=[datetime(2027, 1, 1, 7, minute, tzinfo=UTC) for minute in (15, 30)])
    plan = SimpleNamespace(grid=grid, buy_price=[0.484, later_price], headroom_kw={CONNECTION: [headroom_kw, 9]})
    assert PlannedPeriod(site, plan, {}, 0)._waiting_for(1, None, 2) == f"the plan waits until 07:30, {reason}"


def test_broken_json_is_shown_as_text_with_its_whole_cause():
    with pytest.raises(DeviceError, match=r"object: '\{id:6\}' \(Expecting .* column 2 \(char 1\)\)"):
        read_object(b"{id:6}")


async def test_probe_names_the_broker_the_bad_value_and_the_keys(rig, capsys):
    payloads = {"comma": '{"power_kw": "5,4"}', "key": '{"power": 5.4}'}
    topics = {name: f"x/{name}" for name in payloads} | {"silent": "site/test/plant"}
    rig.write(meters=[{"id": name, "mqtt": {"topic": topic}} for name, topic in topics.items()])
    account = Account("127.0.0.1", rig.mqtt_port)
    async with embedded_broker(account), aiomqtt.Client(account.host, account.port) as client:
        probing = asyncio.create_task(asyncio.to_thread(probe_site, rig.file, 0.7))
        while not probing.done():
            await client.publish("sitegate/test/plan", "{}")
            for name, payload in payloads.items():
                await client.publish(topics[name], payload)
            await asyncio.sleep(0.05)
    text = capsys.readouterr().out
    assert not await probing and f"127.0.0.1:{rig.mqtt_port}, which was there already" in text
    assert "power_kw: '5,4'" in text and "the keys 'power', where the profile reads power_kw" in text
    assert "sitegate/test/plan" not in text


async def test_a_taken_broker_port_suggests_using_that_broker():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OSError, match="embedded: false"):
        async with AsyncExitStack() as stack:
            port = taken.getsockname()[1]
            await bind(stack, "mqtt", port, embedded_broker(Account("127.0.0.1", port)))


async def test_both_ends_explain_a_missing_account(rig):
    refusals, problems = [], []
    async with embedded_broker(Account("127.0.0.1", rig.mqtt_port, "user", "secret"), refusals.append):
        running = asyncio.create_task(MqttLink(Account("127.0.0.1", rig.mqtt_port), None, problems.append).run())
        await until(lambda: problems)
        running.cancel()
        await asyncio.wait([running])
    assert "it gave no user name" in refusals[0] and "check mqtt.username and mqtt.password" in problems[0]
