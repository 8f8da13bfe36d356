"""Builds the planner's session for a connected car, from what is stated and what is forecast."""

from datetime import UTC, datetime

import numpy as np

from gateway.control.connector_state import ConnectorKey
from gateway.forecast.stays import SimilarSessions
from gateway.planning.cars import PlannedCar, WaitingCar
from optimizer.assets.car import Charger, Session
from optimizer.assets.uncertain_car import Uncertainty
from optimizer.timegrid import TimeGrid

_OVERSTAY_S = 3600  # a car that outlasts what was assumed is taken to charge on for this long
_MIN_STAYING_SHARE = 0.03  # a car's plan ends where its chance of still being connected falls below this


def planned_car(
    key: ConnectorKey, car: WaitingCar, charger: Charger, per_line: bool, similar: SimilarSessions, grid: TimeGrid
) -> PlannedCar:
    """Return the session to plan for a car, with the departure and energy that it assumes.

    Stated and configured values come first, and the forecast from `similar` fills in the rest. A car that has outlasted
    its expected stay or energy is planned for one more hour. On a site that is planned `per_line`, it loads only the
    phases that it has been seen to use.
    """
    own_max_kw = car.max_kw if per_line or charger.current_type == "dc" else None
    rated_kw = own_max_kw or charger.max_kw
    now_s, expected, uncertainty = grid.edges_s[0], car.expected, None
    last_s = departure_s = expected.departure_s
    energy_kwh = expected.energy_kwh - car.had_kwh
    if expected.outlasted(now_s, car.had_kwh):
        hour_kwh = rated_kw * _OVERSTAY_S / 3600
        last_s = departure_s = now_s + _OVERSTAY_S
        energy_kwh = min(hour_kwh, max(0.0, energy_kwh)) if expected.energy_stated else hour_kwh
    elif expected.departure_learned or expected.energy_learned:
        edges_s, staying = np.array(grid.edges_s), None
        middles_hours = ((edges_s[:-1] + edges_s[1:]) / 2 - now_s) / 3600
        forecast = similar.forecast(max(0.0, now_s - car.session.start_s) / 3600, car.had_kwh, middles_hours)
        if expected.departure_learned:
            shares = np.minimum(1.0, forecast.staying / forecast.staying[0])
            staying = shares[shares >= _MIN_STAYING_SHARE].round(4).tolist()
            last_s, departure_s = edges_s[len(staying)], edges_s[np.count_nonzero(shares >= 0.5)]
        energy_kwh = round(forecast.mean_kwh, 3) if expected.energy_learned else energy_kwh
        spread_kwh = round(forecast.spread_kwh, 3) * expected.energy_learned
        uncertainty = Uncertainty(spread_kwh=spread_kwh, staying=staying, max_kw=car.max_kw)
    elif not (expected.departure_stated or expected.energy_stated):
        # If the default energy does not fit in the default stay, that must not be reported as a shortfall.
        energy_kwh = min(energy_kwh, rated_kw * (departure_s - now_s) / 3600)
    session = Session(
        charger=key[0],
        connector=key[1],
        arrival=datetime.fromtimestamp(now_s, UTC),
        departure=datetime.fromtimestamp(min(last_s, grid.edges_s[-1]), UTC),
        energy_kwh=energy_kwh,
        priority=expected.priority,
        charging=car.charging,
        uncertainty=uncertainty,
        max_kw=own_max_kw,
        phases=car.phases if per_line else None,
    )
    return PlannedCar(
        session, float(departure_s), car.had_kwh + energy_kwh, similar if expected.energy_learned else None
    )
