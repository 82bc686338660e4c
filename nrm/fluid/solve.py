"""The fluid optimum: which convex programs to solve, and whether to trust the answer."""

from functools import partial
from typing import Any

import numpy as np

from nrm._support import Array
from nrm._support.warn import warn
from nrm.fluid.audit import audit
from nrm.fluid.markets import closable
from nrm.fluid.program import solve_fluid_program
from nrm.fluid.solution import FluidSolution, NoFluidBound, Optimum, Part, Plan
from nrm.model import Demand, PriceList, Problem, check_demand
from nrm.model.demand import has_memory
from nrm.model.prices import two_allowed

USED_UP = 1 - 1e-6  # the share of a resource's stock at which it counts as exhausted
SETTLED = 1e-5  # prices that move by less than this share of themselves have settled
ROUNDS = 40  # the most times that an approximation is solved again
MEMORY = (
    "calling the demand model's `mean` changes it, and a model with a memory has no such bound: "
    "the fluid value takes its first answers for the whole season. For demand that changes with "
    "time alone, use nrm.Changing or nrm.Varying"
)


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
        level, and `Changing` demand with prices for each of its models.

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
    models, schedule = check_demand(demand, problem.products).split_schedule(problem.horizon)
    periods = np.ones(1) if schedule is None else np.bincount(schedule, minlength=len(models))
    parts = [part for part in map(Part, periods / periods.sum(), models) if part.weight]
    bases = [part.demand.split_level()[0] for part in parts]
    if isinstance(problem.prices, PriceList):
        best = _feasible(solve_fluid_program(problem, parts, [None] * len(parts), False))
        doubt = None
    else:
        best = _solve_range(problem, parts, [None] * len(parts))
        if approximate := [type(base).__name__ for base in bases if hasattr(base, "fluid_market")]:
            best = _settled(problem, parts, best, approximate[0])
        doubt = audit(problem, parts, best)
    if any(has_memory(base, problem.products, two_allowed(problem.prices)) for base in bases):
        doubt = MEMORY
    if doubt:
        warn(doubt, stacklevel=2)
    return _as_solution(problem, parts, best, None if schedule is None else periods > 0)


def _as_solution(problem: Problem, parts: list[Part], best: Optimum, holds: Any) -> FluidSolution:
    """`holds` says of each model whether it has a part, and is None if demand does not change."""

    def by_model(rows: Any) -> Any:
        if holds is None or rows[0] is None:
            return rows[0]
        table = np.full((len(holds), len(rows[0])), np.nan)
        table[holds] = rows
        return table

    weights = np.array([part.weight for part in parts])
    prices, sales, revenue, selling_share, mixture = zip(*best.plans, strict=True)
    return FluidSolution(
        problem,
        value=best.value,
        revenue=float(weights @ revenue),
        prices=by_model(prices),
        sales=weights @ sales,
        consumption=best.consumption,
        shadow_prices=best.shadow_prices,
        selling_share=float(weights @ selling_share),
        mixture=by_model(mixture),
    )


def _feasible(solution: Optimum | None) -> Optimum:
    """The `solution`, or an error if there is none."""
    if solution is None:
        raise NoFluidBound(
            "the fluid problem has no solution: every price in the range puts some product's mean "
            "demand below zero, and with sales floored the problem is not convex (use a PriceList)"
        )
    return solution


def _solve_range(problem: Problem, parts: list[Part], around: list[Any]) -> Optimum:
    """The optimum on a price range, where only a stock-out can end the selling early."""
    solve = partial(solve_fluid_program, problem, parts, around)
    whole = solve(whole_season=True)
    if whole and all(_worth_selling(problem, plan, whole.shadow_prices) for plan in whole.plans):
        return whole
    early = solve(whole_season=False)
    if early and (early.consumption >= USED_UP * problem.gamma).any():
        return early
    # That optimum stops with stock in hand, which a seller cannot do. So try each resource as the
    # one that runs out.
    options = [whole, *(solve(whole_season=False, exhausted=i) for i in range(len(problem.gamma)))]
    return _feasible(max(filter(None, options), key=lambda option: option.value, default=None))


def _worth_selling(problem: Problem, plan: Plan, mu: Array) -> bool:
    """Whether sales cover their costs and shadow costs, so that to stop early cannot gain."""
    gains = (plan.prices - problem.costs - mu @ problem.consumption) * plan.sales
    return bool(gains.sum() >= 0 and (gains[closable(problem)] >= 0).all())


def _settled(problem: Problem, parts: list[Part], best: Optimum, name: str) -> Optimum:
    """For a class that approximates its revenue: solve around each optimum until it stays put."""
    for _ in range(ROUNDS):
        around = [plan.prices for plan in best.plans]
        best = _solve_range(problem, parts, around)
        if np.allclose([plan.prices for plan in best.plans], around, rtol=SETTLED, atol=0):
            return best
    warn(
        f"the fluid prices of {name} did not settle in {ROUNDS} rounds, so the value is "
        "approximate; its cross effects may be too strong for the price ranges",
        stacklevel=3,
    )
    return best
