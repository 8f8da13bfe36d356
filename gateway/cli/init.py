"""`sitegate init`: writes a first site file from the template."""

import os
import secrets
from importlib.resources import files
from pathlib import Path
from string import Template

from gateway.sitefile.json_schema import schema_text
from optimizer.spec import known_timezone
from protocols.errors import InputError
from protocols.files.writing import write_text

_SCHEMA = "sitegate.schema.json"


def _local_zone() -> str:
    """Return the name of this machine's time zone, or UTC if that cannot be found."""
    try:
        return known_timezone(os.environ.get("TZ") or str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2])
    except ValueError:
        return "UTC"


def write_site_file(path: Path) -> None:
    """Write a site file with fresh passwords, and its JSON Schema beside it. An existing site file is refused."""
    template = Template((files("gateway.sitefile") / "template.yaml").read_text(encoding="utf-8"))
    passwords = {key: secrets.token_hex(16 if key == "token" else 8) for key in ("token", "first", "second", "broker")}
    text = template.substitute(passwords, timezone=_local_zone(), schema=_SCHEMA)
    try:
        handle = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640)
    except OSError as error:
        cause = "exists already, and is left as it is" if path.exists() else f"cannot be written: {error.strerror}"
        raise InputError.at(path, None, cause) from None
    with os.fdopen(handle, "w", encoding="utf-8") as file:
        file.write(text)
    write_text(path.with_name(_SCHEMA), f"{schema_text()}\n")
    print(f"Wrote {path}, and {_SCHEMA} for your editor. Edit it, then run: sitegate check {path}")
