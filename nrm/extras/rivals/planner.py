"""The fluid problem for what remains of a season, in the form that a policy solves many times.

It is the problem of `solve_fluid` with φ applied to past plus planned consumption. `programs.py`
states it, and `solvers.py` solves it.
"""

import numpy as np

from nrm._support.checks import Array
from nrm.extras.rivals.programs import Budget, Line, Program, mixture_program, price_program
from nrm.extras.rivals.solvers import Solution, solver_for
from nrm.model.prices import frame
from nrm.model.problem import Problem

NEARLY_ALL = 0.999  # of the periods, or of a resource
NO_SHARE = 1e-7  # a listed vector with less than this share of the periods has none
NO_SELLING = 1e-6  # a plan that sells in a smaller share of the periods names no price


class Planner:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._solver = solver_for(problem)

    def mixture(self, revenue: Array, sales: Array, budget: Budget) -> tuple[Array, Array]:
        """The share of periods for each listed vector, and the shadow prices."""
        program = mixture_program(self._problem.consumption, revenue, sales)
        shares, mu = self._solve(program, budget)
        return np.where(shares > NO_SHARE, shares, 0.0), mu

    def price(self, level: Array, slope: Array, x0: Array, budget: Budget) -> tuple[Array, Array]:
        """The best x = (p - centre) / scale, and the shadow prices.

        Demand is the line on which sales x scale = level + slope (x - x0).
        """
        problem, N = self._problem, len(level)
        centre, scale = frame(problem.prices)
        reach = (problem.prices.high - centre) / scale
        line = Line(level, slope, x0, centre / scale, problem.consumption / scale, -reach, reach)

        program = price_program(line, every_period=False)
        v, mu = self._solve(program, budget)
        spare = program.K @ v < NEARLY_ALL * budget.rate
        if v[N] < NEARLY_ALL and spare[budget.rate > 0].all():
            # Selling cannot end early without a stock-out, so plan for all periods.
            v, mu = self._solve(price_program(line, every_period=True), budget)
            if v[N] == 0 and problem.regularizer:  # any price sells out, whatever φ wants
                return Planner(problem.replace(regularizer=None)).price(level, slope, x0, budget)
        z, share = v[:N], v[N]
        if share <= NO_SELLING:
            return x0, mu
        return np.clip(z / share, -reach, reach), mu

    def _solve(self, program: Program, budget: Budget) -> Solution:
        """The optimum; zeros if the program has no solution."""
        return self._solver.solve(program, budget) or Solution(0 * program.c, 0 * budget.rate)
