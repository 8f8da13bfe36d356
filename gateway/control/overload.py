"""Raises an alarm while a meter shows a phase above its fuse, in either direction."""

from collections.abc import Sequence
from typing import NamedTuple

from gateway.control.layout import Layout
from gateway.control.state import Timed
from optimizer.electrical import Channel

_RAISE_S = 4.5  # readings must show the overload for this long, which they do not for a motor's start
_CLEAR_S = 9.5  # and then none for this long, so that a load close to the fuse's rating raises one alarm
_TOLERANCE_A = 0.1


class Overload(NamedTuple):
    """An overload of one fuse, from its first reading until it is over."""

    since_s: float
    last_s: float  # the time of its latest reading
    highest_a: float
    text: str  # describes its highest reading

    @property
    def is_alarm(self) -> bool:
        return self.last_s - self.since_s >= _RAISE_S


def check(layout: Layout, node: str, channels: Sequence[Timed | None], before: Overload | None) -> Overload | None:
    """Return the overload of a node's fuse, if there is one, given its meter's values by channel."""
    fuses = [c for index in layout.constraints_of([node]) if (c := layout.constraints[index]).channel != Channel.POWER]
    currents = [(reading, fuse, fuse.name) for fuse in fuses if (reading := channels[fuse.channel])]
    if len(currents) < len(fuses) and (power := channels[Channel.POWER]):  # some phase carries at least the mean
        mean = Timed(layout.supply.current_a(power.value), power.time_s)
        currents.append((mean, fuses[0], f"the average phase{fuses[0].name.removeprefix(fuses[0].channel.name)}"))
    if not currents:
        return None
    (amps, time_s), fuse, name = max(currents, key=lambda current: abs(current[0].value))
    if abs(amps) <= fuse.rating + _TOLERANCE_A:
        return before if before and before.is_alarm and time_s - before.last_s < _CLEAR_S else None
    if before and abs(amps) <= before.highest_a:
        return before._replace(last_s=time_s)
    text = f"{name} ({fuse.rating:g} A) is overloaded, with up to {abs(amps):.1f} A{' fed back' * (amps < 0)}"
    return Overload(before.since_s if before else time_s, time_s, abs(amps), text)
