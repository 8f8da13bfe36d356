"""Modbus and prices."""

import asyncio
import json
import time
from datetime import UTC, datetime
from functools import partial
from zipfile import ZipFile

import openpyxl
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from pydantic import ValidationError

from gateway.forecast.feeds import price_feed
from protocols.errors import DeviceError, InputError
from protocols.modbus.profile import ModbusProfile
from protocols.modbus.sunspec import SunSpecDevice
from protocols.prices.apis import PriceSource
from protocols.prices.curve import PriceError
from protocols.prices.imbalance import ImbalanceMessage
from protocols.prices.read import read_price_file, read_price_message
from tests.support import price_documents as made
from tests.support.modbus import Server, model, sunspec
from tests.support.rig import Rig

START_S, TEN_YEARS = 1_500_001_200, 350_400
STARTS_S = range(START_S, START_S + 900 * TEN_YEARS, 900)
QUICK_S = 10
REGISTER = {"address": 0, "type": "int16"}


def refused(write, cause, folder):
    (path := folder / "prices").write_text(write())
    started_s = time.process_time()
    with pytest.raises(InputError, match=cause):
        read_price_file(path, None, UTC)
    assert time.process_time() - started_s < QUICK_S


def read_whole(write, folder):
    (path := folder / "prices").write_text(write())
    assert len(read_price_file(path, None, UTC)) == TEN_YEARS


def minutes(count, amount=1):
    """One point that stands for them all."""
    series = made.time_series(START_S, [amount], 1)
    return series.replace(made.iso(START_S + 60), made.iso(START_S + 60 * count))


def table(header, row):
    rows = (row.format(*(datetime.fromtimestamp(s + d, UTC) for d in (0, 900)), s % 997) for s in STARTS_S)
    return "\n".join([header, *rows])


def smard():
    row = "{0:%d.%m.%Y %H:%M}Z;{1:%d.%m.%Y %H:%M};{2},25"
    return table("Datum von;Datum bis;Belgien [€/MWh]", row)


def entsoe_xml():
    return made.publication(*(made.time_series(start_s, range(96), 15) for start_s in STARTS_S[::96]))


def tennet_xml():
    record = "<Record><DATE>{}</DATE><PTU>{}</PTU><TAKE_FROM_SYSTEM>9</TAKE_FROM_SYSTEM>{}</Record>"
    days = (datetime.fromtimestamp(START_S + 86400 * day, UTC).date() for day in range(TEN_YEARS // 80))
    surplus = "<FEED_INTO_SYSTEM>1</FEED_INTO_SYSTEM>"
    return f"<a>{''.join(record.format(day, n, surplus) for day in days for n in range(1, 81))}</a>"


def energy_charts(starts_s=STARTS_S):
    return json.dumps({"unix_seconds": list(starts_s), "price": [1] * len(starts_s), "unit": "EUR / MWh"})


def awattar():
    entry = {"marketprice": 80.25, "unit": "Eur/MWh"}
    entries = [entry | {"start_timestamp": 1000 * s, "end_timestamp": 1000 * (s + 900)} for s in STARTS_S]
    return json.dumps({"data": entries})


def nord_pool():
    times = ({"deliveryStart": made.iso(s), "deliveryEnd": made.iso(s + 900)} for s in STARTS_S)
    return json.dumps({"multiAreaEntries": [entry | {"entryPerArea": {"SE3": 80.25}} for entry in times]})


def workbook(folder):
    """openpyxl would take longer to write the rows than we may to read them."""
    (book := openpyxl.Workbook()).active.append(["start", "price"])
    book.save(folder / "header.xlsx")
    rows = "".join(f'<row><c t="str"><v>{made.iso(s)}</v></c><c><v>0.25</v></c></row>' for s in STARTS_S).encode()
    with ZipFile(folder / "header.xlsx") as header, ZipFile(path := folder / "prices.xlsx", "w") as whole:
        for name in header.namelist():
            whole.writestr(name, header.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    assert len(read_price_file(path, None, UTC)) == TEN_YEARS


def message_of_too_many_periods(_):
    assert len(read_price_message(made.publication(minutes(50_000)).encode(), None, UTC)) == 50_000
    with pytest.raises(PriceError, match="more than 50,000 periods"):
        read_price_message(made.publication(minutes(50_001)).encode(), None, UTC)


async def large_message(folder):
    rig = Rig(folder)
    try:
        await rig.start(prices={"topic": "test/prices"}, tariff={"buy": "price"})
        await rig.publish("test/prices", b" " * (price_feed._MAX_MESSAGE_BYTES + 1))
        assert "larger than 1 MB" in rig.daemon.event_log.alarms["prices", "unreadable"]
    finally:
        await rig.close()


async def large_answer(megabytes, _):
    async def answer(_request):
        (reply := web.Response(body=b" " * (megabytes * 2**20 + 1))).enable_compression()
        return reply

    (app := web.Application()).router.add_get("/price", answer)
    async with TestServer(app, host="127.0.0.1") as server:
        with pytest.raises(PriceError, match="larger than 4 MB"):
            await PriceSource("energy-charts", "NL", f"http://127.0.0.1:{server.port}").fetch(0, 3600)


async def many_models(_):
    chains = {unit: sunspec(*(model(n + 1, 2, {}) for n in range(unit))) for unit in (64, 65)}
    async with Server(chains).linked() as link:
        assert len((await SunSpecDevice.discover(link, 64)).models) == 64
        with pytest.raises(DeviceError, match="more than 64 SunSpec models"):
            await SunSpecDevice.discover(link, 65)


async def long_read(_):
    async with Server({1: {0: list(range(126))}}).linked() as link:
        assert await link.read(1, 0, 126) == list(range(126))


def invalid(kind, fields, cause, _):
    with pytest.raises(ValidationError, match=cause):
        kind.model_validate(fields)


def profile(cause, register=REGISTER, **keys):
    return partial(invalid, ModbusProfile, {"readings": {"soc": register}} | keys, cause)


def in_a_loop(case, *arguments):
    return lambda folder: asyncio.run(case(*arguments, folder))


WRITE = REGISTER | {"value": 0}
SPAN = "{0:%d/%m/%Y %H:%M:%S} - {1:%d/%m/%Y %H:%M:%S}"
TOO_MUCH = {
    "a file over 64 MB": (lambda: " " * (64 * 2**20 + 1), "limit of 64 MB"),
    "1,000,001 lines": (lambda: "start,price\n" + "1,1\n" * 1_000_000, "1,000,000 lines"),
    "1,000,001 periods in XML": (lambda: made.publication(minutes(1_000_001)), "1,000,000 periods"),
    "long periods without points": (lambda: made.publication(minutes(999_999, None) * 10_000), "1,000,000 periods"),
    "50,000 empty series": (lambda: made.publication(made.time_series(START_S, []) * 50_000), "no prices"),
    "1,000,001 periods in JSON": (lambda: energy_charts(range(1_000_001)), "1,000,000 periods"),
    "3,000,001 elements": (lambda: f"<a>{'<b/>' * 3_000_000}</a>", "3,000,000 elements"),
    "3,000,001 JSON values": (lambda: f'{{"data":[{"0," * 2_999_999}0]}}', "3,000,000 values"),
    "XML 33 deep": (lambda: "<a>" * 33 + "</a>" * 33, "32 levels"),
    "XML 2,000,000 deep": (lambda: "<a>" * 2_000_000, "32 levels"),
    "JSON 33 deep": (lambda: '{"a":' * 33 + "1" + "}" * 33, "32 levels"),
    "JSON 2,000,000 deep": (lambda: '{"a":' * 2_000_000, "32 levels"),
    "entities": (lambda: '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
    "a period of a day and a minute": (lambda: made.publication(made.time_series(START_S, [1], 1441)), "than a day"),
    "a period in 2200": (lambda: made.entsoe(7_258_118_400, [1]), "1970 and 2200"),
    "a price over a million": (lambda: made.entsoe(START_S, [1_000_000_001]), "out of range"),
}
TEN_TIMES = {
    "ENTSO-E's XML": entsoe_xml,
    "ENTSO-E's table": partial(table, "MTU (UTC),Area,Day-ahead Price (EUR/MWh)", SPAN + ",BZN|NL,{2}"),
    "SMARD": smard,
    "TenneT's XML": tennet_xml,
    "TenneT's table": partial(table, "start;shortage_price_mwh;surplus_price_mwh", "{0};{2};{2}"),
    "a plain table": partial(table, "start,end,price", "{0},{1},{2}"),
    "Energy-Charts": energy_charts,
    "aWATTar": awattar,
    "Nord Pool": nord_pool,
}
CASES = {
    "65 SunSpec models": in_a_loop(many_models),
    "126 registers": in_a_loop(long_read),
    "DC input 33": partial(invalid, ModbusProfile, {"sunspec": {"pv_modules": [33]}}, "equal to 32"),
    "address 65532": profile("equal to 65531", REGISTER | {"address": 65532}),
    "unit 256": profile("equal to 255", unit=256),
    "17 terms": profile("at most 16", [REGISTER] * 17),
    "17 writes": profile("at most 16", battery={"set": [WRITE] * 17, "release": WRITE}),
    "renewal after 61 s": profile("equal to 60", battery={"set": WRITE, "release": WRITE, "renew_seconds": 61}),
    "501 quarters in a message": partial(invalid, ImbalanceMessage, {"quarters": [{}] * 501}, "at most 500"),
    "50,001 periods in a message": message_of_too_many_periods,
    "a message over 1 MB": in_a_loop(large_message),
    "an answer over 4 MB": in_a_loop(large_answer, 4),
    "an answer that unpacks to 200 MB": in_a_loop(large_answer, 200),
    **{name: partial(refused, *case) for name, case in TOO_MUCH.items()},
    **{f"ten years of {name}": partial(read_whole, write) for name, write in TEN_TIMES.items()},
    "ten years in a workbook": workbook,
}
