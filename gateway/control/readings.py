"""Reads the meters at the start of a control step, and raises the alarms that their values call for."""

from collections.abc import Sequence

from gateway.base.alarms import Alarm, AlarmKind
from gateway.control import meters, overload, supply_check, wiring_check
from gateway.control.battery_status import BatteryStatus
from gateway.control.connectors import CarStatus
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.state import Snapshot, Timed
from optimizer.electrical import Channel
from optimizer.wiring import CONNECTION


class MeterReadings:
    """The usable readings of one step `by_constraint`, and the `alarms`. It fills the meters' new memory."""

    def __init__(
        self,
        layout: Layout,
        snapshot: Snapshot,
        cars: Sequence[CarStatus],
        batteries: Sequence[BatteryStatus],
        memories: tuple[ControlMemory, ControlMemory],
    ) -> None:
        self._layout, self._snapshot, self._cars, (self._old, self._new) = layout, snapshot, cars, memories
        self._battery_moved = any(abs(b.measured_kw - b.memory.earlier_kw) > 0.2 for b in batteries)
        self.by_constraint: dict[int, Timed] = {}
        self.alarms: dict[Alarm, str] = {}
        self._new.wiring = self._old.wiring
        for node, meter_id in layout.meters.items():
            if channels := self._usable_channels(node, meter_id):
                self._check_values(node, meter_id, channels)
                for index in layout.constraints_of([node]):
                    if reading := channels[layout.constraints[index].channel]:
                        self.by_constraint[index] = reading
        for name, lines in self._new.observed_lines.items():
            self.alarms[name, "wiring"] = wiring_check.describe(layout.chargers[name], lines)

    def _usable_channels(self, node: str, meter_id: str) -> list[Timed | None] | None:
        """Return a meter's values by channel, or None if it is silent or frozen."""
        state, now_s, last = self._snapshot.devices[meter_id], self._snapshot.now_s, self._old.meters.get(meter_id)
        behind = [car for car in self._cars if node in car.charger.nodes]
        # A battery that offsets the cars would make a sound meter look frozen, so its moves restart the check.
        restart = self._battery_moved and not (last and last.frozen)
        checked = self._new.meters[meter_id] = meters.check_frozen(state, behind, None if restart else last, now_s)
        channels = meters.channels(self._layout, meter_id, state, self._one_line_feed_in_a(node), now_s)
        if checked.frozen or not any(channels):
            kind: AlarmKind = "frozen" if checked.frozen else "silent"
            self.alarms[meter_id, kind] = f"the meter is {kind}: capacity is kept free for the building"
            return None
        return channels

    def _one_line_feed_in_a(self, node: str) -> dict[Channel, float]:
        """Return what batteries and generators behind a node are feeding into single, known lines."""
        layout, feed_in_a = self._layout, dict[Channel, float]()
        # Reactive current can pass for feed-in, so a generator's sign is guessed only where an imbalance needs it.
        for device in (*layout.site.batteries, *(layout.site.generators if layout.imbalance else ())):
            if len(device.wiring or ()) == 1 and node in layout.nodes_above(device):
                state, line = self._snapshot.devices[device.id], device.supply.loaded_lines[0]
                if (power := state.fresh(state.power_kw, self._snapshot.now_s)) and power.value < 0:
                    feed_in_a[line] = feed_in_a.get(line, 0.0) + device.supply.current_a(-power.value)
        return feed_in_a

    def _may_reverse_a_line(self, channels: list[Timed | None]) -> bool:
        """Return whether a line may be exporting, so that a car's step need not show in a current without a sign."""
        site, now_s = self._layout.site, self._snapshot.now_s
        states = (self._snapshot.devices[device.id] for device in (*site.batteries, *site.generators))
        powers = [state.fresh(state.power_kw, now_s) for state in states]
        return any(power and power.value < -0.1 for power in (*powers, channels[Channel.POWER]))

    def _check_values(self, node: str, meter_id: str, channels: list[Timed | None]) -> None:
        layout, old, new = self._layout, self._old, self._new
        if over := overload.check(layout, node, channels, old.overloads.get(meter_id)):
            new.overloads[meter_id] = over
            if over.is_alarm:
                self.alarms[meter_id, "overload"] = over.text
        feeds_in = bool(layout.site.generators or layout.site.batteries)
        if odd := supply_check.check(layout.supply, channels, old.contradictions.get(meter_id), generating=feeds_in):
            new.contradictions[meter_id] = odd
            if odd.is_alarm:
                self.alarms[meter_id, "voltage"] = odd.text
        if node == CONNECTION and layout.states_wiring:
            unclear = self._battery_moved or self._may_reverse_a_line(channels)
            memory = old.wiring._replace(at_rest=None, changed=None) if unclear else old.wiring
            new.wiring = wiring_check.check(layout, channels, self._cars, memory)
