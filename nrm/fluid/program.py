"""One convex program. With s the consumption a period::

    maximise  revenue - costs · sales + φ(s)   subject to  A sales = s,  s <= γ

The shadow prices μ* are the multipliers of A sales = s, as in section 3.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm.fluid.markets import LEAST_SHARE, TINY, build_market
from nrm.fluid.sales import floored, mean_level, mean_sales, steady
from nrm.fluid.solution import FluidSolution, NoFluidBound
from nrm.model.demand import Demand, LinearDemand
from nrm.model.problem import Problem
from nrm.model.regularizers import Polyhedral

AIM = 1e-10  # the solver's tolerance on the gap and on the constraints
ENOUGH = 1e-7  # what it must reach if it stalls short of that
CAUTIOUS = {"max_step_fraction": 0.8, "equilibrate_enable": False}  # slower, and surer of its feet
HEADROOM = 10  # a scale for sales is at most this many times what the stock allows
AMPLE = 1e3  # stock of more than this many times the scale cannot bind, and is cut to it
LARGE = 5e4  # consumption a period above which a user's regularizer is solved inaccurately


class Scales(NamedTuple):
    """Typical sizes in a period, so that the solver sees the same numbers in any units."""

    units: Array  # each product's sales
    money: float  # a product's revenue
    use: Array  # each resource's consumption


class _Failed(Exception):
    """The solver reached neither an optimum nor a proof that there is none."""


def solve_program(
    problem: Problem,
    demand: Demand,
    around: Array | None,
    whole_season: bool,
    exhausted: int | None = None,
) -> FluidSolution | None:
    """The optimum, or None if the program is infeasible. A failure is retried in other scales.

    With `whole_season`, every product is on sale throughout. `exhausted` is a resource that must
    be used up. `around` is for a demand model that brings its own market.
    """
    curved = not isinstance(steady(demand), LinearDemand)  # it can dwarf the stock at low prices
    attempts: list[tuple[bool, dict[str, Any]]] = [
        (curved, {}),
        (not curved, {}),
        (True, CAUTIOUS),
        (False, CAUTIOUS),
    ]
    for by_stock, options in attempts:
        scales = _scales(problem, demand, by_stock)
        try:
            return _attempt(problem, demand, around, whole_season, exhausted, scales, options)
        except _Failed as failure:
            status = str(failure)
    raise NoFluidBound(
        f"the solver failed on the fluid problem ({status}), in each of {len(attempts)} scalings; "
        "narrow the price ranges, or restate very large or very small numbers in other units"
    )


def _attempt(
    problem: Problem,
    demand: Demand,
    around: Array | None,
    whole_season: bool,
    exhausted: int | None,
    scales: Scales,
    options: dict[str, Any],
) -> FluidSolution | None:
    import cvxpy as cp

    A = problem.consumption
    gamma = problem.gamma
    units, money, use = scales

    share: Any = cp.Constant(1.0) if whole_season else cp.Variable(bounds=[0, 1])
    market = build_market(problem, demand, share, units, money, around)
    u = cp.Variable(len(gamma))  # s / use
    link = cp.multiply(1 / use, A @ market.sales) == u
    constraints = [*market.constraints, link, u <= np.minimum(gamma / use, AMPLE)]
    if exhausted is not None:
        constraints.append(u[exhausted] >= gamma[exhausted] / use[exhausted])
    profit = market.revenue - problem.costs / money @ market.sales
    balance = _balance(problem, cp.multiply(use, u), scales)
    if not _solved(cp.Problem(cp.Maximize(profit + balance), constraints), options):
        return None
    if not whole_season:  # revenue is read off by dividing by the share
        share.value = max(share.value, LEAST_SHARE)

    revenue = float(market.revenue.value) * money
    sales = market.sales.value
    used = np.clip(A @ sales, 0 if floored(demand) else -np.inf, gamma)
    return FluidSolution(
        problem,
        value=revenue - float(problem.costs @ sales) + problem.phi.value(used, gamma),
        revenue=revenue,
        prices=np.clip(market.prices(), problem.prices.low, problem.prices.high),
        sales=sales,
        consumption=used,
        shadow_prices=link.dual_value * money / use,
        selling_share=float(share.value),
        mixture=None if market.mixture is None else np.maximum(market.mixture.value, 0),
    )


def _scales(problem: Problem, demand: Demand, by_stock: bool) -> Scales:
    """Scales from demand at the ends of the price set; with `by_stock`, cut down to the stock."""
    A = problem.consumption
    stock = problem.gamma[:, None]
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


def _balance(problem: Problem, s: Any, scales: Scales) -> Any:
    """φ(s), in lots of `scales.money` and up to a constant."""
    import cvxpy as cp

    if isinstance(problem.phi, Polyhedral):
        pieces = problem.phi.pieces(problem.gamma)
        return sum(cp.min((W @ s + b - b[0]) / scales.money) for W, b in pieces)
    if scales.use.max() > LARGE:  # the inside of a user's expression cannot be rescaled
        warnings.warn(
            "consumption is so large that the solver may lose accuracy on your regularizer; "
            "measure resources in larger units",
            stacklevel=7,
        )
    return problem.phi.expression(s, problem.gamma) / scales.money


def _solved(program: Any, options: dict[str, Any]) -> bool:
    """True at an optimum, and False if there is provably none. Any other status is `_Failed`."""
    import cvxpy as cp

    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    tolerances = {name: AIM for name in names} | {f"reduced_{name}": ENOUGH for name in names}
    with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):  # share = 0
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so too
        try:
            program.solve(cp.CLARABEL, **tolerances, **options)
        except cp.SolverError:
            raise _Failed("numerical trouble") from None
    if program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):  # the second is within ENOUGH
        return True
    if program.status == cp.INFEASIBLE:
        return False
    raise _Failed("too many iterations" if program.status == cp.USER_LIMIT else program.status)
