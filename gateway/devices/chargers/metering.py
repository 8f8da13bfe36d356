"""Works out from a connector's samples what it draws from the grid."""

import math

from gateway.control.connectors import SAMPLE_STALE_S
from gateway.control.layout import ChargerLayout
from gateway.devices.chargers.samples import SampleRepair
from gateway.devices.chargers.scale_check import ScaleCheck
from gateway.ledger.counter import plausible
from optimizer.electrical import Wiring
from protocols.charging import Sample, Stamp
from protocols.readings import NO_CURRENTS, Reading

_OWN_USE_KW = 2  # a DC charger's cooling and standby, which its inlet shows on top of any limit
_WINDOW_S = 20  # timestamps have whole seconds, so a mean over less would be more than 5% off
_MEAN_ERROR, _MEAN_ERROR_KW = 0.05, 0.5  # a mean may be off by the larger of these through the register's resolution


class Metering:
    """The state that is kept from one sample of a connector to the next."""

    def __init__(self, rated_kw: float) -> None:
        self.repair, self.scale = SampleRepair(rated_kw), ScaleCheck()
        self._register: tuple[float, float] | None = None  # the time and value from which the next mean is taken
        self._power_s = -math.inf  # the time of the last sample that showed a power

    def started(self, stamp: Stamp, meter_kwh: float | None) -> None:
        self.repair.started(stamp, meter_kwh)
        self._register, self._power_s = None, -math.inf

    def take(self, sample: Sample, layout: ChargerLayout, allowed_a: float) -> tuple[Reading, float]:
        """Return a sample with the grid's currents and power, and for how many seconds before it they were averaged."""
        self.scale.take(sample)
        if layout.spec.current_type == "ac":
            return _between_lines(sample, layout.wiring) if layout.wiring.between_lines else sample.reading, 0
        time_s, window_s = sample.stamp.claimed_s or sample.stamp.time_s, 0.0
        if load := _at_inlet(sample, layout, allowed_a) or _from_outlet(sample.outlet_kw, layout):
            self._register, self._power_s = None, time_s
        elif sample.reading.import_kwh is not None and abs(time_s - self._power_s) > SAMPLE_STALE_S:
            mean_kw, window_s = self._mean_kw(time_s, sample.reading.import_kwh, layout.spec.max_kw)
            load = _from_outlet(mean_kw, layout)
        if load is None:
            return sample.reading._replace(power_kw=None, current_a=NO_CURRENTS), 0
        power_kw, amps = load
        first, second, third = (amps if phase in layout.all_phases else None for phase in range(3))
        return sample.reading._replace(power_kw=power_kw, current_a=(first, second, third)), window_s

    def _mean_kw(self, time_s: float, kwh: float, rated_kw: float) -> tuple[float | None, float]:
        """Return the mean power since the last mean and the time that it covers, once that is accurate enough."""
        since_s, before_kwh = self._register = self._register or (time_s, kwh)
        window_s, rise_kwh = time_s - since_s, kwh - before_kwh
        if window_s < 0 or rise_kwh < 0 or not plausible(rise_kwh, window_s, rated_kw):
            self._register = time_s, kwh
        elif window_s >= _WINDOW_S:
            mean_kw, error_kw = (3600 * energy / window_s for energy in (rise_kwh, _resolution_kwh(before_kwh, kwh)))
            if error_kw <= max(_MEAN_ERROR * mean_kw, _MEAN_ERROR_KW):
                self._register = time_s, kwh
                return mean_kw, window_s
        return None, 0


def _resolution_kwh(*registers_kwh: float) -> float:
    """Return the coarsest step in which a register with these values may count."""
    return next((wh for wh in (1000, 100, 10) if all(round(1000 * kwh) % wh == 0 for kwh in registers_kwh)), 1) / 1000


def _from_outlet(outlet_kw: float | None, layout: ChargerLayout) -> tuple[float, float] | None:
    """Return the power and the line current that a DC outlet's power takes from the grid."""
    if outlet_kw is None:
        return None
    power_kw = outlet_kw / layout.spec.efficiency
    return power_kw, layout.wiring.current_a(power_kw)


def _at_inlet(sample: Sample, layout: ChargerLayout, allowed_a: float) -> tuple[float, float] | None:
    """Return the power and the highest line current at a DC charger's inlet, if they are those of this outlet."""
    wiring, inlet = layout.wiring, sample.inlet
    if inlet is None or layout.spec.connectors > 1:  # several outlets share one inlet
        return None
    known_a = [amps for amps in inlet.current_a if amps is not None]
    power_kw = wiring.power_kw(sum(known_a) / len(known_a)) if inlet.power_kw is None and known_a else inlet.power_kw
    if power_kw is None:
        return None
    amps = max(known_a, default=wiring.current_a(power_kw))
    # The charger's own use must not look like a car that ignores its limit. A grid meter counts it as the building's.
    if 0 < wiring.power_kw(amps - allowed_a) <= _OWN_USE_KW:
        return min(power_kw, wiring.power_kw(allowed_a)), allowed_a
    return power_kw, amps


def _between_lines(sample: Sample, wiring: Wiring) -> Reading:
    """Return the reading of a single phase between two lines, whose one current may come under any labels."""
    reading = sample.reading
    amps = max((amps for amps in (*reading.current_a, sample.other_a) if amps is not None), default=None)
    if amps is None:
        return reading
    power_kw = reading.power_kw
    if power_kw is not None and amps and power_kw > 1.5 * wiring.power_kw(amps):  # the whole was given for each line
        power_kw = wiring.power_kw(amps)
    return reading._replace(current_a=(amps, None, None), power_kw=power_kw)
