"""Turns one period of a plan into targets for the control step, each with a reason for the user.

A session's planned power is at the outlet. Targets and headroom are on the grid's side, so they include DC losses.
"""

import math
from collections.abc import Mapping
from functools import cached_property

from gateway.control.connector_state import ConnectorKey
from gateway.control.state import BatteryTarget, CarTarget, Surplus, Targets, Tier
from gateway.planning.cars import ConnectedCars, Expectation
from gateway.sitefile.schema import ChargerEntry, GeneratorEntry, HeaterEntry, SiteFile
from optimizer.assets.asset import Asset
from optimizer.assets.heat_pump import HeatPump
from optimizer.assets.space_heater import SpaceHeater
from optimizer.assets.storage_heater import StorageHeater
from optimizer.assets.water_heater import WaterHeater
from optimizer.plan import Plan, SessionPlan
from optimizer.wiring import CONNECTION
from protocols.readings import Switching

_NEGLIGIBLE_KW = 0.01  # a planned power below this counts as zero
_PLAN_WAIT_S = 1.5  # how long a new session is held at its fallback limit while its plan is made
_URGENT_S = 1800  # a car with less slack than this before its stated departure is urgent
LEFT_OUT = CarTarget(reason="it is not in the plan")
UNPLANNED = CarTarget(reason="no plan: sharing equally")


def car_targets(cars: ConnectedCars, period: "PlannedPeriod | None", now_s: float) -> dict[ConnectorKey, CarTarget]:
    """Return a target for each connector with a session. Authorisation and the driver's statements precede the plan."""
    targets = {}
    for key, connector in cars.connectors.items():
        if (session_id := connector.state.session) is None:
            continue
        expected = cars.expectation(connector)
        if not connector.authorised:
            target = CarTarget(0, reason="its RFID tag is not on the list")
        elif expected.energy_stated and connector.energy_kwh >= expected.energy_kwh:
            target = CarTarget(0, reason=f"it has the {expected.energy_kwh:g} kWh that its driver asked for")
        elif expected.priority:
            target = CarTarget(tier=Tier.PRIORITY, reason="a priority session")
        elif cars.is_full(session_id):
            target = CarTarget(tier=Tier.SPARE, reason="it has stopped drawing")
        elif expected.outlasted(now_s, connector.energy_kwh):
            target = CarTarget(tier=Tier.SPARE, reason="it has stayed or charged longer than expected")
        elif period and session_id in period.sessions:
            target = period.car(session_id, expected)
        elif period and connector.session and now_s - connector.session.start_s < _PLAN_WAIT_S:
            target = _at_fallback_limit(cars.chargers[key[0]], connector.state.fallback_a)
        else:
            target = LEFT_OUT if period else UNPLANNED
        targets[key] = target
    return targets


def _at_fallback_limit(charger: ChargerEntry, fallback_a: int | None) -> CarTarget:
    return CarTarget(charger.supply.power_kw(fallback_a or 0), reason="it starts on its floor while the plan is made")


def _least_kw(charger: ChargerEntry) -> float:
    return charger.least_kw / charger.efficiency


def _floor_kw(charger: ChargerEntry) -> float:
    """Return the power below which a car that still needs energy is never held."""
    return 0.0 if charger.allow_pause else _least_kw(charger)


def _most_kw(charger: ChargerEntry, session: SessionPlan) -> float:
    return (session.max_kw or charger.max_kw) / charger.efficiency


class PlannedPeriod:
    """Gives the targets for period `t` of a plan. They are cached where possible, since every control step asks."""

    def __init__(self, site: SiteFile, plan: Plan, sessions: Mapping[int, SessionPlan], t: int) -> None:
        self._site, self.plan, self.sessions, self.t = site, plan, sessions, t
        self._chargers = {charger.id: charger for charger in site.chargers}
        self._at_price = f"at a price of {plan.buy_price[t]:.3g}"
        self._cars: dict[int, tuple[Expectation, CarTarget]] = {}

    def car(self, session_id: int, expected: Expectation) -> CarTarget:
        """Return a planned session's target, which is worked out again only when its expectation changes."""
        if (cached := self._cars.get(session_id)) is None or cached[0] is not expected:
            target = self._car(session := self.sessions[session_id], expected)
            target = target._replace(by_plan=True, surplus=self._surplus(session, expected, target))
            cached = self._cars[session_id] = expected, target
        return cached[1]

    def _car(self, session: SessionPlan, expected: Expectation) -> CarTarget:
        """Turn a session's planned power into a target, with no cap where charging faster would cost no more."""
        plan, t, charger = self.plan, self.t, self._chargers[session.charger]
        ahead_kw = session.power_kw[t - session.first_period :]
        now_kw = self._charging_kw(session, expected) if ahead_kw else 0.0
        later = [t + i for i, kw in enumerate(ahead_kw) if i and kw > _NEGLIGIBLE_KW]
        tier = self._tier(session, expected, ahead_kw)
        # Only a stated departure justifies serving one car before another. The other cars share equally.
        reserved_kw = now_kw if expected.departure_stated else 0.0
        # A car that is held back by a limit rather than by the price may use any headroom that turns up.
        limited = self._headroom_kw(charger, t) < max(_NEGLIGIBLE_KW, _least_kw(charger) - now_kw)
        no_cheaper = session.unserved_kwh > 0.01 or any(plan.buy_price[s] >= plan.buy_price[t] - 1e-9 for s in later)
        if now_kw >= _most_kw(charger, session) - _NEGLIGIBLE_KW or (limited and no_cheaper):
            return CarTarget(math.inf, reserved_kw, tier, f"the plan charges now, {self._at_price}")
        if now_kw > _NEGLIGIBLE_KW:
            # The last of its energy comes sooner at full power, unless the plan is keeping the import down.
            max_kw = now_kw if later or self._spreads_import else math.inf
            return CarTarget(max_kw, reserved_kw, tier, f"the plan charges {now_kw:.1f} kW, {self._at_price}")
        if not later:
            return CarTarget(tier=Tier.SPARE, reason="the plan has nothing left for it")
        return CarTarget(0, 0, tier, self._waiting_for(later[0], charger, ahead_kw[later[0] - t] / charger.efficiency))

    def _surplus(self, session: SessionPlan, expected: Expectation, target: CarTarget) -> Surplus | None:
        """Return how far a car may follow the real surplus, or None if its power does not depend on that."""
        plan, t = self.plan, self.t
        import_kw = plan.grid_kw[t] if plan.grid_kw[t] > _NEGLIGIBLE_KW else 0.0
        if not self._site.generators or target.tier == Tier.SPARE or (import_kw and target.max_kw == math.inf):
            return None
        least_kw = planned_kw = self._charging_kw(session, expected) if target.max_kw else 0.0
        # Beyond its first period a plan has not been renewed, so nothing may make up for what a car misses.
        if planned_kw and self._generated_kw(t) > _NEGLIGIBLE_KW and t == 0 and target.tier == Tier.NORMAL:
            hours = plan.grid.hours[t]
            least_kw = max(0.0, planned_kw - self._spare_kwh(session, expected, planned_kw * hours) / hours)
            least_kw = max(least_kw, _floor_kw(self._chargers[session.charger]))
        most_kw = math.inf if target.max_kw == math.inf or self._prefers_own_use(session, planned_kw) else planned_kw
        return Surplus(planned_kw, least_kw, most_kw, import_kw) if least_kw < most_kw else None

    def _spare_kwh(self, session: SessionPlan, expected: Expectation, enough_kwh: float) -> float:
        """Return how much more a car could charge later, at no higher price and well before it leaves.

        The sum stops at `enough_kwh`. Every car that charges now may need to catch up, so they share the headroom.
        """
        plan, charger, spare_kwh = self.plan, self._chargers[session.charger], 0.0
        for s, outlet_kw in enumerate(session.power_kw, session.first_period):
            if spare_kwh >= enough_kwh or plan.grid.edges_s[s + 1] > expected.departure_s - _URGENT_S:
                break
            cheap_kw = math.inf if plan.buy_price[s] <= plan.buy_price[self.t] + 1e-9 else -plan.grid_kw[s]
            if s > self.t and cheap_kw > 0:
                # A stated departure does not rely on headroom that the next cloud would take away.
                free_kw = min(
                    cheap_kw, self._headroom_kw(charger, s) - self._generated_kw(s) * expected.departure_stated
                )
                planned_kw = outlet_kw / charger.efficiency
                if free_kw > 0 and planned_kw + free_kw >= _least_kw(charger):
                    more_kw = min(_most_kw(charger, session) - planned_kw, free_kw / self._charging_count)
                    spare_kwh += more_kw * plan.grid.hours[s]
        return spare_kwh

    def _generated_kw(self, t: int) -> float:
        return sum(abs(self.plan.assets[generator.id]["power_kw"][t]) for generator in self._site.generators)

    @cached_property
    def _charging_count(self) -> int:
        return max(1, sum(any(s.power_kw[: self.t + 1 - s.first_period]) for s in self.sessions.values()))

    def _prefers_own_use(self, session: SessionPlan, planned_kw: float) -> bool:
        """Return whether a surplus that the plan did not expect is worth more in a car than sold."""
        plan, t, charger = self.plan, self.t, self._chargers[session.charger]
        if planned_kw and abs(plan.grid_kw[t]) < _NEGLIGIBLE_KW:
            return True  # the plan gives it all that is left
        if -plan.grid_kw[t] > max(_NEGLIGIBLE_KW, _least_kw(charger) - planned_kw):
            return False  # the plan exports what it could have given it
        # A plan does not hold the selling price. One from a series is taken to be as high as the buying price.
        sell_price = self._site.tariff.sell.at(plan.grid.starts[t], lambda _: plan.buy_price[t])
        periods = enumerate(session.power_kw, session.first_period)
        dearest = max((plan.buy_price[s] for s, kw in periods if s >= t and kw > _NEGLIGIBLE_KW), default=-math.inf)
        return dearest >= sell_price

    def _charging_kw(self, session: SessionPlan, expected: Expectation) -> float:
        """Return a car's power while it is connected. The plan holds a mean, which is lower if the car may leave."""
        grid, t, charger = self.plan.grid, self.t, self._chargers[session.charger]
        if session.offer_kw:
            outlet_kw = session.offer_kw[t - session.first_period]
        else:
            connected_share = grid.shares(grid.edges_s[t], expected.departure_s).get(t, 1.0)
            outlet_kw = session.power_kw[t - session.first_period] / connected_share
        still_charges = any(session.power_kw[t - session.first_period :])
        return max(outlet_kw / charger.efficiency, _floor_kw(charger) * still_charges)

    def _tier(self, session: SessionPlan, expected: Expectation, ahead_kw: list[float]) -> Tier:
        """Return URGENT for a car that needs nearly all the time until its stated departure, and otherwise NORMAL."""
        grid, t, charger = self.plan.grid, self.t, self._chargers[session.charger]
        left_kwh = session.unserved_kwh + sum(kw * hours for kw, hours in zip(ahead_kw, grid.hours[t:], strict=False))
        slack_s = expected.departure_s - grid.edges_s[t] - 3600 * left_kwh / (session.max_kw or charger.max_kw)
        return Tier.URGENT if slack_s < _URGENT_S and expected.departure_stated else Tier.NORMAL

    def _headroom_kw(self, charger: ChargerEntry, t: int) -> float:
        """Return the least headroom that the plan leaves in period `t` between a charger and the grid connection."""
        nodes = (charger.id, *self._site.circuits_above(charger.circuit), CONNECTION)
        return min(self.plan.headroom_kw[node][t] for node in nodes if node in self.plan.headroom_kw)

    def _waiting_for(self, later: int, device: Asset | None, power_kw: float) -> str:
        """Explain why a device waits until period `later`, when it is planned to take `power_kw`."""
        site, plan, t = self._site, self.plan, self.t
        waits = f"the plan waits until {plan.grid.starts[later]:%H:%M}"
        price_then, price_now = (f"{plan.buy_price[period]:.3g}" for period in (later, t))
        if float(price_then) < float(price_now):
            return f"{waits}, when the price is {price_then} (now {price_now})"
        # The solver gives no reasons, so each that can apply is named.
        own_lines = [device.id] if device and site.per_line else []
        nodes = (*own_lines, *site.circuits_above(device.circuit if device else None), CONNECTION)
        causes = {
            "a limit": any(plan.headroom_kw[node][t] < power_kw for node in nodes if node in plan.headroom_kw),
            "the peak fee": site.tariff.peak_price,
            "the overconsumption price": site.tariff.overconsumption_price,
            "the site's own supply": site.batteries or site.generators,
            "the planning goal": site.planning.goal != "cost",
        }
        named = " or ".join(cause for cause, applies in causes.items() if applies)
        return f"{waits}, for {named} rather than the price" if named else f"{waits}, though the price is no lower then"

    @cached_property
    def _spreads_import(self) -> bool:
        """Whether the plan may have a reason other than the energy price to spread the import over time."""
        tariff = self._site.tariff
        return bool(
            self._site.planning.goal != "cost"
            or tariff.peak_price
            or tariff.overconsumption_price
            or self._site.batteries
            or self._site.generators
        )

    @cached_property
    def inverters(self) -> Targets:
        """The targets of the batteries and generators."""
        plan, t, batteries = self.plan, self.t, {}
        for battery in self._site.batteries:
            power_kw = plan.assets[battery.id]["power_kw"][t]
            if abs(power_kw) < _NEGLIGIBLE_KW:
                batteries[battery.id] = BatteryTarget(0.0, None, f"the plan holds it, {self._at_price}")
            elif abs(plan.grid_kw[t]) < _NEGLIGIBLE_KW:
                batteries[battery.id] = BatteryTarget(
                    power_kw, 0.0, f"the plan keeps the grid at zero, {self._at_price}"
                )
            else:
                verb = "charges" if power_kw > 0 else "discharges"
                batteries[battery.id] = BatteryTarget(power_kw, None, f"the plan {verb}, {self._at_price}")
        return Targets(batteries=batteries, generators={g.id: self._generator(g) for g in self._site.generators})

    def _generator(self, generator: GeneratorEntry) -> tuple[float | None, str]:
        """Return a generator's output limit in kW, or None for no limit, and the reason."""
        series = self.plan.assets[generator.id]
        # Curtailment for the export limit is left to the control step, which sees the real surplus.
        if series["curtailed_kw"][self.t] < _NEGLIGIBLE_KW or (
            generator.control == "smooth"
            and self.t in self.plan.export_congested
            and self.plan.grid_kw[self.t] < -_NEGLIGIBLE_KW
        ):
            return None, "the plan does not curtail it"
        return abs(series["power_kw"][self.t]), f"the plan curtails it, {self._at_price}"

    def heater(self, heater: HeaterEntry, has_sensor: bool, now_s: float) -> tuple[Switching, str]:
        """Return a heater's command and the reason.

        `has_sensor` says that the temperature is measured. Only then is a heat pump's power limited, because only then
        would it show if the plan left the building cold.
        """
        grid, t, series = self.plan.grid, self.t, self.plan.assets[heater.id]
        power_kw = series["power_kw"]
        if isinstance(heater, HeatPump) or (isinstance(heater, SpaceHeater) and series["activated"][t] > 0.5):
            limit_kw = round(power_kw[t], 2) if isinstance(heater, HeatPump) and has_sensor else None
            command = Switching(True, round(series["temperature_c"][t], 1), limit_kw)
            return command, f"the plan heats with {power_kw[t]:.1f} kW, {self._at_price}"
        if not self._is_held_off(heater, now_s):
            planned = isinstance(heater, WaterHeater | StorageHeater) and power_kw[t] > _NEGLIGIBLE_KW
            return Switching(), f"the plan heats now, {self._at_price}" if planned else "on its own thermostat"
        start = next((s for s in range(t + 1, grid.periods) if power_kw[s] > _NEGLIGIBLE_KW), None)
        if start is None:
            return Switching(on=False), "it has stored enough"
        return Switching(on=False), self._waiting_for(start, heater, power_kw[start])

    def _is_held_off(self, heater: HeaterEntry, now_s: float) -> bool:
        """Return whether the plan has a heater's relay off.

        A storage heater runs at full power for its planned share of the period, and is off for the rest. A water
        heater is off only while a run is being held back.
        """
        grid, t, series = self.plan.grid, self.t, self.plan.assets[heater.id]
        power_kw = series["power_kw"][t]
        if isinstance(heater, StorageHeater) and heater.control != "none":
            share = power_kw / heater.max_kw
            return share < 0.99 and now_s >= grid.edges_s[t] + 3600 * grid.hours[t] * (share if share > 0.02 else 0)
        return isinstance(heater, WaterHeater) and power_kw < _NEGLIGIBLE_KW and series["periods_owed"][t] > 0.5
