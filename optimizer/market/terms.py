"""What trading adds to the planner's problem: batteries end where they are meant to, and deviations are settled."""

from typing import TYPE_CHECKING

from pydantic import Field

from optimizer.spec import Number, Spec

if TYPE_CHECKING:
    from optimizer.model import SiteModel


class Imbalance(Spec):
    """One period's schedule for the connection, and the prices of taking more or less than it."""

    scheduled_kw: Number
    shortage_price: Number
    surplus_price: Number


class Trading(Spec):
    """The terms of a problem that is solved for a market."""

    steady_periods: int = Field(default=1, ge=1)  # a battery keeps its power for this many at a time
    imbalance: tuple[Imbalance, ...] = ()  # for each period, or for none


def build(model: "SiteModel") -> None:
    """Hold each battery's power for `steady_periods` at a time, and price the deviations from the schedule."""
    if (trading := model.problem.trading) is None:
        return
    for battery in model.problem.batteries:
        flows = model.flows[battery.id].terms
        for t in (t for t in range(model.grid.periods) if t % trading.steady_periods):
            for (_, power), (_, before) in zip(flows[t], flows[t - 1], strict=True):
                model.require_sum([(1, power), (-1, before)], 0)
    for t, period in enumerate(trading.imbalance):
        bought, sold = model.bought[t], model.sold[t]
        short = model.variable(0, max(0.0, bought.ub - period.scheduled_kw))
        long = model.variable(0, max(0.0, sold.ub + period.scheduled_kw))
        model.require_sum([(1, bought), (-1, sold), (-1, short), (1, long)], period.scheduled_kw)
        model.pay("shortage", t, period.shortage_price * model.hours[t], short)
        model.pay("surplus", t, -period.surplus_price * model.hours[t], long)
        if period.surplus_price > period.shortage_price:
            model.one_of([short], [long])
