"""Reads YAML into plain data that remembers its lines.

Every scalar stays text, and the schema decides what it is. So `NO` is not false, `19:00` is not a number,
and a password keeps its leading zeros.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from protocols.errors import InputError, excerpt
from protocols.files.text import read_text

MAX_MEGABYTES = 4
MAX_DEPTH = 32
MAX_VALUES = 1_000_000  # this and the depth are counted with aliases expanded
_VALUE_CHARACTERS = 64  # a longer text counts as several values

KeyPath = tuple[str | int, ...]


@dataclass
class Tree:
    """The data of a YAML file, with the line of each key for error messages."""

    path: Path
    data: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def line(self, keys: KeyPath) -> int:
        """Return the line of a key or, if the file lacks it, of its nearest ancestor."""
        while keys and keys not in self.lines:
            keys = keys[:-1]
        return self.lines.get(keys, 1)


def read_yaml(path: Path) -> Tree:
    """Read a YAML file. Raises InputError, with a hint for common syntax mistakes."""
    text, tree = read_text(path, MAX_MEGABYTES).replace("\xa0", " "), Tree(path)
    events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    try:
        _Builder(tree, events).build()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line + 1 if mark else None
        lines = text.split("\n")
        tabbed = line is not None and line <= len(lines) and "\t" in lines[line - 1]
        cause = "indent with spaces, not tabs" if tabbed else error.problem
        if "cannot start any token" in str(cause):
            cause = "nothing may start with `, @ or %; quote such text, and remove any line with ```"
        elif error.context_mark and not tabbed and error.context_mark.line + 1 != line:
            cause = f"{cause} ({error.context} from line {error.context_mark.line + 1})"
        raise InputError.at(path, line, f"not valid YAML: {cause}") from None
    except yaml.YAMLError as error:
        raise InputError.at(path, None, f"not valid YAML: {str(error).splitlines()[0]}") from None
    return tree


class _Builder:
    """Builds a tree from parser events, limiting its size and depth as if every alias were expanded."""

    def __init__(self, tree: Tree, events: Iterator[Any]) -> None:
        self.tree, self.events = tree, events
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # by name: the value, its size in values and its depth
        self.count = self.deepest = 0

    def build(self) -> None:
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                data = self._value(next(self.events), ())
                if data is not None and self.tree.data is not None:
                    raise self._error(event, "a second document starts here; remove the '---'")
                self.tree.data = self.tree.data or data

    def _error(self, event: Any, cause: str) -> InputError:
        return InputError.at(self.tree.path, event.start_mark.line + 1, cause)

    def _value(self, event: Any, keys: KeyPath) -> Any:
        """Build the value that starts at `event`, and remember it if it has an anchor."""
        self.tree.lines.setdefault(keys, event.start_mark.line + 1)
        count_before, deepest_before = self.count, self.deepest
        self.deepest = 0
        self._add(event, 1, len(keys))
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self._error(event, "this alias has no anchor above it; quote text that starts with '*'")
            value, count, depth = self.anchors[event.anchor]
            self._add(event, count - 1, len(keys) + depth)
        elif isinstance(event, yaml.ScalarEvent):
            empty = not event.style and event.value in ("", "~", "null", "Null", "NULL")
            value = None if empty else self._text(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.events), yaml.SequenceEndEvent):
                value.append(self._value(item, (*keys, len(value))))
        else:
            value = self._mapping(keys, braced=event.flow_style)
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = value, self.count - count_before, self.deepest - len(keys)
        self.deepest = max(self.deepest, deepest_before)
        return value

    def _add(self, event: Any, count: int, depth: int) -> None:
        """Count values found at a depth, and enforce the limits."""
        self.count, self.deepest = self.count + count, max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested deeper than {MAX_DEPTH} levels")
        if self.count > MAX_VALUES:
            raise self._error(event, f"more than {MAX_VALUES} values")

    def _text(self, event: Any) -> str:
        self._add(event, len(event.value) // _VALUE_CHARACTERS, 0)
        if "\0" in event.value:  # the operating system rejects it in paths and names
            raise self._error(event, "'\\0' cannot stand in a text; put one with backslashes in single quotes")
        return str(event.value)

    def _mapping(self, keys: KeyPath, *, braced: bool) -> dict[str, Any]:
        """Build a mapping, applying `<<` merges. `braced` says that it is written in flow style."""
        explicit: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a word")
            key_path = (*keys, self._text(event))
            if event.value in explicit:
                raise self._error(event, f"{excerpt(event.value)} is already set on line {self.tree.lines[key_path]}")
            self.tree.lines[key_path] = self._line(event)
            value = next(self.events)
            # Inside braces, `a:1` and the 5 of `a: 0,5` are keys without values. They may be part of a password.
            if keys and isinstance(value, yaml.ScalarEvent) and not value.style and not value.value:
                hint = "put a space after ':', write decimals with a point, and quote text that has a comma"
                raise self._error(event, f"a key has no value; {hint if braced else 'give it one, or remove it'}")
            explicit[event.value] = self._value(value, key_path)
        merged, defaults = explicit.pop("<<", []), dict[str, Any]()
        for inherited in reversed(merged) if isinstance(merged, list) else [merged]:
            if not isinstance(inherited, dict):
                raise self._error(event, "'<<' takes an alias of a set of keys")
            defaults |= inherited
        # An empty section counts as absent.
        return {key: value for key, value in (defaults | explicit).items() if value is not None}

    @staticmethod
    def _line(event: Any) -> int:
        return int(event.start_mark.line) + 1
