"""Defines the part of a ledger that planning needs, so that the daemon can keep it on disk and a backtest in memory."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from gateway.ledger.database import LedgerConnection
from gateway.ledger.schema import in_memory
from gateway.ledger.state import get_state, put_state_json

Change = Callable[[LedgerConnection], object]  # writes to the ledger, within a transaction that its caller opens


class Records(ABC):
    """A ledger that can be read at once, and written without waiting for the commit."""

    reader: LedgerConnection

    @abstractmethod
    def commit_later(self, change: Change) -> None:
        """Queue a change without waiting for it. Use this where no sender is waiting for an acknowledgement."""

    def commit_lazily(self, change: Change) -> None:
        """Queue a change that may wait a minute, to spare the disk.

        Use this where a later change makes up for a lost one, as with a cumulative counter.
        """
        self.commit_later(change)

    @abstractmethod
    def reading(self) -> AbstractContextManager[LedgerConnection]:
        """Provide a connection for long queries in another thread."""

    def remember(self, key: str, value: object, *, lazily: bool = False) -> None:
        """Store a value as JSON under a key, so that it outlives a restart. None deletes the key."""
        if value is None:
            self.remember_json(key, None)
        else:
            self.remember_json(key, json.dumps(value), lazily=lazily)

    def remember_json(self, key: str, text: str | None, *, lazily: bool = False) -> None:
        commit = self.commit_lazily if lazily else self.commit_later
        commit(lambda db: put_state_json(db, key, text))

    def recall(self, key: str) -> Any:
        """Return the committed value of a key, or None if there is none."""
        return get_state(self.reader, key)


class MemoryRecords(Records):
    """A ledger in memory, for backtests. It applies every change at once."""

    def __init__(self) -> None:
        self.reader = in_memory()

    def commit_later(self, change: Change) -> None:
        change(self.reader)

    def reading(self) -> AbstractContextManager[LedgerConnection]:
        return nullcontext(self.reader)
