"""The base class of all input that a user writes, and the value types that recur in it."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, field_validator

KeyPath = tuple[str | int, ...]

# Far above any real power, energy or price, and far below where the solver loses its precision.
LARGEST = 1e7
NO_FLAG = "must be a number, not true or false"


def _flag_became_number(written: object, read: object) -> bool:
    if isinstance(written, dict) and isinstance(read, dict):
        written, read = list(written.values()), list(read.values())
    if isinstance(written, list | tuple) and isinstance(read, list | tuple):
        return not set(map(type, written)) <= {float, int} and any(map(_flag_became_number, written, read))
    return type(written) is bool and type(read) in (float, int)


class Spec(BaseModel):
    """An immutable, validated input that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="wrap")
    @classmethod
    def _flags_are_no_numbers(cls, written: Any, validate: Callable[[Any], Any]) -> Any:
        """Refuse true and false for a number. Pydantic's strict mode would too, but also refuses YAML's text."""
        if _flag_became_number(written, read := validate(written)):
            raise ValueError(NO_FLAG)
        return read

    def default_to(self, **values: Any) -> None:
        """Give the keys that the user has left out a default that depends on other keys. Only validators call this."""
        vars(self).update({key: value for key, value in values.items() if key not in self.model_fields_set})

    def walk(self, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
        """Yield every value at any depth, with the keys that lead to it."""
        for key in type(self).model_fields:
            value = getattr(self, key)
            items = enumerate(value) if isinstance(value, tuple) else [(None, value)]
            for index, item in items:
                here = (*path, key) if index is None else (*path, key, index)
                yield here, item
                if isinstance(item, Spec):
                    yield from item.walk(here)


class SpecError(ValueError):
    """A validation issue with a key below the object that a validator checks. `path` leads to that key."""

    def __init__(self, path: KeyPath, cause: str) -> None:
        super().__init__(cause)
        self.path = path


def require_order(spec: Spec, *keys: str) -> None:
    """Refuse values that fall from one key to the next. Keys that are unset do not count."""
    present = [(key, getattr(spec, key)) for key in keys if getattr(spec, key) is not None]
    for index, (key, value) in enumerate(present[1:]):
        lower_key, lower = present[index]
        if value < lower:
            raise SpecError((key,), f"{value:g} is below {lower_key} ({lower:g})")


def _name(text: str) -> str:
    if not text.isprintable() or "/" in text or text != text.strip() or not 0 < len(text) <= 64:
        raise ValueError("a name has 1 to 64 printable characters, no '/' and no space at either end")
    return text


def known_timezone(name: str) -> str:
    """Return the name if it is a known time zone, and raise ValueError otherwise."""
    # The form is checked first, because ZoneInfo opens the name as a file and imports its folders as packages.
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        if re.fullmatch(r"[A-Za-z][\w+-]*(/[A-Za-z][\w+-]*){0,3}", name) and ZoneInfo(name):
            return name
    raise ValueError(f"{name[:60]!r} is not a time zone; write it like Europe/Amsterdam")


def _minute_of_day(text: object) -> int:
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::00)?", str(text))
    if not match or (minute := int(match[1]) * 60 + int(match[2])) > 24 * 60:
        raise ValueError(f"{text!r} is not a time of day; write it like 07:30")
    return minute


Name = Annotated[str, AfterValidator(_name)]
Timezone = Annotated[str, AfterValidator(known_timezone)]
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
Share = Annotated[float, Field(ge=0, le=1)]
Celsius = Annotated[float, Field(ge=-60, le=150)]
Efficiency = Annotated[float, Field(ge=0.05, le=1)]
MinuteOfDay = Annotated[
    int,
    BeforeValidator(_minute_of_day, json_schema_input_type=str),
    PlainSerializer(lambda m: f"{m // 60:02}:{m % 60:02}"),
]
