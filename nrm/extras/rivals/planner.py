"""The fluid problem for what remains of a season, in the form that a policy solves many times.

It is the problem of `solve_fluid` with φ applied to past plus planned consumption. Clarabel gets
its matrices directly; only a user's regularizer goes through cvxpy, in a program built once.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm.model.prices import frame
from nrm.model.problem import Problem
from nrm.model.regularizers import Polyhedral
from nrm.policy import Scratch


class Budget(NamedTuple):
    """Consume at most `rate` a period; φ then sees `past` + `weight` x that consumption."""

    rate: Array
    past: Array
    weight: float


class _Program(NamedTuple):
    """Revenue is c·v and consumption K v, subject to G v <= h and a second-order cone on Q v."""

    c: Array
    K: Array
    G: Array
    h: Array
    Q: Array


def _sparse(dense: Array) -> Any:
    """`csc_array(dense)`, which by SciPy's own route takes longer than the solve."""
    from scipy.sparse import csc_array

    columns, rows = np.nonzero(dense.T)
    starts = np.searchsorted(columns, np.arange(dense.shape[1] + 1))
    return csc_array((dense[rows, columns], rows, starts), dense.shape)


class Planner:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._scratch = Scratch()

    def mixture(self, revenue: Array, sales: Array, budget: Budget) -> tuple[Array, Array]:
        """The share of periods for each listed vector, and the shadow prices."""
        k, money = len(revenue), np.abs(revenue).max() or 1.0
        G, h = np.vstack([-np.eye(k), np.ones(k)]), np.append(np.zeros(k), 1.0)
        K = self._problem.consumption @ sales.T
        v, mu = self._solve(_Program(revenue / money, K, G, h, np.zeros((0, k))), money, budget)
        return np.where(v > 1e-7, v, 0.0), mu

    def price(self, level: Array, slope: Array, x0: Array, budget: Budget) -> tuple[Array, Array]:
        """The best x = (p - centre) / scale when sales x scale = level + slope (x - x0).

        The variables are (σx, σ, τ), for a share σ of selling periods and τ >= -σ xᵀ slope x.
        """
        prices, N = self._problem.prices, len(level)
        centre, scale = frame(prices)
        offset, reach = centre / scale, (prices.high - centre) / scale
        Y = np.column_stack([slope, level - slope @ x0, np.zeros(N)])  # sales x scale = Y v
        size = np.abs(Y).sum(axis=1) + 1e-300
        money = float(size @ (1 + offset)) / N
        c = (offset @ Y + np.append(Y[:, N], [0, 0])) / money
        c[N + 1] = -1.0

        G, h = np.zeros((3 * N + 2, N + 2)), np.zeros(3 * N + 2)
        G[:N, :N], G[N : 2 * N, :N], G[: 2 * N, N] = np.eye(N), -np.eye(N), -np.tile(reach, 2)
        G[2 * N : 3 * N] = -Y / size[:, None]  # sales stay non-negative, or no lower than at x0
        G[2 * N : 3 * N, N] += np.minimum(level, 0) / size - 1e-9
        G[-2:, N], h[-2] = (1, -1), 1.0
        curvature, axes = np.linalg.eigh(-(slope + slope.T) / (2 * money))
        Q = np.zeros((N + 2, N + 2))
        Q[:2, N:], Q[2:, :N] = [[1, 1], [1, -1]], 2 * (axes * np.sqrt(curvature.clip(0))).T

        program = _Program(c, self._problem.consumption / scale @ Y, G, h, Q)
        v, mu = self._solve(program, money, budget)
        if v[N] < 0.999 and (program.K @ v < 0.999 * budget.rate)[budget.rate > 0].all():
            h[-1] = -1.0  # selling cannot end early without a stock-out, so plan for all periods
            v, mu = self._solve(program, money, budget)
            if v[N] == 0 and self._problem.regularizer:  # any price sells out, whatever φ wants
                return Planner(self._problem.replace(regularizer=None)).price(
                    level, slope, x0, budget
                )
        return (np.clip(v[:N] / v[N], -reach, reach) if v[N] > 1e-6 else x0), mu

    def _solve(self, program: _Program, money: float, budget: Budget) -> tuple[Array, Array]:
        """The optimal v and μ; zeros if the program has no solution."""
        size = np.abs(program.K).sum(axis=1) + budget.rate + 1e-300
        solve = self._direct if isinstance(self._problem.phi, Polyhedral) else self._modelled
        return solve(program, money, size, budget) or (0 * program.c, 0 * size)

    def _direct(self, p: _Program, money: float, size: Array, budget: Budget) -> Any:
        import clarabel

        phi: Any = self._problem.phi
        if not self._scratch:
            pieces = phi.pieces(self._problem.gamma) if phi.lam else []
            n, settings = len(p.c) + len(pieces), clarabel.DefaultSettings()
            settings.verbose, settings.max_threads = False, 1
            self._scratch.update(pieces=pieces, settings=settings, P=_sparse(np.zeros((n, n))))
        pieces, n = self._scratch["pieces"], len(p.c)
        # Rows that hold consumption: the stock, then an extra variable below each piece of φ.
        W = np.vstack([np.diag(1 / size), *(-W / money for W, _ in pieces)])
        limits = [budget.rate / size + 1e-9]
        rows = np.zeros((len(W) + len(p.G) + len(p.Q), n + len(pieces)))
        rows[:, :n], first = np.vstack([W @ p.K, p.G, -p.Q]), len(size)
        for k, (weights, b) in enumerate(pieces):
            lead = weights @ budget.past + b
            limits.append(np.minimum((lead - lead.min()) / (budget.weight * money), 1e4))
            rows[first : first + len(b), n + k], first = 1.0, first + len(b)
        cones = [clarabel.NonnegativeConeT(len(W) + len(p.G))]
        cones += [clarabel.SecondOrderConeT(len(p.Q))] if len(p.Q) else []
        q = -np.append(p.c, np.ones(len(pieces)))
        b = np.concatenate([*limits, p.h, np.zeros(len(p.Q))])
        data = self._scratch["P"], q, _sparse(rows), b, cones, self._scratch["settings"]
        result = clarabel.DefaultSolver(*data).solve()
        if "Infeasible" in str(result.status) or not np.isfinite(result.x).all():
            return None
        return np.array(result.x[:n]), money * (result.z[: len(W)] @ W)

    def _modelled(self, p: _Program, money: float, size: Array, budget: Budget) -> Any:
        import cvxpy as cp

        gamma, w = self._problem.gamma, budget.weight
        values = p._replace(c=p.c * w, K=p.K / size[:, None])._asdict()
        values |= {"rate": budget.rate / size + 1e-9, "past": budget.past, "lots": size * w}
        values |= {"worth": np.array(1 / money)}
        if not self._scratch:
            given = {
                k: cp.Parameter(a.shape, nonneg=k == "worth") for k, a in values.items() if a.size
            }
            v, u, s = cp.Variable(len(p.c)), cp.Variable(len(size)), cp.Variable(len(size))
            lot = np.where(gamma > 0, gamma, 1.0)
            rules = [
                given["K"] @ v == u,
                cp.multiply(given["lots"] / lot, u) + given["past"] / lot == s,
                u <= given["rate"],
                given["G"] @ v <= given["h"],
            ]
            rules += [cp.SOC(given["Q"][0] @ v, given["Q"][1:] @ v)] if len(p.Q) else []
            balance = given["worth"] * self._problem.phi.expression(cp.multiply(lot, s), gamma)
            program = cp.Problem(cp.Maximize(given["c"] @ v + balance), rules)
            self._scratch.update(given=given, v=v, program=program)
        for name, parameter in self._scratch["given"].items():
            parameter.value = values[name]
        program = self._scratch["program"]
        try:
            program.solve(cp.CLARABEL, warm_start=False)
        except cp.SolverError:
            return None
        v = self._scratch["v"].value
        return None if v is None else (v, program.constraints[0].dual_value * money / (w * size))
