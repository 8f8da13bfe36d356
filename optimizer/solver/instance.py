"""Creates and runs HiGHS as every model here needs it: silent, on one thread, and with its input checked."""

from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray

from optimizer.errors import SolverError

_INFINITE_COST = 1e20
_OUT_OF_RANGE = "a number in the problem is out of the solver's range"


def new_highs() -> Any:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)  # the other core belongs to the control step
    return highs


def run(highs: Any) -> highspy.HighsModelStatus:
    """Solve, and return the model's status."""
    if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == highspy.HighsModelStatus.kNotset:
        # HiGHS refuses another number of threads than a program that embeds us has used before. 0 takes that number.
        highs.setOptionValue("threads", 0)
        highs.run()
    status: highspy.HighsModelStatus = highs.getModelStatus()
    return status


def check_status(status: highspy.HighsStatus) -> None:
    """Raise SolverError if HiGHS has refused a change. It would otherwise solve the model without it."""
    if status == highspy.HighsStatus.kError:
        raise SolverError(_OUT_OF_RANGE)


def finite_costs(costs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the costs, or raise SolverError if one is out of range. HiGHS would call a cost of NaN optimal."""
    if not (np.abs(costs) < _INFINITE_COST).all():
        raise SolverError(_OUT_OF_RANGE)
    return costs


def integers(values: object) -> NDArray[np.int32]:
    return np.asarray(values, np.int32).ravel()
