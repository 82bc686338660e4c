"""One convex program. With s the consumption a period::

    maximise  revenue + φ(s)   subject to  A sales = s,  s <= γ

The shadow prices μ* are the multipliers of A sales = s, as in section 3.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm.fluid.markets import TINY, build_market, closable, rationed
from nrm.fluid.solution import FluidSolution, NoFluidBound
from nrm.model.demand import Demand, LinearDemand
from nrm.model.problem import Problem
from nrm.model.regularizers import Polyhedral

AIM = 1e-10  # the solver's tolerance on the gap and on the constraints
ENOUGH = 1e-7  # what it must reach if it stalls short of that
HEADROOM = 10  # a scale for sales is at most this many times what the stock allows
AMPLE = 1e3  # stock of more than this many times the scale cannot bind, and is cut to it
LARGE = 5e4  # consumption a period above which a user's regularizer is solved inaccurately


class Scales(NamedTuple):
    """Typical sizes in a period, so that the solver sees the same numbers in any units."""

    units: Array  # each product's sales
    money: float  # a product's revenue
    use: Array  # each resource's consumption


def solve_program(
    problem: Problem, demand: Demand, whole_season: bool, exhausted: int | None = None
) -> FluidSolution | None:
    """The optimum, or None if the program is infeasible.

    With `whole_season`, every product is on sale throughout. `exhausted` is a resource that must
    be used up.
    """
    import cvxpy as cp

    A = problem.consumption
    gamma = problem.gamma
    units, money, use = scales = _scales(problem, demand)

    share: Any = cp.Constant(1.0) if whole_season else cp.Variable(bounds=[0, 1])
    market = build_market(problem, demand, share, units, money)
    if not whole_season and closable(problem).any():
        market = rationed(market, problem, units, money)
    u = cp.Variable(len(gamma))  # s / use
    link = cp.multiply(1 / use, A @ market.sales) == u
    constraints = [*market.constraints, link, u <= np.minimum(gamma / use, AMPLE)]
    if exhausted is not None:
        constraints.append(u[exhausted] >= gamma[exhausted] / use[exhausted])
    balance = _balance(problem, cp.multiply(use, u), scales)
    _run(cp.Problem(cp.Maximize(market.revenue + balance), constraints))
    if u.value is None:
        return None

    revenue = float(market.revenue.value) * money
    sales = market.sales.value
    used = np.clip(A @ sales, 0 if demand.floor else -np.inf, gamma)
    return FluidSolution(
        problem,
        value=revenue + problem.phi.value(used, gamma),
        revenue=revenue,
        prices=np.clip(market.prices(), problem.prices.low, problem.prices.high),
        sales=sales,
        consumption=used,
        shadow_prices=link.dual_value * money / use,
        selling_share=float(share.value),
        mixture=None if market.mixture is None else np.maximum(market.mixture.value, 0),
    )


def _scales(problem: Problem, demand: Demand) -> Scales:
    A = problem.consumption
    stock = problem.gamma[:, None]
    units = np.abs(demand.mean(problem.prices.low)) + np.abs(demand.mean(problem.prices.high))
    if not isinstance(demand, LinearDemand):  # a curve can dwarf the stock at its lowest price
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
            stacklevel=5,
        )
    return problem.phi.expression(s, problem.gamma) / scales.money


def _run(program: Any) -> None:
    import cvxpy as cp

    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    options = {name: AIM for name in names} | {f"reduced_{name}": ENOUGH for name in names}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it is within ENOUGH
        try:
            program.solve(cp.CLARABEL, **options)
        except cp.SolverError:
            raise NoFluidBound(
                "the solver failed on the fluid problem; if its numbers are very large or very "
                "small, restate it in other units"
            ) from None
