"""Reads and writes the `outbox` table, in which outgoing OSCP messages wait until they are delivered.

Each transport (`via`) has its own queue, ordered by `place` and then by age. Registrations and handshakes have
place -1, and all other messages start at place 0.
"""

from typing import NamedTuple

from gateway.ledger.database import LedgerConnection

MAX_WAITING = 20_000
_TRIM_BATCH = 100  # the queue is counted once in this many insertions, and trimmed by as many messages


class QueuedMessage(NamedTuple):
    """A message in the queue, with the id by which it is postponed or removed."""

    id: int
    message: str
    body: str
    request_id: str
    correlation_id: str | None


def enqueue(
    db: LedgerConnection, via: str, message: tuple[str, str, str, str | None], *, urgent: bool, replaces: str | None
) -> bool:
    """Queue a message, given as its name, body, request id and correlation id.

    It takes the place of any waiting message with the same `replaces` key. An urgent message goes before all others,
    and is never dropped. Returns whether the queue was full, so that its oldest messages were dropped.
    """
    db.execute("DELETE FROM outbox WHERE via = ? AND replaces = ?", (via, replaces))
    row = via, -1 if urgent else 0, replaces, *message
    newest = db.execute("INSERT INTO outbox VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row).lastrowid or 0
    if newest % _TRIM_BATCH or db.execute("SELECT count(*) FROM outbox").fetchone()[0] <= MAX_WAITING:
        return False
    oldest = f"SELECT id FROM outbox WHERE place >= 0 ORDER BY id LIMIT {_TRIM_BATCH}"
    db.execute(f"DELETE FROM outbox WHERE id IN ({oldest})")
    return True


def first(db: LedgerConnection, via: str) -> QueuedMessage | None:
    """Return the message that a transport should send next, and leave it in the queue."""
    query = "SELECT id, message, body, request_id, correlation_id FROM outbox WHERE via = ? ORDER BY place, id LIMIT 1"
    row = db.execute(query, (via,)).fetchone()
    return QueuedMessage(*row) if row else None


def postpone(db: LedgerConnection, message_id: int) -> None:
    """Move a message behind all those that have been postponed less often. An urgent message keeps its place."""
    db.execute("UPDATE outbox SET place = place + 1 WHERE id = ? AND place >= 0", (message_id,))


def remove(db: LedgerConnection, message_id: int) -> None:
    db.execute("DELETE FROM outbox WHERE id = ?", (message_id,))


def remove_urgent(db: LedgerConnection) -> None:
    db.execute("DELETE FROM outbox WHERE place < 0")


def remove_for_transport(db: LedgerConnection, via: str) -> None:
    db.execute("DELETE FROM outbox WHERE via = ?", (via,))


def remove_named(db: LedgerConnection, message: str) -> None:
    """Remove all messages of one name, such as `register`, from every queue."""
    db.execute("DELETE FROM outbox WHERE message = ?", (message,))
