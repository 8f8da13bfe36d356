"""A grid operator's external limits on the site, and the site's commitments to deliver flexibility or a schedule."""

import math
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from optimizer.plan import Rank
from optimizer.spec import NonNegative, Number, Spec

if TYPE_CHECKING:
    from optimizer.model import SiteModel


class Target(Spec):
    """A bound on net power in one period: an upper one for up-regulation, and a lower one for down-regulation."""

    period: int = Field(ge=0)
    direction: Literal["up", "down"]
    grid_kw: Number
    promised: bool = True  # a commitment; otherwise it is only a request so far


class Obligations(Spec):
    """The external limits, market schedules and flexibility targets that a plan must respect."""

    # For each period; the key is a circuit, or "" for the connection.
    capacity_kw: dict[str, list[NonNegative]] = Field(default_factory=dict)
    # The same by the name of a line, for limits that are given as a current. `capacity_kw` holds them as a power too.
    capacity_a: dict[str, dict[str, list[NonNegative]]] = Field(default_factory=dict)
    export_capacity_kw: list[NonNegative] | None = None
    scheduled_kw: dict[str, list[Number]] = Field(default_factory=dict)  # of batteries that a market has fixed
    targets: list[Target] = Field(default_factory=list)
    # The most energy that the targets may cost the cars: those whose stay and need are certain, and the others.
    most_unserved_kwh: tuple[float, float] | None = None


def draw_scheduled(model: "SiteModel") -> None:
    """Add the power of the batteries whose schedule a market has fixed.

    Following the schedule is worth more than any price of energy, but gives way to limits, requests and cars.
    """
    for name, power_kw in model.problem.obligations.scheduled_kw.items():
        worth = 1.1 * max(map(abs, model.problem.buy_prices + model.values(model.problem.tariff.sell))) + 1e-3
        for t, kw in enumerate(power_kw):
            if kw:
                model.draw(name, t, math.copysign(1, kw), followed := model.variable(0, abs(kw)))
                model.ties.append((-worth * model.hours[t], followed))


def build(model: "SiteModel") -> None:
    """Add the flexibility targets (INVADE D5.4, equations 93 to 95, 100 and 101).

    A target that cannot be met is missed by as little as possible, and only then is the cost minimised.
    """
    obligations = model.problem.obligations
    for target in obligations.targets:
        t, sign = target.period, 1 if target.direction == "up" else -1
        rank = Rank.COMMITMENT if target.promised else Rank.REQUEST
        missed = model.shortfall("flexibility", model.problem.site.name, t, rank, model.hours[t])
        terms = [(sign, model.bought[t]), (-sign, model.sold[t]), (-1, missed)]
        model.require_sum(terms, -float("inf"), sign * target.grid_kw)
    for unserved, most_kwh in zip(model.unserved, obligations.most_unserved_kwh or (), strict=False):
        if unserved.terms:
            model.require_sum(unserved.terms, -float("inf"), most_kwh - unserved.fixed_kwh)
