"""A value over time: a number, the name of a series column, or rules by weekday, hour and month."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from statistics import fmean
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, TypeAdapter

from optimizer.spec import LARGEST, NO_FLAG, MinuteOfDay, Spec, SpecError
from optimizer.timegrid import TimeGrid

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FLAGS = {"true": 1, "false": 0}


def _names_from(names: Sequence[str]) -> BeforeValidator:
    """Return a validator that reads `mon-fri`, `nov-mar` or `[sat, sun]` as a tuple of names."""

    def read(written: object) -> tuple[str, ...]:
        chosen: list[str] = []
        for part in written if isinstance(written, list | tuple) else str(written).split(","):
            ends = [end.strip().lower()[:3] for end in str(part).split("-")]
            if len(ends) > 2 or not set(ends) <= set(names):
                raise ValueError(f"{part!r} is not one of {', '.join(names)}, or a range of them")
            first, last = names.index(ends[0]), names.index(ends[-1])
            chosen += [names[(first + i) % len(names)] for i in range((last - first) % len(names) + 1)]
        return tuple(chosen)

    return BeforeValidator(read, json_schema_input_type=str | list[str])


def _number_or_column(written: object) -> float | str:
    if not isinstance(written, str | int | float) or written == "":
        raise ValueError("must be a number, the name of a series column, or a list of time-of-use rules")
    if str(written).lower() in _FLAGS:
        raise ValueError(NO_FLAG)
    try:
        number = float(str(written))  # as text, an integer of any size is a float
    except ValueError:
        if str(written).replace(",", "").lstrip("-").isdigit():
            raise ValueError(f"write {written!r} with a decimal point and no comma") from None
        return str(written)
    if not abs(number) <= LARGEST:
        raise ValueError(f"must be a number between {-LARGEST:g} and {LARGEST:g}")
    return number


class Rule(Spec):
    """A value, and the local times at which it holds. Hours may run over midnight."""

    value: Annotated[float | str, PlainValidator(_number_or_column, json_schema_input_type=float | str | bool)]
    days: Annotated[tuple[str, ...], _names_from(_DAYS)] = _DAYS
    months: Annotated[tuple[str, ...], _names_from(_MONTHS)] = _MONTHS
    start: MinuteOfDay = Field(default=0, alias="from")
    end: MinuteOfDay = Field(default=24 * 60, alias="to")

    def holds(self, local: datetime) -> bool:
        minute = local.hour * 60 + local.minute
        if self.start < self.end:
            in_hours = self.start <= minute < self.end
        else:
            in_hours = minute >= self.start or minute < self.end
        return in_hours and _DAYS[local.weekday()] in self.days and _MONTHS[local.month - 1] in self.months

    @property
    def always(self) -> bool:
        all_day = (self.end - self.start) % (24 * 60) == 0
        return all_day and set(self.days) == set(_DAYS) and set(self.months) == set(_MONTHS)


@dataclass(frozen=True)
class Signal:
    """A value over time, as a list of rules. The first rule that holds gives the value, and the last always holds."""

    rules: tuple[Rule, ...]
    lowest_allowed: float = -math.inf
    is_limit: bool = False  # a period takes the lowest value within it, not the mean
    stated: bool = True  # False for a placeholder, whose values a forecast or a feed is to supply

    @classmethod
    def of(cls, value: float | str) -> Self:
        return cls((Rule(value=value),))

    @property
    def columns(self) -> list[str]:
        return [rule.value for rule in self.rules if isinstance(rule.value, str)]

    def at(self, local: datetime, column: Callable[[str], float]) -> float:
        """Return the value at a local time. `column` gives the value of a series column at that time."""
        rules = self.rules
        value = rules[0].value if len(rules) == 1 else next(r.value for r in rules if r.holds(local))
        return column(value) if isinstance(value, str) else value

    def over(self, grid: TimeGrid, series: Mapping[str, Sequence[float]]) -> list[float]:
        """Return one value for each period."""
        if len(self.rules) == 1:
            value = self.rules[0].value
            return list(series[value]) if isinstance(value, str) else [value] * grid.periods

        def period(t: int) -> float:
            # A rule may begin or end inside a period.
            moments = range(int(grid.edges_s[t]), int(grid.edges_s[t + 1]), 300)
            values = [self.at(grid.local(time_s), lambda name: series[name][t]) for time_s in moments]
            return min(values) if self.is_limit else fmean(values)

        return [period(t) for t in range(grid.periods)]

    def possible(self, column: Callable[[str], Iterable[float]]) -> list[float]:
        """Return every value that the signal can take."""
        parts = (column(r.value) if isinstance(r.value, str) else [r.value] for r in self.rules)
        return [value for part in parts for value in part]


_RULES = TypeAdapter(tuple[Rule, ...])


def _flags_as_numbers(written: Any) -> Any:
    if isinstance(written, list):
        return [_flags_as_numbers(rule) for rule in written]
    if isinstance(written, dict) and "value" in written:
        return written | {"value": _flags_as_numbers(written["value"])}
    return _FLAGS.get(str(written).lower(), written)


def _reader(lowest_allowed: float, *, is_limit: bool = False, is_flag: bool = False) -> PlainValidator:
    """Return a validator that reads a number, a column's name or a list of rules as a `Signal`."""

    def read(written: Any) -> Signal:
        written = _flags_as_numbers(written) if is_flag else written
        if isinstance(written, Signal):
            rules = written.rules
        elif isinstance(written, list):
            rules = _RULES.validate_python(written)
        else:
            rules = (Rule(value=_number_or_column(written)),)
        if not rules or not rules[-1].always:
            raise SpecError((), "the last rule must have only a value, for all other times")
        if any(isinstance(rule.value, float) and rule.value < lowest_allowed for rule in rules):
            raise ValueError(f"must be at least {lowest_allowed:g}")
        return Signal(rules, lowest_allowed, is_limit)

    return PlainValidator(read, json_schema_input_type=float | str | bool | list[Rule])


def _write(signal: Signal) -> Any:
    """Return a signal as the site file would state it."""
    if len(signal.rules) == 1:
        return signal.rules[0].value
    return [rule.model_dump(mode="json", by_alias=True, exclude_defaults=True) for rule in signal.rules]


# The kinds of signal. Varying takes any number, Amount none below 0 and Factor none below 0.1. A Limit is an Amount of
# which a period takes the lowest value.
Varying = Annotated[Signal, _reader(-math.inf), PlainSerializer(_write)]
Amount = Annotated[Signal, _reader(0), PlainSerializer(_write)]
Factor = Annotated[Signal, _reader(0.1), PlainSerializer(_write)]
Limit = Annotated[Signal, _reader(0, is_limit=True), PlainSerializer(_write)]
# 1 or 0, true or false; it holds for a period only if it holds throughout.
Flag = Annotated[Signal, _reader(0, is_limit=True, is_flag=True), PlainSerializer(_write)]
