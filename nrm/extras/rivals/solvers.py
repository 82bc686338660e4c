"""Add the stock and φ to a `Program`, and solve it.

The paper's regularizers are linear pieces, so Clarabel gets their matrices directly. Only a user's
regularizer goes through cvxpy, in a model that is built once.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm.extras.rivals.programs import SLACK, TINY, Budget, Program
from nrm.model.problem import Problem
from nrm.model.regularizers import Polyhedral
from nrm.policy import Scratch

FAR_AHEAD = 1e4  # a piece of φ this far above the lowest, in scaled money, cannot come to bind


class Solution(NamedTuple):
    v: Array
    shadow_prices: Array


def solver_for(problem: Problem) -> "DirectSolver | ModelledSolver":
    if isinstance(problem.phi, Polyhedral):
        return DirectSolver(problem.phi.pieces(problem.gamma) if problem.phi.lam else [])
    return ModelledSolver(problem)


def _resource_scales(program: Program, budget: Budget) -> Array:
    return np.abs(program.K).sum(axis=1) + budget.rate + TINY


def _sparse(dense: Array) -> Any:
    """`csc_array(dense)`, which by SciPy's own route takes longer than the solve."""
    from scipy.sparse import csc_array

    columns, rows = np.nonzero(dense.T)
    starts = np.searchsorted(columns, np.arange(dense.shape[1] + 1))
    return csc_array((dense[rows, columns], rows, starts), dense.shape)


class DirectSolver:
    """For φ(s) = Σₖ min(Wₖ s + bₖ), where a further variable tₖ stands for each minimum:

        maximise    c·v + Σ t
        subject to  u <= rate  and  tₖ - Wₖ u / money <= leadₖ,  for u = K v

    leadₖ is how far past consumption has put each row of the piece ahead of its lowest row.
    """

    def __init__(self, pieces: list[tuple[Array, Array]]) -> None:
        self._pieces = pieces
        self._scratch = Scratch()

    def solve(self, program: Program, budget: Budget) -> Solution | None:
        """None if the program has no solution."""
        import clarabel

        n, extra = len(program.c), len(self._pieces)
        if not self._scratch:
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            settings.max_threads = 1
            self._scratch.update(settings=settings, P=_sparse(np.zeros((n + extra, n + extra))))

        on_u, on_t, limits = self._consumption_rows(program, budget)
        linear = len(limits) + len(program.h)
        rows = np.zeros((linear + len(program.Q), n + extra))
        rows[:, :n] = np.vstack([on_u @ program.K, program.G, -program.Q])
        rows[: len(limits), n:] = on_t
        right = np.concatenate([limits, program.h, np.zeros(len(program.Q))])
        cones = [clarabel.NonnegativeConeT(linear)]
        if len(program.Q):
            cones.append(clarabel.SecondOrderConeT(len(program.Q)))
        cost = -np.append(program.c, np.ones(extra))

        P, settings = self._scratch["P"], self._scratch["settings"]
        result = clarabel.DefaultSolver(P, cost, _sparse(rows), right, cones, settings).solve()
        if "Infeasible" in str(result.status) or not np.isfinite(result.x).all():
            return None
        return Solution(np.array(result.x[:n]), program.money * (result.z[: len(limits)] @ on_u))

    def _consumption_rows(self, program: Program, budget: Budget) -> tuple[Array, Array, Array]:
        """The constraints on_u · u + on_t · t <= limits: the stock, then each piece of φ."""
        size = _resource_scales(program, budget)
        on_u = [np.diag(1 / size)]
        on_t = [np.zeros((len(size), len(self._pieces)))]
        limits = [budget.rate / size + SLACK]
        for k, (W, b) in enumerate(self._pieces):
            standing = W @ budget.past + b
            lead = (standing - standing.min()) / (budget.weight * program.money)
            on_u.append(-W / program.money)
            on_t.append(np.zeros((len(b), len(self._pieces))))
            on_t[-1][:, k] = 1.0
            limits.append(np.minimum(lead, FAR_AHEAD))
        return np.vstack(on_u), np.vstack(on_t), np.concatenate(limits)


class ModelledSolver:
    """For any concave φ. The objective is multiplied by `weight`, to keep it linear in the data."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._scratch = Scratch()

    def solve(self, program: Program, budget: Budget) -> Solution | None:
        """None if the program has no solution."""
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
        try:
            model.solve(cp.CLARABEL, warm_start=False)
        except cp.SolverError:
            return None
        v = self._scratch["v"].value
        if v is None:
            return None
        return Solution(v, model.constraints[0].dual_value * program.money / data["lots"])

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
