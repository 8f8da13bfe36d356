"""PV and combined heat and power, whose output follows a forecast and can be curtailed at a price.

Curtailment costs curtail_price * (forecast_kw + p) * h, where p is negative. With `control: steps`, the output is the
whole forecast or min(forecast_kw, step * rated_kw) for one of `steps`. With `on_off` it is all or nothing.
"""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from optimizer.assets.asset import WiredAsset
from optimizer.signal import Amount
from optimizer.spec import Number, Positive, Share, SpecError

if TYPE_CHECKING:
    from optimizer.model import SiteModel
    from optimizer.solver.program import Program, Term


class Generator(WiredAsset):
    """A PV system or a combined heat and power unit."""

    forecast_kw: Amount
    rated_kw: Positive | None = None
    curtail_price: Number | None = None  # unset: it cannot be curtailed
    control: Literal["smooth", "steps", "on_off"] = "smooth"
    steps: tuple[Share, ...] = Field(default=(1, 0.6, 0.3, 0), min_length=1, max_length=12)  # of rated_kw

    @model_validator(mode="after")
    def _steps_have_a_base(self) -> Self:
        if self.control != "smooth" and self.rated_kw is None:
            raise SpecError(("control",), f"{self.control} needs rated_kw")
        if min(self.steps) == 1:
            raise SpecError(("steps",), "needs a step below 1")
        return self

    def caps_kw(self) -> list[float]:
        """Return the output limits that can be set where the control is not smooth, lowest first."""
        if self.control == "steps" and self.rated_kw:
            return sorted({step * self.rated_kw for step in self.steps if step < 1})
        return [0.0]

    def curtailment_terms(self, program: "Program", available_kw: float) -> "list[Term]":
        """Add the variables of one period's curtailment, and return terms whose sum is the curtailed power."""
        if self.control == "smooth":
            return [(1.0, program.variable(0, available_kw))]
        reductions = [(available_kw - cap, program.binary()) for cap in self.caps_kw() if cap < available_kw]
        if len(reductions) > 1:
            program.require(sum(chosen for _, chosen in reductions) <= 1)
        return reductions

    def unmanaged(self) -> Self:
        return self.model_copy(update={"curtail_price": None})

    def build(self, model: "SiteModel") -> None:
        curtailed_kw = []
        for t, available_kw in enumerate(model.values(self.forecast_kw)):
            model.draw(self.id, t, -available_kw)
            if self.curtail_price is None or not available_kw:
                curtailed_kw.append(0.0)
                continue
            reductions = self.curtailment_terms(model.program, available_kw)
            curtailed = reductions[0][1] if self.control == "smooth" else model.variable(0, available_kw)
            if self.control != "smooth":
                model.require(curtailed == model.total(reductions))
            model.draw(self.id, t, 1.0, curtailed)
            model.pay(f"{self.id}/curtailment", t, self.curtail_price * model.hours[t], curtailed)
            # Curtailing as late as possible keeps the choice open if the forecast is wrong.
            model.prefer_early(model.grid.periods - 1 - t, curtailed, 0.5)
            model.forgone_kwh.append((model.hours[t], curtailed))
            curtailed_kw.append(curtailed)
        model.outputs[self.id]["curtailed_kw"] = curtailed_kw
