"""The daemon starts and stays safe whatever its series and price files hold."""

import asyncio
import json
import os
import threading
import time
from pathlib import Path

import pytest

from gateway.base.clock import SystemClock
from gateway.runtime.tasks import background
from gateway.runtime.watching import watch
from gateway.sitefile.live_series import read_live_series
from gateway.sitefile.load import load_site, site_of
from protocols.errors import InputError
from protocols.prices.read import read_price_file
from tests.support.rig import GRID_METER, START_S, chargers, sitegate, until

SERIES, PRICES = ("series", "unreadable"), ("prices", "unreadable")
LIMITED = {"series": "series.csv", "site": {"import_limit_kw": "limit"}, "chargers": chargers(1)}
BAD = {"missing": None, "empty": b"", "garbage": b"\xff\x00\x01" * 9, "no column": b"time,other\n2027-01-05T10:00Z,1\n"}


def spoil(path, content):
    path.unlink(missing_ok=True)
    if content is not None:
        path.write_bytes(content)


def table(header, *cells):
    return "\n".join([header, *(f"2027-01-05T{10 + hour}:00Z,{cell}" for hour, cell in enumerate(cells))])


def live(tmp_path, **keys):
    return site_of({"series": str(tmp_path / "s.csv"), "storage": {"path": str(tmp_path / "site.db")}} | keys)


@pytest.mark.parametrize("content", BAD.values(), ids=BAD)
async def test_bad_files_at_the_first_start_give_a_low_limit_and_alarms_until_they_are_right(rig, content):
    spoil(rig.folder / "series.csv", content)
    spoil(rig.folder / "prices.csv", content)
    await rig.start(**LIMITED, prices={"file": "prices.csv"}, tariff={"buy": "price"})
    await rig.plug_in("CP1")
    await rig.run(6)
    assert rig.amps() == [6] and {SERIES, PRICES} <= rig.alarms()
    assert "assuming limit = 4.14" in rig.daemon.event_log.alarms[SERIES]
    assert sitegate("check", rig.file).returncode == 2
    rig.write_series(limit=lambda h: 50)
    (rig.folder / "prices.csv").write_text(table("start,price", 0.25, 0.25, 0.31))
    await rig.run(12)
    assert rig.amps() == [16] and not rig.alarms()


async def test_the_last_good_limits_outlive_a_reload_and_a_restart(rig):
    rig.write_series(limit=lambda h: 7 if h < 0.25 else 5)
    await rig.start(**LIMITED)
    spoil(rig.folder / "series.csv", b"")
    saved = (rig.folder / "site.db.series").rename(rig.folder / "elsewhere")  # as if the disk had been full
    assert await rig.reload()
    assert rig.daemon.settings.series.columns["limit"][:2] == [7, 5] and SERIES in rig.alarms()
    await rig.stop()
    saved.replace(rig.folder / "site.db.series")
    await rig.start()
    await rig.plug_in("CP1")
    await rig.run(6)
    assert rig.amps() == [10] and SERIES in rig.alarms()
    await rig.run(960, step=60)
    assert rig.amps() == [7]
    for content in (b"{", b'{"file": "series.csv", "layers": [{"start_s": 0, "step_s": 0, "columns": {}}]}'):
        spoil(rig.folder / "site.db.series", content)
        assert "assuming limit" in read_live_series(load_site(rig.file)).problem


async def test_a_reload_that_names_a_new_bad_column_or_file_is_refused(rig):
    rig.write_series(limit=lambda h: 7)
    await rig.start(**LIMITED)
    assert not await rig.reload(**LIMITED | {"site": {"import_limit_kw": "limti"}})
    assert not await rig.reload(**LIMITED, prices={"file": "none.csv"}, tariff={"buy": "price"})


async def test_a_file_that_becomes_readable_without_changing_is_read(rig, monkeypatch):
    rig.write_series(limit=lambda h: 7)
    really_open = Path.open

    def refusing(path, *arguments, **options):
        if path.name == "series.csv":
            raise PermissionError(13, "Permission denied")
        return really_open(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refusing)
        await rig.start(**LIMITED)
        assert "Permission denied" in rig.daemon.event_log.alarms[SERIES]
    await rig.run(80, step=40)
    assert SERIES not in rig.alarms()


async def test_a_cut_price_keeps_its_old_value_and_a_cleared_topic_clears_the_alarm(rig):
    (file := rig.folder / "prices.csv").write_text(table("start,price", 0.25, 0.25, 0.31))
    await rig.start(prices={"file": "prices.csv"}, tariff={"buy": "price"})
    file.write_text(table("start,price", 0.11, 0.11, "0."))
    await rig.run(8)
    assert rig.daemon.controller.planning.problem.series["price"][:12:4] == pytest.approx([0.11, 0.11, 0.31])
    assert "line 4: may be cut off" in rig.daemon.event_log.alarms[PRICES]
    assert "line 4: may be cut off" in sitegate("check", rig.file).stdout
    assert await rig.reload(prices={"topic": "test/prices"}, tariff={"buy": "price"})
    await rig.publish("test/prices", b"bad")
    assert PRICES in rig.alarms()
    await rig.publish("test/prices", b"")
    assert PRICES not in rig.alarms()


@pytest.mark.parametrize("cells", [(100, 90, 125), (0.25, 0.3, 0.27), (5.5, -2.5, 12.5)])
def test_no_cut_of_a_file_gives_a_value_that_was_never_written(tmp_path, cells):
    text, loaded = table("time,price", *cells), live(tmp_path, tariff={"buy": "price"})
    for length in (len(text), *range(len(text))):
        loaded.series_path.write_text(text[:length])
        series, problem = read_live_series(loaded)
        if length == len(text):
            whole = dict(loaded.last_series)
            assert series.columns == {"price": list(cells)} and problem is None
        hours = 3 if problem else series.rows  # a cut at the end of a row cannot be told from a shorter file
        assert [series.value(loaded.site.tariff.buy, START_S + 3600 * h) for h in range(hours)] == list(cells[:hours])
        loaded.last_series.update(whole)
        try:
            prices = [price.per_kwh for price in read_price_file(loaded.series_path, None, None, [])]
        except InputError:
            prices = []
        assert prices == list(cells[: 3 if length == len(text) else len(prices)])


def test_a_good_column_is_used_beside_a_bad_one(tmp_path):
    loaded = live(tmp_path, site={"import_limit_kw": "limit"}, tariff={"buy": "price"})
    loaded.series_path.write_text(table("time,limit,price", "50,0.1", "50,0.2") + "\n")
    read_live_series(loaded)
    loaded.series_path.write_text(table("time,limit,price", "9,0.3", "9,soon") + "\n")
    series, problem = read_live_series(loaded)
    values = [series.value(s, START_S + 3600) for s in (loaded.site.site.import_limit_kw, loaded.site.tariff.buy)]
    assert values == [9, 0.2] and "line 3: price: 'soon' is not a number" in problem


def test_every_key_that_can_name_a_column_has_a_cautious_stand_in(tmp_path):
    heater = {"max_kw": 2, "flex_allowed": "flex"}
    loaded = live(
        tmp_path,
        site={"fuse_a": 50, "reserve_a": 20, "load_kw": "load", "import_limit_kw": "in", "export_limit_kw": "out"},
        circuits=[{"id": "c", "limit_kw": "circuit"}],
        tariff={key: key for key in ("buy", "sell", "grid_fee", "tax")},
        pv=[{"id": "pv", "forecast_kw": "sun"}],
        water_heaters=[heater | {"id": "w", "baseline_kw": "water"}],
    )
    columns = {name: value for name, (value,) in read_live_series(loaded).series.columns.items()}
    expected = {"load": 13.8, "in": 4.14, "circuit": 4.14, "out": 0, "sun": 0, "water": 2, "flex": 0, "buy": 0.25}
    assert columns == pytest.approx(expected | {"sell": 0, "grid_fee": 0, "tax": 0})


def age(path, seconds=10):
    os.utime(path, (time.time() - seconds,) * 2)


@pytest.mark.parametrize("seconds", [10, -3600], ids=["old", "from a clock that is ahead"])
@pytest.mark.parametrize("cells", [(0.25, 0.31, 0.3), (100, 120, 90), (0.25, 0.5, 0), ("4.", "5.5", "6."), (0.3,)])
def test_a_complete_file_without_a_final_line_break_is_read_in_full(tmp_path, cells, seconds):
    loaded, values, left_out = live(tmp_path, tariff={"buy": "price"}), list(map(float, cells)), []
    loaded.series_path.write_text(table("time,price", *cells))
    age(loaded.series_path, seconds)
    series, problem = read_live_series(loaded)
    assert series.columns == {"price": values} and problem is None
    assert [price.per_kwh for price in read_price_file(loaded.series_path, None, None, left_out)] == values
    assert not left_out


@pytest.mark.parametrize(("header", "cells"), [("price", (0.25, 0.3, "0.")), ("price,note", ("0.25,a", "0.3,b", 0.2))])
def test_a_row_that_plainly_breaks_off_stays_out_however_old_the_file_is(tmp_path, header, cells):
    (path := tmp_path / "prices.csv").write_text(table(f"time,{header}", *cells))
    age(path)
    assert len(read_price_file(path, None, None, left_out := [])) == 2 and left_out


async def test_a_doubted_last_row_is_taken_once_its_file_has_settled(rig, monkeypatch):
    monkeypatch.setattr("protocols.files.cut_off.SETTLED_S", 3600)
    for name in ("series.csv", "prices.csv", "past.csv"):
        (rig.folder / name).write_text(table("time,limit" if name == "series.csv" else "time,price", 10.25, 10.25, 9.5))
    await rig.serve_inverters()
    await rig.start(
        **LIMITED,
        prices={"file": "prices.csv"},
        tariff={"buy": "price"},
        meters=[GRID_METER],
        batteries=[{"id": "b", "capacity_kwh": 4, "charge_kw": 1, "discharge_kw": 1, "modbus": rig.modbus(1)}],
        market={"imbalance_topic": "tso", "past_prices_file": "past.csv"},
    )
    doubts = {SERIES, PRICES, ("market", "past_unreadable")}
    assert doubts <= rig.alarms()
    monkeypatch.setattr("protocols.files.cut_off.SETTLED_S", 0)
    await rig.run(8, step=4)
    assert not doubts & rig.alarms() and rig.daemon.controller.series.columns["limit"][-1] == 9.5


async def test_the_saved_values_stay_a_month_ahead_of_a_file_that_never_changes(rig):
    rig.write_series(hours=24 * 40, limit=lambda h: 7)
    await rig.start(**LIMITED)

    def saved_from_s():
        return json.loads((rig.folder / "site.db.series").read_text())["layers"][0]["start_s"]

    before_s = saved_from_s()
    await rig.run(2 * 86400, step=2 * 86400)
    assert saved_from_s() > before_s


async def test_a_share_that_stops_answering_does_not_block_the_event_loop(tmp_path):
    asked, answering, reads = threading.Event(), threading.Event(), []

    class Stalled(type(tmp_path)):
        def stat(self):
            asked.set()
            answering.wait(2)
            return super().stat()

    async def read():
        reads.append(1)

    async with background([watch(Stalled(tmp_path), SystemClock(), read)], asyncio.Future()):
        await until(asked.is_set)
        assert not reads
        answering.set()
        await until(lambda: reads)
