"""Lets a car show that it is balanced, where the building's own imbalance would otherwise never let it start.

A car on a three-phase charger counts as unbalanced until a sample shows otherwise. If that keeps it paused, it gets its
minimum current until its first sample. A single-phase car exceeds the imbalance limit for that long, but never a fuse.
"""

import math
from collections.abc import Mapping, Sequence

from gateway.control.connector_state import ConnectorKey
from gateway.control.connectors import CarStatus
from gateway.control.layout import CarWiring
from gateway.control.situation import Situation
from gateway.control.state import CarTarget

_WAIT_S = 60  # for how long the car must have been paused
_TRIAL_S = 90  # a car may take this long to start
_RETRY_S = 1800


def targets(
    situation: Situation, headroom: Sequence[float], planned: Mapping[ConnectorKey, CarTarget]
) -> Mapping[ConnectorKey, CarTarget]:
    """Return the targets with at most one car on trial, and count that car as balanced for this step."""
    layout, now_s = situation.layout, situation.now_s
    if not layout.imbalance:
        return planned
    started_s = {key: at_s for key, at_s in situation.old_memory.trials_s.items() if now_s - at_s < _RETRY_S}
    situation.new_memory.trials_s = started_s
    for car in situation.controllable_cars:
        key, charger = car.state.key, car.charger
        target = planned.get(key, CarTarget())
        if not target.max_kw or not _is_unproven(car):
            continue
        blocked = any(headroom[i] < load * charger.min_a for i, load in car.coefficients if i in layout.imbalance)
        waited = not car.memory.limit_a and now_s - car.memory.since_s >= _WAIT_S
        if blocked and waited and now_s - max(started_s.values(), default=-math.inf) >= _TRIAL_S:
            started_s.setdefault(key, now_s)
        if now_s - started_s.get(key, -math.inf) < _TRIAL_S:
            balanced = CarWiring(charger.all_phases, True, situation.observed_lines.get(key[0]))
            car.coefficients = layout.coefficients(charger, balanced)
            least_kw, reason = charger.wiring.power_kw(charger.min_a), "it shows whether it uses three phases"
            return {**planned, key: target._replace(max_kw=least_kw, reserved_kw=0, reason=reason)}
    return planned


def _is_unproven(car: CarStatus) -> bool:
    memory = car.memory
    return car.charger.spec.current_type == "ac" and len(memory.phases) == 3 and not (memory.balanced or memory.is_full)
