"""Turns a meter's readings into signed values, and detects meters that are frozen or implausible.

Such a meter goes on sending fresh readings but does not show the cars. Each ampere that they took would look like a
fall in the building's load, and would be handed out again. Both checks use the chargers' own samples as the reference.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from gateway.control.connector_state import ConnectorKey
from gateway.control.connectors import CarStatus
from gateway.control.controlled import METER_LAG_S
from gateway.control.layout import Layout
from gateway.control.state import DeviceState, Timed
from optimizer.electrical import LINES, Channel, GridType, Wiring

SIGNIFICANT_A = 3  # a current that any working meter must show
_SAMPLE_LAG_S = 2  # the most by which a charger's sample shows a change later than a meter does
_OUT_OF_PHASE = 0.25  # the share of the currents that a power factor and loads between lines may leave without power
_PROOF_S = 10  # for how long readings must be too low before the meter counts as implausible
_DISTRUST_S = 3600  # long, because the evidence disappears once the cars have been reduced


class MeterMemory(NamedTuple):
    """The state of the check for a frozen meter."""

    values: tuple[float | None, ...]  # its last power and currents
    changed_s: float  # when they last changed
    baseline_a: dict[ConnectorKey, float | None]  # what each car drew at that time, once that is known
    suspect_since_s: float | None = None  # since when the cars have differed from their baseline
    frozen: bool = False


def check_frozen(
    meter: DeviceState, cars: Sequence[CarStatus], memory: MeterMemory | None, now_s: float
) -> MeterMemory:
    """Return a meter's updated memory, which says whether it is frozen.

    It is frozen if it repeats the same values after the cars behind it have changed their current by `SIGNIFICANT_A`,
    and stays so until a value changes.
    """
    values = tuple(timed and timed.value for timed in (meter.power_kw, *meter.current_a))
    if memory is None or values != memory.values:
        return MeterMemory(values, now_s, dict.fromkeys(car.state.key for car in cars))
    if memory.frozen:
        return memory
    baseline_a, change_a = _change_since_baseline(cars, memory)
    if abs(change_a) < SIGNIFICANT_A:
        return MeterMemory(values, memory.changed_s, baseline_a)
    suspect_since_s = now_s if memory.suspect_since_s is None else memory.suspect_since_s
    heard_s = max((timed.time_s for timed in (meter.power_kw, *meter.current_a) if timed), default=-math.inf)
    return MeterMemory(values, memory.changed_s, baseline_a, suspect_since_s, heard_s > suspect_since_s + METER_LAG_S)


def _change_since_baseline(
    cars: Sequence[CarStatus], memory: MeterMemory
) -> tuple[dict[ConnectorKey, float | None], float]:
    """Return the baseline with newly known cars filled in, and by how much the cars' total current differs from it."""
    baseline_a, change_a, since_s = dict(memory.baseline_a), 0.0, memory.changed_s + _SAMPLE_LAG_S
    for car in cars:
        state, base_a = car.state, baseline_a.setdefault(car.state.key, 0.0)  # a car that came later drew nothing
        # A sample from before the meter's last change may miss that change. It becomes the baseline only if the car
        # gets a new limit before its next sample.
        if base_a is None and (state.measured_s > since_s or state.granted_s > since_s):
            baseline_a[state.key] = car.measured_a
        elif base_a is not None and car.measured_a is not None and state.measured_s > since_s:
            change_a += car.measured_a - base_a
    present = {car.state.key for car in cars}
    change_a -= sum(base_a or 0.0 for key, base_a in baseline_a.items() if key not in present)
    return baseline_a, change_a


class Plausibility(NamedTuple):
    """The state of the check for a meter that shows less than the cars and batteries draw."""

    too_low_since_s: float | None = None
    distrusted_until_s: float = -math.inf


def check_plausibility(
    before: Plausibility | None, too_low: bool, cars: Iterable[CarStatus], read_s: float
) -> Plausibility:
    """Distrust a meter once its readings have been too low for `_PROOF_S`, and each charging car has a newer sample.

    Without those samples, the cause could be a car that has stopped and has not yet reported it. `read_s` is the time
    of the last reading, so that a single one proves nothing, however long the next one takes.
    """
    since_s, until_s = before or Plausibility()
    if not too_low:
        return Plausibility(None, until_s)
    since_s = read_s if since_s is None else since_s
    sampled = (car.state.measured_s > since_s + _SAMPLE_LAG_S for car in cars if car.measured_a)
    if read_s - since_s >= _PROOF_S and all(sampled):
        until_s = read_s + _DISTRUST_S
    return Plausibility(since_s, until_s)


def channels(
    layout: Layout, meter_id: str, meter: DeviceState, feed_in_a: Mapping[Channel, float], now_s: float
) -> list[Timed | None]:
    """Return a meter's fresh values by channel: three currents and the power, positive for import.

    A missing power is worked out from the currents. `feed_in_a` is what devices are feeding into single lines.
    """
    connection = layout.site.site
    power = meter.fresh(meter.power_kw, now_s)
    phases = _measured_lines(layout, meter_id, [meter.fresh(timed, now_s) for timed in meter.current_a])
    known = [timed for timed in phases[: connection.phases] if timed]
    supply = connection.supply
    if len(known) == connection.phases:
        if power is None:
            power = Timed(
                supply.summed_power_kw(sum(timed.value for timed in known)), max(timed.time_s for timed in known)
            )
        elif all(timed.value >= 0 for timed in known):
            # Many meters give currents no sign. A phase counts as exporting only if the other phases could not
            # account for the exported power while it imports.
            sum_a = sum(timed.value for timed in known)
            phases = [
                timed._replace(value=-timed.value)
                if timed and power.value < supply.summed_power_kw(1.5 * timed.value - sum_a) and power.value < 0
                else timed
                for timed in phases
            ]
            phases = _with_one_line_export(supply, phases, power.value, feed_in_a)
    return [*phases[: len(LINES)], power]


def _measured_lines(layout: Layout, meter_id: str, phases: list[Timed | None]) -> list[Timed | None]:
    """Leave out a line that the meter does not measure.

    Three-wire meters send 0 for it. So on a delta supply, one line at exactly 0 beside loaded ones counts as unmeasured
    too. If it is really unloaded, estimating it only errs on the safe side.
    """
    skipped: int | None = layout.unmeasured.get(meter_id)
    if skipped is None and layout.supply.grid is GridType.DELTA:
        zeros = [line for line, timed in enumerate(phases) if timed is None or timed.value == 0]
        skipped = zeros[0] if len(zeros) == 1 else None
    return [None if line == skipped else timed for line, timed in enumerate(phases)]


def _with_one_line_export(
    supply: Wiring, phases: list[Timed | None], power_kw: float, feed_in_a: Mapping[Channel, float]
) -> list[Timed | None]:
    """Give a minus sign to a line that a device on it can make export, if only that explains the total power."""
    for line, most_a in feed_in_a.items():
        sum_a = sum(timed.value for timed in phases if timed)
        excess_a = sum_a - supply.summed_current_a(power_kw)
        unexplained = excess_a > _OUT_OF_PHASE * sum_a
        if unexplained and (timed := phases[line]) and 0 < timed.value <= min(most_a + 1, excess_a / 1.5):
            phases[line] = timed._replace(value=-timed.value)
    return phases
