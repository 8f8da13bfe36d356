"""One control step. The plan saves money; this keeps the site safe, and has the last word."""

from gateway.control import batteries, cars, generators, heaters
from gateway.control.layout import Layout, add_load
from gateway.control.memory import ControlMemory
from gateway.control.sharing import share
from gateway.control.situation import Situation
from gateway.control.state import Commands, Snapshot, Targets


def control_step(
    layout: Layout, snapshot: Snapshot, targets: Targets, memory: ControlMemory
) -> tuple[Commands, ControlMemory]:
    """Changes none of its arguments."""
    at = Situation(layout, snapshot, targets, memory)
    headroom = at.headroom()
    starting = heaters.reserve(at, headroom)

    # Where everything should end up.
    target_kw = batteries.targets_kw(at)
    turn_s = 60 * layout.site.control.turn_minutes
    shares = share(at.movable, cars.targets(at), batteries.headroom_for_cars(at, headroom, target_kw), at.now_s, turn_s)
    by_batteries = batteries.command(at, headroom, shares, target_kw)

    # How far it can get now, while others may still draw what they had.
    free = [amount - taken for amount, taken in zip(headroom, by_batteries, strict=True)]
    for car in at.movable:
        add_load(free, car.coefficients, -car.held_a)
    heaters.command(at, free, starting)
    cars.command(at, free, shares)
    generators.command(at)
    at.after.cars_kw = at.cars_kw
    at.after.metered = {layout.constraints[index][:2]: reading.value for index, reading in at.readings.items()}
    return at.commands, at.after
