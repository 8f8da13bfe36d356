import sqlite3
from contextlib import closing

import pytest

from gateway.ledger.schema import connect, version
from protocols.errors import InputError


def test_the_file_carries_its_format_and_syncs_every_commit(tmp_path):
    with closing(connect(tmp_path / "site.db", write=True)) as db:
        assert (version(db), db.execute("PRAGMA synchronous").fetchone()) == (3, (3,))
        assert {path.stat().st_mode & 0o007 for path in tmp_path.iterdir()} == {0}


@pytest.mark.parametrize(
    ("ours", "statement", "message"),
    [(True, "PRAGMA user_version = 99", "from a newer sitegate"), (False, "CREATE TABLE t (x)", "some other program")],
)
def test_a_file_that_we_cannot_read_is_left_untouched(tmp_path, ours, statement, message):
    path = tmp_path / "site.db"
    with closing(connect(path, write=True) if ours else sqlite3.connect(path)) as db:
        db.execute(statement)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        connect(path, write=True)
    assert path.read_bytes() == before


def test_a_file_that_is_no_database_is_named(tmp_path):
    (tmp_path / "site.db").write_text("time,price\n" * 100)
    with pytest.raises(InputError, match="cannot be opened as a ledger: file is not a database"):
        connect(tmp_path / "site.db", write=True)
