"""What only some users install."""

from importlib.util import find_spec

from protocols.errors import InputError

_MODULES = {"fleet": ("distributed",), "network": ("pandapower", "clarabel")}


def require_extra(extra: str, user: str, otherwise: str = "") -> None:
    if missing := [name for name in _MODULES[extra] if find_spec(name) is None]:
        remedy = f"install sitegate again with its extra `{extra}`, as in pip install '.[{extra}]'"
        raise InputError(f"{user} needs {' and '.join(missing)}: {remedy}{otherwise}")
