"""Translates for one MQTT device by its profile: payloads to readings, and commands to payloads."""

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

# The words that mean true for each state, false for any state, and a tripped protection.
_STATES = {"on": ("true", "on", "1", "heat", "auto"), "online": ("true", "online", "1")}
_NEGATIVES = ("false", "off", "0", "offline")
_TRIPS = ("overpower", "overcurrent", "overtemp", "true")
_MERGE_S = 120  # terms of a sum that are older than this no longer count, unless they are idle counters


class Update(NamedTuple):
    """What one message says about a device. Values that it does not mention are None."""

    reading: Reading
    online: bool | None
    setpoint_c: float | None
    unusable: list[str]  # each a quantity and its value, fit for a log
    tripped: bool  # its own protection has switched it off


@dataclass(frozen=True)
class _Source:
    """Where one term of a profile's value is found in the messages on a topic."""

    name: str
    index: int
    term: Term
    paths: tuple[tuple[str, ...], ...]

    @property
    def takes_bare(self) -> bool:
        """Whether the payload may be a bare value. Some firmware sends a state as a word instead of an object."""
        return () in self.paths or (self.name in _STATES and self.term.topic is not None)


class ProfiledDevice:
    """Decodes and encodes one device's messages. It does no I/O, but remembers the terms of summed values."""

    def __init__(self, profile: MqttProfile, topic: str, channel: int) -> None:
        self.profile = profile
        self._variables = {"topic": topic, "channel": str(channel), "relay": str(channel + 1)}
        self._terms: dict[tuple[str, int], tuple[float, float]] = {}  # by name and term: the latest value and its time
        self._ahead: dict[str, set[int]] = {}  # by counter: terms that have arrived while the others are stale
        self._sources: dict[str, list[_Source]] = {}
        for name, terms in profile.values.items():
            for index, term in enumerate(terms):
                for template, root in (
                    [(term.topic, "")] if term.topic else [(m.topic, m.root) for m in profile.messages]
                ):
                    paths = (self._fill(f"{root}.{path}").split(".") for path in term.path.split("|"))
                    source = _Source(name, index, term, tuple(tuple(filter(None, keys)) for keys in paths))
                    self._sources.setdefault(self._fill(template), []).append(source)

    @property
    def topics(self) -> list[str]:
        return list(self._sources)

    def paths(self, topic: str) -> list[str]:
        """Return the JSON paths at which values are looked for in messages on this topic."""
        return list(dict.fromkeys(".".join(source.paths[0]) for source in self._sources[topic] if source.paths[0]))

    def _fill(self, text: str, more: Mapping[str, object] | None = None) -> str:
        return Template(text).safe_substitute(self._variables, **(more or {}))

    def read(self, topic: str, payload: bytes, now_s: float) -> Update:
        """Decode a message. A value that is a sum uses the latest of its other terms. Raises DeviceError."""
        sources, changed, unusable = self._sources[topic], dict[str, set[int]](), dict[str, object]()
        document = _document(payload, bare=any(source.takes_bare for source in sources))
        for source in sources:
            for written in _found(document, source):
                if (value := _value(source, written)) is None:
                    unusable[source.name] = written
                elif value or not source.term.zero_is_unknown:
                    self._terms[source.name, source.index] = value, now_s
                    changed.setdefault(source.name, set()).add(source.index)
        values = {name: self._sum(name, indices, now_s) for name, indices in changed.items()}
        if tripped := bool(values.get("tripped")):
            unusable.pop("on", None)  # the trip may stand in place of the state
        reading, implausible = reading_of(values)
        on, online = (None if (state := values.get(name)) is None else bool(state) for name in _STATES)
        unusable |= {name: values[name] for name in implausible}
        skipped = [f"{name}: {_shown(value)}" for name, value in unusable.items()]
        return Update(reading._replace(on=on), online, values.get("setpoint_c"), skipped, tripped)

    def _sum(self, name: str, changed: set[int], now_s: float) -> float | None:
        """Add up the terms of a value, or return None if one is missing or stale.

        A stale term of an energy counter still counts once it is known to be idle, such as a tariff register not in
        use.
        """
        count = next(len(terms) for key, terms in self.profile.values.items() if key == name)
        parts = [self._terms.get((name, index)) for index in range(count)]
        known = [part for part in parts if part]
        if len(known) < count:
            return None
        if all(abs(now_s - time_s) <= _MERGE_S for _, time_s in known):
            self._ahead.pop(name, None)
        elif not name.endswith("_kwh"):
            return None
        elif not changed & (ahead := self._ahead.setdefault(name, set())):
            # After an outage, terms that arrive later would look like a jump. They are idle only if this one repeats.
            ahead |= changed
            return None
        return sum(value for value, _ in known)

    def encode(
        self, name: CommandName, switching: Switching, valid_for_s: int, own_setpoint_c: float | None
    ) -> tuple[str, str]:
        """Return the topic and payload of a command. `own_setpoint_c` is the device's normal setpoint."""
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
        """Choose the profile's command that expresses `switching`."""
        if not switching.on:
            return "off"
        if switching.setpoint_c is None:
            return "on" if switching.limit_kw is None else "limit"
        both = switching.limit_kw is not None and "setpoint_and_limit" in self.profile.commands
        return "setpoint_and_limit" if both else "setpoint"


def _shown(value: object) -> str:
    return excerpt(masked((value if isinstance(value, str) else json.dumps(value))[:200]), 40)


def _document(payload: bytes, *, bare: bool) -> Any:
    """Parse a payload as a JSON object or, if `bare` is set, also as a short bare value. Raises DeviceError."""
    check_size(payload)
    text = payload.decode("utf-8-sig", errors="replace").strip()
    try:
        document = parse_json(text)
    except ValueError:
        document = text
    if not isinstance(document, dict) and not (bare and 0 < len(text) < 40 and not isinstance(document, list)):
        raise not_an_object(payload)
    return document


def _found(document: Any, source: _Source) -> Iterator[Any]:
    """Yield the value at the first of the source's paths that the document has, if any."""
    if not isinstance(document, dict) and source.takes_bare:
        yield document
        return
    for path in source.paths:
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


def _value(source: _Source, written: Any) -> float | None:
    """Convert a JSON value to a scaled number, or a state to 0 or 1. Return None if it is unusable."""
    if source.name == "tripped":
        return float(any(str(word).lower() in _TRIPS for word in (written if isinstance(written, list) else [written])))
    if source.name in _STATES:
        word = str(written).lower()
        return 1.0 if word in _STATES[source.name] else 0.0 if word in _NEGATIVES else None
    parts = [number(part) for part in (written if isinstance(written, list) else [written])]  # one for each phase
    return None if None in parts or not parts else sum(part or 0.0 for part in parts) * source.term.scale
