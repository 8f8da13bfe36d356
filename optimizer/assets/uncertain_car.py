"""A car whose departure or need is known only as a distribution.

All that it can still reveal is that it is full or has left, and either ends its charging. So one schedule of offers
is a complete policy, and the plan holds what that schedule is expected to draw.
"""

import math
from typing import TYPE_CHECKING

from optimizer.spec import NonNegative, Positive, Share, Spec

if TYPE_CHECKING:
    from optimizer.assets.car import Charger
    from optimizer.model import SiteModel

_FINE_PERIODS = 3  # after these, one power holds for each clock hour, which keeps a large depot fast
_KEEP_GOING = 0.001  # of a typical price: what it is worth not to swap a charging car for one just like it


class Uncertainty(Spec):
    """With this, a session's energy is a mean, and its departure the last moment worth planning for."""

    spread_kwh: NonNegative = 0  # the standard deviation of its energy
    # For each period of its stay: the share of its need that belongs to cars still there. Unset: it stays to the end.
    staying: list[Share] | None = None
    max_kw: Positive | None = None  # where the car takes less than the charger gives

    def taper_kwh(self, mean_kwh: float) -> float:
        """Below this remainder, ever more cars are full, so expected power falls in proportion.

        It is chosen so that the mean kWh comes as late as it does in the distribution.
        """
        if self.spread_kwh <= mean_kwh or not mean_kwh:
            return self.spread_kwh
        return min(3 * self.spread_kwh, (mean_kwh**2 + self.spread_kwh**2) / (2 * mean_kwh))


def build(model: "SiteModel", charger: "Charger", index: int) -> None:
    session, hours = model.problem.sessions[index], model.hours
    unsure = session.uncertainty
    assert unsure
    shares = model.grid.shares(session.arrival.timestamp(), session.departure.timestamp())
    there = shares if unsure.staying is None else dict(zip(shares, unsure.staying, strict=False))
    max_kw, taper_kwh = min(charger.max_kw, unsure.max_kw or math.inf), unsure.taper_kwh(session.energy_kwh)
    price, margin = model.unserved_prices(charger.unserved_price, risky=unsure.staying is not None)
    last, planned = max(there, default=0), model.sessions[index]
    planned.most_kw, planned.rated_kw = max_kw, charger.max_kw
    model.pay(f"{charger.id}/unserved", last, price * session.energy_kwh)
    # A stated departure is a driver's word, which no request may put at risk.
    unserved = model.unserved[unsure.staying is not None]
    unserved.fixed_kwh += session.energy_kwh

    left: list[tuple[float, object]] = []  # the need before a block, in terms of the block before
    at_once_kwh, hours_left = session.energy_kwh, sum(hours[t] * share for t, share in there.items())
    for block in model.blocks(list(there), _FINE_PERIODS):
        # How much of its need it can take in an hour. A car that is seen to draw goes on for the present period.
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
            model.draw(charger.id, t, there[t], power)
            planned.power[t], planned.withheld[t] = (there[t], power), withheld
            kwh_per_kw += there[t] * hours[t]
            ahead_kwh_hours += hours[t] * hours_left
            hours_left -= there[t] * hours[t]
        model.pay(f"{charger.id}/unserved", last, -price * kwh_per_kw, power)
        model.pay(f"{charger.id}/shift", last, charger.shift_price * ahead_kwh_hours * at_once_kw)
        model.pay(f"{charger.id}/shift", last, -charger.shift_price * ahead_kwh_hours, power)
        model.ties.append((-margin * kwh_per_kw, power))
        model.prefer_early(block[0], power, kwh_per_kw / hours[block[0]])
        unserved.terms.append((-kwh_per_kw, power))
        if session.priority:
            model.priority_delay.append((-ahead_kwh_hours, power))
        if block[0] == 0:  # later periods are means over what may happen, and so have no minimum
            model.minimum_power({0: power}, [min(charger.least_kw, at_once_kw)])
            model.ties.append((-_KEEP_GOING * model.typical_price * kwh_per_kw * session.charging, power))
