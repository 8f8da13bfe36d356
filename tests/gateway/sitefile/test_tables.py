"""Series and sessions files, and the `plan` command that takes them."""

import json
import os
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import openpyxl
import pytest

from gateway.sitefile.load import load_site
from gateway.sitefile.schema import SiteFile
from gateway.sitefile.series import read_series
from gateway.sitefile.sessions import read_sessions
from optimizer.timegrid import TimeGrid
from protocols.errors import InputError
from protocols.files.table import Table, read_table
from tests.fuzz.targets.tables import workbook
from tests.support.rig import sitegate

HOME = Path(__file__).parents[3] / "config/home"
SITE = SiteFile.model_validate(
    {
        "site": {"timezone": "Europe/Amsterdam", "import_limit_kw": "limit"},
        "tariff": {"buy": "price"},
        "chargers": [{"id": "CP1", "max_kw": 11}],
    }
)
ROWS = ["2027-01-25T23:00+01:00,0.25,10", "2027-01-25T23:30+01:00,0.125,4", "2027-01-26T00:00+01:00,-0.5,10"]


def series(tmp_path, *lines, encoding="utf-8"):
    (tmp_path / "s.csv").write_text("\r\n".join(lines), encoding=encoding)
    return read_series(tmp_path / "s.csv", SITE)


@pytest.mark.parametrize(
    "lines",
    [
        [
            "Prijzen één",
            "",
            "Limit;TIME;Price",
            "10;25-01-2027 23:00;0,25",
            ";;",
            "4;25-01-2027 23:30;0,125",
            "10;26-01-2027 0:00;-0,5",
        ],
        [
            "time\tprice\tlimit",
            "1/25/2027 11:00 PM\t0.25\t10",
            "1/25/2027 11:30 PM\t.125\t4",
            "1/26/2027 12:00 AM\t-0.5\t10",
        ],
        [
            "sep=,",
            "time, price, limit, note",
            '25 Jan 2027 22:00 UTC,"0,25",10,x',
            '25.01.2027 23:30,"0,125",4',
            '2027/01/25 24:00,"-0,5",10,',
        ],
        ["time,price,limit", *reversed(ROWS)],
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_series_reads_the_same_however_it_is_saved(tmp_path, lines, encoding):
    assert series(tmp_path, *lines, encoding=encoding) == series(tmp_path, "time,price,limit", *ROWS)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*ROWS, "2027-01-26T01:00+01:00,1,1"], "line 5: a gap: this time is 60 minutes after line 4"),
        ([*ROWS, "2027-01-25T23:00Z,1,1"], "line 5: a duplicate of the time on line 4"),
        ([*ROWS, "2027-01-26T00:30+01:00,,1"], "line 5: price: the cell is empty"),
        ([*ROWS, "2027-01-26T00:30+01:00,nan,1"], "line 5: price: 'nan' is not a number"),
        ([*ROWS, "2027-01-26T00:30+01:00,1,-1"], "line 5: limit: -1 is not between 0 and"),
        ([*ROWS, "2027-01-26T00:30+01:00,0,25,1"], "line 5: has 4 cells for 3 columns"),
        (["soon,1,1"], "line 2: time: 'soon' is not a date and time"),
        (["03/04/2027 10:00,1,1"], "line 2: time: '03/04/2027 10:00' could have the day or the month first"),
        (["2027-03-28 02:30,1,1"], "does not exist in Europe/Amsterdam"),
        (["2027-10-31 02:30,1,1"], "occurs twice in Europe/Amsterdam"),
        (['2027-01-05 10:00,1,"1,250"'], "the ',' in 1,250 could mark decimals or thousands"),
        (['2027-01-05 10:00,"1,2.5",1'], "price: '1,2.5' is not a number"),
        ([*ROWS, "2027-01-26T00:30+01:00,TRUE,1"], "line 5: price: 'TRUE' is not a number"),
        (["1/25/2027 13:00 AM,1,1"], "is not a date and time"),
        (["1/25/2027 10:00:75,1,1"], "is not a date and time"),
        ([], "there are no rows below the header"),
    ],
)
def test_a_bad_series_is_named_with_its_row(tmp_path, rows, message):
    with pytest.raises(InputError) as raised:
        series(tmp_path, "time,price,limit", *rows)
    assert message in str(raised.value)


def test_grouped_digits_and_a_column_of_flags_are_numbers(tmp_path):
    read = series(tmp_path, "time;price;limit", "25-1-2027 13:00 pm;1.000,5;TRUE", "25-1-2027 14:00;-1,000.5;0")
    assert read.columns == {"price": [1000.5, -1000.5], "limit": [1, 0]}


def test_a_series_may_come_from_a_pipe():
    out, into = os.pipe()
    os.write(into, "\n".join(["time,price,limit", *ROWS]).encode())
    os.close(into)
    assert read_series(Path(f"/dev/fd/{out}"), SITE).rows == 3
    os.close(out)


@pytest.mark.parametrize(
    ("data", "limit"),
    [
        (b"\n" * 200, "100 rows"),
        (b"," * 2000, "1,000 cells"),
        (workbook(b'<row r="4000000000"/>'), "200 rows"),
        (workbook(b'<row><c r="XFD1"/></row>'), "2,000 cells"),
    ],
    ids=["csv rows", "csv cells", "xlsx rows", "xlsx cells"],
)
def test_empty_rows_and_cells_are_bounded(tmp_path, monkeypatch, data, limit):
    monkeypatch.setattr("protocols.files.workbook.MAX_ROWS", 100)
    monkeypatch.setattr("protocols.files.workbook.MAX_CELLS", 1000)
    (tmp_path / "table").write_bytes(data)
    with pytest.raises(InputError, match=f"has more than {limit}"):
        read_series(tmp_path / "table", SITE)


def test_a_row_beyond_the_last_of_a_sheet_is_damage(tmp_path):
    (tmp_path / "table").write_bytes(workbook(b'<row r="1e+18"/>'))
    with pytest.raises(InputError, match="a sheet of more than 1,048,576 rows"):
        read_series(tmp_path / "table", SITE)


def test_an_unknown_column_is_named_with_its_key(tmp_path):
    with pytest.raises(InputError, match=r"line 1: no column is called 'price'; did you mean 'prices'.*tariff\.buy"):
        series(tmp_path, "time,prices,limit", *ROWS)


def test_row_order_settles_the_hour_that_occurs_twice(tmp_path):
    read = series(tmp_path, "time,price,limit", *(f"2027-10-31 0{h}:00,{i},1" for i, h in enumerate((1, 2, 2, 3))))
    assert (read.step_s, read.columns["price"]) == (3600, [0, 1, 2, 3])


def test_a_longer_period_takes_the_mean_price_and_the_lowest_limit(tmp_path):
    read = series(tmp_path, "time,price,limit", *ROWS)
    grid = TimeGrid.ahead(read.start_s, 1, 60, "UTC")
    assert read.on(grid) == {"price": [0.1875], "limit": [4]}


def test_past_its_end_a_series_repeats_its_last_day(tmp_path):
    read = series(tmp_path, "time,price,limit", *(f"2027-01-0{1 + h // 24}T{h % 24:02}:00Z,{h},1" for h in range(48)))
    assert read.value(SITE.tariff.buy, datetime.fromisoformat("2027-01-09T05:30Z").timestamp()) == 29


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("CP1,2027-01-05T11:00Z,2027-01-05T13:00Z,5", "line 3: overlaps the session on CP1 on line 2"),
        ("CP1,2027-01-05T15:00Z,2027-01-05T14:00Z,5", "line 3: the departure is not after the arrival"),
        ("CP11,2027-01-05T13:00Z,2027-01-05T14:00Z,5", "line 3: the site has no charger 'CP11'; did you mean 'CP1'?"),
        ("CP1,2027-01-05T13:00Z,2027-01-05T14:00Z,-5", "line 3: energy_kwh: -5 is not between 0"),
        ("CP1,2027-01-05T13:00Z,,5", "line 3: departure: '' is not a date and time"),
    ],
)
def test_a_bad_session_is_named_with_its_row(tmp_path, row, message):
    first = "cp1,2027-01-05T08:00Z,2027-01-05T12:00Z,5"
    (tmp_path / "s.csv").write_text(f"charger,arrival,departure,energy_kwh\n{first}\n{row}\n")
    with pytest.raises(InputError) as raised:
        read_sessions(tmp_path / "s.csv", SITE)
    assert message in str(raised.value)


def as_workbook(path, folder):
    """Convert a CSV file to xlsx, with dates and numbers as a spreadsheet stores them: typed, and without an offset."""

    def typed(text):
        for kind in (float, lambda text: datetime.fromisoformat(text).replace(tzinfo=None)):
            with suppress(ValueError):
                return kind(text)
        return text

    book = openpyxl.Workbook()
    for line in ["Exported on Monday", "", *path.read_text().splitlines()]:
        book.active.append([typed(text) for text in line.split(",")])
    book.save(folder / "saved.xlsx")
    return folder / "saved.xlsx"


@pytest.mark.parametrize(("read", "name"), [(read_series, "series.csv"), (read_sessions, "sessions.csv")])
def test_a_workbook_reads_the_same_as_csv(tmp_path, read, name):
    site = load_site(HOME / "site.yaml").site
    assert read(as_workbook(HOME / name, tmp_path), site) == read(HOME / name, site)


def test_plan_prints_a_table_or_json():
    arguments = "plan", HOME / "site.yaml", "--series", HOME / "series.csv", "--sessions", HOME / "sessions.csv"
    plan = json.loads(sitegate(*arguments, "--json").stdout)
    assert list(plan["assets"]) == ["garage", "battery", "roof", "tank"]
    assert sum(plan["assets"]["garage"]["power_kw"]) / 4 == pytest.approx(18 + 8)
    assert plan["objective"] == pytest.approx(sum(plan["costs"].values()), abs=1e-4)
    assert (plan["optimal"], plan["import_excess_kwh"], plan["shortfalls"]) == (True, 0, [])
    table = sitegate(*arguments).stdout
    assert "2027-05-11 23:45+02:00" in table and f"{plan['objective']:.2f}  (optimal" in table


def test_formatting_far_beyond_the_values_does_not_count_towards_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("protocols.files.workbook.MAX_ROWS", 100)
    monkeypatch.setattr("protocols.files.workbook.MAX_CELLS", 100)
    (book := openpyxl.Workbook()).active.append(["flag"])
    for cell in (True, 1.0, 0):
        book.active.append([cell])
    book.active["EZ2"].number_format = book.active["A190"].number_format = "0.0"
    book.save(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx", ["flag"]).numbers("flag") == [1, 1, 0]
    assert Table.of_columns("t", {"flag": ["TRUE", "1.0", "0,00"]}).numbers("flag") == [1, 1, 0]
