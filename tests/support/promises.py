"""Public names are promised for good. Each file in tests/release/promised lists those of one kind.

`RECORD_PROMISES=1 make test` adds new names to the lists. Nothing takes one out.
"""

import os
from pathlib import Path

LISTS = Path(__file__).parents[1] / "release" / "promised"


def keep_promises(kind, names):
    path, names = LISTS / f"{kind}.txt", set(names)
    promised = set(path.read_text().splitlines()) if path.exists() else set()
    if os.environ.get("RECORD_PROMISES"):
        promised |= names
        path.write_text("".join(f"{name}\n" for name in sorted(promised)))
    assert not promised - names, f"promised, and gone: {sorted(promised - names)}"
    assert not names - promised, f"new, and promised once recorded with RECORD_PROMISES=1: {sorted(names - promised)}"


def fields(value, path=""):
    """Yield the path of each key in a JSON value."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from fields(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from fields(inner, f"{path}[]")
