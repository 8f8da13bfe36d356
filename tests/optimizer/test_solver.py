"""The solver's wrapper copes with HiGHS's threads, failed runs and numbers out of range."""

import math
from concurrent.futures import ThreadPoolExecutor

import highspy
import pytest

from optimizer.errors import SolverError
from optimizer.solver import highs as highs_module
from optimizer.solver.highs import Highs
from optimizer.solver.instance import new_highs, run
from optimizer.solver.program import INFINITY, Objective, Program

Status = highspy.HighsModelStatus


def earning(*, binary=False, high=5.0, price=-1.0):
    program = Program()
    amount = program.variable(0, high)
    program.require(amount <= 5 * (program.binary() if binary else 1))
    highs = Highs(program, INFINITY)
    highs.set_objective(Objective([(price, amount)]))
    return highs


def test_a_program_that_embeds_us_may_have_used_more_threads():
    def after_theirs():
        theirs, refused, ours = (new_highs() for _ in range(3))
        theirs.setOptionValue("threads", 2)
        for highs in (theirs, refused, ours):
            highs.addVar(0, 1)
        try:
            return theirs.run(), refused.run(), run(ours)
        finally:
            highspy.Highs.resetGlobalScheduler(True)

    with ThreadPoolExecutor(1) as fresh:  # each thread has a scheduler of its own
        outcomes = fresh.submit(after_theirs).result()
    assert outcomes == (highspy.HighsStatus.kOk, highspy.HighsStatus.kError, Status.kOptimal)


@pytest.mark.parametrize("binary", [True, False])
def test_the_bound_is_right_with_or_without_binaries(binary):
    point, bound = earning(binary=binary).branch_and_bound(0.01, None, quick=False)
    assert (point.cost, bound) == (-5, -5)


@pytest.mark.parametrize("status", [Status.kNotset, Status.kSolveError, Status.kMemoryLimit, Status.kUnknown])
def test_a_run_that_fails_proves_nothing(monkeypatch, status):
    monkeypatch.setattr(highs_module, "run", lambda _: status)
    assert earning(binary=True).branch_and_bound(0.01, None, quick=True) == (None, -INFINITY)
    assert earning().relaxed() is None


@pytest.mark.parametrize("numbers", [{"price": math.nan}, {"price": -1e25}, {"high": -1e25}])
def test_a_number_out_of_range_is_refused(numbers):
    with pytest.raises(SolverError, match="out of the solver's range"):
        earning(**numbers)


def test_a_bound_out_of_range_is_not_dropped():
    with pytest.raises(SolverError, match="out of the solver's range"):
        earning().replace([(0, 1e25, INFINITY)])
