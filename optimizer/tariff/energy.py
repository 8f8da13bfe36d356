"""The cost of energy that is bought and sold.

Net power is `load_kw` plus all assets. In each period it is either import i or export x, never both. Import costs (buy
+ grid_fee + tax) * (1 + vat) * i * h, and export earns sell * x * h.
"""

from optimizer.model import Flows, SiteModel


def build(model: SiteModel, net: Flows) -> None:
    """Add the costs of import and export. Only a period in which selling pays more than buying needs a binary."""
    tariff = model.problem.tariff
    for item, signal in (("energy", tariff.buy), ("grid_fee", tariff.grid_fee), ("tax", tariff.tax)):
        for t, price in enumerate(model.values(signal)):
            model.pay(item, t, price * (1 + tariff.vat) * model.hours[t], model.bought[t])
    for t, (buy, sell) in enumerate(zip(model.problem.buy_prices, model.values(tariff.sell), strict=True)):
        bought, sold = model.bought[t], model.sold[t]
        model.pay("sales", t, -sell * model.hours[t], sold)
        if not bought.ub or not sold.ub:
            continue
        if sell > buy:
            _one_direction(model, net, t)
        elif sell == buy:
            model.prefer_early(0, sold, 0.1)


def _one_direction(model: SiteModel, net: Flows, t: int) -> None:
    """Forbid import and export at once in a period in which doing both would earn money.

    Each flow is split into the part that runs while importing and the rest. With the binary relaxed, that is the same
    as sharing the period's time, which is as tight as one period can be written.
    """
    importing = model.binary()
    parts = []
    for factor, variable in net.terms[t]:
        low, high = variable.bounds
        part = model.variable(min(0.0, low), max(0.0, high))
        model.require(part <= high * importing)
        model.require(variable - part <= high * (1 - importing))
        if low:
            model.require(part >= low * importing)
        model.require(variable - part >= low * (1 - importing))
        parts.append((factor, part))
    model.require(model.bought[t] == model.total([(net.fixed_kw[t], importing), *parts]))
    for power, caps, share in (
        (model.bought[t], model.import_caps, importing),
        (model.sold[t], model.export_caps, 1 - importing),
    ):
        if t in caps:
            limit_kw, excess = caps[t]
            model.require(power - excess <= limit_kw * share)
