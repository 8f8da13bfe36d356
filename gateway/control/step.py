"""One control step. The plan's targets save money; the step overrules them wherever a limit requires it.

A step has three stages:

1. `Situation` estimates the load that the gateway does not control, and reserves current for the chargers that it
   cannot count on. What is left of each constraint is the headroom.
2. The headroom is shared among cars and batteries, as if every device followed its command at once.
3. Since they do not, reductions come before increases: a lower limit is commanded at once, but a higher one gets only
   what is free while every other car still draws the most that it may. Later steps complete the increase.
"""

from gateway.control import balance_trial, batteries, cars, generators, heaters, phase_switching
from gateway.control.layout import Layout, add_load
from gateway.control.memory import ControlMemory
from gateway.control.sharing import allocate
from gateway.control.situation import Situation
from gateway.control.state import Commands, Snapshot, Targets


def control_step(
    layout: Layout, snapshot: Snapshot, targets: Targets, memory: ControlMemory
) -> tuple[Commands, ControlMemory]:
    """Return the commands for this moment, and the memory to pass to the next step. No argument is changed."""
    situation = Situation(layout, snapshot, targets, memory)
    headroom = situation.headroom()
    starting_heaters = heaters.reserve(situation, headroom)

    # Decide where every car and battery should end up.
    target_kw = batteries.targets_kw(situation)
    turn_s = 60 * layout.site.control.turn_minutes
    car_targets = phase_switching.targets(situation, cars.targets(situation))
    car_targets = balance_trial.targets(situation, headroom, car_targets)
    left = batteries.headroom_for_cars(situation, headroom, target_kw)
    shares = allocate(situation.controllable_cars, car_targets, left, situation.now_s, turn_s, memory.resting_until_s)
    battery_loads = batteries.command(situation, headroom, shares, target_kw)

    # Go only as far as is safe while cars may still draw what they were allowed before.
    free = [amount - load for amount, load in zip(headroom, battery_loads, strict=True)]
    for car in situation.controllable_cars:
        add_load(free, car.coefficients, -car.reserved_a)
    heaters.command(situation, free, starting_heaters)
    cars.command(situation, free, shares)
    phase_switching.command(situation, shares, left)
    generators.command(situation)

    situation.new_memory.cars_kw = situation.cars_kw
    situation.new_memory.metered = {
        layout.constraints[index][:2]: reading.value for index, reading in situation.readings.items()
    }
    return situation.commands, situation.new_memory
