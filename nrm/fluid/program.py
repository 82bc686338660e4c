"""The fluid problem as one convex program. With s the consumption a period::

    maximise  revenue - costs · sales + φ(s)   subject to  A sales = s,  s <= γ

The shadow prices μ* are the multipliers of A sales = s, as in section 3.
"""

from typing import Any, NamedTuple

import numpy as np

from nrm._support import Array
from nrm._support.solver import solve_for_status
from nrm._support.warn import warn
from nrm.fluid.markets import LEAST_SHARE, TINY, FluidMarket, build_market
from nrm.fluid.sales import floored, mean_level, mean_sales
from nrm.fluid.solution import FluidSolution, NoFluidBound
from nrm.model import Demand, LinearDemand, Problem
from nrm.model.regularizers import Polyhedral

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
    demand: Demand,
    around: Array | None,
    whole_season: bool,
    exhausted: int | None = None,
) -> FluidSolution | None:
    """The optimum, or None if the program is infeasible. A failure is retried in other scales.

    If `whole_season`, every product is on sale throughout. `exhausted` is the position of a
    resource that must be used up, if any. `around` is for a demand class that has its own
    `fluid_market`.
    """
    import cvxpy as cp

    # At low prices a curved demand can be far larger than the stock, and so makes a poor scale.
    curved = not isinstance(demand.split_level()[0], LinearDemand)
    attempts: Any = (curved, {}), (not curved, {}), (True, CAUTIOUS), (False, CAUTIOUS)
    for by_stock, options in attempts:
        scales = _scales(problem, demand, by_stock)
        share: Any = cp.Constant(1.0) if whole_season else cp.Variable(bounds=[0, 1])
        market = build_market(problem, demand, share, scales.units, scales.money, around)
        program, link = _program(problem, market, scales, exhausted)
        status = solve_for_status(program, cp.CLARABEL, **TOLERANCES, **options)
        if status == cp.INFEASIBLE:
            return None
        if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):  # the second still has seven digits
            return _solution(problem, demand, market, share, link, scales)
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


def _program(problem: Problem, market: FluidMarket, scales: Scales, exhausted: int | None) -> Any:
    """The cvxpy program, and its constraint A sales = s."""
    import cvxpy as cp

    u = cp.Variable(len(scales.use))  # s / use
    most = problem.gamma / scales.use
    link = cp.multiply(1 / scales.use, problem.consumption @ market.sales) == u
    constraints = [*market.constraints, link, u <= np.minimum(most, AMPLE)]
    if exhausted is not None:
        constraints.append(u[exhausted] >= most[exhausted])
    profit = market.revenue - problem.costs / scales.money @ market.sales
    balance = _balance(problem, cp.multiply(scales.use, u), scales)
    return cp.Problem(cp.Maximize(profit + balance), constraints), link


def _balance(problem: Problem, s: Any, scales: Scales) -> Any:
    """φ(s) divided by `scales.money`, up to a constant, as a cvxpy expression."""
    import cvxpy as cp

    if isinstance(problem.phi, Polyhedral):
        pieces = problem.phi.pieces(problem.gamma)
        return sum(cp.min((W @ s + b - b[0]) / scales.money) for W, b in pieces)
    if scales.use.max() > HIGH_CONSUMPTION:  # the inside of a user's expression cannot be rescaled
        warn(
            "consumption is so large that the solver may lose accuracy on your regularizer; "
            "measure resources in larger units",
            stacklevel=6,
        )
    return problem.phi.expression(s, problem.gamma) / scales.money


def _solution(
    problem: Problem, demand: Demand, market: FluidMarket, share: Any, link: Any, scales: Scales
) -> FluidSolution:
    """Read the optimum off the solved variables, in the problem's own units."""
    if not share.is_constant():  # revenue is evaluated by dividing by the share
        share.value = max(share.value, LEAST_SHARE)
    revenue, sales = float(market.revenue.value) * scales.money, market.sales.value
    used = np.clip(problem.consumption @ sales, 0 if floored(demand) else -np.inf, problem.gamma)
    return FluidSolution(
        problem,
        value=revenue - float(problem.costs @ sales) + problem.phi.value(used, problem.gamma),
        revenue=revenue,
        prices=np.clip(market.prices(), problem.prices.low, problem.prices.high),
        sales=sales,
        consumption=used,
        shadow_prices=link.dual_value * scales.money / scales.use,
        selling_share=float(share.value),
        mixture=None if market.mixture is None else np.maximum(market.mixture.value, 0),
    )
