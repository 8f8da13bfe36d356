"""Stores every limit, request and order from grid operators and buyers, with its answer, in the `dealings` table."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from gateway.ledger.database import LedgerConnection


class OperatorRequest(NamedTuple):
    """One stored message from a grid operator or a buyer. Its sender, id and kind identify it."""

    sender: str
    id: str
    kind: str  # "capacity", "request", "order", or the name of an OSCP registration or handshake message
    received_s: float
    body: Any
    answer: Any
    terms: Any  # the limits or commitments that follow from it
    # When its terms end; None if it has none running, or its delivery has been reported.
    open_until_s: float | None = None


_JSON = ("body", "answer", "terms")


def save(db: LedgerConnection, request: OperatorRequest) -> None:
    """Store a request. If it is stored already, update only its answer, its terms and `open_until_s`."""
    row = [json.dumps(value) if key in _JSON else value for key, value in request._asdict().items()]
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
        request = OperatorRequest(*row)
        yield request._replace(**{key: json.loads(getattr(request, key)) for key in _JSON})


def find(db: LedgerConnection, sender: str, request_id: str, *kinds: str) -> OperatorRequest | None:
    """Return the sender's stored request with this id, if it is of one of the given kinds."""
    found = _select(db, "sender = ? AND id = ?", sender, request_id)
    return next((request for request in list(found) if request.kind in kinds), None)


def still_open(db: LedgerConnection) -> list[OperatorRequest]:
    """Return the requests and orders whose delivery has not been reported yet, in order of arrival."""
    return list(_select(db, "open_until_s IS NOT NULL"))


def all_of(db: LedgerConnection) -> Iterator[OperatorRequest]:
    """Stream all stored requests in order of arrival."""
    return _select(db, "1")
