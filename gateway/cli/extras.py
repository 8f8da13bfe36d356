"""Checks that the optional dependencies of a command are installed."""

from importlib.util import find_spec

from protocols.errors import InputError

_MODULES = {"fleet": ("distributed",), "network": ("pandapower", "clarabel")}


def require_extra(extra: str, needed_by: str, alternative: str = "") -> None:
    """Raise `InputError` with installation advice if an extra is missing. `alternative` is added to the message."""
    if missing := [name for name in _MODULES[extra] if find_spec(name) is None]:
        remedy = f"install sitegate again with its extra `{extra}`, as in pip install '.[{extra}]'"
        raise InputError(f"{needed_by} needs {' and '.join(missing)}: {remedy}{alternative}")
