"""Solve a cvxpy program that holds a user's regularizer, whose inside cannot be rescaled."""

import warnings
from typing import Any

_WIDE = {"equilibrate_min_scaling": 1e-12, "equilibrate_max_scaling": 1e12}
_NEVER_INFEASIBLE = {"tol_infeas_abs": 1e-30, "tol_infeas_rel": 1e-30}
ATTEMPTS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("CLARABEL", {}),
    ("CLARABEL", _WIDE | _NEVER_INFEASIBLE),  # lets the solver rescale by far more than it would
    ("SCS", {"eps": 1e-6, "eps_infeas": 1e-30}),
)


class SolverCache(dict[str, Any]):
    """Solver objects that are rebuilt on demand, and so are left out of copies and saved files."""

    def __reduce__(self) -> Any:
        return SolverCache, ()


def solve_program(program: Any, purpose: str) -> None:
    """Solve to optimality, or raise a RuntimeError that says what was wanted."""
    import cvxpy as cp

    for solver, settings in ATTEMPTS:
        try:
            with warnings.catch_warnings(action="ignore"):  # the status says the same
                program.solve(solver, warm_start=False, **settings)
        except cp.SolverError:
            continue
        if program.status == cp.OPTIMAL:
            return
    raise RuntimeError(
        f"no solver could find {purpose}. If consumption per period is very large or very small, "
        "measure resources in other units"
    )
