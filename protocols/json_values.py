"""JSON from devices, which cannot be trusted to be shallow or to type their numbers."""

import json
from typing import Any

MAX_DEPTH = 32
_LARGEST = 1e13


def parse_json(text: str) -> Any:
    """Raises ValueError."""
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
    """A finite number, quoted or not; None for anything else."""
    if isinstance(value, bool):
        return None
    try:
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return result if abs(result) <= _LARGEST else None
