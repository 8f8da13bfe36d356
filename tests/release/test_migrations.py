"""Each step between the ledger's formats keeps what the file held."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from gateway.ledger.schema import connect, version
from gateway.ledger.sessions import ChargerBook
from protocols.charging import Sample, Stamp
from protocols.readings import Reading

FORMAT_2 = Path(__file__).parents[1] / "fixtures" / "transactions-format-2" / "site.db"
INDEXES = "SELECT name, sql FROM sqlite_master WHERE type = 'index' ORDER BY name"


def test_format_3_turns_transaction_ids_into_text_and_changes_nothing_else(tmp_path):
    path = Path(shutil.copy(FORMAT_2, tmp_path))
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE sqlite_sequence SET seq = 40 WHERE name = 'sessions'")  # as after deleted sessions
        rows, indexes = db.execute("SELECT * FROM sessions").fetchall(), db.execute(INDEXES).fetchall()
    with closing(connect(path, write=True)) as db:
        assert version(db) >= 3 and db.execute(INDEXES).fetchall() == indexes
        assert db.execute("SELECT * FROM sessions").fetchall() == [(*r[:4], str(r[4]), *r[5:]) for r in rows]
        book, sample = ChargerBook("new", 3, 11), Sample(Stamp(2e9, 2e9), Reading(import_kwh=1))
        sessions = [book.sample(db, n, name, sample).session for n, name in enumerate(("007", "7", "1e3-f"), 1)]
        assert [(s.id, s.transaction_id) for s in sessions] == [(41, "007"), (42, "7"), (43, "1e3-f")]
