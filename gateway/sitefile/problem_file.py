"""A planning problem saved as JSON."""

import json
from pathlib import Path

from pydantic import ValidationError

from gateway.sitefile.load import complaints_of, dotted
from optimizer.problem import Problem
from protocols.errors import InputError
from protocols.files.text import read_text
from protocols.json_values import parse_json

MAX_MEGABYTES = 64


def is_saved_problem(path: Path) -> bool:
    """JSON is YAML too, so a site file may also end in .json."""
    return path.suffix.lower() == ".json" and '"grid":' in read_text(path, MAX_MEGABYTES)


def read_problem(path: Path) -> Problem:
    try:
        data = parse_json(read_text(path, MAX_MEGABYTES))
        if isinstance(data, dict) and data.get("format", 1) != 1:
            raise InputError.at(path, None, "is in a format from a newer sitegate; upgrade to open it")
        return Problem.model_validate(data)
    except ValidationError as error:
        keys, cause = next(complaints_of(error, Problem))
        raise InputError.at(path, None, f"{dotted(keys)}: {cause}") from None
    except json.JSONDecodeError as error:
        raise InputError.at(path, error.lineno, f"not valid JSON: {error.msg}") from None
    except ValueError as error:
        raise InputError.at(path, None, f"not valid JSON: {error}") from None
