"""Reads a service's stored state back from the ledger, so that an odd value cannot keep the service from starting."""

from typing import TypeVar

from pydantic import TypeAdapter

from gateway.base.logs import log
from gateway.ledger.database import LedgerError
from gateway.ledger.records import Records

_T = TypeVar("_T")
UNREADABLE = (ValueError, LedgerError)  # raised for invalid JSON, a value of the wrong form, or a damaged page


def restored(records: Records, key: str, form: TypeAdapter[_T]) -> _T | None:
    """Return the value stored under a key, or None if there is none. A value of another form is logged and ignored."""
    try:
        return None if (stored := records.recall(key)) is None else form.validate_python(stored)
    except UNREADABLE:
        log.warning("ledger: the stored value of %s cannot be read, and is ignored", key)
        return None
