"""Tracks the state of one heater between plans, from its sensors or, where it has none, from its model."""

from dataclasses import dataclass
from datetime import datetime

from gateway.base.series import Series
from gateway.control.state import DeviceState
from gateway.sitefile.schema import HeaterEntry, SiteFile
from optimizer.assets.heat_pump import HeatPump
from optimizer.assets.space_heater import Activations, SpaceHeater
from optimizer.assets.storage_heater import StorageHeater
from optimizer.assets.water_heater import WaterHeater, WaterHeaterState
from protocols.readings import Switching

_THERMOSTAT_SWING_C = 0.5  # of a thermostat that holds its setpoint
_LATE_S = 30  # allowed beyond `max_off_minutes`, since the plan that ends a pause comes just after its period starts
_NEGLIGIBLE_HOURS = 0.02  # owed energy is ignored if it takes less than this at full power


@dataclass
class HeaterRecord:
    """Holds a heater's last command, and the state from which the next plan starts.

    It is stored in the ledger as JSON: a field may be added, with a default, but never removed.
    """

    time_s: float | None = None
    on: bool = True
    setpoint_c: float | None = None
    owed_kwh: float = 0.0  # a water heater's baseline demand that has not been met yet
    asked_s: float | None = None  # when a water heater's baseline last asked for heat
    off_s: float | None = None  # when it was last switched off
    rests_until_s: float = 0.0  # a water heater may not be switched off before this time
    soc: float | None = None
    temperature_c: float | None = None
    activated_s: float | None = None  # the start of the last activation
    released_s: float | None = None  # its end, once it has one
    activations_that_day: int = 0

    @property
    def command(self) -> Switching:
        return Switching(self.on, self.setpoint_c)

    @property
    def at_rest(self) -> bool:
        """Whether the heater runs on its own thermostat with no energy to track, so that nothing needs saving."""
        return self.command == Switching() and not self.owed_kwh and self.soc is None

    def advance(
        self, heater: HeaterEntry, site: SiteFile, series: Series, device: DeviceState, command: Switching, now_s: float
    ) -> None:
        """Bring the record up to `now_s` under the previous command, and note the `command` that holds from then."""
        elapsed_s = 0.0 if self.time_s is None else max(0.0, now_s - self.time_s)
        # If the gateway was not running, the last command held only until it expired.
        held_s = min(elapsed_s, site.control.lease_seconds)
        on_s = elapsed_s - (0.0 if self.on else held_s)
        measured = device.fresh(device.temperature_c, now_s)
        if isinstance(heater, WaterHeater):
            self._advance_water_heater(heater, series, command, elapsed_s, on_s, now_s)
        elif isinstance(heater, StorageHeater):
            modelled_soc = self._modelled_soc(heater, series, elapsed_s, on_s, now_s)
            reported = device.fresh(device.soc, now_s)
            self.soc = reported.value if reported else modelled_soc
        elif isinstance(heater, HeatPump):
            self.temperature_c = measured.value if measured else self._estimated_c(heater.reference_c, elapsed_s)
        elif isinstance(heater, SpaceHeater):
            self.temperature_c = measured.value if measured else self._estimated_c(heater.setpoint_c, elapsed_s)
            if self.setpoint_c is None and abs(self.temperature_c - heater.setpoint_c) <= _THERMOSTAT_SWING_C:
                self.temperature_c = heater.setpoint_c
            self._count_activation(site, command, now_s - elapsed_s + held_s, now_s)
        self.time_s, self.on, self.setpoint_c = now_s, command.on, command.setpoint_c

    def _advance_water_heater(
        self, heater: WaterHeater, series: Series, command: Switching, elapsed_s: float, on_s: float, now_s: float
    ) -> None:
        """Update the energy that a water heater is owed, and start its rest once it has been off for too long."""
        demand_kw = min(heater.max_kw, series.value(heater.baseline_kw, now_s - elapsed_s / 2))
        self.owed_kwh = min(
            max(0.0, self.owed_kwh + (demand_kw * elapsed_s - heater.max_kw * on_s) / 3600), 24 * heater.max_kw
        )
        self.asked_s = now_s if demand_kw else self.asked_s
        self.off_s = now_s if self.on and not command.on else self.off_s
        if not self.on and now_s - (self.off_s or now_s) > 60 * heater.max_off_minutes + _LATE_S:
            self.rests_until_s = now_s + 60 * max(15, heater.min_rest_minutes)

    def _modelled_soc(
        self, heater: StorageHeater, series: Series, elapsed_s: float, on_s: float, now_s: float
    ) -> float:
        """Return a storage heater's state of charge after `elapsed_s`, of which it was switched on for `on_s`."""
        middle_s = now_s - elapsed_s / 2
        charged_kwh = heater.max_kw * on_s / 3600 * bool(series.value(heater.charge_allowed, middle_s))
        change_kwh = charged_kwh - series.value(heater.heat_demand_kw, middle_s) * elapsed_s / 3600
        soc = (heater.initial_soc if self.soc is None else self.soc) * heater.kept(elapsed_s / 3600)
        return min(max(0.0, soc + change_kwh / heater.capacity_kwh), 1.0)

    def _estimated_c(self, thermostat_c: float, elapsed_s: float) -> float:
        """Estimate the temperature of a room with no sensor, which is taken to reach its setpoint in a few minutes."""
        target_c = thermostat_c if self.setpoint_c is None else self.setpoint_c
        previous_c = target_c if self.temperature_c is None else self.temperature_c
        return target_c + (previous_c - target_c) * float(0.5 ** (elapsed_s / 90))

    def _count_activation(self, site: SiteFile, command: Switching, held_until_s: float, now_s: float) -> None:
        """Note the end or start of an activation: a time in which the gateway sets a space heater's setpoint."""
        running = self.activated_s is not None and self.released_s is None
        if running and (command.setpoint_c is None or held_until_s < now_s):
            self.released_s, running = held_until_s, False
        if command.setpoint_c is not None and not running:
            self.activations_that_day = self.activations(site, now_s).today + 1
            self.activated_s, self.released_s = now_s, None

    def activations(self, site: SiteFile, now_s: float) -> Activations:
        """Return today's number of activations, and for how long the last one has been running or over."""
        if self.activated_s is None:
            return Activations()
        days = {datetime.fromtimestamp(time_s, site.zone).date() for time_s in (self.activated_s, now_s)}
        # Round to whole minutes: plans start a moment late, and that must not cost an activation its last period.
        minutes = min(max(0, round((now_s - (self.released_s or self.activated_s)) / 60)), 100_000)
        return Activations(
            today=self.activations_that_day if len(days) == 1 else 0,
            running_minutes=minutes if self.released_s is None else None,
            rested_minutes=None if self.released_s is None else minutes,
        )

    def water_state(self, heater: WaterHeater, now_s: float) -> WaterHeaterState:
        """Return the energy that a water heater has been denied so far, and the time since it last had demand."""
        if self.owed_kwh <= _NEGLIGIBLE_HOURS * heater.max_kw:
            return WaterHeaterState()
        return WaterHeaterState(
            owed_kwh=self.owed_kwh, minutes_since_run=max(0.0, now_s - (self.asked_s or now_s)) / 60
        )
