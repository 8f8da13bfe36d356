"""Holds what the services have published for the control loop: targets, and schedules of external limits.

The loop reads only this data, so it runs none of a service's code. If a service fails, its targets expire, while its
limits stay in force and follow their schedule.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from gateway.control.connector_state import ConnectorKey
from gateway.control.state import CarTarget, ExternalLimit, Targets
from gateway.devices.chargers.connector import Connector

TargetSource = Literal["planner", "market", "commands"]
_UNAUTHORISED = CarTarget(0, reason="its RFID tag is not on the list")


class PublishedTargets(NamedTuple):
    """Targets that hold until a given time. A car's target holds only for the session that it was made for."""

    targets: Targets
    valid_until_s: float
    sessions: Mapping[ConnectorKey, int | None]


class ScheduledLimit(NamedTuple):
    """An external limit, and the time during which the control step keeps it."""

    from_s: float
    until_s: float
    limit: ExternalLimit


@dataclass(frozen=True)
class LimitSchedule:
    """Limits with their times. The schedule as a whole applies only between `valid_from_s` and `valid_until_s`."""

    limits: Sequence[ScheduledLimit]
    valid_from_s: float = -math.inf
    valid_until_s: float = math.inf
    sizes_fallbacks: bool = False  # the chargers' fallback limits must fit all of it, whenever it applies

    def at(self, now_s: float) -> list[ExternalLimit]:
        if not self.valid_from_s <= now_s < self.valid_until_s:
            return []
        return [limit for from_s, until_s, limit in self.limits if from_s <= now_s < until_s]

    def next_change_s(self, now_s: float) -> float:
        spans = [(self.valid_from_s, self.valid_until_s), *(scheduled[:2] for scheduled in self.limits)]
        return min((edge_s for span in spans for edge_s in span if edge_s > now_s), default=math.inf)


@dataclass
class Board:
    """The latest targets and limit schedules of each source. Publishing replaces what that source published before."""

    connectors: Mapping[ConnectorKey, Connector]
    _targets: dict[TargetSource, Sequence[PublishedTargets]] = field(default_factory=dict, init=False)
    _schedules: dict[str, Sequence[LimitSchedule]] = field(default_factory=dict, init=False)
    _in_force: tuple[float, float, Sequence[ExternalLimit]] | None = field(default=None, init=False)

    def publish_targets(self, source: TargetSource, parts: Iterable[tuple[Targets, float]]) -> None:
        """Publish targets, each part with the time until which it is valid."""
        self._targets[source] = tuple(
            PublishedTargets(targets, until_s, {key: self.connectors[key].state.session for key in targets.cars})
            for targets, until_s in parts
        )

    def publish_limits(self, source: str, *schedules: LimitSchedule) -> None:
        self._schedules[source], self._in_force = schedules, None

    def planned_targets(self, now_s: float) -> Targets:
        """Return the planner's targets alone, or no targets if they have expired."""
        return next(iter(self._valid("planner", now_s)), Targets())

    def targets(self, now_s: float) -> Targets:
        """Return the valid targets. Users' commands overrule the market, which overrules the planner.

        A device without a target gets the control step's default, except that an unauthorised car stays paused.
        """
        merged = self.planned_targets(now_s)
        cars, batteries, heaters = dict(merged.cars), dict(merged.batteries), dict(merged.heaters)
        for targets in (*self._valid("market", now_s), *self._valid("commands", now_s)):
            cars.update(targets.cars)
            batteries.update(targets.batteries)
            heaters.update(targets.heaters)
        for key, connector in self.connectors.items():
            if key not in cars and connector.state.session is not None and not connector.authorised:
                cars[key] = _UNAUTHORISED
        return replace(merged, cars=cars, batteries=batteries, heaters=heaters)

    def _valid(self, source: TargetSource, now_s: float) -> Iterable[Targets]:
        for targets, valid_until_s, sessions in self._targets.get(source, ()):
            if now_s < valid_until_s:
                cars = {k: car for k, car in targets.cars.items() if self.connectors[k].state.session == sessions[k]}
                yield replace(targets, cars=cars)

    def external_limits(self, now_s: float) -> Sequence[ExternalLimit]:
        """Return the limits in force. They are cached until the next one begins or ends, since schedules are long."""
        if self._in_force is None or not self._in_force[0] <= now_s < self._in_force[1]:
            schedules = self._all_schedules()
            until_s = min((schedule.next_change_s(now_s) for schedule in schedules), default=math.inf)
            self._in_force = now_s, until_s, tuple(limit for schedule in schedules for limit in schedule.at(now_s))
        return self._in_force[2]

    def limits_to_come(self, now_s: float) -> list[ExternalLimit]:
        """Return every limit that the chargers' fallback limits must fit, now or later."""
        schedules = (schedule for schedule in self._all_schedules() if schedule.sizes_fallbacks)
        return [limit for schedule in schedules for _, until_s, limit in schedule.limits if until_s > now_s]

    def _all_schedules(self) -> list[LimitSchedule]:
        return [schedule for schedules in self._schedules.values() for schedule in schedules]
