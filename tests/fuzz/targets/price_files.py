"""Every price format, as a message brings it, and our own message with imbalance prices."""

import json
import math
from contextlib import suppress
from itertools import pairwise
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from protocols.errors import DeviceError, InputError
from protocols.mqtt.payloads import read_object
from protocols.prices.curve import PriceError, gaps, utc
from protocols.prices.imbalance import ImbalanceMessage
from protocols.prices.read import read_price_message
from tests.support import price_documents as made

AUTUMN_S = 1_824_937_200  # an hour before the hour that occurs twice
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
TABLES = (
    '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","BZN|NL"\n"28.03.2027 01:00 - 28.03.2027 02:00","10.5"\n'
    '"28.03.2027 02:00 - 28.03.2027 03:00",""\n"28.03.2027 03:00 - 28.03.2027 04:00","-2"',
    "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh)\n"
    "31/10/2027 02:45:00 (CEST) - 31/10/2027 02:00:00 (CET),BZN|SE3,Sequence 1,50\n"
    "31/10/2027 02:00:00 (CET) - 31/10/2027 02:15:00 (CET),BZN|AT,Without Sequence,7",
    "Datum von;Datum bis;SE3 [€/MWh]\n31.10.2027 02:00;x;1.234,50\n31.10.2027 02:00;x;-0,25\n31.10.2027 03:00;x;-",
    "Start date;End date;Belgium [€/MWh]\nJan 5, 2027 1:00 AM;x;1,234.50\nJan 5, 2027 2:00 AM;x;-0.25",
    "Timeinterval Start Loc;Price Measurement Unit Name;Price Shortage;Price Surplus;Regulation State\n"
    "2027-10-31T03:00;MWh;90.5;-20;2\n2027-10-31T03:15;MWh;80;80;-1",
    "start,end,area,Price ct/kWh\n2027-01-05T00:00Z,2027-01-05T06:00Z,SE3,1\n2027-01-05T00:00Z,2027-01-05T00:15Z,B,2",
)
TENNET = (
    "<Export><Record><DATE>10/31/2027</DATE><PTU>17</PTU><TAKE_FROM_SYSTEM>90.5</TAKE_FROM_SYSTEM>"
    "<FEED_INTO_SYSTEM>-20</FEED_INTO_SYSTEM><REGULATION_STATE>2</REGULATION_STATE></Record></Export>"
)


def seeds():
    writers = made.entsoe, made.energy_charts, made.awattar, made.nord_pool, made.plain
    auctions = (
        made.time_series(AUTUMN_S, [n, 2], 15, curve="A01", more=f"<{SEQUENCE}>{n}</{SEQUENCE}>") for n in (1, 2)
    )
    quarter = {"start": made.iso(AUTUMN_S), "regulation_state": 2, "up_price": 0.3, "down_price": -0.1}
    texts = [write(AUTUMN_S, [80.5, None, -3, 0]) for write in writers]
    texts += [made.publication(*auctions), made.acknowledgement("No matching data found"), *TABLES, TENNET]
    return [text.encode() for text in (*texts, json.dumps({"quarters": [quarter]}))]


def feed(data):
    for area in (None, "SE3"):
        with suppress(InputError, PriceError):
            check(read_price_message(data, area, ZoneInfo("Europe/Berlin")))
    with suppress(DeviceError, ValidationError):
        for quarter in ImbalanceMessage.model_validate(read_object(data)).quarters:
            assert all(abs(value) <= 1000 for _, value in quarter if isinstance(value, int | float))
            assert quarter.start is None or math.isfinite(quarter.start.timestamp())


def check(prices):
    assert 0 < len(prices) <= 50_000
    assert all(before.end_s <= after.start_s for before, after in pairwise(prices))
    assert len({price.surplus_per_kwh is None for price in prices}) == 1
    for start_s, end_s, per_kwh, surplus_per_kwh, state in prices:
        assert type(start_s) is type(end_s) is int and end_s - start_s in range(60, 86401, 60)
        assert abs(per_kwh) <= 1e6 and abs(surplus_per_kwh or 0) <= 1e6 and state in (None, -1, 0, 1, 2)
        assert surplus_per_kwh is None or start_s % 900 == 0
    assert utc(prices[0].start_s) < utc(prices[-1].end_s) and len(gaps(prices)) < len(prices)
