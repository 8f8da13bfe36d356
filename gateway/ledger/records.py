"""What planning needs of a ledger. The daemon's is on disk; a replay's is in memory."""

import json
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from gateway.ledger.database import LedgerConnection
from gateway.ledger.schema import MIGRATIONS
from gateway.ledger.state import delete_state, get_state, put_state_json

Change = Callable[[LedgerConnection], object]


class Records(ABC):
    reader: LedgerConnection

    @abstractmethod
    def commit_later(self, change: Change) -> None:
        """For what nobody acknowledges."""

    def commit_lazily(self, change: Change) -> None:
        """For what a later change makes good, such as a cumulative counter. It may wait a minute, to spare the disk."""
        self.commit_later(change)

    @abstractmethod
    def reading(self) -> AbstractContextManager[LedgerConnection]:
        """A connection for long queries in another thread."""

    def remember(self, key: str, value: object, *, lazily: bool = False) -> None:
        """Keep JSON across restarts. None forgets it."""
        if value is None:
            self.commit_later(lambda db: delete_state(db, key))
        else:
            self.remember_json(key, json.dumps(value), lazily=lazily)

    def remember_json(self, key: str, text: str, *, lazily: bool = False) -> None:
        commit = self.commit_lazily if lazily else self.commit_later
        commit(lambda db: put_state_json(db, key, text))

    def recall(self, key: str) -> Any:
        return get_state(self.reader, key)


class MemoryRecords(Records):
    def __init__(self) -> None:
        self.reader = sqlite3.connect(":memory:", isolation_level=None)
        self.reader.executescript("".join(MIGRATIONS))

    def commit_later(self, change: Change) -> None:
        change(self.reader)

    def reading(self) -> AbstractContextManager[LedgerConnection]:
        return nullcontext(self.reader)
