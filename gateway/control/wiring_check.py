"""Compares the steps in the cars' currents with those at the grid meter, to find a charger on other lines than stated.

Whenever the site has come to rest after a change, the meter's step on each line should be what the cars' steps give on
the believed wiring. If it is not, and exactly one other wiring of one charger explains it, that wiring has been
observed. A step of the building at the same moment makes nothing fit, and is ignored. Only unbalanced cars can show a
mistake, and only they are affected by one.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

from gateway.control.connector_state import ConnectorKey
from gateway.control.connectors import CarStatus
from gateway.control.layout import ChargerLayout, Layout
from gateway.control.state import Timed
from optimizer.electrical import Channel

Lines = tuple[Channel, ...]
_Currents = dict[ConnectorKey, tuple[float, ...]]  # by the charger's own phases
_CHANGE_A = 1.5  # less than this is noise
_STEP_A = 4  # the least unbalanced step of a car that is evidence
_REST_S = 6  # longer than a meter is late
_FOLLOWED_S = 3.5  # a sample this long after a new limit is taken to show it
_LONGEST_STEP_S = 150  # over a longer time, the building has probably changed too
_MOST_EVIDENCE = 3


class Finding(NamedTuple):
    """A charger's lines as the meter has shown them, and how many more steps speak for them than for the site file."""

    lines: Lines
    evidence: int


class _Moment(NamedTuple):
    time_s: float
    meter_a: dict[Channel, float]
    cars_a: _Currents


class WiringMemory(NamedTuple):
    """The site's state when it was last at rest and when it last changed, and the findings by charger."""

    at_rest: _Moment | None = None
    changed: _Moment | None = None
    findings: Mapping[str, Finding] = {}


def check(
    layout: Layout, channels: Sequence[Timed | None], cars: Sequence[CarStatus], memory: WiringMemory
) -> WiringMemory:
    """Return the memory after a look at the grid meter's values by channel."""
    readings = {line: timed for line in layout.supply.loaded_lines if (timed := channels[line])}
    cars_a = _currents(cars)
    if len(readings) < 2 or cars_a is None:
        return memory._replace(changed=None)
    now = _Moment(min(timed.time_s for timed in readings.values()), {k: t.value for k, t in readings.items()}, cars_a)
    if memory.changed is None or _differs(memory.changed, now):
        return memory._replace(changed=now)
    if now.time_s - memory.changed.time_s < _REST_S:
        return memory
    before, findings = memory.at_rest, memory.findings
    comparable = (
        before and now.time_s - before.time_s <= _LONGEST_STEP_S and before.meter_a.keys() == now.meter_a.keys()
    )
    if before and comparable and before.time_s < memory.changed.time_s:
        findings = _judged(layout, before, now, findings)
    return WiringMemory(now, memory.changed, findings)


def _currents(cars: Sequence[CarStatus]) -> _Currents | None:
    """Return what each car draws, or None while a car has no sample that shows its present limit."""
    currents = {}
    for car in cars:
        state, phases = car.state, car.charger.spec.phases
        if car.measured_a is None or (car.measured_a and state.measured_s < state.granted_s + _FOLLOWED_S):
            return None
        if car.measured_a:  # a charger that does not report each phase is taken to be balanced
            known = None not in state.current_a[:phases]
            currents[state.key] = (
                tuple(amps or 0.0 for amps in state.current_a[:phases]) if known else (car.measured_a,) * phases
            )
    return currents


def _differs(first: _Moment, second: _Moment) -> bool:
    if first.meter_a.keys() != second.meter_a.keys() or first.cars_a.keys() != second.cars_a.keys():
        return True
    pairs = [(amps, second.meter_a[line]) for line, amps in first.meter_a.items()]
    pairs += [pair for key, amps in first.cars_a.items() for pair in zip(amps, second.cars_a[key], strict=True)]
    return any(abs(a - b) > _CHANGE_A for a, b in pairs)


def _judged(layout: Layout, before: _Moment, after: _Moment, findings: Mapping[str, Finding]) -> Mapping[str, Finding]:
    """Return the findings after one step."""
    believed = {name: finding.lines for name, finding in findings.items()}
    keys = before.cars_a.keys() | after.cars_a.keys()
    if len(after.meter_a) < layout.supply.phases:
        # A reduction that answers a step of the building can then look like other wiring, so only starts count.
        keys = after.cars_a.keys() - before.cars_a.keys()
    stepped = sorted({key[0] for key in keys if _is_evidence(key, before, after)})
    stepped = [name for name in stepped if layout.chargers[name].spec.wiring]
    if not stepped:
        return findings
    fits = _Comparison(layout, before, after, believed).fits
    options = {
        name: [lines for lines in _wirings(layout, layout.chargers[name]) if fits(name, lines)] for name in stepped
    }
    if fits():  # a finding gains where it alone explains the step
        confirmed = (n for n in stepped if n in findings and layout.chargers[n].wiring.lines not in options[n])
        return {
            **findings,
            **{n: findings[n]._replace(evidence=min(_MOST_EVIDENCE, findings[n].evidence + 1)) for n in confirmed},
        }
    suspects = [name for name in stepped if options[name]]
    if len(suspects) != 1:
        return findings
    name = suspects[0]
    if layout.chargers[name].wiring.lines not in options[name]:
        return {**findings, name: Finding(options[name][0], 1)}
    weaker = {**findings, name: findings[name]._replace(evidence=findings[name].evidence - 1)}
    return {name: finding for name, finding in weaker.items() if finding.evidence}


def _is_evidence(key: ConnectorKey, before: _Moment, after: _Moment) -> bool:
    """Return whether a car has made a step that is large and unbalanced enough to show its lines."""
    then_a, now_a = before.cars_a.get(key, ()), after.cars_a.get(key, ())
    steps_a = [(now_a[i] if now_a else 0) - (then_a[i] if then_a else 0) for i in range(len(then_a or now_a))]
    return (max(steps_a) - min(steps_a) if len(steps_a) == 3 else max(map(abs, steps_a))) >= _STEP_A


def _wirings(layout: Layout, charger: ChargerLayout) -> Iterator[Lines]:
    """Yield every way in which a charger could be wired. Rotations come first, since they are the usual ones."""
    lines = layout.supply.loaded_lines
    rotations = [(lines[start:] + lines[:start])[: len(charger.wiring.loaded_lines)] for start in range(len(lines))]
    yield from dict.fromkeys([*rotations, *permutations(lines, len(charger.wiring.loaded_lines))])


class _Comparison:
    """Tests whether the meter's step is the one that the cars' steps give."""

    def __init__(self, layout: Layout, before: _Moment, after: _Moment, believed: Mapping[str, Lines]) -> None:
        self._layout, self._before, self._after, self._believed = layout, before, after, believed
        self._steps_a = {line: amps - before.meter_a[line] for line, amps in after.meter_a.items()}
        # Between lines, the building's unknown phase angle changes what a car adds to a line's current.
        share = 0.3 if len(layout.site.facets) > layout.supply.phases else 0.1
        self._tolerance_a = _CHANGE_A + share * max(map(abs, self._steps_a.values()))

    def fits(self, name: str = "", lines: Lines = ()) -> bool:
        """Return whether the believed wiring fits, with one charger on other lines if one is named."""
        wired = {**self._believed, name: lines}
        then_a, now_a = (self._cars_a(moment.cars_a, wired) for moment in (self._before, self._after))
        return all(abs(now_a[k] - then_a[k] - step_a) <= self._tolerance_a for k, step_a in self._steps_a.items())

    def _cars_a(self, cars_a: _Currents, wired: Mapping[str, Lines]) -> dict[Channel, float]:
        sums_a = dict.fromkeys(self._layout.site.facets, 0.0)
        for (name, _), currents_a in cars_a.items():
            stated = self._layout.chargers[name].wiring
            used = [phase for phase, amps in enumerate(currents_a) if amps > _CHANGE_A] or [0]
            wiring = stated._replace(lines=wired.get(name, stated.lines)).using(used)
            for facet in sums_a:
                sums_a[facet] += wiring.load_on(facet) * max(currents_a)
        return {k: max((amps for f, amps in sums_a.items() if f.line == k), default=math.nan) for k in self._steps_a}


def describe(charger: ChargerLayout, lines: Lines) -> str:
    """Return the text of the alarm for a finding."""
    observed, stated = (", ".join(line.name for line in some) for some in (lines, charger.wiring.loaded_lines))
    return f"the grid meter shows it on [{observed}], but its `wiring` is [{stated}]; it is counted on both"
