"""One heater's past, as far as the next plan needs it. Where no sensor says more, its model stands in."""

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

_SWING_C = 0.5  # of a thermostat that holds its setpoint
_LATE_S = 30  # the plan that ends a pause comes a moment after its tick
_CRUMB_HOURS = 0.02


@dataclass
class HeaterRecord:
    """Stored in the ledger as JSON: a field may be added, with a default, but never removed."""

    time_s: float | None = None
    on: bool = True
    setpoint_c: float | None = None
    owed_kwh: float = 0.0
    asked_s: float | None = None  # when a water heater's baseline last asked for heat
    off_s: float | None = None  # when it was last switched off
    rests_until_s: float = 0.0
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
        """Nothing changes, so nothing needs saving."""
        return self.command == Switching() and not self.owed_kwh and self.soc is None

    def advance(
        self, heater: HeaterEntry, site: SiteFile, series: Series, device: DeviceState, command: Switching, now_s: float
    ) -> None:
        since_s = 0.0 if self.time_s is None else max(0.0, now_s - self.time_s)
        # If we were away, the last command held only until its lease ran out.
        held_s = min(since_s, site.control.lease_seconds)
        on_s, middle_s = since_s - (0.0 if self.on else held_s), now_s - since_s / 2
        measured = device.fresh(device.temperature_c, now_s)
        if isinstance(heater, WaterHeater):
            asked_kw = min(heater.max_kw, series.value(heater.baseline_kw, middle_s))
            self.owed_kwh = min(
                max(0.0, self.owed_kwh + (asked_kw * since_s - heater.max_kw * on_s) / 3600), 24 * heater.max_kw
            )
            self.asked_s = now_s if asked_kw else self.asked_s
            self.off_s = now_s if self.on and not command.on else self.off_s
            if not self.on and now_s - (self.off_s or now_s) > 60 * heater.max_off_minutes + _LATE_S:
                self.rests_until_s = now_s + 60 * max(15, heater.min_rest_minutes)
        elif isinstance(heater, StorageHeater):
            charged_kwh = heater.max_kw * on_s / 3600 * bool(series.value(heater.charge_allowed, middle_s))
            change_kwh = charged_kwh - series.value(heater.heat_demand_kw, middle_s) * since_s / 3600
            soc = (heater.initial_soc if self.soc is None else self.soc) * heater.kept(since_s / 3600)
            reported = device.fresh(device.soc, now_s)
            self.soc = reported.value if reported else min(max(0.0, soc + change_kwh / heater.capacity_kwh), 1.0)
        elif isinstance(heater, HeatPump):
            self.temperature_c = measured.value if measured else self._drifted_c(heater.reference_c, since_s)
        elif isinstance(heater, SpaceHeater):
            self.temperature_c = measured.value if measured else self._drifted_c(heater.setpoint_c, since_s)
            if self.setpoint_c is None and abs(self.temperature_c - heater.setpoint_c) <= _SWING_C:
                self.temperature_c = heater.setpoint_c
            self._count_activation(site, command, now_s - since_s + held_s, now_s)
        self.time_s, self.on, self.setpoint_c = now_s, command.on, command.setpoint_c

    def _drifted_c(self, own_c: float, since_s: float) -> float:
        """With no sensor, the room is taken to reach what it is set to within a few minutes."""
        target_c = own_c if self.setpoint_c is None else self.setpoint_c
        was_c = target_c if self.temperature_c is None else self.temperature_c
        return target_c + (was_c - target_c) * float(0.5 ** (since_s / 90))

    def _count_activation(self, site: SiteFile, command: Switching, held_until_s: float, now_s: float) -> None:
        running = self.activated_s is not None and self.released_s is None
        if running and (command.setpoint_c is None or held_until_s < now_s):
            self.released_s, running = held_until_s, False
        if command.setpoint_c is not None and not running:
            self.activations_that_day = self.activations(site, now_s).today + 1
            self.activated_s, self.released_s = now_s, None

    def activations(self, site: SiteFile, now_s: float) -> Activations:
        if self.activated_s is None:
            return Activations()
        days = {datetime.fromtimestamp(time_s, site.zone).date() for time_s in (self.activated_s, now_s)}
        # In whole minutes: a tick is a moment late, and that must not cost an activation its last period.
        minutes = min(max(0, round((now_s - (self.released_s or self.activated_s)) / 60)), 100_000)
        return Activations(
            today=self.activations_that_day if len(days) == 1 else 0,
            running_minutes=minutes if self.released_s is None else None,
            rested_minutes=None if self.released_s is None else minutes,
        )

    def water_state(self, heater: WaterHeater, now_s: float) -> WaterHeaterState:
        if self.owed_kwh <= _CRUMB_HOURS * heater.max_kw:
            return WaterHeaterState()
        return WaterHeaterState(
            owed_kwh=self.owed_kwh, minutes_since_run=max(0.0, now_s - (self.asked_s or now_s)) / 60
        )
