"""The fluid optimum: which convex programs to solve, and whether to trust the answer."""

from functools import partial

import numpy as np

from nrm._support import Array
from nrm._support.warn import warn
from nrm.fluid.audit import audit
from nrm.fluid.markets import closable
from nrm.fluid.program import solve_fluid_program
from nrm.fluid.solution import FluidSolution, NoFluidBound
from nrm.model import Demand, PriceList, Problem, check_demand

USED_UP = 1 - 1e-6  # the share of a resource's stock at which it counts as exhausted
SETTLED = 1e-5  # prices that move by less than this share of themselves have settled
ROUNDS = 40  # the most times that an approximation is solved again


def solve_fluid(problem: Problem, demand: Demand) -> FluidSolution:
    """The best that a seller who knew demand could do without noise (section 2.2).

    It maximises (p - costs) · D(p) + φ(A D(p)) subject to A D(p) <= γ. Regret is measured from
    this value.

    Parameters
    ----------
    problem : Problem
        The resources, stock, prices, costs and regularizer. Its `traffic` is a forecast, and plays
        no part.
    demand : Demand
        The true demand model, for the problem's N products. `Varying` demand is solved at its mean
        level.

    Returns
    -------
    FluidSolution
        The value a period, with the prices, sales and shadow prices that give it.

    Raises
    ------
    NoFluidBound
        If the problem is not convex, or the solver fails on it.

    Warns
    -----
    UserWarning
        If a policy could exceed the value by more than 0.5%, or none could come within 1% of it,
        for a reason that the convex problem leaves out. The message names the reason.

    Examples
    --------
    Demand 10 - p would earn most at a price of 5, but there are only 3 units a period.

    >>> import nrm
    >>> problem = nrm.Problem([[1]], [300], 100, nrm.PriceRange(1, 9))
    >>> best = nrm.solve_fluid(problem, nrm.LinearDemand([10], [[-1]]))
    >>> print(round(best.value, 3), best.prices.round(3), best.shadow_prices.round(3))
    21.0 [7.] [4.]
    """
    demand = check_demand(demand, problem.products)
    if isinstance(problem.prices, PriceList):
        return _feasible(solve_fluid_program(problem, demand, None, whole_season=False))
    best = _solve_range(problem, demand, None)
    if hasattr(base := demand.split_level()[0], "fluid_market"):
        best = _settled(problem, demand, best, type(base).__name__)
    if doubt := audit(demand, best):
        warn(doubt, stacklevel=2)
    return best


def _feasible(solution: FluidSolution | None) -> FluidSolution:
    """The `solution`, or an error if there is none."""
    if solution is None:
        raise NoFluidBound(
            "the fluid problem has no solution: every price in the range puts some product's mean "
            "demand below zero, and with sales floored the problem is not convex (use a PriceList)"
        )
    return solution


def _solve_range(problem: Problem, demand: Demand, around: Array | None) -> FluidSolution:
    """The optimum on a price range, where only a stock-out can end the selling early."""
    solve = partial(solve_fluid_program, problem, demand, around)
    whole = solve(whole_season=True)
    if whole and _worth_selling(problem, whole):
        return whole
    part = solve(whole_season=False)
    if part and (part.consumption >= USED_UP * problem.gamma).any():
        return part
    # That optimum stops with stock in hand, which a seller cannot do. So try each resource as the
    # one that runs out.
    options = [whole, *(solve(whole_season=False, exhausted=i) for i in range(len(problem.gamma)))]
    return _feasible(max(filter(None, options), key=lambda option: option.value, default=None))


def _worth_selling(problem: Problem, solution: FluidSolution) -> bool:
    """Whether sales cover their costs and shadow costs, so that to stop early cannot gain."""
    margins = solution.prices - problem.costs - solution.shadow_prices @ problem.consumption
    gains = margins * solution.sales
    return bool(gains.sum() >= 0 and (gains[closable(problem)] >= 0).all())


def _settled(problem: Problem, demand: Demand, best: FluidSolution, name: str) -> FluidSolution:
    """For a class that approximates its revenue: solve around each optimum until it stays put."""
    for _ in range(ROUNDS):
        around, best = best.prices, _solve_range(problem, demand, best.prices)
        if np.allclose(best.prices, around, rtol=SETTLED, atol=0):
            return best
    warn(
        f"the fluid prices of {name} did not settle in {ROUNDS} rounds, so the value is "
        "approximate; its cross effects may be too strong for the price ranges",
        stacklevel=3,
    )
    return best
