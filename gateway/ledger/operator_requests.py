"""Every limit, request and order that was taken, with its sender and its answer."""

import json
from collections.abc import Iterator
from sqlite3 import Connection
from typing import Any, NamedTuple


class OperatorRequest(NamedTuple):
    sender: str
    id: str
    kind: str
    received_s: float
    body: Any
    answer: Any
    terms: Any  # what it binds the site to
    open_until_s: float | None = None  # until its delivery has been reported


_JSON = ("body", "answer", "terms")


def save(db: Connection, dealing: OperatorRequest) -> None:
    row = [json.dumps(value) if key in _JSON else value for key, value in dealing._asdict().items()]
    db.execute(
        """INSERT INTO dealings VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
        answer = excluded.answer, terms = excluded.terms, open_until_s = excluded.open_until_s""",
        row,
    )


def _select(db: Connection, condition: str, *values: object) -> Iterator[OperatorRequest]:
    for row in db.execute(f"SELECT * FROM dealings WHERE {condition} ORDER BY rowid", values):
        dealing = OperatorRequest(*row)
        yield dealing._replace(**{key: json.loads(getattr(dealing, key)) for key in _JSON})


def find(db: Connection, sender: str, request_id: str, *kinds: str) -> OperatorRequest | None:
    found = _select(db, "sender = ? AND id = ?", sender, request_id)
    return next((dealing for dealing in list(found) if dealing.kind in kinds), None)


def still_open(db: Connection) -> list[OperatorRequest]:
    return list(_select(db, "open_until_s IS NOT NULL"))


def all_of(db: Connection) -> Iterator[OperatorRequest]:
    return _select(db, "1")
