"""A car whose departure or need is known only as a distribution.

All that it can still reveal is that it is full or has left, and either ends its charging. So one schedule of offers is
a complete policy, and the plan holds what that schedule is expected to draw.

Let R be the mean need that is left, sigma its standard deviation (as adjusted by `taper_kwh`), S the share of it whose
cars are still there in a period, and z the power that the car is expected to take if it stays. Then z <= max_kw *
min(1, R / sigma) at each moment, R' = R - z * h and p = S * z. The unserved energy is R at the start less the sum of p
* h, and is priced as the risk of waiting.

Limits hold for the expected power, and for the full power in the running period, which alone has a minimum. A car
that may not be paused also keeps z >= min_kw * R / (R at the start) later on, since it may be full by then.
"""

import math
from typing import TYPE_CHECKING

from optimizer.plan import Rank
from optimizer.spec import NonNegative, Positive, Share, Spec

if TYPE_CHECKING:
    from optimizer.assets.car import Charger
    from optimizer.model import SiteModel

_FINE_PERIODS = 3  # after these, one power holds for each clock hour, which keeps a large depot fast
_KEEP_GOING = 0.001  # of a typical price: what it is worth not to swap a charging car for one just like it


class Uncertainty(Spec):
    """What is uncertain about a session. Its energy is then a mean, and its departure the last moment to plan for."""

    spread_kwh: NonNegative = 0  # the standard deviation of its energy
    # For each period of its stay: the share of its need that belongs to cars still there. Unset: it stays to the end.
    staying: list[Share] | None = None
    max_kw: Positive | None = None  # where the car takes less than the charger gives

    def taper_kwh(self, mean_kwh: float) -> float:
        """Return the remaining need below which the expected power falls in proportion, as ever more cars are full.

        It is chosen so that the mean kWh comes as late as it does in the distribution.
        """
        if self.spread_kwh <= mean_kwh or not mean_kwh:
            return self.spread_kwh
        return min(3 * self.spread_kwh, (mean_kwh**2 + self.spread_kwh**2) / (2 * mean_kwh))


def build(model: "SiteModel", charger: "Charger", index: int) -> None:
    """Add the session with that index, with one expected power for each block of periods."""
    session, hours = model.problem.sessions[index], model.hours
    uncertainty = session.uncertainty
    assert uncertainty
    shares = model.grid.shares(session.arrival.timestamp(), session.departure.timestamp())
    present = shares if uncertainty.staying is None else dict(zip(shares, uncertainty.staying, strict=False))
    least_kw, max_kw = charger.range_kw(session)
    max_kw, taper_kwh = min(max_kw, uncertainty.max_kw or math.inf), uncertainty.taper_kwh(session.energy_kwh)
    price, margin = model.unserved_prices(charger.unserved_price, risky=uncertainty.staying is not None)
    last, planned = max(present, default=0), model.sessions[index]
    planned.most_kw, planned.rated_kw = max_kw, charger.max_kw
    model.pay(f"{charger.id}/unserved", last, price * session.energy_kwh)
    # A car with a stated departure counts as certain, so that no flexibility request may leave it short.
    unserved = model.unserved[uncertainty.staying is not None]
    unserved.fixed_kwh += session.energy_kwh

    left: list[tuple[float, object]] = []  # the need before a block, in terms of the block before
    at_once_kwh, hours_left = session.energy_kwh, sum(hours[t] * share for t, share in present.items())
    for block in model.blocks(list(present), _FINE_PERIODS):
        # `rate` is the share of its need that it can take in an hour.
        # A car that is seen to draw goes on for the present period.
        span = sum(hours[t] for t in block)
        rate = (1 - math.exp(-max_kw * span / taper_kwh) if taper_kwh and block[0] else 1.0) / span
        at_once_kw = min(max_kw, rate * at_once_kwh)
        at_once_kwh -= at_once_kw * span
        power = model.variable(at_once_kw * (charger.control == "none") * (1 - 1e-9), max_kw)
        withheld = model.variable()
        need = [(1 / rate, power), (1 / rate, withheld)]
        model.require_sum([*need, *((-k, v) for k, v in left)], 0 if left else session.energy_kwh)
        left = [(1 / rate - span, power), (1 / rate, withheld)]

        kwh_per_kw = ahead_kwh_hours = 0.0
        for t in block:
            model.draw(charger.id, t, present[t] / charger.efficiency, power)
            planned.power[t], planned.withheld[t] = (present[t], power), withheld
            kwh_per_kw += present[t] * hours[t]
            ahead_kwh_hours += hours[t] * hours_left
            hours_left -= present[t] * hours[t]
        model.pay(f"{charger.id}/unserved", last, -price * kwh_per_kw, power)
        model.pay(f"{charger.id}/shift", last, charger.shift_price * ahead_kwh_hours * at_once_kw)
        model.pay(f"{charger.id}/shift", last, -charger.shift_price * ahead_kwh_hours, power)
        model.ties.append((-margin * kwh_per_kw, power))
        model.prefer_early(block[0], power, kwh_per_kw / hours[block[0]])
        unserved.terms.append((-kwh_per_kw, power))
        if session.priority:
            model.priority_delay.append((-ahead_kwh_hours, power))
        if not charger.allow_pause and charger.control != "none" and session.energy_kwh:
            share = min(1.0, min(least_kw, max_kw) / (rate * session.energy_kwh))  # of what it could take
            short = model.shortfall("min_power", charger.id, block[0], Rank.MIN_POWER, kwh_per_kw)
            model.require_sum([(1 - share, power), (-share, withheld), (1, short)], 0, math.inf)
        if block[0] == 0:  # later periods are means over what may happen, and so have no minimum
            model.minimum_power({0: power}, [min(least_kw, at_once_kw)])
            model.ties.append((-_KEEP_GOING * model.typical_price * kwh_per_kw * session.charging, power))
