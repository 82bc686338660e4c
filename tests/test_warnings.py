"""Using nrm leaves the user's warning filters as they were, in whichever thread it runs."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import pytest

import nrm
from nrm._support.solver import solve_for_status
from nrm._support.warn import warn
from nrm_extras.live.quiet import held_warnings


@pytest.mark.filterwarnings("error")
def test_how_a_solver_fared_is_a_status_and_not_a_warning():
    x = cp.Variable()
    program = cp.Problem(cp.Maximize(cp.log(x) - x / 2))
    assert solve_for_status(program, "CLARABEL", max_iter=1) == cp.USER_LIMIT
    assert solve_for_status(program, "OSQP") == cp.SOLVER_ERROR  # it has no exponential cone
    assert solve_for_status(program, "CLARABEL") == cp.OPTIMAL
    assert x.value == pytest.approx(2, rel=1e-3)


def test_a_warning_is_held_only_in_the_thread_that_holds_it():
    with pytest.warns(UserWarning) as shown, ThreadPoolExecutor(1) as other_thread:
        with held_warnings() as held:
            warn("here", stacklevel=1)
            other_thread.submit(warn, "there", stacklevel=1).result()
        warn("afterwards", stacklevel=1)
    assert held == ["here"]
    assert [str(warning.message) for warning in shown] == ["there", "afterwards"]
    assert shown[1].filename == __file__


def test_seasons_in_two_threads_leave_the_filters_as_they_were():
    problem, demand = nrm.instances.load("classic-1", horizon=30)
    problem = problem.replace(regularizer=nrm.CustomRegularizer(cp.min))

    def periods(seed):
        return nrm.simulate(nrm.PrimalDualUCB(problem), demand, seed).periods

    periods(0)  # a library may add filters for its own warnings when it is first imported
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as threads:
        assert all(threads.map(periods, range(4)))
    assert warnings.filters == before
