"""Evaluates the battery model for given powers, for trading, replays and estimates that need no solver."""

import numpy as np

from optimizer.aliases import Array
from optimizer.assets.battery import Battery


class BatteryStepper:
    """Steps a battery through a period: what power it can take, what that stores, and what wear it causes.

    It keeps no state, and takes arrays, so that many powers or states of charge can be tried at once.
    """

    def __init__(self, battery: Battery) -> None:
        equations = self._equations = battery.equations
        self.min_kwh, self.max_kwh = equations.min_kwh, equations.max_kwh
        self._initial_soc, self.initial_kwh = battery.initial_soc, battery.initial_soc * battery.capacity_kwh
        self._ac_kw, self._stored_kw = np.array(equations.working_points_kw()).T
        self._tapers = equations.charge_taper, equations.discharge_taper
        self._segment_prices, depth = np.array(equations.segment_prices()), np.array(equations.usable_shares())
        self._mean_cycle_price = float(self._segment_prices @ depth / max(depth.sum(), 1e-9))

    def gain_kwh(self, power_kw: Array | float, hours: Array | float) -> Array:
        """Return the change of the stored energy at that AC power."""
        return np.asarray(hours * np.interp(power_kw, self._ac_kw, self._stored_kw))

    def power_kw(self, gain_kwh: Array | float, hours: Array | float) -> Array:
        """Return the AC power that changes the stored energy by that much, or the rating if that is less."""
        return np.asarray(np.interp(gain_kwh / hours, self._stored_kw, self._ac_kw))

    def power_range_kw(self, stored_kwh: Array | float, hours: Array | float) -> tuple[Array, Array]:
        """Return the lowest and the highest power that the battery can hold for a period that starts at that energy."""
        free_kwh, left_kwh = np.maximum(0, self.max_kwh - stored_kwh), np.maximum(0, stored_kwh - self.min_kwh)
        highest_kw, lowest_kw = self.power_kw(free_kwh, hours), self.power_kw(-left_kwh, hours)
        charging, discharging = self._tapers
        if charging and charging.span_kwh:
            highest_kw = np.minimum(highest_kw, charging.rated_kw * free_kwh / charging.span_kwh)
        if discharging and discharging.span_kwh:
            lowest_kw = np.maximum(lowest_kw, -discharging.rated_kw * left_kwh / discharging.span_kwh)
        return lowest_kw, highest_kw

    def possible_kw(self, wanted_kw: Array | float, stored_kwh: Array | float, hours: float) -> Array:
        """Return the power nearest to the wanted one that the battery can hold for the period."""
        lowest_kw, highest_kw = self.power_range_kw(stored_kwh, hours)
        return np.asarray(np.minimum(np.maximum(wanted_kw, lowest_kw), highest_kw))

    def expected_wear(self, power_kw: Array, gain_kwh: Array, hours: float) -> Array:
        """Estimate the wear of one period, with cycle ageing at its mean price over the whole range.

        A trading policy knows the state of charge but not its history, so it cannot tell how deep a cycle is.
        """
        throughput = self._equations.throughput_price * hours * np.abs(power_kw)
        return throughput - self._mean_cycle_price * np.minimum(0, gain_kwh)

    def wear(self, power_kw: Array, hours: float) -> float:
        """Return the throughput cost and cycle ageing of a series of powers that starts at `initial_soc`.

        Like the planner, it fills and empties the cheapest depth segments first.
        """
        equations = self._equations
        cost = equations.throughput_price * hours * float(np.abs(power_kw).sum())
        if equations.ageing:
            segment_kwh = equations.capacity_kwh / len(self._segment_prices)
            held_kwh = equations.capacity_kwh * np.array(equations.segment_shares(self._initial_soc))
            for gain_kwh in self.gain_kwh(power_kw[power_kw != 0], hours):
                movable_kwh = segment_kwh - held_kwh if gain_kwh > 0 else held_kwh
                moved_kwh = np.clip(abs(gain_kwh) - (np.cumsum(movable_kwh) - movable_kwh), 0, movable_kwh)
                held_kwh += np.sign(gain_kwh) * moved_kwh
                cost += float(self._segment_prices @ moved_kwh) * (gain_kwh < 0)
        return cost
