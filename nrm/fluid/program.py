"""The fluid problem as one convex program. With s the consumption a period::

    maximise  revenue - costs · sales + φ(s)   subject to  A sales = s,  s <= γ

Where demand changes, revenue and sales are means over the parts of the season, each of which has
its own prices. The shadow prices μ* are the multipliers of A sales = s, as in section 3.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array
from nrm._support.solver import solve_for_status
from nrm._support.warn import warn
from nrm.fluid.markets import LEAST_SHARE, TINY, FluidMarket, build_market
from nrm.fluid.sales import floored, mean_level, mean_sales
from nrm.fluid.solution import NoFluidBound, Optimum, Part, Plan
from nrm.model import Demand, LinearDemand, Problem
from nrm.model.regularizers import is_the_papers

# Clarabel aims at ten digits in the duality gap and the constraints. If it stalls, seven will do.
TOLERANCES = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
TOLERANCES |= {f"reduced_{name}": 1e-7 for name in TOLERANCES}
CAUTIOUS = {"max_step_fraction": 0.8, "equilibrate_enable": False}  # slower, but fails less often
FAILURES = {"user_limit": "too many iterations", "solver_error": "numerical trouble"}
HEADROOM = 10  # when scales follow the stock, they are at most this many times the sales it allows
AMPLE = 1e3  # a stock of more than this many times its scale cannot bind, and is cut down to that
HIGH_CONSUMPTION = 5e4  # above this much a period, a user's regularizer is solved inaccurately


class Scales(NamedTuple):
    """Typical sizes in a period. Divided by them, the solver's numbers are near one."""

    units: Array  # each product's sales, shape (N,)
    money: float  # one product's revenue
    use: Array  # each resource's consumption, shape (M,)


def solve_fluid_program(
    problem: Problem,
    parts: list[Part],
    around: list[Any],
    whole_season: bool,
    exhausted: int | None = None,
) -> Optimum | None:
    """The optimum, or None if the program is infeasible. A failure is retried in other scales.

    If `whole_season`, every product is on sale throughout. `exhausted` is the position of a
    resource that must be used up, if any. `around` has prices or None for each of the `parts`, and
    is for a demand class that has its own `fluid_market`.
    """
    import cvxpy as cp

    weights = np.array([part.weight for part in parts])
    # At low prices a curved demand can be far larger than the stock, and so makes a poor scale.
    curved = not all(isinstance(part.demand.split_level()[0], LinearDemand) for part in parts)
    attempts: Any = (curved, {}), (not curved, {}), (True, CAUTIOUS), (False, CAUTIOUS)
    for by_stock, options in attempts:
        own = [_scales(problem, part.demand, by_stock) for part in parts]
        scales = Scales(*(weights @ np.array(each) for each in zip(*own, strict=True)))
        shares = [cp.Constant(1.0) if whole_season else cp.Variable(bounds=[0, 1]) for _ in parts]
        markets = [
            build_market(problem, part.demand, share, sizes.units, scales.money, prices)
            for part, share, sizes, prices in zip(parts, shares, own, around, strict=True)
        ]
        program, link = _program(problem, weights, markets, scales, exhausted)
        status = solve_for_status(program, cp.CLARABEL, **TOLERANCES, **options)
        if status == cp.INFEASIBLE:
            return None
        if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):  # the second still has seven digits
            plans = list(map(partial(_plan, problem, scales), markets, shares))
            return _optimum(problem, parts, plans, link.dual_value * scales.money / scales.use)
    raise NoFluidBound(
        f"the solver failed on the fluid problem in all scalings ({FAILURES.get(status, status)}); "
        "narrow the price ranges, or restate very large or very small numbers in other units"
    )


def _scales(problem: Problem, demand: Demand, by_stock: bool) -> Scales:
    """Scales from demand at the lowest and highest prices. If `by_stock`, the stock limits them."""
    A, stock = problem.consumption, problem.gamma[:, None]
    ends = np.array([problem.prices.low, problem.prices.high])
    size = mean_level(demand) * np.abs(demand.mean(ends))
    units = np.maximum(size, mean_sales(demand, ends)).sum(axis=0)
    if by_stock:
        allowed = np.divide(stock, A, out=np.full(A.shape, np.inf), where=A * stock > 0)
        units = np.minimum(units, HEADROOM * allowed.min(axis=0))
    units = np.where(units > 0, units, 1.0)
    money = float(units @ problem.prices.high) / len(units)
    use = np.where(A.any(axis=1), A @ units, np.maximum(problem.gamma, TINY))
    return Scales(units, money, use)


def _program(
    problem: Problem,
    weights: Array,
    markets: list[FluidMarket],
    scales: Scales,
    exhausted: int | None,
) -> Any:
    """The cvxpy program, and its constraint A sales = s."""
    import cvxpy as cp

    sales = weights @ cp.vstack([market.sales for market in markets])
    revenue = weights @ cp.hstack([market.revenue for market in markets])
    u = cp.Variable(len(scales.use))  # s / use
    most = problem.gamma / scales.use
    link = cp.multiply(1 / scales.use, problem.consumption @ sales) == u
    constraints = [constraint for market in markets for constraint in market.constraints]
    constraints += [link, u <= np.minimum(most, AMPLE)]
    if exhausted is not None:
        constraints.append(u[exhausted] >= most[exhausted])
    profit = revenue - problem.costs / scales.money @ sales
    balance = _balance(problem, cp.multiply(scales.use, u), scales)
    return cp.Problem(cp.Maximize(profit + balance), constraints), link


def _balance(problem: Problem, s: Any, scales: Scales) -> Any:
    """φ(s) divided by `scales.money`, up to a constant, as a cvxpy expression."""
    import cvxpy as cp

    if is_the_papers(problem.phi):
        pieces = problem.phi.pieces(problem.gamma)
        return sum(cp.min((W @ s + b - b[0]) / scales.money) for W, b in pieces)
    if scales.use.max() > HIGH_CONSUMPTION:  # the inside of a user's expression cannot be rescaled
        warn(
            "consumption is so large that the solver may lose accuracy on your regularizer; "
            "measure resources in larger units",
            stacklevel=6,
        )
    return problem.phi.expression(s, problem.gamma) / scales.money


def _plan(problem: Problem, scales: Scales, market: FluidMarket, share: Any) -> Plan:
    """Read one part's plan off the solved variables, in the problem's own units."""
    if not share.is_constant():  # revenue is evaluated by dividing by the share
        share.value = max(share.value, LEAST_SHARE)
    return Plan(
        prices=np.clip(market.prices(), problem.prices.low, problem.prices.high),
        sales=market.sales.value,
        revenue=float(market.revenue.value) * scales.money,
        selling_share=float(share.value),
        mixture=None if market.mixture is None else np.maximum(market.mixture.value, 0),
    )


def _optimum(problem: Problem, parts: list[Part], plans: list[Plan], mu: Array) -> Optimum:
    """Add up the `plans`, whose shadow prices are `mu`."""
    weights = np.array([part.weight for part in parts])
    sales = weights @ [plan.sales for plan in plans]
    profit = weights @ [plan.revenue for plan in plans] - problem.costs @ sales
    least = 0 if all(floored(part.demand) for part in parts) else -np.inf
    used = np.clip(problem.consumption @ sales, least, problem.gamma)
    return Optimum(float(profit) + problem.phi.value(used, problem.gamma), used, mu, plans)
