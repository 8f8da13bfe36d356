"""The connection through which the event loop reads the ledger. A damaged page must not stop load management."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

from gateway.ledger.database import is_damage, is_disk_failure
from gateway.ledger.schema import in_memory


class _FetchedRows(sqlite3.Cursor):
    """A cursor whose rows have all been read, so that using it cannot fail."""

    rows: Iterator[Any]

    def __next__(self) -> Any:
        return next(self.rows)

    def fetchone(self) -> Any:
        return next(self.rows, None)

    def fetchall(self) -> list[Any]:
        return list(self.rows)


class TolerantReader(sqlite3.Connection):
    """Reports a query that fails on the file or the disk to `failed`, and answers it as an empty ledger would."""

    failed: Callable[[Exception], None] | None = None  # unset: the error is raised

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        try:
            rows = super().execute(sql, parameters).fetchall()
        except sqlite3.Error as error:
            if not self.failed or not (is_damage(error) or is_disk_failure(error)):
                raise
            self.failed(error)
            with closing(in_memory()) as empty:
                rows = empty.execute(sql, parameters).fetchall()
        cursor = self.cursor(_FetchedRows)
        cursor.rows = iter(rows)
        return cursor
