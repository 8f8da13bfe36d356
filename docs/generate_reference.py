"""Rewrite the generated parts of the reference pages from the code: `python docs/generate_reference.py`.

A generated part lies between `<!--generated NAME ARGUMENTS-->` and `<!--end-->`, where NAME is a key of `PARTS`.
Everything else on a page is written by hand.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import EnumType
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from typer.main import get_command

from gateway.api.documents import Status
from gateway.api.metrics import metrics
from gateway.api.openapi import description
from gateway.cli.commands import app
from gateway.sitefile.json_schema import schema_text
from gateway.sitefile.schema import SiteFile
from optimizer.signal import Rule, Signal
from optimizer.spec import LARGEST

PAGES = Path(__file__).parent / "reference"
Schema = dict[str, Any]

_PART = re.compile(r"(<!--generated ([^>]+)-->\n).*?(<!--end-->)", re.DOTALL)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [" | ".join(header), "|".join("---" for _ in header)]
    return "\n".join([*lines, *(" | ".join(row) for row in rows)])


def _codes(words: Iterable[object]) -> str:
    return ", ".join(f"`{word}`" for word in words)


# The site file

_HEATERS = ("water_heaters", "space_heaters", "heat_pumps", "storage_heaters")
# Keys that are the same in all sections of a group are listed once, under the group's title.
_GROUPS = {
    "Every charger, battery, generator and heater": ("chargers", "batteries", "pv", "chp", *_HEATERS),
    "Every heater": _HEATERS,
}
# Mappings that several keys take, with what the Value column calls them.
_NAMED_VALUES = {
    "Cars": "[cars](#cars)",
    "ModbusAddress": "[Modbus](#modbus-address)",
    "MqttAddress": "[MQTT](#mqtt-address)",
    "Secret": "secret",
    "Tls": "[TLS](#tls)",
}


class KeyRow(NamedTuple):
    """One site file key, as the cells of its table row."""

    key: str
    value: str
    default: str
    meaning: str


@cache
def _site_schemas() -> dict[str, Schema]:
    schema = json.loads(schema_text())
    return {SiteFile.__name__: schema, **schema["$defs"]}


def _model_in(annotation: Any) -> type[BaseModel] | None:
    """Find the section inside a type such as `tuple[Meter, ...]`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _section(path: str) -> type[BaseModel]:
    model: type[BaseModel] | None = SiteFile
    for key in path.split("."):
        model = model and _model_in(model.model_fields[key].annotation)
    if model is None:
        raise ValueError(f"{path} is no section of the site file")
    return model


def _number(schema: Schema) -> str:
    """Describe a number's range. The ceiling that all amounts share is stated once, with the other limits."""
    above, below = schema.get("exclusiveMinimum"), schema.get("exclusiveMaximum")
    low, high = schema.get("minimum", above), schema.get("maximum", below)
    kind = "integer" if schema["type"] == "integer" else ""
    if low in (None, -LARGEST):
        return kind or "number"
    if high in (None, LARGEST):
        return f"{kind} {'≥' if above is None else '>'}{low:.10g}".strip()
    return f"{kind} {'' if above is None else '>'}{low:.10g}…{'' if below is None else '<'}{high:.10g}".strip()


def _value(schema: Schema) -> str:
    """Describe what a key takes."""
    if forms := [form for form in schema.get("anyOf", ()) if form.get("type") != "null"]:
        if any(form.get("items") == {"$ref": f"#/$defs/{Rule.__name__}"} for form in forms):
            return "varying"
        return " or ".join(_value(form) for form in forms[:2])  # a third is only for true and false as 1 and 0
    if "$ref" in schema:
        return _NAMED_VALUES.get(schema["$ref"].rpartition("/")[2], "mapping")
    if "enum" in schema:
        return _codes(schema["enum"])
    match schema["type"]:
        case "array":
            return "list" if "$ref" in schema["items"] else f"list of {_value(schema['items'])}"
        case "number" | "integer":
            return _number(schema)
        case "boolean":
            return "boolean"
        case "object":
            return "mapping"
    return "path" if schema.get("format") == "path" else "text"


def _default(field: FieldInfo, value: str) -> str:
    match default := field.default:
        case _ if field.is_required():
            return "required"
        case Signal():
            return f"{default.rules[0].value:g}" if default.stated else "learned"
        case bool():
            return str(default).lower()
        case int() if value == "text":  # a time of day, which is held in minutes
            return f'`"{default // 60:02}:{default % 60:02}"`'
        case int() | float():
            return f"{default:g}"
        case (int() | float(), *_):
            return f"`{list(default)}`"
        case None | "" | tuple() | BaseModel():
            return ""
    return "" if field.default_factory else f"`{default}`"


def _key_rows(model: type[BaseModel], prefix: str = "") -> Iterator[KeyRow]:
    """List a section's keys, the required ones first. Each is followed by the keys of the mapping that it takes."""
    for name, field in sorted(model.model_fields.items(), key=lambda item: not item[1].is_required()):
        key, inner = field.alias or name, _model_in(field.annotation)
        schema = _site_schemas()[model.__name__]["properties"][key]
        value = _value(schema)
        yield KeyRow(f"`{prefix}{key}`", value, _default(field, value), schema["description"])
        if inner and inner.__name__ not in _NAMED_VALUES:
            by_name = "<quantity>." if "additionalProperties" in schema else ""
            yield from _key_rows(inner, f"{prefix}{key}.{by_name}")


def _key_table(rows: Iterable[KeyRow]) -> str:
    return _table(("Key", "Value", "Default", "Meaning"), rows)


def keys(path: str) -> str:
    """Tabulate the keys of one mapping, such as `meters.modbus`, or of a time rule."""
    return _key_table(_key_rows(Rule if path == "rule" else _section(path)))


def sections() -> str:
    """Describe every top-level key of the site file, with a table for each section."""
    top = _site_schemas()[SiteFile.__name__]["properties"]
    models = {key: _model_in(field.annotation) for key, field in SiteFile.model_fields.items()}
    rows = {key: list(_key_rows(model)) for key, model in models.items() if model}
    parts = []
    for key, model in models.items():
        for title, group in _GROUPS.items():
            if key == group[0]:
                common = [row for row in rows[key] if all(row in rows[member] for member in group)]
                rows |= {member: [row for row in rows[member] if row not in common] for member in group}
                parts += [f"## {title}", _key_table(common)]
        is_list = top[key].get("type") == "array"
        parts += [f"## `{key}`" + " (list)" * is_list, top[key]["description"]]
        if model:
            first = next(other for other in models if models[other] is model)
            parts.append(_key_table(rows[key]) if first == key else f"The keys are those of `{first}`.")
    return "\n\n".join(parts)


# The command line


def _commands_below(command: Any, name: str) -> Iterator[tuple[str, Any]]:
    for word, inner in command.commands.items():
        path = f"{name} {word}".strip()
        yield from _commands_below(inner, path) if hasattr(inner, "commands") else [(path, inner)]


@cache
def all_commands() -> dict[str, Any]:
    """Return each command that can be run, by its words after `sitegate`."""
    return dict(_commands_below(get_command(app), ""))


def _placeholder(parameter: Any) -> str:
    kind = parameter.type_descriptor.annotation
    return "|".join(kind.__members__.values()) if isinstance(kind, EnumType) else str(parameter.metavar or "VALUE")


def _options(command: Any) -> dict[str, str]:
    """Return the list item for each of a command's flags."""
    items = {}
    for option in (parameter for parameter in command.params if parameter.param_type_name == "option"):
        flag = option.opts[0]
        usage = flag if option.is_flag else f"{flag} {_placeholder(option)}"
        note = " Required." if option.required else f" Default: {option.default}." if option.default else ""
        items[flag] = f"- `{usage}`: {option.help}{note}"
    return items


@cache
def _shared_options() -> list[str]:
    counts = Counter(item for command in all_commands().values() for item in _options(command).values())
    return sorted(item for item, count in counts.items() if count > 1)


def shared_options() -> str:
    """List the flags that mean the same in several commands."""
    return "\n".join(_shared_options())


def commands(*words: str) -> str:
    """Describe the commands that start with these words. Shared flags are only named, in the usage line."""
    parts = []
    for word in words:
        for name, command in ((n, c) for n, c in all_commands().items() if n.split()[0] == word):
            options = _options(command)
            arguments = [p for p in command.params if p.param_type_name == "argument"]
            usage = [_placeholder(p) if p.required else f"[{_placeholder(p)}]" for p in arguments]
            usage += [f"[{flag}]" for flag, item in options.items() if item in _shared_options()]
            own = "\n".join(item for item in options.values() if item not in _shared_options())
            parts += [f"## sitegate {name}", f"`{' '.join([name, *usage])}`: {command.help}", own]
    return "\n\n".join(filter(None, parts))


# HTTP and MQTT


@cache
def _openapi() -> Schema:
    return description(version="")


def routes() -> str:
    """Tabulate the routes of the OpenAPI description. The commands differ only in their name, so they share a row."""
    rows = {}
    for path, methods in _openapi()["paths"].items():
        for method, route in methods.items():
            is_command = path.startswith("/api/commands/")
            name = f"`{method.upper()} {'/api/commands/<name>' if is_command else path}`"
            summary = "Runs a [command](mqtt.md#commands)" if is_command else route["summary"]
            rows[name] = (name, summary, ", ".join(sorted(route["responses"])))
    return _table(("Route", "Purpose", "Statuses"), rows.values())


def user_commands() -> str:
    """Tabulate the commands that MQTT and HTTP take, with the defaults of their keys."""
    rows = []
    for route in (methods["post"] for methods in _openapi()["paths"].values() if "post" in methods):
        body = route["requestBody"]["content"]["application/json"]["schema"]["properties"]
        defaults = {key: schema.get("default") for key, schema in body.items() if key != "id"}
        cells = [f"`{key}`" if d in (None, [], ()) else f"`{key}={json.dumps(d)}`" for key, d in defaults.items()]
        rows.append((f"`{route['operationId']}`", ", ".join(cells), route["summary"]))
    return _table(("Name", "Keys and defaults", "Effect"), rows)


def fields(*names: str) -> str:
    """List the fields of these JSON objects of the OpenAPI description."""
    schemas = _openapi()["components"]["schemas"]
    return "\n".join(f"- **{name}:** {_codes(schemas[name]['properties'])}" for name in names)


def metric_list() -> str:
    """List the metrics. Their help lines are written even for a site that has no values."""
    site: dict[str, object] = {"name": "", "today": None, "supply": {"grid": ""}, "fuses": [], "imbalance": None}
    empty = {"version": "", "site": site, "devices": [], "alarms": []}
    found = re.findall(r"^# HELP sitegate_(\w+) (.*)", metrics(cast(Status, empty), {}).decode(), re.MULTILINE)
    return "\n".join(f"- `{name}`: {meaning}" for name, meaning in found)


PARTS: dict[str, Callable[..., str]] = {
    "sections": sections,
    "keys": keys,
    "shared-options": shared_options,
    "commands": commands,
    "routes": routes,
    "user-commands": user_commands,
    "fields": fields,
    "metrics": metric_list,
}


def regenerated(page: str) -> str:
    """Return a page's text with each generated part up to date."""

    def part(match: re.Match[str]) -> str:
        name, *arguments = match[2].split()
        return f"{match[1]}\n{PARTS[name](*arguments)}\n\n{match[3]}"

    return _PART.sub(part, page)


def main() -> None:
    for path in sorted(PAGES.glob("*.md")):
        before = path.read_text(encoding="utf-8")
        if (after := regenerated(before)) != before:
            path.write_text(after, encoding="utf-8")
            print(f"rewrote {path}")


if __name__ == "__main__":
    main()
