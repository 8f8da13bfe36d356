"""What trading adds to the planner's problem: batteries end where they are meant to, and deviations are settled."""

from typing import TYPE_CHECKING

from optimizer.spec import Number, Spec

if TYPE_CHECKING:
    from optimizer.model import SiteModel


class Imbalance(Spec):
    scheduled_kw: Number
    shortage_price: Number
    surplus_price: Number


class Trading(Spec):
    imbalance: tuple[Imbalance, ...] = ()  # for each period, or for none


def build(model: "SiteModel") -> None:
    for t, period in enumerate(model.problem.trading.imbalance if model.problem.trading else ()):
        bought, sold = model.bought[t], model.sold[t]
        short = model.variable(0, max(0.0, bought.ub - period.scheduled_kw))
        long = model.variable(0, max(0.0, sold.ub + period.scheduled_kw))
        model.require_sum([(1, bought), (-1, sold), (-1, short), (1, long)], period.scheduled_kw)
        model.pay("shortage", t, period.shortage_price * model.hours[t], short)
        model.pay("surplus", t, -period.surplus_price * model.hours[t], long)
        if period.surplus_price > period.shortage_price:
            model.one_of([short], [long])
