"""Add the stock and φ to a program, and solve it.

The paper's regularizers are linear pieces, so the solvers get their matrices directly: DAQP, a
dense active-set method, for quadratic programs and Clarabel for conic ones. Only a user's
regularizer goes through cvxpy, in a model that is built once.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array
from nrm._support.solver import SolverCache, solve_for_status
from nrm.model import Problem
from nrm.model.regularizers import is_the_papers
from nrm_extras.policies.programs import SLACK, Budget, ConicProgram, QuadraticProgram

FAR_AHEAD = 1e4  # a piece of φ this far above the lowest, in scaled money, cannot come to bind
SLOW_SIZE = 100_000  # entries of a program that may take Clarabel over a tenth of a second

# Clarabel's settings for each attempt. The second scales harder, and takes shorter steps.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {
        "equilibrate_max_iter": 50,
        "equilibrate_min_scaling": 1e-8,
        "equilibrate_max_scaling": 1e8,
        "max_step_fraction": 0.9,
        "max_iter": 500,
    },
)
# φ's variables have no curvature, so DAQP takes proximal steps of this weight.
ACTIVE_SET = {"eps_prox": 1e-4, "eta_prox": 1e-8, "primal_tol": 1e-9}


class SolverFailed(Exception):
    """No attempt gave a solution, or a proof that there is none. Holds the last status."""


class Solution(NamedTuple):
    v: Array
    shadow_prices: Array


def solver_for(problem: Problem) -> "DirectSolver | ModelledSolver":
    if is_the_papers(problem.phi):
        pieces = problem.phi.pieces(problem.gamma) if problem.phi.lam else []
        return DirectSolver(pieces, len(problem.resources))
    return ModelledSolver(problem)


def _resource_scales(program: ConicProgram | QuadraticProgram, budget: Budget) -> Array:
    """A resource that the plan cannot use gets a plain scale, lest its shadow price overflow."""
    use = np.abs(program.K).sum(axis=1)
    return np.where(use > 0, use, 1.0) + budget.rate


def _interruptibly(solve: Callable[[], Any]) -> Any:
    """Wait for another thread to solve, so that this one can hear Ctrl-C."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(solve).result()
    finally:
        pool.shutdown(wait=False)


def _sparse(dense: Array) -> Any:
    """`csc_array(dense)`, which by SciPy's own route takes longer than the solve."""
    from scipy.sparse import csc_array

    columns, rows = np.nonzero(dense.T)
    starts = np.searchsorted(columns, np.arange(dense.shape[1] + 1))
    return csc_array((dense[rows, columns], rows, starts), dense.shape)


class DirectSolver:
    """For φ(s) = Σₖ min(Wₖ s + bₖ), where a further variable tₖ stands for each minimum:

        maximise    profit + Σ t
        subject to  u <= rate  and  tₖ - Wₖ u / money <= leadₖ

    leadₖ is how far past consumption has put each row of the piece ahead of its lowest row.
    """

    def __init__(self, pieces: list[tuple[Array, Array]], resources: int) -> None:
        self._W = np.vstack([np.zeros((0, resources)), *(W for W, _ in pieces)])
        self._b = np.concatenate([[], *(b for _, b in pieces)])
        self._piece = np.repeat(np.arange(len(pieces)), [len(b) for _, b in pieces])
        self._on_t = np.vstack(
            [np.zeros((resources, len(pieces))), np.eye(len(pieces))[self._piece]]
        )
        self._starts = np.searchsorted(self._piece, np.arange(len(pieces)))
        self._ones = np.ones(len(pieces))  # each t's weight in the objective
        self._identity = np.eye(resources)
        self._scratch = SolverCache()

    def quick(self, program: QuadraticProgram, budget: Budget) -> Solution | None:
        """The optimal x, or None unless DAQP proves one optimal. `solve` is slower and surer."""
        import daqp

        N, extra = len(program.reach), len(self._starts)
        on_u, limits = self._consumption_rows(program, budget)
        on_x = np.concatenate([on_u @ program.K, program.G])  # the last column is a constant
        rows = np.zeros((len(on_x), N + extra))
        rows[:, :N] = on_x[:, :N]
        rows[: len(limits), N:] = self._on_t
        right = -on_x[:, N]
        right[: len(limits)] += limits
        hessian = np.zeros((N + extra, N + extra))
        hessian[:N, :N] = 2 * program.C
        cost = -np.concatenate([program.c[:N], self._ones])

        upper = np.concatenate([program.reach, right])  # DAQP reads the first N as bounds on x
        lower = np.concatenate([-program.reach, right - np.inf])
        v, _, status, info = daqp.solve(hessian, cost, rows, upper, lower, **ACTIVE_SET)
        if status != 1 or not np.isfinite(v).all():
            return None
        multipliers = info["lam"][N : N + len(limits)]
        return Solution(v[:N], program.money * (multipliers @ on_u))

    def solve(self, program: ConicProgram, budget: Budget) -> Solution | None:
        """None if the program is proved to have no solution."""
        import clarabel

        n, extra = len(program.c), len(self._starts)
        on_u, limits = self._consumption_rows(program, budget)
        linear = len(limits) + len(program.h)
        rows = np.zeros((linear + len(program.Q), n + extra))
        rows[:, :n] = np.vstack([on_u @ program.K, program.G, -program.Q])
        rows[: len(limits), n:] = self._on_t
        right = np.concatenate([limits, program.h, np.zeros(len(program.Q))])
        cones = [clarabel.NonnegativeConeT(linear)]
        if len(program.Q):
            cones.append(clarabel.SecondOrderConeT(len(program.Q)))
        cost = -np.append(program.c, self._ones)
        if not self._scratch:
            self._scratch["no curvature"] = _sparse(np.zeros((n + extra, n + extra)))
        data = self._scratch["no curvature"], cost, _sparse(rows), right, cones

        for changes in ATTEMPTS:
            settings = clarabel.DefaultSettings()
            for name, value in ({"verbose": False, "max_threads": 1} | changes).items():
                setattr(settings, name, value)
            solver = clarabel.DefaultSolver(*data, settings)
            result = _interruptibly(solver.solve) if rows.size > SLOW_SIZE else solver.solve()
            status = str(result.status)
            if status in ("Solved", "AlmostSolved"):  # the latter is good to four digits
                multipliers = result.z[: len(limits)]
                return Solution(np.array(result.x[:n]), program.money * (multipliers @ on_u))
            if status in ("PrimalInfeasible", "AlmostPrimalInfeasible"):
                return None
        raise SolverFailed(status)

    def _consumption_rows(
        self, program: ConicProgram | QuadraticProgram, budget: Budget
    ) -> tuple[Array, Array]:
        """The constraints on_u · u + on_t · t <= limits: the stock, then each piece of φ."""
        size = _resource_scales(program, budget)
        standing = self._W @ budget.past + self._b
        lowest = np.minimum.reduceat(standing, self._starts)[self._piece]
        lead = (standing - lowest) / (budget.weight * program.money)
        on_u = np.concatenate([self._identity / size, self._W / -program.money])
        return on_u, np.concatenate([budget.rate / size + SLACK, np.minimum(lead, FAR_AHEAD)])


class ModelledSolver:
    """For any concave φ. The objective is multiplied by `weight`, to keep it linear in the data."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._scratch = SolverCache()

    def quick(self, program: QuadraticProgram, budget: Budget) -> None:
        """There is no quick way."""

    def solve(self, program: ConicProgram, budget: Budget) -> Solution | None:
        """None if the program is proved to have no solution."""
        import cvxpy as cp

        size = _resource_scales(program, budget)
        data = {
            "c": program.c * budget.weight,
            "K": program.K / size[:, None],
            "G": program.G,
            "h": program.h,
            "Q": program.Q,
            "rate": budget.rate / size + SLACK,
            "past": budget.past,
            "lots": size * budget.weight,
            "worth": np.array(1 / program.money),
        }
        if not self._scratch:
            self._build(data)
        for name, parameter in self._scratch["given"].items():
            parameter.value = data[name]
        model = self._scratch["model"]
        for changes in ATTEMPTS:
            status = solve_for_status(model, cp.CLARABEL, **changes)
            if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                shadow_prices = model.constraints[0].dual_value * program.money / data["lots"]
                return Solution(self._scratch["v"].value, shadow_prices)
            if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                return None
        raise SolverFailed(status)

    def _build(self, data: dict[str, Array]) -> None:
        import cvxpy as cp

        gamma = self._problem.gamma
        lot = np.where(gamma > 0, gamma, 1.0)
        given = {
            name: cp.Parameter(value.shape, nonneg=name == "worth")
            for name, value in data.items()
            if value.size
        }
        v = cp.Variable(len(data["c"]))
        u = cp.Variable(len(gamma))  # planned consumption, scaled
        s = cp.Variable(len(gamma))  # the season's consumption, in lots
        rules = [
            given["K"] @ v == u,
            cp.multiply(given["lots"] / lot, u) + given["past"] / lot == s,
            u <= given["rate"],
            given["G"] @ v <= given["h"],
        ]
        if "Q" in given:
            rules.append(cp.SOC(given["Q"][0] @ v, given["Q"][1:] @ v))
        balance = given["worth"] * self._problem.phi.expression(cp.multiply(lot, s), gamma)
        model = cp.Problem(cp.Maximize(given["c"] @ v + balance), rules)
        self._scratch.update(given=given, v=v, model=model)
