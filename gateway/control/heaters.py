"""Heaters follow their wish. They come on only into room that is free, and are shed as a last resort."""

from gateway.control.layout import add_load, max_within
from gateway.control.memory import HeaterMemory
from gateway.control.situation import Situation
from protocols.readings import Switching

_SHED_S = 300
_HEATER_START_S = 5
_OWN_CONTROL = Switching(), "on its own thermostat"


def reserve(at: Situation, headroom: list[float]) -> set[str]:
    """Make room for heaters that are to come on, until the meter shows them. Returns those still off."""
    starting = set()
    for heater in at.layout.site.heaters:
        last = at.before.heaters.get(heater.id, HeaterMemory())
        rested = not last.shed or at.now_s - last.since_s >= _SHED_S
        if not last.on and rested and at.targets.heaters.get(heater.id, _OWN_CONTROL)[0].on:
            starting.add(heater.id)
            add_load(headroom, at.layout.per_kw[heater.id], -heater.max_kw)
        elif last.on:
            for index, per_kw in at.layout.per_kw[heater.id]:
                if index in at.readings and at.readings[index].time_s < last.since_s + _HEATER_START_S:
                    headroom[index] -= per_kw * heater.max_kw
    return starting


def command(at: Situation, free: list[float], starting: set[str]) -> None:
    # A heater is shed only when cutting every car and using every battery would not be enough.
    hopeless = [limit - other for limit, other in zip(at.firm_limits, at.others, strict=True)]
    # Their rest times come before a promise.
    free = [
        f + (firm - limit if firm > limit else 0)
        for f, firm, limit in zip(free, at.firm_limits, at.limits, strict=True)
    ]
    for battery in at.batteries:
        add_load(hopeless, battery.coefficients, -(battery.lowest_kw if battery.trusted else battery.measured_kw))
    for heater in at.layout.site.heaters:
        name, coefficients = heater.id, at.layout.per_kw[heater.id]
        command, last = (
            at.targets.heaters.get(name, _OWN_CONTROL),
            at.before.heaters.get(name, HeaterMemory()),
        )
        state = at.snapshot.devices[name]
        power = state.fresh(state.power_kw, at.now_s)
        over = [index for index, _ in coefficients if index in at.readings and hopeless[index] < 0]
        fits, constraint = max_within(free, coefficients)
        shed = False
        if command[0].on and last.on and over and (power is None or power.value > 0.05):
            command, shed = (Switching(on=False), at.limited_by(over[0])), True
            add_load(hopeless, coefficients, power.value if power else heater.max_kw)
        elif command[0].on and not last.on and (name not in starting or fits < 0):
            command, shed = (Switching(on=False), at.limited_by(constraint)), last.shed
        at.commands.heaters[name] = command
        changed = command[0].on != last.on
        at.after.heaters[name] = HeaterMemory(command[0].on, at.now_s if changed else last.since_s, shed)
