"""One MQTT device by its profile: payloads to readings, and commands to payloads."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from string import Template
from typing import Any, NamedTuple

from protocols.errors import excerpt
from protocols.json_values import number, parse_json
from protocols.masking import masked
from protocols.mqtt.payloads import check_size, not_an_object
from protocols.mqtt.profile import CommandName, MqttProfile, Term
from protocols.readings import Reading, Switching, reading_of

_STATES = {"on": ("true", "on", "1", "heat", "auto"), "online": ("true", "online", "1")}
_NEGATIVES = ("false", "off", "0", "offline")
_TRIPS = ("overpower", "overcurrent", "overtemp", "true")
_MERGE_S = 120  # parts of a sum that are older than this no longer count, unless they are counters at rest


class Update(NamedTuple):
    reading: Reading
    online: bool | None
    setpoint_c: float | None
    unusable: list[str]  # each a quantity and its value, fit for a log
    tripped: bool  # its own protection has switched it off


@dataclass(frozen=True)
class _Place:
    name: str
    index: int
    term: Term
    paths: tuple[tuple[str, ...], ...]

    @property
    def takes_bare(self) -> bool:
        """Some versions send a state as the bare word instead of an object."""
        return () in self.paths or (self.name in _STATES and self.term.topic is not None)


class ProfiledDevice:
    def __init__(self, profile: MqttProfile, topic: str, channel: int) -> None:
        self.profile = profile
        self._variables = {"topic": topic, "channel": str(channel), "relay": str(channel + 1)}
        self._parts: dict[tuple[str, int], tuple[float, float]] = {}
        self._ahead: dict[str, set[int]] = {}  # parts of a counter that have come without the others
        self._places: dict[str, list[_Place]] = {}
        for name, terms in profile.values.items():
            for index, term in enumerate(terms):
                for source, root in [(term.topic, "")] if term.topic else [(m.topic, m.root) for m in profile.messages]:
                    paths = (self._fill(f"{root}.{path}").split(".") for path in term.path.split("|"))
                    place = _Place(name, index, term, tuple(tuple(filter(None, keys)) for keys in paths))
                    self._places.setdefault(self._fill(source), []).append(place)

    @property
    def topics(self) -> list[str]:
        return list(self._places)

    def paths(self, topic: str) -> list[str]:
        """Where in its messages values are looked for."""
        return list(dict.fromkeys(".".join(place.paths[0]) for place in self._places[topic] if place.paths[0]))

    def _fill(self, text: str, more: Mapping[str, object] | None = None) -> str:
        return Template(text).safe_substitute(self._variables, **(more or {}))

    def read(self, topic: str, payload: bytes, now_s: float) -> Update:
        """What this message changes. A value that is a sum uses the latest of its other parts."""
        places, changed, unusable = self._places[topic], dict[str, set[int]](), dict[str, object]()
        document = _document(payload, bare=any(place.takes_bare for place in places))
        for place in places:
            for written in _found(document, place):
                if (value := _value(place, written)) is None:
                    unusable[place.name] = written
                elif value or not place.term.zero_is_unknown:
                    self._parts[place.name, place.index] = value, now_s
                    changed.setdefault(place.name, set()).add(place.index)
        values = {name: self._sum(name, indices, now_s) for name, indices in changed.items()}
        if tripped := bool(values.get("tripped")):
            unusable.pop("on", None)  # the trip may stand in place of the state
        reading, unreal = reading_of(values)
        on, online = (None if (state := values.get(name)) is None else bool(state) for name in _STATES)
        unusable |= {name: values[name] for name in unreal}
        skipped = [f"{name}: {_shown(value)}" for name, value in unusable.items()]
        return Update(reading._replace(on=on), online, values.get("setpoint_c"), skipped, tripped)

    def _sum(self, name: str, changed: set[int], now_s: float) -> float | None:
        count = next(len(terms) for key, terms in self.profile.values.items() if key == name)
        parts = [self._parts.get((name, index)) for index in range(count)]
        known = [part for part in parts if part]
        if len(known) < count:
            return None
        if all(abs(now_s - time_s) <= _MERGE_S for _, time_s in known):
            self._ahead.pop(name, None)
        elif not name.endswith("_kwh"):
            return None
        elif not changed & (ahead := self._ahead.setdefault(name, set())):
            # After a gap, the later parts would look like a jump. They are at rest only if this one comes again first.
            ahead |= changed
            return None
        return sum(value for value, _ in known)

    def encode(
        self, name: CommandName, switching: Switching, valid_for_s: int, own_setpoint_c: float | None
    ) -> tuple[str, str]:
        command = self.profile.commands[name]
        variables = vars(switching) | {
            "seconds": valid_for_s,
            "milliseconds": 1000 * valid_for_s,
            "own_setpoint_c": own_setpoint_c,
        }
        # In a JSON payload, a topic with a quote in it must stay text.
        variables["topic"] = (
            json.dumps(self._variables["topic"])[1:-1] if command.payload.startswith("{") else self._variables["topic"]
        )
        return self._fill(command.topic), self._fill(command.payload, variables)

    def command_for(self, switching: Switching) -> CommandName:
        if not switching.on:
            return "off"
        if switching.setpoint_c is None:
            return "on" if switching.limit_kw is None else "limit"
        both = switching.limit_kw is not None and "setpoint_and_limit" in self.profile.commands
        return "setpoint_and_limit" if both else "setpoint"


def _shown(value: object) -> str:
    return excerpt(masked((value if isinstance(value, str) else json.dumps(value))[:200]), 40)


def _document(payload: bytes, *, bare: bool) -> Any:
    check_size(payload)
    text = payload.decode("utf-8-sig", errors="replace").strip()
    try:
        document = parse_json(text)
    except ValueError:
        document = text
    if not isinstance(document, dict) and not (bare and 0 < len(text) < 40 and not isinstance(document, list)):
        raise not_an_object(payload)
    return document


def _found(document: Any, place: _Place) -> Iterator[Any]:
    """The first of its paths that the document has, if any."""
    if not isinstance(document, dict) and place.takes_bare:
        yield document
        return
    for path in place.paths:
        value = document
        for key in path:
            if isinstance(value, dict):
                value = value.get(key)
            elif isinstance(value, list):
                value = value[int(key)] if key.isdecimal() and int(key) < len(value) else None
            elif key != "0":  # a single value stands for a list of one
                value = None
        if value is not None:
            yield value
            return


def _value(place: _Place, written: Any) -> float | None:
    if place.name == "tripped":
        return float(any(str(word).lower() in _TRIPS for word in (written if isinstance(written, list) else [written])))
    if place.name in _STATES:
        word = str(written).lower()
        return 1.0 if word in _STATES[place.name] else 0.0 if word in _NEGATIVES else None
    parts = [number(part) for part in (written if isinstance(written, list) else [written])]  # a list is by phase
    return None if None in parts or not parts else sum(part or 0.0 for part in parts) * place.term.scale
