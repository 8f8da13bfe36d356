"""Coerces the JSON values that chargers send, which often have the wrong type."""

from typing import Any

from protocols.errors import printable
from protocols.ocpp.frames import Payload


def text(value: Any, length: int = 100) -> str:
    return printable(str(value).strip()[:length] if isinstance(value, str | int | float) else "")


def integer(value: Any) -> int | None:
    try:
        result = int(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return result if abs(result) < 2**63 else None


def objects(value: Any) -> list[Payload]:
    """Return the JSON objects in a list. A single object counts as a list of one."""
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, dict)]
