"""Builds the documents that describe the site's state. MQTT, HTTP, the status page and the terminal all show these."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gateway.api import documents
from gateway.api.ledger_summary import LedgerSummary
from gateway.api.lines import fuses_of, imbalance_of, supply_of
from gateway.base.event_log import EventLog
from gateway.base.series import Series
from gateway.base.times import iso
from gateway.control.connectors import SAMPLE_STALE_S
from gateway.control.layout import Layout
from gateway.control.memory import ControlMemory
from gateway.control.site_limits import buy_price
from gateway.control.state import Commands, DeviceState, Snapshot
from gateway.devices.chargers.central_system import CentralSystem
from gateway.devices.chargers.charger import ChargerDriver
from gateway.devices.chargers.connector import Connector
from gateway.planning.overrides import NO_CONNECTOR
from gateway.planning.rolling import RollingPlan
from gateway.sitefile.schema import SiteFile
from gateway.sitefile.supply import outlet_kw
from optimizer.electrical import LINES, Channel
from optimizer.plan import Plan
from optimizer.wiring import CONNECTION


class StepResult(NamedTuple):
    """Holds what one control step saw and decided."""

    snapshot: Snapshot
    series: Series
    commands: Commands
    memory: ControlMemory


def kinds_of(site: SiteFile) -> dict[str, documents.DeviceKind]:
    """Return the kind of each of the site's devices, by id."""
    kinds: dict[str, documents.DeviceKind] = {charger.id: "charger" for charger in site.chargers}
    kinds |= {battery.id: "battery" for battery in site.batteries}
    kinds |= {generator.id: "generator" for generator in site.generators}
    kinds |= {heater.id: "heater" for heater in site.heaters}
    kinds |= {meter.id: "meter" for meter in site.meters}
    return kinds


class SiteStatus:
    """Describes the site, its devices, its alarms and its plan.

    The documents are built on request, from the result of the last control step.
    """

    def __init__(
        self,
        layout: Layout,
        event_log: EventLog,
        chargers: CentralSystem,
        rolling: RollingPlan,
        summary: LedgerSummary,
        last_step: Callable[[], StepResult],
    ) -> None:
        self._layout, self._site, self._event_log, self._chargers = layout, layout.site, event_log, chargers
        self._rolling, self._summary, self._last_step = rolling, summary, last_step
        self.kinds = kinds_of(layout.site)
        self.periods: documents.Periods | None = None

    @property
    def moment(self) -> StepResult:
        return self._last_step()

    def time(self, time_s: float) -> str:
        return iso(time_s, self._site.zone)

    def planned(self, plan: Plan) -> None:
        """Summarise a new plan in `periods`, with its power added up by kind of device."""

        def total_kw(kind: documents.DeviceKind) -> list[float]:
            kinds = self.kinds  # an unknown name is a pool of cars that have yet to arrive, so it counts as a charger
            powers = [series["power_kw"] for name, series in plan.assets.items() if kinds.get(name, "charger") == kind]
            return _rounded([sum(kws) for kws in zip([0.0] * plan.grid.periods, *powers, strict=True)])

        self.periods = {
            "time": self.time(plan.grid.edges_s[0]),
            "start": plan.grid.starts[0].isoformat(),
            "step_minutes": plan.grid.step_minutes,
            "price": _rounded(plan.buy_price, 5),
            "grid_kw": _rounded(plan.grid_kw),
            "cars_kw": total_kw("charger"),
            "batteries_kw": total_kw("battery"),
            "generators_kw": total_kw("generator"),
            "heaters_kw": total_kw("heater"),
        }

    def site(self) -> documents.Site:
        """Return the site's totals. The building's load is the grid power less that of all measured devices."""
        site, (snapshot, series, _, memory) = self._site, self.moment

        def total_kw(names: Sequence[str]) -> float | None:
            states = (snapshot.devices[name] for name in names if name in snapshot.devices)
            fresh = [timed.value for state in states if (timed := state.fresh(state.power_kw, snapshot.now_s))]
            return round(sum(fresh), 3) + 0.0 if fresh else None

        def lowest_kw(configured_kw: float, channel: int) -> float | None:
            external_limits = (
                limit.value for limit in snapshot.external_limits if limit[:2] == (CONNECTION, channel) and limit.firm
            )
            return None if (limit_kw := min([configured_kw, *external_limits])) == math.inf else round(limit_kw, 3)

        grid_kw = total_kw([site.grid_meter.id] if site.grid_meter else [])
        if grid_kw is None and (CONNECTION, Channel.POWER) in memory.metered:  # a meter that gives only currents
            grid_kw = round(memory.metered[CONNECTION, Channel.POWER], 3)
        by_car_kw = {key: self._power_kw(connector) or 0.0 for key, connector in self._chargers.connectors.items()}
        cars_kw = round(sum(by_car_kw.values()), 3)
        parts_kw = [total_kw([a.id for a in assets]) for assets in (site.batteries, site.generators, site.heaters)]
        return {
            "name": site.site.name,
            "time": self.time(snapshot.now_s),
            "timezone": site.site.timezone,
            "read_only": site.read_only,
            "grid_kw": grid_kw,
            "load_kw": None if grid_kw is None else round(grid_kw - cars_kw - sum(filter(None, parts_kw)), 3),
            "cars_kw": cars_kw,
            "batteries_kw": parts_kw[0],
            "generators_kw": parts_kw[1],
            "heaters_kw": parts_kw[2],
            "import_limit_kw": lowest_kw(snapshot.limits_kw.get(CONNECTION, math.inf), Channel.POWER),
            "export_limit_kw": lowest_kw(snapshot.export_limit_kw, Channel.EXPORT),
            "price": None
            if series.prices and not series.prices.rows
            else round(buy_price(site, series, snapshot.now_s), 5),
            "session_count": sum(state.session is not None for state in snapshot.connectors),
            "supply": supply_of(self._layout.supply),
            "fuses": fuses_of(self._layout, memory, by_car_kw),
            "imbalance": imbalance_of(self._layout, memory),
            "today": self._summary.today,
        }

    def alarms(self) -> list[documents.Alarm]:
        event_log = self._event_log
        return [
            {"subject": key[0], "kind": key[1], "text": text, "since": self.time(event_log.raised_s[key])}
            for key, text in event_log.alarms.items()
        ]

    def device(self, name: str) -> documents.Device:
        """Return one device's measurements, command, override and energy totals."""
        document: documents.Device = {"id": name, "kind": self.kinds[name], "online": False}
        if charger := self._chargers.by_id.get(name):
            self._add_charger(document, charger)
        elif state := self.moment.snapshot.devices.get(name):
            self._add_measured(document, state)
            if command := command_of(name, self.moment.commands):
                document["command"], document["reason"] = command
            if override := self._override(name, NO_CONNECTOR):
                document["override"] = override
        if totals := self._summary.totals.get(name):
            document["import_kwh"], document["export_kwh"] = _rounded(totals, 3)
        return document

    def _add_measured(self, document: documents.Device, state: DeviceState) -> None:
        """Add a device's fresh measurements to its document. It counts as online if it has any."""
        now_s, size = self.moment.snapshot.now_s, len(document)
        for key in ("power_kw", "soc", "temperature_c"):
            if timed := state.fresh(getattr(state, key), now_s):
                document[key] = round(timed.value, 3)
        unmeasured = self._layout.unmeasured.get(document["id"])  # the meter may send 0 for that line
        phases = [None if line == unmeasured else state.fresh(state.current_a[line], now_s) for line in LINES]
        if any(phases):
            document["current_a"] = [round(timed.value, 2) if timed else None for timed in phases]
        if on := state.fresh(state.on, now_s):
            document["on"] = bool(on.value)
        document["online"] = len(document) > size

    def _add_charger(self, document: documents.Device, charger: ChargerDriver) -> None:
        document["online"], document["floor_a"] = charger.online, charger.sender.installed_fallback_a
        document["connectors"] = [self._connector(connector) for connector in charger.connectors.values()]
        powers_kw = [self._power_kw(connector) for connector in charger.connectors.values()]
        if charger.online and None not in powers_kw:
            document["power_kw"] = round(sum(filter(None, powers_kw)), 3)
        if charger.model:
            document["model"] = charger.model

    def _power_kw(self, connector: Connector) -> float | None:
        """Return a connector's power: zero if it is free or suspended, and None if its last sample is stale."""
        state = connector.state
        if state.session is None or (state.suspended_s is not None and state.suspended_s >= state.measured_s):
            return 0.0
        if self.moment.snapshot.now_s - state.measured_s >= SAMPLE_STALE_S:
            return None
        if state.power_kw is not None:
            return state.power_kw
        charger, car = self._layout.chargers[state.key[0]], self.moment.memory.cars.get(state.key)
        wiring, amps = charger.wiring_on(car.phases if car else charger.all_phases), [a or 0.0 for a in state.current_a]
        # A car between two lines has one current, which its charger may report on both.
        return wiring.power_kw(max(amps)) if wiring.between_lines else wiring.summed_power_kw(sum(amps))

    def _connector(self, connector: Connector) -> documents.Connector:
        state, cars = connector.state, self._rolling.cars
        limit_a, reason = self.moment.commands.cars.get(state.key, (None, None))
        recent = self.moment.snapshot.now_s - state.measured_s < SAMPLE_STALE_S
        document: documents.Connector = {
            "connector": connector.id,
            "status": connector.status,
            "session": state.session,
            "delivered_kwh": None if state.session is None else round(connector.energy_kwh, 3),
            "power_kw": round(self._power_kw(connector) or 0.0, 3) if recent else None,
            "current_a": list(state.current_a) if recent else None,
            "limit_a": limit_a,
            "reason": reason,
        }
        if (spec := self._layout.chargers[state.key[0]].spec).current_type == "dc":
            grid_kw = document["power_kw"]
            document["outlet_kw"] = None if grid_kw is None else round(grid_kw * spec.efficiency, 3)
            document["limit_kw"] = None if limit_a is None else round(outlet_kw(spec, limit_a), 3)
        if phases := self.moment.commands.phases.get(state.key):
            document["phases"] = phases
        if state.session is not None and state.soc is not None and recent:
            document["soc"] = round(state.soc, 3)
        if state.session is not None:
            expected, (departure_s, wanted_kwh) = cars.expectation(connector), cars.believed(connector)
            document["departure"], document["departure_stated"] = self.time(departure_s), expected.departure_stated
            document["wanted_kwh"], document["wanted_stated"] = round(wanted_kwh, 1), expected.energy_stated
            document["priority"] = expected.priority
        if override := self._override(*state.key):
            document["override"] = override
        return document

    def _override(self, device: str, connector: int) -> documents.Override | None:
        override = self._rolling.overrides.standing.get((device, connector))
        return {"kind": override.kind, "until": self.time(override.until_s)} if override else None


def command_of(name: str, commands: Commands) -> tuple[documents.Command, str] | None:
    """Return the command for a battery, generator or heater with its reason, or None if it has none."""
    if battery := commands.batteries.get(name):
        return {"power_kw": battery[0]}, battery[1]
    if generator := commands.generators.get(name):
        return {"limit_kw": generator[0]}, generator[1]
    if heater := commands.heaters.get(name):
        return {"on": heater[0].on, "setpoint_c": heater[0].setpoint_c}, heater[1]
    return None


def _rounded(values: Sequence[float], places: int = 2) -> list[float]:
    """Round each value. Adding 0.0 turns -0.0 into 0.0."""
    return [round(value, places) + 0.0 for value in values]
