"""`sitegate recover` gets back what a damaged file holds, and never books it twice."""

import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from gateway.ledger.database import transaction
from gateway.ledger.energy import book_reading
from gateway.ledger.recovery import recover
from gateway.ledger.replacement import prepare_successor
from gateway.ledger.retention import forget_readings
from gateway.ledger.salvage import TABLES, salvage
from gateway.ledger.schema import connect, in_memory
from gateway.ledger.sessions import ChargerBook
from gateway.ledger.state import get_state, put_state
from protocols.charging import Sample, Stamp, TransactionEnded, TransactionStarted
from protocols.readings import Reading
from tests.gateway.ledger.damage import DAMAGE, PAGE, contents, overwrite, running
from tests.support.rig import START_S, sitegate

FIXTURES = Path(__file__).parents[2] / "fixtures"
SEEDS = 15
STEP_S, BACKUP, FAILURE, RESTART, RECOVERY, END = 300, 203, 604, 606, 700, 760  # all but the first are steps


class Site:
    """A meter and a charger. Every 20 steps a car comes, and charges for 12."""

    def __init__(self):
        self.dice, self.meter_kwh, self.register_kwh = random.Random(7), 1000.0, 500.0
        self.book, self.transaction, self.step = ChargerBook("CP1", 1, 22), None, 0

    def run(self, path, until):
        with closing(connect(path, write=True)) as db, transaction(db):
            while self.step < until:
                self._step(db)

    def _step(self, db):
        time_s, phase = START_S + STEP_S * self.step + 7, self.step % 20
        stamp, self.step = Stamp(time_s, time_s), self.step + 1
        self.meter_kwh += self.dice.uniform(0.1, 3)
        self.register_kwh += self.dice.uniform(0.1, 1) * (0 < phase <= 12)
        if db is None:
            return
        book_reading(db, "main", time_s, Reading(import_kwh=self.meter_kwh), 100)
        if phase == 0:
            start = TransactionStarted(evse=1, tag=f"TAG{self.step}", meter_kwh=self.register_kwh, stamp=stamp)
            self.transaction = self.book.start(db, start).session.transaction_id
        elif phase < 12:
            self.book.sample(db, 1, self.transaction, Sample(stamp, Reading(import_kwh=self.register_kwh)))
        elif phase == 12:
            self.book.stop(
                db,
                TransactionEnded(
                    transaction_id=self.transaction,
                    meter_kwh=self.register_kwh,
                    stamp=stamp,
                    reason="Local",
                    samples=[],
                ),
            )

    def skip(self, until):
        while self.step < until:
            self._step(None)


def query(path, sql):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(sql).fetchall()


def totals(path):
    """Return the import of the meter and of the charger, and the energy of all sessions."""
    energy = dict(query(path, "SELECT device, total(import_kwh) FROM energy GROUP BY device"))
    ((sessions_kwh,),) = query(path, "SELECT total(total_kwh) FROM counters WHERE name LIKE 'session %'")
    return [energy.get("main", 0), energy.get("CP1", 0), sessions_kwh]


def rows(db):
    return {table: set(db.execute(f"SELECT * FROM {table}")) for table in TABLES}


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        return rows(db)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The file that fails in mid-session, its two possible successors, and the ledger had nothing failed."""
    folder = tmp_path_factory.mktemp("recovery")
    Site().run(folder / "truth.db", END)
    Site().run(folder / "failed.db", FAILURE)
    Site().run(folder / "backup.db", BACKUP)
    return folder


def successor(files, folder, kind, until=RECOVERY):
    """Return a ledger that took over after the failure and has run until a step, and the site that goes on."""
    ledger, site = folder / f"{kind}.db", Site()
    if kind == "backup":
        shutil.copy(files / "backup.db", ledger)
    with closing(connect(ledger, write=True)) as db:
        prepare_successor(db, ledger, START_S + STEP_S * RESTART)
    site.skip(RESTART)
    site.transaction = str(FAILURE // 20 + 1)
    site.run(ledger, until)
    return ledger, site


@pytest.mark.parametrize("until", [RESTART, RESTART + 2, RECOVERY], ids=["at once", "in mid-session", "later"])
@pytest.mark.parametrize("kind", ["new", "backup"])
def test_with_only_its_header_destroyed_a_file_gives_back_every_wh(files, tmp_path, kind, until):
    ledger, site = successor(files, tmp_path, kind, until)
    DAMAGE["header"](damaged := Path(shutil.copy(files / "failed.db", tmp_path)))
    recover(damaged, ledger)
    site.run(ledger, END)
    assert totals(ledger) == pytest.approx(totals(files / "truth.db"), abs=1e-4)
    before = f"SELECT import_kwh FROM energy WHERE start_s < {START_S + STEP_S * FAILURE - 1800} AND import_kwh > 1e-6"
    assert [kwh for (kwh,) in query(ledger, before)] == pytest.approx([k for (k,) in query(files / "truth.db", before)])
    tags = "SELECT DISTINCT tag FROM sessions ORDER BY tag"
    assert query(ledger, tags) == query(files / "truth.db", tags)
    assert not query(ledger, "SELECT id FROM sessions WHERE stop_s IS NULL")


def damage_at_random(path, dice):
    """Overwrite sectors and pages with zeros or noise, and perhaps cut the file off."""
    size = path.stat().st_size
    for _ in range(dice.randint(1, 6)):
        length = dice.choice([512, 512, PAGE, 3 * PAGE])
        start = dice.choice([0, *[dice.randrange(0, size - length, 512)] * 4])
        overwrite(path, start, dice.choice([bytes(length), dice.randbytes(length)]))
    if dice.random() < 0.3:
        path.write_bytes(path.read_bytes()[: dice.randrange(size // 2, size)])


@pytest.mark.parametrize("kind", ["new", "backup"])
def test_no_random_damage_invents_a_row_books_twice_or_loses_what_was_booked_since(files, tmp_path, kind):
    start, _ = successor(files, tmp_path, kind)
    Site().run(truth := tmp_path / "truth.db", RECOVERY)
    whole, gained = dump(files / "failed.db"), 0
    sessions = "SELECT id, total_kwh FROM sessions JOIN counters ON name = 'session ' || id WHERE id > 1000"
    for seed in range(SEEDS):
        dice, ledger = random.Random(seed), Path(shutil.copy(start, tmp_path / "site.db"))
        for _ in range(2):  # a second copy with other damage must not book the same again
            damage_at_random(damaged := Path(shutil.copy(files / "failed.db", tmp_path / "damaged.db")), dice)
            bytes_before, totals_before = contents(damaged), totals(ledger)
            salvage(damaged, found := in_memory())
            assert all(part <= whole[table] for table, part in rows(found).items()), seed
            gained += recover(damaged, ledger).added["sessions"]
            for low, kwh, high in zip(totals_before, totals(ledger), totals(truth), strict=True):
                assert low - 1e-4 <= kwh <= high + 1e-4, seed
            once = dump(ledger)
            recover(damaged, ledger)
            assert dump(ledger) == once and contents(damaged) == bytes_before, seed
        assert query(ledger, sessions) == query(start, sessions), seed
    assert gained > 15 * SEEDS


def test_sessions_that_stay_booked_as_idle_energy_are_not_booked_again(files, tmp_path):
    ledger, _ = successor(files, tmp_path, "backup")
    with closing(connect(ledger, write=True)) as db:
        place = ("", "")
        while place:
            place = forget_readings(db, START_S + STEP_S * END, place)
    before = totals(ledger)
    assert recover(files / "failed.db", ledger).added["sessions"] > 15
    assert totals(ledger)[:2] == pytest.approx(before[:2])


def test_energy_that_the_ledger_gave_to_another_session_is_not_booked_again(files, tmp_path):
    ledger, site = successor(files, tmp_path, "backup", RESTART)
    site.transaction = str(BACKUP // 20 + 1)  # the session that ran in the backup gets all of the gap
    site.run(ledger, RESTART + 2)
    before = totals(ledger)
    assert recover(files / "failed.db", ledger).overlapping == 20
    assert totals(ledger) == pytest.approx(before)


def test_a_session_that_the_charger_sent_to_both_ledgers_counts_once(files, tmp_path):
    ledger, _ = successor(files, tmp_path, "new", RESTART)
    site = Site()
    site.skip(FAILURE // 20 * 20)
    site.run(ledger, END)
    recover(files / "failed.db", ledger)
    assert totals(ledger)[1:] == pytest.approx(totals(files / "truth.db")[1:])


def test_a_copy_of_the_ledger_itself_adds_nothing(files, tmp_path):
    for kind in ("new", "backup"):
        ledger, _ = successor(files, tmp_path, kind, RESTART + 2)
        before = dump(ledger)
        recover(Path(shutil.copy(ledger, tmp_path / "copy.db")), ledger)
        assert dump(ledger) == before


@pytest.mark.parametrize("name", ["format-2", "transactions-format-2"])
def test_every_row_of_a_released_format_is_found_without_the_first_page(tmp_path, name):
    overwrite(damaged := Path(shutil.copy(FIXTURES / name / "site.db", tmp_path / "damaged.db")), 0, bytes(PAGE))
    salvage(damaged, found := in_memory())
    with closing(connect(Path(shutil.copy(FIXTURES / name / "site.db", tmp_path)), write=True)) as db:
        assert rows(found) == rows(db)
        assert {table: {row[1] for row in db.execute(f"PRAGMA table_info({table})")} for table in TABLES} == {
            table: set(columns) for table, columns in TABLES.items()
        }


def test_deleted_rows_stay_deleted(tmp_path):
    with closing(connect(path := tmp_path / "site.db", write=True)) as db:
        db.execute("PRAGMA secure_delete = OFF")
        with transaction(db):
            for number in range(500):
                put_state(db, f"key{number}", "x" * 99)
        db.execute("DELETE FROM state WHERE key != 'key7'")
    DAMAGE["header"](path)
    assert salvage(path, in_memory()).rows == {"state": 1}


def test_the_log_is_read_past_its_damage(ledger):
    DAMAGE["log frame"](ledger)
    assert "frame 2" in salvage(ledger, found := in_memory()).log_damage
    assert get_state(found, "count") == 4


async def test_the_command_says_what_it_got_and_what_it_could_not(files, rig):
    rig.write()
    ledger = Path(shutil.copy(files / "failed.db", rig.folder / "site.db"))
    DAMAGE["whole pages"](ledger)
    for path, cause in ((ledger, "is the ledger itself"), (rig.file, "holds nothing"), (rig.folder / "x", "not exist")):
        done = sitegate("recover", rig.file, path)
        assert done.returncode == 2 and cause in done.stderr
    async with running(ledger):
        assert "in use" in sitegate("recover", rig.file, f"{ledger}.replaced-1").stderr
    report = " ".join(sitegate("recover", rig.file, f"{ledger}.replaced-1").stdout.split())
    assert "Sessions 31 31" in report and "the rows on 3 more pages are lost" in report
    assert len(rig.export("sessions")) == 31
