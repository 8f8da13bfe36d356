"""Runs the commands and files that the README and the manual show, and follows their links."""

import json
import re
import shlex
import shutil
import sqlite3
from contextlib import closing

import pytest
import yaml
from typer.main import get_command

from gateway.base.validation import validated
from gateway.cli.commands import app
from gateway.studies.fleet.file import FleetFile
from gateway.studies.requests import RequestFile
from protocols.files.yaml_tree import read_yaml
from protocols.modbus.profile import ModbusProfile
from protocols.mqtt.profile import MqttProfile
from tests.support import history, markets, price_documents
from tests.support.manual import PAGES, ROOT, blocks, prose_of
from tests.support.rig import GRID_METER, make_certificate

TUTORIAL = "docs/tutorial.md"  # test_tutorial.py runs its commands
NETWORK_STUDY = "docs/how-to/network-study.md"
PRICES = "docs/how-to/prices.md"
TRADE = "docs/how-to/trade.md"
NEED_A_LEDGER = (
    "README.md",
    "docs/explanation/planning.md",
    "docs/how-to/backtest.md",
    "docs/how-to/install.md",
    "docs/how-to/recover.md",
)
COMMANDS = [
    (block.page, shlex.split(command, comments=True))
    for block in blocks("sh")
    if block.page != TUTORIAL
    for command in re.findall(r"(?:^|&& )sitegate (.*)", block.text, re.MULTILINE)
]
# These wait for devices or write to the system, so they are only parsed here.
NEEDS_A_SITE = ("run ", "watch ", "probe ", "init /etc/")
# tests/end_to_end runs these, which take many seconds, and checks what they find.
RUN_ELSEWHERE = ("fleet plan config/fleet/", "demo ")
SMARD = (
    "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh];Belgien [€/MWh]\n01.09.2026 00:00;01.09.2026 01:00;81,5;79,25\n"
)
# By a key that no site file has.
OTHER_FILES = {"sites": FleetFile, "limits": RequestFile, "readings": ModbusProfile, "messages": MqttProfile}


def parse(words):
    command = get_command(app)
    while hasattr(command, "commands"):
        command, words = command.commands[words[0]], words[1:]
    command.make_context("sitegate", words)


def write_users_files(folder):
    """What the manual takes its reader to have: a site with a ledger, and some downloads."""
    days = range(-126, -123)  # around 2026-09-01
    shutil.copytree(ROOT / "config", folder / "config")
    header, *hours = (year := folder / "config/network/year.csv").read_text().splitlines()
    year.write_text("\n".join([header, *hours[24 * 170 : 24 * 171]]))  # one summer day, to be quick
    markets.write_prices(folder, 1)
    (folder / "prices.csv").rename(folder / "day-ahead.csv")
    (folder / "imbalance.csv").rename(folder / "settlement-prices.csv")
    (folder / "download.csv").write_text(SMARD)
    (folder / "download.xml").write_text(price_documents.entsoe(history.at_s(0), [80] * 24))
    history.write_series(folder / "prices.csv", days, price=history.cheap_at_noon)
    history.write_sessions(folder / "old-backend.csv", history.commuters(days, 1))
    history.write_rows(
        folder / "meter.csv", [["start", "import_kwh"], *([history.iso(history.at_s(0, h)), 1] for h in (0, 1))]
    )


def write_users_site(folder, page):
    if page in NEED_A_LEDGER:
        shutil.copytree(ROOT / "tests/fixtures/format-2", folder, dirs_exist_ok=True)
        (folder / "site.db.replaced-1").write_bytes(bytes(512) + (folder / "site.db").read_bytes()[512:])
        with closing(sqlite3.connect(folder / "site.db")) as db, db:
            db.execute("INSERT INTO state (key, json) SELECT 'failed-problem', json FROM state WHERE key = 'problem'")
    keys = {"planning": {"step_minutes": 60}, "meters": [GRID_METER]}
    history.write_series(folder / "series.csv", range(-1, 3), price=history.cheap_at_noon)
    keys |= {"series": "series.csv"} if page != PRICES else {}
    history.write_site(folder / "site.yaml", 2, **keys, batteries=[markets.BATTERY] * (page == TRADE))


@pytest.mark.parametrize("page", sorted({page for page, _ in COMMANDS}))
def test_commands(page, tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    write_users_files(tmp_path)
    for words in (words for shown_on, words in COMMANDS if shown_on == page):
        words, output = (words[:-2], words[-1]) if ">" in words else (words, "printed")
        words = [word.replace("/mnt/usb/", "usb-") for word in words]
        if " ".join(words).startswith(NEEDS_A_SITE + RUN_ELSEWHERE):
            parse(words)
            continue
        if words[0] not in ("init", "check") and not (tmp_path / "edited").exists():
            write_users_site(tmp_path, page)
            (tmp_path / "edited").touch()
        (tmp_path / output).write_text(run(*words))


@pytest.mark.parametrize("block", [b for b in blocks("yaml") if b.page != NETWORK_STUDY], ids=lambda block: block.page)
def test_files(block, tmp_path, monkeypatch, run):
    (path := tmp_path / "shown.yaml").write_text(block.text)
    tree = read_yaml(path)
    if model := next((model for key, model in OTHER_FILES.items() if key in tree.data), None):
        validated(tree, model)
        return
    for name in re.findall(r"env: (\w+)", block.text):
        monkeypatch.setenv(name, f"the-secret-in-{name}")
    if "cert.pem" in block.text:
        make_certificate(tmp_path)
    if "market" in tree.data:
        rest = {"meters": [GRID_METER], "batteries": [markets.BATTERY | {"modbus": {"host": "127.0.0.1"}}]}
        path.write_text(block.text + yaml.safe_dump(rest))
    assert "is valid" in run("check", path)


def test_network_files(tmp_path, run):
    grid, *studies = (block.text for block in blocks("yaml") if block.page == NETWORK_STUDY)
    history.write_series(tmp_path / "day.csv", [0])
    for study in studies:
        (tmp_path / "shown.yaml").write_text(f"{grid}{study}series: day.csv")
        assert json.loads(run("network", study.partition(":")[0], tmp_path / "shown.yaml", "--json"))


def test_python(capsys):
    for block in blocks("python"):
        exec(block.text, {})
        assert capsys.readouterr().out.splitlines() == re.findall(r"print.*  # (.*)", block.text)


def anchors_of(path):
    titles = re.findall(r"^#+ (.*)", prose_of(path), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    broken = []
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose_of(ROOT / page)):
        name, _, anchor = target.partition("#")
        path = (ROOT / page).parent / name if name else ROOT / page
        if not path.exists() or (anchor and anchor not in anchors_of(path)):
            broken.append(target)
    assert not broken, " ".join(broken)
