"""The fluid optimum: which convex programs to solve, and whether to trust the answer."""

from __future__ import annotations

import warnings

import numpy as np

from nrm.fluid.markets import closable
from nrm.fluid.program import solve_program
from nrm.fluid.solution import FluidSolution, NoFluidBound
from nrm.model.demand import Demand, check_demand
from nrm.model.prices import PriceList
from nrm.model.problem import Problem

USED_UP = 1 - 1e-6  # the share of a resource's stock at which it counts as exhausted
BEATEN = 1e-3  # a probe must beat the optimum by this share of revenue


def solve_fluid(problem: Problem, demand: Demand) -> FluidSolution:
    """The best that a seller who knew demand could do without noise (section 2.2).

    It maximises r(p) + φ(A D(p)) subject to A D(p) <= γ. Regret is measured from this value.

    Parameters
    ----------
    problem : Problem
        The resources, stock, prices and regularizer.
    demand : Demand
        The true demand model, for the problem's N products.

    Returns
    -------
    FluidSolution
        The value a period, with the prices, sales and shadow prices that give it.

    Raises
    ------
    NoFluidBound
        If the problem is not convex, or the solver fails on it.

    Examples
    --------
    Demand 10 - p would earn most at a price of 5, but there are only 3 units a period.

    >>> import nrm
    >>> problem = nrm.Problem([[1]], [300], 100, nrm.PriceRange(1, 9))
    >>> best = nrm.solve_fluid(problem, nrm.LinearDemand([10], [[-1]]))
    >>> print(round(best.value, 3), best.prices.round(3), best.shadow_prices.round(3))
    21.0 [7.] [4.]
    """
    check_demand(demand, problem.products)
    if isinstance(problem.prices, PriceList):
        best = solve_program(problem, demand, whole_season=False)
    else:
        best = _solve_range(problem, demand)
    if best is None:
        raise NoFluidBound("the fluid problem has no solution at which demand is non-negative")
    if _floor_pays(problem, demand, best):
        warnings.warn(
            "pricing a product out of the market lifts the others here. With sales floored at "
            "zero that problem is not convex: the fluid value holds for prices at which no demand "
            "is negative, and a policy may exceed it",
            stacklevel=2,
        )
    return best


def _solve_range(problem: Problem, demand: Demand) -> FluidSolution | None:
    """On a range the seller sells in every period, unless a stock-out ends that early."""
    whole = solve_program(problem, demand, whole_season=True)
    if whole and _worth_selling(problem, whole):
        return whole
    part = solve_program(problem, demand, whole_season=False)
    if part and (part.consumption >= USED_UP * problem.gamma).any():
        return part
    # That optimum stops with stock in hand, so try each resource as the one that runs out.
    options = [whole]
    for resource in range(len(problem.gamma)):
        options.append(solve_program(problem, demand, whole_season=False, exhausted=resource))
    return max(filter(None, options), key=lambda option: option.value, default=None)


def _worth_selling(problem: Problem, solution: FluidSolution) -> bool:
    """Whether sales earn more than their stock is worth, so that none should be given up."""
    margins = solution.prices - solution.shadow_prices @ problem.consumption
    gains = margins * solution.sales
    return bool(gains.sum() >= 0 and (gains[closable(problem)] >= 0).all())


def _floor_pays(problem: Problem, demand: Demand, best: FluidSolution) -> bool:
    """Probe for prices that beat the optimum, net of shadow prices, once sales are floored."""
    if best.mixture is not None or not demand.floor:
        return False
    N = len(best.prices)
    at_random = np.random.default_rng(0).random((200, N)) < 0.3
    raised = np.vstack([np.zeros(N), np.eye(N), at_random]) > 0
    probes = np.where(raised, problem.prices.high, best.prices)
    margins = probes - best.shadow_prices @ problem.consumption
    gains = (margins * np.maximum(demand.mean(probes), 0)).sum(axis=1)
    return bool(gains.max() > gains[0] + BEATEN * abs(best.revenue))
