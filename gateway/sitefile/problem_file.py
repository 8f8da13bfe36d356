"""Reads a planning problem that was saved as JSON."""

from pathlib import Path

from gateway.base.validation import validated
from optimizer.problem import Problem
from protocols.errors import InputError
from protocols.files.json_file import read_json
from protocols.files.text import read_text
from protocols.files.yaml_tree import Tree

MAX_MEGABYTES = 64


def is_saved_problem(path: Path) -> bool:
    """Tell a saved problem from a site file by its content. JSON is valid YAML, so both may end in .json."""
    return path.suffix.lower() == ".json" and '"grid":' in read_text(path, MAX_MEGABYTES)


def read_problem(path: Path) -> Problem:
    data = read_json(path, MAX_MEGABYTES)
    if isinstance(data, dict) and data.get("format", 1) != 1:
        raise InputError.at(path, None, "is in a format from a newer sitegate; upgrade to open it")
    return validated(Tree(path, data), Problem)
