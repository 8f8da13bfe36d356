"""The cars that are yet to arrive on one circuit, as one load that can fall behind and catch up.

Let b be the energy by which the load is behind charging at once. In each clock hour b' = b + (at_once_kw - p) * h, with
p at most `connected_kw`, and b' >= exp(-h / catch_up_hours) * b. The cars that leave take their share of b' with them
as unserved energy, at the same price as a connected car that may leave at any time.
"""

import math
from statistics import fmean
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field

from optimizer.assets.asset import Asset
from optimizer.spec import NonNegative, Positive, Share

if TYPE_CHECKING:
    from optimizer.model import SiteModel


class Arrivals(Asset):
    """The expected charging of cars that have not yet arrived. Each list has a value for each period.

    Power and energy are those at the outlets.
    """

    at_once_kw: list[NonNegative]  # if each charged at full power from its arrival
    connected_kw: list[NonNegative]  # the ratings of the connectors that they occupy
    leaving: list[Share]  # of those that are there, weighted by their energy
    catch_up_hours: Positive
    unserved_price: NonNegative | None = None
    # Each charger's share of the energy, which decides the losses and the lines. Unset: lossless and balanced.
    chargers: dict[str, Share] = Field(default_factory=dict)

    def unmanaged(self) -> Self:
        return self.model_copy(update={"leaving": [1.0] * len(self.leaving)})

    def build(self, model: "SiteModel") -> None:
        """Add one power for each clock hour in which cars are expected, and the energy by which they are behind."""
        price, margin = model.unserved_prices(self.unserved_price, risky=True)
        losses = sum(self.chargers.get(c.id, 0) * (1 / c.efficiency - 1) for c in model.problem.chargers)
        # A car that has not come takes nothing from those that are here now.
        blocks = model.blocks([t for t, kw in enumerate(self.connected_kw) if t and kw], 0)
        behind: list[tuple[float, Any]] = []
        for block, following in zip(blocks, [*blocks[1:], [model.grid.periods]], strict=False):
            span = sum(model.hours[t] for t in block)
            due_kwh = sum(self.at_once_kw[t] * model.hours[t] for t in block)
            power = model.variable(0, sum(self.connected_kw[t] for t in block) / len(block))
            after_kwh = model.variable()
            model.require_sum([(-1, after_kwh), (-span, power), *behind], -due_kwh)
            not_caught_up = math.exp(-span / self.catch_up_hours)
            model.require_sum([(1, after_kwh), *((-not_caught_up * k, v) for k, v in behind)], 0, math.inf)
            kept = math.prod(1 - self.leaving[t] for t in block) * (following[0] == block[-1] + 1)
            for t in block:
                model.draw(self.id, t, 1.0 + losses, power)
            model.pay(f"{self.id}/unserved", block[-1], price * (1 - kept), after_kwh)
            model.ties.append((margin * (1 - kept), after_kwh))
            model.prefer_early(block[0], power, len(block))
            model.unserved[1].terms.append((1 - kept, after_kwh))
            behind = [(kept, after_kwh)]
        # Those still there at the end are charged later, and need not be rushed.
        model.ties += [(fmean(model.problem.buy_prices) * kept, after_kwh) for kept, after_kwh in behind]
