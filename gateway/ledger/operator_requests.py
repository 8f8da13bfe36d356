"""Every limit, request and order that was taken, with its sender and its answer."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from gateway.ledger.database import LedgerConnection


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


def save(db: LedgerConnection, dealing: OperatorRequest) -> None:
    row = [json.dumps(value) if key in _JSON else value for key, value in dealing._asdict().items()]
    db.execute(
        """INSERT INTO dealings VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
        answer = excluded.answer, terms = excluded.terms, open_until_s = excluded.open_until_s""",
        row,
    )


def shift_received(db: LedgerConnection, request: OperatorRequest, by_s: float) -> None:
    """Move the time at which a request was received, which `save` never changes."""
    query = "UPDATE dealings SET received_s = received_s + ? WHERE (sender, id, kind) = (?, ?, ?)"
    db.execute(query, (by_s, request.sender, request.id, request.kind))


def _select(db: LedgerConnection, condition: str, *values: object) -> Iterator[OperatorRequest]:
    for row in db.execute(f"SELECT * FROM dealings WHERE {condition} ORDER BY rowid", values):
        dealing = OperatorRequest(*row)
        yield dealing._replace(**{key: json.loads(getattr(dealing, key)) for key in _JSON})


def find(db: LedgerConnection, sender: str, request_id: str, *kinds: str) -> OperatorRequest | None:
    found = _select(db, "sender = ? AND id = ?", sender, request_id)
    return next((dealing for dealing in list(found) if dealing.kind in kinds), None)


def still_open(db: LedgerConnection) -> list[OperatorRequest]:
    return list(_select(db, "open_until_s IS NOT NULL"))


def all_of(db: LedgerConnection) -> Iterator[OperatorRequest]:
    return _select(db, "1")
