"""Turns validation errors in a file or a message into text that names the line, the key and the cause."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from optimizer.signal import Rule, Signal
from optimizer.spec import KeyPath, SpecError
from protocols.errors import InputError, excerpt, suggestion
from protocols.files.yaml_tree import Tree

ValidationIssue = tuple[KeyPath, str]  # the path of the key, and the cause
_Model = TypeVar("_Model", bound=BaseModel)
_MOST_SHOWN = 20
_SECRET_ENDINGS = ("password", "token", "url", "tag", "tags")  # the value of a key with such an ending is never quoted
_TYPE_CAUSES = {"tuple_type": "must be a list", "model_type": "must be a set of keys", "string_type": "must be text"}


def refuse(tree: Tree, issues: Iterable[ValidationIssue]) -> None:
    """Raise an InputError that lists the issues with their lines in the file, if there are any."""
    if listed := list(issues):
        raise _error(tree, listed)


def validated(tree: Tree, model: type[_Model]) -> _Model:
    """Validate a YAML tree against a model. Raise an InputError that lists the issues with their lines."""
    try:
        return model.model_validate(tree.data)
    except ValidationError as error:
        raise _error(tree, list(issues_of(error, model))) from None


def dotted(keys: KeyPath) -> str:
    """Format a key path as in `chargers[0].id`."""
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key.partition(':')[0][:60]}" for key in keys).lstrip(".")


def _error(tree: Tree, issues: list[ValidationIssue]) -> InputError:
    issues = sorted(issues, key=lambda issue: tree.line(issue[0]))
    lines = [
        str(
            InputError.at(
                tree.path, tree.line(keys) if tree.lines else None, f"{dotted(keys)}: {cause}" if keys else cause
            )
        )
        for keys, cause in issues[:_MOST_SHOWN]
    ]
    more = [f"... and {len(issues) - _MOST_SHOWN} more"] if len(issues) > _MOST_SHOWN else []
    return InputError("\n".join(lines + more))


def causes(error: Exception, model: type[BaseModel]) -> str:
    """Describe an error in one line of limited length, for the sender of a message."""
    if not isinstance(error, ValidationError):
        return str(error)
    return "; ".join(f"{dotted(keys)}: {cause}" if keys else cause for keys, cause in issues_of(error, model))[:500]


def issues_of(error: ValidationError, model: type[BaseModel]) -> Iterator[ValidationIssue]:
    """Translate pydantic's errors into issues, and suggest the nearest known key for an unknown one."""
    details = error.errors()
    unknown = {
        d["loc"]: suggestion(str(d["loc"][-1]), _keys_at(model, d["loc"][:-1]))
        for d in details[: 5 * _MOST_SHOWN]
        if d["type"] == "extra_forbidden"
    }
    for detail in details:
        keys = detail["loc"]
        if detail["type"] == "extra_forbidden":
            yield keys, f"unknown key{unknown.get(keys, '')}"
        elif detail["type"] == "missing":
            # A misspelt key is one mistake, not two.
            if not any(
                unknown_keys[:-1] == keys[:-1] and repr(keys[-1]) in hint for unknown_keys, hint in unknown.items()
            ):
                yield keys, "is missing"
        elif detail["type"] != "too_short" or len(detail["input"]) < detail["ctx"]["min_length"]:
            yield _invalid(detail)  # a list that is short only for its invalid items is no further mistake


def _invalid(detail: ErrorDetails) -> ValidationIssue:
    """Describe an invalid value, and quote it if it is text and no secret."""
    keys, raised = tuple(key for key in detail["loc"] if key != "[key]"), detail.get("ctx", {}).get("error")
    if isinstance(raised, ValueError):
        return (*keys, *(raised.path if isinstance(raised, SpecError) else ())), str(raised)
    cause = _TYPE_CAUSES.get(detail["type"]) or detail["msg"].split(", unable")[0].replace("Input should", "must")
    shown = isinstance(detail["input"], str) and not any(str(key).endswith(_SECRET_ENDINGS) for key in keys)
    return keys, f"{cause}, not {excerpt(detail['input'])}" if shown else cause


def _keys_at(model: type[BaseModel], keys: KeyPath) -> list[str]:
    """Return the keys that are allowed at a path within a model."""
    for key in keys:
        if isinstance(key, str) and key in model.model_fields:
            model = next(_models_in(model.model_fields[key].annotation), model)
    return [info.alias or name for name, info in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the models within a type annotation. A signal's keys are those of its rules."""
    if annotation is Signal:
        yield Rule
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)
