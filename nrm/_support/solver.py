"""Solve cvxpy programs, and report how it went by a status and not by a warning."""

from contextlib import suppress
from typing import Any

import numpy as np

_WIDER_SCALING = {"equilibrate_min_scaling": 1e-12, "equilibrate_max_scaling": 1e12}
ATTEMPTS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("CLARABEL", {}),
    ("CLARABEL", _WIDER_SCALING | {"tol_infeas_abs": 1e-30, "tol_infeas_rel": 1e-30}),
    ("SCS", {"eps": 1e-6, "eps_infeas": 1e-30}),
)


class SolverCache(dict[str, Any]):
    """Solver objects that are rebuilt on demand, and so are left out of copies and saved files."""

    def __reduce__(self) -> Any:
        return SolverCache, ()


def solve_for_status(program: Any, solver: str, **settings: Any) -> str:
    """Solve a cvxpy program and return its status, which is "solver_error" if the solver failed.

    These are the steps of `program.solve`, without its warning about an inaccurate solution.
    Silencing that would change the warning filters, which all of the user's threads share.
    """
    import cvxpy as cp

    with suppress(cp.SolverError), np.errstate(divide="ignore", invalid="ignore"):  # as in log(0)
        data, chain, inverse = program.get_problem_data(solver, solver_opts=settings)
        solution = chain.invert(chain.solve_via_data(program, data, solver_opts=settings), inverse)
        if solution.status != cp.SOLVER_ERROR:
            program.unpack(solution)
            return program.status
    return cp.SOLVER_ERROR


def solve_program(program: Any, purpose: str) -> None:
    """Solve to optimality, or raise a RuntimeError that names the `purpose`.

    This is for a program that holds a user's regularizer. We cannot rescale the inside of that, so
    the later attempts let the solver rescale more, and stop it from declaring infeasibility early.
    """
    if not any(solve_for_status(program, name, **rest) == "optimal" for name, rest in ATTEMPTS):
        raise RuntimeError(
            f"no solver could find {purpose}. If consumption per period is very large or very "
            "small, measure resources in other units"
        )
