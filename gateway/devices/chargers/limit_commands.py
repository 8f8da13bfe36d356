"""Builds the commands that limit one transaction, or a whole station."""

from gateway.control.connector_limit import LimitRequest, LimitTerms
from gateway.control.layout import ChargerLayout
from gateway.devices.chargers.connector import Connector
from gateway.devices.chargers.units import in_unit
from protocols.charging import Expiry, ProfileForm, SetLimit


def transaction_limit(
    layout: ChargerLayout, connector: Connector, request: LimitRequest, fallback_a: int, form: ProfileForm, now_s: float
) -> SetLimit:
    """Return the limit of a connector's transaction, which expires to the fallback limit."""
    assert connector.session
    limit, expiry = _in_unit(layout, form, request, fallback_a, outlets=1)
    transaction_id, started_s = connector.session.transaction_id, connector.began_s or connector.session.start_s
    return SetLimit(connector.id, transaction_id, limit, expiry, form, now_s, started_s, request.one_phase)


def station_limit(
    layout: ChargerLayout, connectors: list[Connector], terms: LimitTerms, form: ProfileForm, now_s: float
) -> SetLimit:
    """Return the sum of the cars' limits as the station's maximum. The charger divides it among its connectors.

    It has one number of phases for all, so only a station with one connector can be switched to one phase by it.
    """
    idle_a = terms.fallback_a * len(connectors)
    cars = [one for one in connectors if one.state.session is not None]
    wanted = [_request(car, terms) for car in cars]
    sum_a = sum(one.limit_a for one in wanted) if cars else idle_a
    if len(cars) == len(connectors) and not any(car.lacks_transaction for car in cars):
        # Each has its own limit, which an even division must not undercut.
        sum_a = len(cars) * max(one.limit_a for one in wanted)
    one_phase = len(connectors) == 1 and any(one.one_phase for one in wanted)
    request = terms._replace(fallback_a=idle_a, always_expires=False).request(sum_a, one_phase=one_phase)
    limit, expiry = _in_unit(layout, form, request, idle_a, outlets=len(connectors))
    return SetLimit(0, None, limit, expiry, form, now_s, one_phase=one_phase)


def _request(car: Connector, terms: LimitTerms) -> LimitRequest:
    """Return the limit that a car is being sent, or else the one that is wanted for it."""
    limit = car.state.limit
    if limit.in_flight:
        return limit.in_flight.sent.request
    wanted_a = terms.fallback_a if limit.wanted_a is None else limit.wanted_a
    return terms.request(wanted_a, one_phase=limit.wanted_one_phase)


def _in_unit(
    layout: ChargerLayout, form: ProfileForm, request: LimitRequest, then_a: int, *, outlets: int
) -> tuple[int, Expiry | None]:
    """Convert a request, and the limit that follows it, to the unit that the charger takes."""
    limit = in_unit(layout, form.unit, request.limit_a, outlets=outlets, one_phase=request.one_phase)
    then = in_unit(layout, form.unit, then_a, outlets=outlets)
    return limit, None if request.expires_after_s is None else Expiry(request.expires_after_s, then)
