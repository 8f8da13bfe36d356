"""A fee on import above the subscribed power (INVADE D5.4, 10.1).

Each clock hour costs overconsumption_price * (1 + vat) * max(0, the hour's imported kWh - subscribed_kw).
"""

from optimizer.model import SiteModel


def build(model: SiteModel) -> None:
    """Add a priced variable for each clock hour's import above the subscription."""
    tariff = model.problem.tariff
    if tariff.subscribed_kw is None or not tariff.overconsumption_price:
        return
    so_far_kwh = model.problem.state.hour_import_kwh
    for hour in model.grid.slots(60):
        above_kwh = model.variable()
        # What the running hour has already taken above the subscription is spent, whatever the plan.
        free_kwh = max(0.0, tariff.subscribed_kw - (so_far_kwh if hour[0] == 0 else 0.0))
        model.require(model.total([(model.hours[t], model.bought[t]) for t in hour]) - above_kwh <= free_kwh)
        model.pay("overconsumption", hour[-1], tariff.overconsumption_price * (1 + tariff.vat), above_kwh)
