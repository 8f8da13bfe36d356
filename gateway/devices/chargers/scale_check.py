"""Notices a counter that counts kWh and calls them Wh. It is reported, never rescaled silently."""

from dataclasses import dataclass

from protocols.charging import Sample

_WINDOW_KWH = 2  # the energy over which each verdict is reached


@dataclass
class ScaleCheck:
    """Compares the rise of a connector's energy register with the integral of its power."""

    is_off: bool = False
    _last_s: float | None = None
    _last_kwh: float = 0.0
    _by_power_kwh: float = 0.0
    _by_counter_kwh: float = 0.0

    def take(self, sample: Sample) -> None:
        time_s, power_kw, counter_kwh = (sample.stamp.time_s, sample.reading.power_kw, sample.reading.import_kwh)
        if power_kw is None or counter_kwh is None:
            return
        if self._last_s is not None and 0 < time_s - self._last_s <= 1800 and counter_kwh >= self._last_kwh:
            self._by_power_kwh += power_kw * (time_s - self._last_s) / 3600
            self._by_counter_kwh += counter_kwh - self._last_kwh
        self._last_s, self._last_kwh = time_s, counter_kwh
        if self._by_power_kwh > _WINDOW_KWH:
            self.is_off = 300 * self._by_counter_kwh < self._by_power_kwh < 3000 * self._by_counter_kwh
            self._by_power_kwh = self._by_counter_kwh = 0.0
