"""Reads a JSON file, with errors that name the file and the line."""

import json
from pathlib import Path
from typing import Any

from protocols.errors import InputError
from protocols.files.text import read_text
from protocols.json_values import parse_json


def read_json(path: Path, max_megabytes: int) -> Any:
    try:
        return parse_json(read_text(path, max_megabytes))
    except json.JSONDecodeError as error:
        raise InputError.at(path, error.lineno, f"not valid JSON: {error.msg}") from None
    except ValueError as error:
        raise InputError.at(path, None, f"not valid JSON: {error}") from None
