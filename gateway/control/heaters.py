"""Switches heaters as their targets say, as far as the limits allow.

A running heater counts as part of the building's load. Before one is switched on, its power is taken out of the
headroom, and it waits until the cars have been reduced to fit. It is shed only as a last resort: when pausing every
car and discharging every battery would not end an overload.
"""

from gateway.control.layout import add_load, max_within
from gateway.control.memory import HeaterMemory
from gateway.control.situation import Situation
from gateway.sitefile.schema import HeaterEntry
from protocols.readings import Switching

_SHED_S = 300  # a heater that was shed stays off for at least this long
_START_S = 5  # the time until a meter shows a heater that was switched on
_OWN_CONTROL = Switching(), "on its own thermostat"


def reserve(situation: Situation, headroom: list[float]) -> set[str]:
    """Subtract from `headroom` the heaters that are due to come on, or are too newly on for the meter to show them.

    Return the ids of those that are due to come on.
    """
    starting, readings = set(), situation.readings
    for heater in situation.layout.site.heaters:
        last = situation.old_memory.heaters.get(heater.id, HeaterMemory())
        may_start = not last.shed or situation.now_s - last.since_s >= _SHED_S
        if not last.on and may_start and situation.targets.heaters.get(heater.id, _OWN_CONTROL)[0].on:
            starting.add(heater.id)
            add_load(headroom, situation.layout.per_kw[heater.id], -heater.max_kw)
        elif last.on:
            for index, per_kw in situation.layout.per_kw[heater.id]:
                if index in readings and readings[index].time_s < last.since_s + _START_S:
                    headroom[index] -= per_kw * heater.max_kw
    return starting


def command(situation: Situation, free: list[float], starting: set[str]) -> None:
    """Command every heater. `free` is the headroom that is certain, with the `starting` heaters already subtracted."""
    # The headroom with every car paused and every battery giving all that it can be trusted to.
    best_case = [limit - load for limit, load in zip(situation.firm_limits, situation.uncontrolled, strict=True)]
    for battery in situation.batteries:
        battery.add_to(best_case, battery.lowest_kw if battery.trusted else battery.measured_kw, -1)
    # Keep a heater off only for firm limits, and never for a flexibility commitment.
    firm_free = [
        amount + (firm - limit if firm > limit else 0)
        for amount, firm, limit in zip(free, situation.firm_limits, situation.limits, strict=True)
    ]
    for heater in situation.layout.site.heaters:
        _command_heater(situation, heater, heater.id in starting, firm_free, best_case)


def _command_heater(
    situation: Situation, heater: HeaterEntry, starting: bool, free: list[float], best_case: list[float]
) -> None:
    """Pass on a heater's target, unless it must be shed or cannot start yet. Shedding adds its power to `best_case`."""
    name, coefficients = heater.id, situation.layout.per_kw[heater.id]
    switching, reason = situation.targets.heaters.get(name, _OWN_CONTROL)
    last, state = situation.old_memory.heaters.get(name, HeaterMemory()), situation.snapshot.devices[name]
    power = state.fresh(state.power_kw, situation.now_s)
    overloaded = [index for index, _ in coefficients if index in situation.readings and best_case[index] < 0]
    spare_kw, constraint = max_within(free, coefficients)
    shed = False
    if switching.on and last.on and overloaded and (power is None or power.value > 0.05):
        switching, reason, shed = Switching(on=False), situation.limited_by(overloaded[0]), True
        add_load(best_case, coefficients, power.value if power else heater.max_kw)
    elif switching.on and not last.on and (not starting or spare_kw < 0):
        switching, reason, shed = Switching(on=False), situation.limited_by(constraint), last.shed
    situation.commands.heaters[name] = switching, reason
    since_s = situation.now_s if switching.on != last.on else last.since_s
    situation.new_memory.heaters[name] = HeaterMemory(switching.on, since_s, shed)
