"""Parses untrusted JSON, which may be deeply nested or have its numbers in quotes."""

import json
from typing import Any

MAX_DEPTH = 32
_LARGEST = 1e13


def parse_json(text: str) -> Any:
    """Parse JSON, allowing control characters in strings. Raises ValueError if it is invalid or nested too deeply."""
    try:
        parsed = json.loads(text, strict=False)
    except RecursionError:
        raise ValueError(f"nested deeper than {MAX_DEPTH} levels") from None
    if text.count("[") + text.count("{") > MAX_DEPTH:
        level = [parsed]
        for _ in range(MAX_DEPTH):
            groups = (item.values() if isinstance(item, dict) else item for item in level)
            level = [
                item
                for group in groups
                if not isinstance(group, str)
                for item in group
                if isinstance(item, list | dict)
            ]
        if level:
            raise ValueError(f"nested deeper than {MAX_DEPTH} levels")
    return parsed


def number(value: Any) -> float | None:
    """Return a number or numeric string as a float, or None if it is anything else or is implausibly large."""
    if isinstance(value, bool):
        return None
    try:
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return result if abs(result) <= _LARGEST else None
