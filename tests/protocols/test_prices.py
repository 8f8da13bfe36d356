"""Every price format, and the commands that take one."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from gateway.cli.plan import Outputs, plan_site
from gateway.cli.prices import print_prices
from gateway.sitefile.offline import Inputs
from protocols.errors import InputError
from protocols.prices.curve import PriceError
from protocols.prices.read import read_price_file, read_price_message
from tests.support import price_documents as made
from tests.support.rig import sitegate

BERLIN = ZoneInfo("Europe/Berlin")
# 01:00 local time on the nights that the clocks change, and on a plain one.
SPRING_S, AUTUMN_S, WINTER_S = (
    int(datetime(2027, month, day, 1, tzinfo=BERLIN).timestamp()) for month, day in ((3, 28), (10, 31), (1, 5))
)
OLD = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|NL"\n'
NEW = "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)\n"
SMARD = "Datum von;Datum bis;Belgien [€/MWh] Originalauflösungen;Österreich [€/MWh] Originalauflösungen\n"
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
IMBALANCE = "start,shortage_price_kwh,surplus_price_kwh,regulation state\n2027-01-05T10:{:02}Z,1,1,{}"
TENNET = (
    "<Export><Record><DATE>01/05/2027</DATE><PTU>{}</PTU><TAKE_FROM_SYSTEM>1</TAKE_FROM_SYSTEM>"
    "<FEED_INTO_SYSTEM>1</FEED_INTO_SYSTEM><REGULATION_STATE>{}</REGULATION_STATE></Record></Export>"
)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "download"


@pytest.fixture
def read(file):
    def read(text, area=None, zone=None, encoding="utf-8"):
        if text is not None:
            file.write_text(text, encoding=encoding)
        return [(p.start_s, p.end_s, round(1000 * p.per_kwh, 6)) for p in read_price_file(file, area, zone)]

    return read


def periods(start_s, amounts, step_s=3600):
    return [(start_s + n * step_s, start_s + (n + 1) * step_s, amount) for n, amount in enumerate(amounts)]


@pytest.mark.parametrize("write", [made.entsoe, made.energy_charts, made.awattar, made.nord_pool, made.plain])
@pytest.mark.parametrize(("start_s", "encoding"), [(SPRING_S, "utf-8-sig"), (AUTUMN_S, "utf-16")])
def test_documents_in_utc(read, write, start_s, encoding):
    area, amounts = "se3" if write is made.nord_pool else None, [80.5, -3, 0, 1200]
    assert read(write(start_s, amounts), area, encoding=encoding) == periods(start_s, amounts)


def test_an_omitted_point_repeats_only_in_curve_type_a03(read):
    amounts = [10, None, 30, None]
    assert read(made.publication(made.time_series(WINTER_S, amounts, 15))) == periods(WINTER_S, [10, 10, 30, 30], 900)
    assert read(made.publication(made.time_series(WINTER_S, amounts, curve="A01"))) == periods(WINTER_S, amounts)[::2]


def test_only_the_first_day_ahead_auction_counts(read):
    intraday = "<contract_MarketAgreement.type>A07</contract_MarketAgreement.type>"
    document = made.publication(
        made.time_series(WINTER_S, [1] * 8, 15, more=f"<{SEQUENCE}>2</{SEQUENCE}>"),
        made.time_series(WINTER_S, [2, 2], more=intraday),
        made.time_series(WINTER_S, [3, 3], area="10YBE----------2"),
        *[made.time_series(WINTER_S, [40, 50], more=f"<{SEQUENCE}>1</{SEQUENCE}>")] * 2,
    )
    assert read(document, made.NL) == periods(WINTER_S, [40, 50])


@pytest.mark.parametrize(
    ("day", "start_s", "hours", "amounts"),
    [("28.03.2027", SPRING_S, (1, 2, 3), (10, None, 20)), ("31.10.2027", AUTUMN_S, (1, 2, 2, 3), (10, 20, 30, 40))],
)
@pytest.mark.parametrize(
    ("header", "row", "area"),
    [
        (OLD, '"{day} 0{hour}:00 - {day} 0{end}:00","{amount}","EUR"', "NL"),
        (OLD, "{day} 0{hour}:00 \u2013 {day} 0{end}:00,{amount}", None),
        (SMARD, "{day} 0{hour}:00;{day} 00:00;-;{amount}", "österreich"),
        ("Time;Price (EUR/MWh)\n", "{day} {hour}:00;{amount}", None),
    ],
)
def test_local_times_over_both_clock_changes(read, day, start_s, hours, amounts, header, row, area):
    rows = [row.format(day=day, hour=h, end=h + 1, amount=a or "") for h, a in zip(hours, amounts, strict=True)]
    assert read(header + "\n".join(rows), area, BERLIN) == periods(start_s, filter(None, amounts))


@pytest.mark.parametrize(
    ("day", "start_s", "edges"),
    [
        ("28/03/2027", SPRING_S + 2700, ["01:45:00 (CET)", "03:00:00 (CEST)", "03:15:00"]),
        ("31/10/2027", AUTUMN_S + 6300, ["02:45:00 (CEST)", "02:00:00 (CET)", "02:15:00 (CET)"]),
    ],
)
def test_entsoe_s_new_layout_with_areas_and_auctions(read, day, start_s, edges):
    rows = [
        f"{day} {edges[n]} - {day} {edges[n + 1]},BZN|{area},{sequence},{amount + n},"
        for n in (0, 1)
        for area, sequence, amount in (("AT", "Sequence 2", 1), ("AT", "Sequence 1", 50), ("CH", "Without Sequence", 7))
    ]
    assert read(NEW + "\n".join(rows), "AT") == periods(start_s, [50, 51], 900)
    assert read(None, "BZN|CH") == periods(start_s, [7, 8], 900)


def test_smard_in_german_and_english(read):
    german = SMARD + "05.01.2027 01:00;05.01.2027 02:00;1.234,50;1\n05.01.2027 02:00;05.01.2027 03:00;-0,25;1"
    english = "Start date;End date;Belgium [€/MWh]\nJan 5, 2027 1:00 AM;x;1,234.50\nJan 5, 2027 2:00 AM;x;-0.25"
    assert read(german, "Belgien", encoding="cp1252") == read(english) == periods(WINTER_S, [1234.5, -0.25])


def test_hours_may_turn_into_quarter_hours(read):
    starts_s = [WINTER_S + 900 * quarter for quarter in (0, 4, 8, 9, 10)]
    document = json.dumps({"unix_seconds": starts_s, "price": [1, 2, 3, 4, 5], "unit": "EUR/MWh"})
    assert read(document) == periods(WINTER_S, [1, 2]) + periods(WINTER_S + 7200, [3, 4, 5], 900)


@pytest.mark.parametrize(
    "text",
    [
        "Timeinterval Start Loc;Price Measurement Unit Name;Price Shortage;Price Surplus;Regulation State\n"
        "2027-10-31T03:00;MWh;90.5;-20;2",
        "<Export><Record><DATE>10/31/2027</DATE><PTU>17</PTU><TAKE_FROM_SYSTEM>90.5</TAKE_FROM_SYSTEM>"
        "<FEED_INTO_SYSTEM>-20</FEED_INTO_SYSTEM><REGULATION_STATE>2</REGULATION_STATE></Record></Export>",
    ],
)
def test_tennet_has_two_prices_and_a_state(file, capsys, text):
    file.write_text(text)
    print_prices(file, None, "Europe/Amsterdam")
    assert capsys.readouterr().out.splitlines() == [
        "start,end,price_per_kwh,surplus_price_per_kwh,regulation_state",
        "2027-10-31T03:00:00+01:00,2027-10-31T03:15:00+01:00,0.0905,-0.02,2",
    ]


@pytest.mark.parametrize(
    ("column", "amount"),
    [("price", 0.25), ("Price ct/kWh", 25), ("price (p/kWh)", 25), ("Price Eurocent/kWh", 25), ("price_mwh", 250)],
)
def test_a_plain_table_names_its_unit(read, column, amount):
    assert read(f"start,{column}\n2027-01-05T00:00Z,{amount}") == periods(WINTER_S, [250])


def test_a_plain_table_may_state_ends_and_areas(read):
    text = "start,end,area,price\n2027-01-05T00:00Z,2027-01-05T06:00Z,A,1\n2027-01-05T00:00Z,2027-01-05T00:15Z,B,2"
    assert read(text, "a") == periods(WINTER_S, [1000], 6 * 3600)
    assert read(None, "b") == periods(WINTER_S, [2000], 900)


def test_a_workbook_with_a_title_on_its_second_sheet(read, file):
    book = openpyxl.Workbook()
    sheet = book.create_sheet()
    hours = [[datetime(2027, 10, 31, h), None, 1.125 * n, "-"] for n, h in enumerate((1, 2, 2, 3))]  # noqa: DTZ001
    for row in [["Großhandelspreise"], [], SMARD.strip().split(";"), *hours]:
        sheet.append(row)
    book.save(file)
    assert read(None, "Belgien") == periods(AUTUMN_S, [0, 1.125, 2.25, 3.375])


@pytest.mark.parametrize(
    ("text", "area", "message"),
    [
        (made.nord_pool(WINTER_S, [1]), None, "holds several areas, so name one: NO1, SE3"),
        (made.nord_pool(WINTER_S, [1]), "FI", "has no area 'FI'"),
        (made.publication(made.time_series(WINTER_S, [1]), made.time_series(WINTER_S, [2])), None, "two different"),
        (made.entsoe(WINTER_S, [1])[:-9], None, "not valid XML"),
        (made.entsoe(WINTER_S, ["NaN"]), None, "is not a number"),
        (made.awattar(WINTER_S, []), None, "holds no prices"),
        (made.acknowledgement("No matching data found"), None, "ENTSO-E answered 'No matching data found'"),
        ("<!DOCTYPE html><html></html>", None, "is it a web page?"),
        ('{"unix_seconds": [1800000000], "price": [], "unit": "MWh"}', None, "a list is too short"),
        ("start,price\n2027-01-05 10:00,1", None, "line 2: start: it has no UTC offset"),
        ("start,price_eur\n2027-01-05T10:00Z,1", None, "does not say per MWh or per kWh"),
        ("start,price_kwh_net,price_kwh_gross\n2027-01-05T10:00Z,1,2", None, "has several columns of prices"),
        (NEW + "05/01/2027 01:00 - 05/01/2027 02:00,BZN|AT,No. 2b,1,", None, "line 2: Sequence: 'No. 2b' names no"),
        (made.entsoe(WINTER_S, [7, 8]).replace(">2<", ">1<"), None, "two different prices at position 1"),
        (made.entsoe(WINTER_S, [7, 8]).replace(">2<", ">3<"), None, "position 3 of a period that has 2"),
        ("<a>" * 33, None, "more than 32 levels"),
        ("start,price\n2027-01-05T10:00:00Z,1\n2027-01-05T10:14:59Z,1", None, "does not last whole minutes"),
        (IMBALANCE.format(5, 1), None, "does not start on a quarter"),
        (IMBALANCE.format(0, 0.5), None, "regulation state 0.5"),
        (TENNET.format(1, 3), None, "regulation state 3"),
        (TENNET.format(101, 1), None, "PTU: 101 is no quarter of a day"),
        ("", None, "is no price download that we know"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, text, area, message):
    with pytest.raises(InputError) as raised:
        read(text, area)
    assert message in str(raised.value)


@pytest.mark.parametrize("amount", [1, None])
def test_a_few_bytes_cannot_stand_for_years_of_prices(amount):
    series = made.time_series(WINTER_S, [amount], 15).replace("<start>2027", "<start>2026")
    with pytest.raises(PriceError, match="more than 50,000 periods"):
        read_price_message(made.publication(series, series).encode(), None, BERLIN)


def test_energy_charts_may_leave_its_unit_unnamed(read):
    assert read(made.energy_charts(WINTER_S, [80]).replace("EUR / MWh", "No Unit")) == periods(WINTER_S, [80])


def test_what_prices_prints_is_a_price_file_and_gaps_are_named(read, file, capsys):
    before = read(made.awattar(AUTUMN_S, [10, None, -30]))
    print_prices(file, None, "Europe/Berlin")
    printed = capsys.readouterr()
    assert read(printed.out) == before
    assert "no prices from 2027-10-31T00:00Z to 2027-10-31T01:00Z" in printed.err


def test_plan_takes_a_download(tmp_path, file):
    site, sessions, series = (tmp_path / name for name in ("site.yaml", "sessions.csv", "series.csv"))
    site.write_text("tariff: {buy: spot}\nchargers: [{id: CP1, max_kw: 11}]")
    sessions.write_text("charger,arrival,departure,energy_kwh\nCP1,2027-01-05T00:00Z,2027-01-05T03:00Z,11")
    file.write_text(made.nord_pool(WINTER_S, [300, 100, 200]))
    done = sitegate("plan", site, "--prices", file, "--area", "SE3", "--sessions", sessions, "--json")
    assert json.loads(done.stdout)["assets"]["CP1"]["power_kw"] == pytest.approx([0, 11, 0])

    series.write_text("time\n2027-01-05T02:00Z\n2027-01-05T03:00Z")
    with pytest.raises(InputError, match="covers 2027-01-05T00:00Z to 2027-01-05T03:00Z, but the series covers"):
        plan_site(site, Inputs(series, None, file, "SE3"), Outputs(None, None, None), as_json=True)
