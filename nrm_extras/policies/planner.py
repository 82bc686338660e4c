"""The fluid problem for what remains of a season, in the form that a policy solves many times.

It is the problem of `solve_fluid` with φ applied to past plus planned consumption. `programs.py`
states it, and `solvers.py` solves it. A season must go on, so when a solver fails the planner warns
and falls back: first on a plan without φ, and then on one that needs no solver.
"""

import warnings

import numpy as np

from nrm._support import Array
from nrm.model import Problem
from nrm_extras.policies import programs
from nrm_extras.policies.programs import Budget, ConicProgram, QuadraticProgram, Tangent
from nrm_extras.policies.solvers import Solution, SolverFailed, solver_for

NEARLY_ALL = 0.999  # of the periods, or of a resource
NO_SHARE = 1e-7  # a listed vector with less than this share of the periods has none
NO_SELLING = 1e-6  # a plan that sells in a smaller share of the periods names no price


class Planner:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._solver = solver_for(problem)
        self._A = np.array(problem.consumption)  # plain arrays are faster than a problem's
        self._costs = np.array(problem.costs)

    def mixture(self, profit: Array, sales: Array, budget: Budget) -> tuple[Array, Array]:
        """The share of periods for each listed vector, and the shadow prices."""
        try:
            program = programs.mixture_program(self._A, profit, sales)
            shares, mu = self._solve_feasible(program, budget)
        except SolverFailed as status:
            if self._problem.phi.lam:
                _warn_of_fallback(status, "leaves the regularizer out")
                return self._without_phi().mixture(profit, sales, budget)
            _warn_of_fallback(status, "tries the listed prices in turn")
            return np.full(len(profit), 1 / len(profit)), np.zeros(len(budget.rate))
        return np.where(shares > NO_SHARE, shares, 0.0), mu

    def price(
        self, tangent: Tangent, low: Array, high: Array, budget: Budget
    ) -> tuple[Array, Array]:
        """The best prices from `low` to `high` on this demand, and the shadow prices."""
        problem = self._problem
        centre = (low + high) / 2
        scale = np.where(high > low, (high - low) / 2, problem.prices.high)
        reach = (high - centre) / scale
        program = programs.price_program(self._A, self._costs, tangent, centre, scale, reach)
        try:
            best = self._best_price(program, (tangent.prices - centre) / scale, budget)
        except SolverFailed as status:
            if problem.phi.lam:
                _warn_of_fallback(status, "leaves the regularizer out")
                return self._without_phi().price(tangent, low, high, budget)
            _warn_of_fallback(status, "keeps its last prices")
            return np.clip(tangent.prices, low, high), np.zeros(len(budget.rate))
        if best is not None:
            return np.minimum(np.maximum(centre + scale * best.v, low), high), best.shadow_prices
        # Any price sells out, whatever φ or the costs would have.
        if problem.phi.lam:
            return self._without_phi().price(tangent, low, high, budget)
        return high, np.zeros(len(budget.rate))

    def _best_price(self, program: QuadraticProgram, x0: Array, budget: Budget) -> Solution | None:
        """None if it is best to stop selling before any stock-out, which a range does not allow."""
        best = self._solver.quick(program, budget)
        if best is not None and _surplus(program, best) >= 0:
            return best  # sales earn more than their stock is worth, so no period should be lost

        N = len(x0)
        partly = programs.with_selling_share(program)
        best = self._solve_feasible(partly, budget)
        spare = partly.K @ best.v < NEARLY_ALL * budget.rate
        if best.v[N] < NEARLY_ALL and spare[budget.rate > 0].all():
            # Selling cannot end early without a stock-out, so plan for all periods.
            best = self._solver.solve(programs.with_selling_share(program, least=1.0), budget)
            if best is None:
                return None
        z, share = best.v[:N], best.v[N]
        return best._replace(v=z / share if share > NO_SELLING else x0)

    def _solve_feasible(self, program: ConicProgram, budget: Budget) -> Solution:
        """For a program in which selling nothing is always a solution."""
        solution = self._solver.solve(program, budget)
        if solution is None:
            raise SolverFailed("infeasible")
        return solution

    def _without_phi(self) -> "Planner":
        return Planner(self._problem.replace(regularizer=None))


def _surplus(program: QuadraticProgram, solution: Solution) -> float:
    """A period's profit, less its consumption at the shadow prices."""
    x, mu = solution
    net = program.money * program.c - mu @ program.K
    return float(net[:-1] @ x + net[-1] - program.money * (x @ program.C @ x))


def _warn_of_fallback(status: SolverFailed, fallback: str) -> None:
    warnings.warn(
        f"the solver could not plan the rest of the season ({status}), so for now the policy "
        f"{fallback}. If prices, stock or the regularizer's values are very large or very small, "
        "restate them in other units",
        RuntimeWarning,
        stacklevel=3,
    )
