"""The physical state of the simulated depot, and the totals that its main meter has measured."""

from dataclasses import dataclass, field

from gateway.sitefile.schema import SiteFile
from gateway.studies.simulation.day import CHARGERS, DepotDay
from gateway.studies.simulation.phasors import ALL_LINES
from gateway.studies.simulation.physics import WYE_400_V, Car, Counters, PhysicalBattery, Solar, Tank

_BUILDING_PHASE_SHARES = (0.3, 0.42, 0.28)  # each phase's share of the building's load
_TOLERATED_S = 60  # a limit counts as broken once it has been exceeded for longer than this
_TOLERANCE_FACTOR = 1.01  # up to 1% over a limit is not an excess


@dataclass
class DepotTotals:
    """The running totals of a simulation, by which the demo compares the depot with and without a gateway."""

    bill: float = 0.0
    peak_kw: float = 0.0  # the highest mean import of a quarter-hour
    delivered_kwh: float = 0.0
    missed_kwh: float = 0.0
    limit_violations: int = 0


@dataclass
class SimulatedDepot:
    """The depot's cars, battery, PV, water heater and building load behind one grid connection."""

    site: SiteFile
    cars: dict[str, Car] = field(default_factory=lambda: {name: Car() for name in CHARGERS})
    battery: PhysicalBattery = field(default_factory=PhysicalBattery)
    solar: Solar = field(default_factory=Solar)
    tank: Tank = field(default_factory=Tank)
    meter: Counters = field(default_factory=Counters)
    tally: DepotTotals = field(default_factory=DepotTotals)
    load_kw: float = 0.0
    _over_s: dict[str, float] = field(default_factory=dict)
    _quarter_kwh: dict[int, float] = field(default_factory=dict)

    @property
    def stored_kwh(self) -> float:
        """The energy that the battery could deliver, less the energy that the tank still has to make up."""
        return self.battery.soc * self.battery.capacity_kwh * self.battery.efficiency - self.tank.owed_kwh

    @property
    def cars_kw(self) -> float:
        return sum(car.power_kw for car in self.cars.values())

    def grid(self, now_s: float) -> tuple[float, list[float]]:
        """Return the grid power in kW and the signed phase currents in A at this instant."""
        return self._grid(self.cars_kw + self.battery.power_kw + self.solar.power_kw(now_s), self.tank.power_kw)

    def _grid(self, balanced_kw: float, tank_kw: float) -> tuple[float, list[float]]:
        supply = WYE_400_V
        loads = [supply.load(ALL_LINES, balanced_kw), supply.load((0,), tank_kw)]
        loads += [supply.load((line,), self.load_kw * share) for line, share in enumerate(_BUILDING_PHASE_SHARES)]
        return supply.power_kw(loads), supply.signed_currents_a(loads)

    def enter(self, day: DepotDay, hour: float) -> None:
        """Set the load, PV and hot water use for this time of day, and plug or unplug the cars."""
        quarter = int(hour * 4)
        self.load_kw, self.solar.available_kw = day.load_kw[quarter], day.pv_kw[quarter]
        self.tank.draw_kw = day.forecast["tank"][quarter]
        for visit in day.visits:
            car, present = self.cars[visit.charger], visit.arrival_h <= hour < visit.departure_h
            if present != car.plugged:
                self.tally.missed_kwh += car.needs_kwh
                car.plugged, car.needs_kwh, car.current_a = present, visit.energy_kwh * present, 0.0

    def advance(self, day: DepotDay, hour: float, now_s: float, seconds: float) -> None:
        """Run every device for `seconds`, and update the meter, the bill and the count of limit violations."""
        cars_kw = sum(car.advance(now_s, seconds) for car in self.cars.values())
        balanced_kw = cars_kw + self.battery.advance(now_s, seconds) + self.solar.advance(now_s, seconds)
        grid_kw, currents_a = self._grid(balanced_kw, self.tank.advance(now_s, seconds))
        self.meter.add(grid_kw, seconds)

        tally, quarter, energy_kwh = self.tally, int(hour * 4), grid_kw * seconds / 3600
        buy, sell = day.forecast["buy"][quarter] * (1 + self.site.tariff.vat), day.forecast["sell"][quarter]
        tally.bill += energy_kwh * (buy if energy_kwh > 0 else sell)
        tally.delivered_kwh += cars_kw * seconds / 3600
        so_far_kwh = self._quarter_kwh.get(int(now_s // 900), 0.0) + max(0.0, energy_kwh)
        self._quarter_kwh = {int(now_s // 900): so_far_kwh}
        tally.peak_kw = max(tally.peak_kw, 4 * so_far_kwh)
        connection = self.site.site
        assert connection.import_limit_kw and connection.export_limit_kw and connection.fuse_a
        for name, value, limit in (
            ("import", grid_kw, min(connection.import_limit_kw.possible(lambda _: ()))),
            ("export", -grid_kw, min(connection.export_limit_kw.possible(lambda _: ()))),
            ("fuse", max(map(abs, currents_a)), connection.fuse_a),
        ):
            before_s = self._over_s.get(name, 0.0)
            self._over_s[name] = before_s + seconds if value > limit * _TOLERANCE_FACTOR else 0.0
            tally.limit_violations += before_s <= _TOLERATED_S < self._over_s[name]
