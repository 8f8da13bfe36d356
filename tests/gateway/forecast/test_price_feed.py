"""The daemon follows a price file, a topic, or an API on a local server."""

import asyncio
import logging

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from protocols.errors import InputError
from protocols.prices import apis
from tests.support import price_documents as made
from tests.support.rig import ASSUMED, START_S, chargers, until

MIDNIGHT_S = START_S - 10 * 3600
TODAY = [100 + hour for hour in range(24)]
TOKEN = "made-up-7c1e5b90-token-44d2"
SECOND_AUCTION = "<{0}>2</{0}>".format("classificationSequence_AttributeInstanceComponent.position")
UNREADABLE = ("prices", "unreadable")


@pytest.fixture
async def api():
    async def answer(request):
        server.asked.append(request.rel_url)
        await server.awake.wait()
        return web.Response(status=server.status, text=server.text, headers=server.headers)

    app = web.Application()
    app.router.add_get("/{path:.*}", answer)
    server = TestServer(app, host="127.0.0.1")
    server.asked, server.status, server.text, server.awake = [], 200, "", asyncio.Event()
    server.headers = {"Location": "/elsewhere"}
    server.awake.set()
    await server.start_server(access_log=None)
    server.keys = {"api": "entsoe", "area": made.NL, "token": TOKEN, "base_url": f"http://127.0.0.1:{server.port}"}
    yield server
    server.awake.set()
    await server.close()


async def start(rig, prices, **sections):
    await rig.start(prices=prices, tariff={"buy": "price"}, **sections)


async def later(rig, seconds):
    await rig.run(seconds, step=seconds)


async def estimated_from(rig, time):
    await until(lambda: (rig.last("sitegate/test/plan") or {}).get("prices_estimated_from", "") == time, 5)


def planned_price(rig, hours_ahead=0.5):
    problem = rig.daemon.controller.planning.problem
    period = max(t for t, edge_s in enumerate(problem.grid.edges_s) if edge_s <= START_S + 3600 * hours_ahead)
    return round(1000 * problem.series["price"][period])


async def test_a_changed_file_moves_the_car_and_a_broken_one_changes_nothing(rig):
    file = rig.folder / "prices.xml"
    file.write_text(made.entsoe(START_S, [500] + [100] * 71))
    await start(rig, {"file": file.name}, chargers=chargers(1), cars=ASSUMED)
    await rig.plug_in("CP1")
    await rig.run(5)
    assert rig.amps() == [0]
    await estimated_from(rig, None)

    file.write_text(made.entsoe(START_S, [10] + [100] * 71))
    await rig.run(5)
    assert rig.amps() == [16]

    file.write_text("<Publication")
    await rig.run(2)
    assert (rig.amps(), UNREADABLE in rig.alarms()) == ([16], True)


async def test_a_topic_brings_one_day_after_another(rig):
    await start(rig, {"topic": "test/prices", "area": "SE3"})
    await estimated_from(rig, "2027-01-05T10:00:00+00:00")
    await rig.publish("test/prices", made.nord_pool(MIDNIGHT_S, TODAY).encode())
    await rig.run(5)
    await estimated_from(rig, "2027-01-06T00:00:00+00:00")
    assert (planned_price(rig), planned_price(rig, 16)) == (110, 102)

    for bad in (b"\xff\x00\x01", b"{}", b"start,price\nsoon,1", made.awattar(START_S, [1, None, 1]).encode()):
        await rig.publish("test/prices", bad)
        assert UNREADABLE in rig.alarms()
        await rig.publish("test/prices", made.plain(MIDNIGHT_S + 86400, [50] * 72).encode("utf-16"))
        assert UNREADABLE not in rig.alarms()
    await rig.publish("test/prices", b"", retain=True)
    await rig.run(5)
    await estimated_from(rig, None)
    assert (planned_price(rig), planned_price(rig, 16), UNREADABLE in rig.alarms()) == (110, 50, False)


async def test_neither_a_gap_behind_nor_a_stretch_far_ahead_displaces_today(rig):
    await start(rig, {"topic": "test/prices"})
    await rig.publish("test/prices", made.awattar(MIDNIGHT_S, [1, None, *TODAY[2:]]).encode())
    await rig.publish("test/prices", made.awattar(MIDNIGHT_S + 2 * 86400, [7] * 24).encode())
    await rig.run(5)
    await estimated_from(rig, "2027-01-06T00:00:00+00:00")
    assert (planned_price(rig), UNREADABLE in rig.alarms()) == (110, True)


async def test_prices_that_begin_tomorrow_raise_an_alarm_until_today_s_come(rig):
    await start(rig, {"topic": "test/prices"})
    await rig.publish("test/prices", made.awattar(MIDNIGHT_S + 86400, TODAY).encode())
    await later(rig, 600)
    assert ("prices", "early") in rig.alarms()
    await rig.publish("test/prices", made.awattar(MIDNIGHT_S, TODAY).encode())
    await rig.run(2)
    assert not rig.alarms()


@pytest.mark.parametrize(
    ("name", "area", "write", "path", "query"),
    [
        ("entsoe", made.NL, made.entsoe, "/api", {"securityToken": TOKEN, "periodStart": "202701041000"}),
        ("energy-charts", "DE-LU", made.energy_charts, "/price", {"bzn": "DE-LU", "end": "2027-01-07"}),
        ("awattar", "AT", made.awattar, "/v1/marketdata", {"start": f"{1000 * (START_S - 86400):.0f}"}),
    ],
)
async def test_an_api_is_asked_again_only_when_tomorrow_is_due(rig, api, name, area, write, path, query):
    api.text = write(MIDNIGHT_S, TODAY)
    await start(rig, api.keys | {"api": name, "area": area})
    await later(rig, 2 * 3600)
    await estimated_from(rig, "2027-01-06T00:00:00+00:00")
    (asked,) = api.asked
    assert (asked.path, {key: asked.query[key] for key in query}) == (path, query)

    api.text = write(MIDNIGHT_S, TODAY + [50] * 24)
    await later(rig, 3600)
    await later(rig, 900)
    assert (len(api.asked), planned_price(rig, 16)) == (2, 50)


async def test_failures_are_retried_ever_more_slowly_and_never_show_the_token(rig, api, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG, logger="sitegate")
    api.status, api.text = 503, f"cannot serve securityToken={TOKEN}"
    await start(rig, api.keys)
    shown = [rig.daemon.event_log.alarms[UNREADABLE]]
    for wait_s, status, text, cause in (
        (30, 302, "", "HTTP status 302"),
        (60, 429, "", "too many requests"),
        (600, 401, made.acknowledgement(f"Unknown token {TOKEN}"), "Unknown token ***"),
        (240, 200, made.acknowledgement(f"{'.' * 180}{TOKEN}"), "ENTSO-E answered"),  # cut off within the token
        (480, 200, None, "no answer within 0.05 s"),
    ):
        api.status, api.text, count = status, text, len(api.asked)
        if text is None:
            monkeypatch.setattr(apis, "TIMEOUT_S", 0.05)
            api.awake.clear()
        await later(rig, wait_s - 1)
        assert len(api.asked) == count
        await later(rig, 1)
        await until(lambda count=count: len(api.asked) == count + 1)
        shown.append(rig.daemon.event_log.alarms[UNREADABLE])
        assert cause in shown[-1]

    monkeypatch.undo()
    api.awake.set()
    api.status, api.text = 400, made.acknowledgement("No matching data found")
    await later(rig, 960)
    assert UNREADABLE not in rig.alarms()
    assert TOKEN[:10] not in f"{shown} {caplog.text} {rig.received}"


@pytest.mark.parametrize(
    ("status", "text"),
    [
        (404, "no content available"),
        (200, made.awattar(START_S, [])),
        (200, made.energy_charts(START_S, [None])),
        (200, made.publication(made.time_series(START_S, [1], more=SECOND_AUCTION))),
    ],
)
async def test_an_empty_answer_is_no_failure(api, status, text):
    api.status, api.text = status, text
    assert await apis.PriceSource("awattar", "AT", api.keys["base_url"]).fetch(0, 3600) == []


@pytest.mark.parametrize(("retry_after", "wait_s"), [("soon", 600), ("7200", 7200), ("1e12", 86400)])
async def test_too_many_requests_names_a_wait(api, retry_after, wait_s):
    api.status, api.headers = 429, {"Retry-After": retry_after}
    with pytest.raises(apis.AskedTooOften) as raised:
        await apis.PriceSource("awattar", "AT", api.keys["base_url"]).fetch(0, 3600)
    assert raised.value.wait_s == wait_s


async def test_prices_survive_a_restart_but_not_a_change_of_area(rig, api):
    api.text = made.entsoe(MIDNIGHT_S, TODAY)
    await start(rig, api.keys)
    await rig.stop()
    api.status = 500
    await rig.start()
    assert (len(api.asked), planned_price(rig)) == (1, 110)
    await rig.stop()
    await start(rig, api.keys | {"area": "10YBE----------2"})
    assert (len(api.asked), planned_price(rig)) == (2, 0)


async def test_an_unreadable_token_is_refused_at_the_start(rig, api):
    with pytest.raises(InputError, match=r"prices\.token"):
        await start(rig, api.keys | {"token": {"file": "absent"}})
