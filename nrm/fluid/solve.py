"""The fluid optimum, its prices and its shadow prices."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nrm._support.checks import Array
from nrm._support.html import as_html
from nrm.fluid.markets import NoFluidBound, build_market, rationed
from nrm.model.demand import (
    Demand,
    LinearDemand,
    check_demand,
)
from nrm.model.prices import PriceList
from nrm.model.problem import Problem
from nrm.model.regularizers import Polyhedral


@dataclass(frozen=True, eq=False, repr=False)
class FluidSolution:
    """The optimum, per period of the whole season.

    `shadow_prices` is the paper's μ*: the value of a unit of stock, less what φ pays for using it.
    On a price list, `mixture` is the share of the season spent on each vector, and `prices` is the
    vector with the largest share.
    """

    problem: Problem = field(repr=False)
    value: float
    revenue: float
    prices: Array
    sales: Array
    consumption: Array
    shadow_prices: Array
    selling_share: float
    mixture: Array | None

    def __repr__(self) -> str:
        return f"FluidSolution(value={self.value:.6g}, revenue={self.revenue:.6g} per period)"

    def _repr_html_(self) -> str:
        import pandas as pd

        products = {"price": self.prices, "sales": self.sales.round(6)}
        resources = {
            "available": self.problem.gamma,
            "used": self.consumption,
            "shadow price": self.shadow_prices.round(6) + 0.0,
        }
        return as_html(
            self,
            pd.DataFrame(products, self.problem.products),
            pd.DataFrame(resources, self.problem.resources),
        )


def solve_fluid(problem: Problem, demand: Demand) -> FluidSolution:
    """Maximise r(p) + φ(A D(p)) subject to A D(p) <= γ."""
    check_demand(demand, problem.products)
    if isinstance(problem.prices, PriceList):
        best = _solve(problem, demand, whole_season=False)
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


def _floor_pays(problem: Problem, demand: Demand, best: FluidSolution) -> bool:
    """Probe for prices that beat the optimum, net of shadow prices, once sales are floored."""
    if best.mixture is not None or not demand.floor:
        return False
    N, rng = len(best.prices), np.random.default_rng(0)
    raised = np.vstack([np.zeros(N), np.eye(N), rng.random((200, N)) < 0.3]) > 0
    probes = np.where(raised, problem.prices.high, best.prices)
    margins = probes - best.shadow_prices @ problem.consumption
    profits = (margins * np.maximum(demand.mean(probes), 0)).sum(axis=1)
    return bool(profits.max() > profits[0] + 1e-3 * abs(best.revenue))


def _solve_range(problem: Problem, demand: Demand) -> FluidSolution | None:
    whole = _solve(problem, demand, whole_season=True)
    if whole:
        profits = (whole.prices - whole.shadow_prices @ problem.consumption) * whole.sales
        if profits.sum() >= 0 and (profits[_closable(problem)] >= 0).all():
            return whole  # sales earn more than their stock is worth, so none should be given up
    part = _solve(problem, demand, whole_season=False)
    if part and (part.consumption >= problem.gamma * (1 - 1e-6)).any():
        return part
    # On a range, only a stock-out can end the selling early.
    options = [whole, *(_solve(problem, demand, False, i) for i in range(len(problem.gamma)))]
    return max(filter(None, options), key=lambda option: option.value, default=None)


def _closable(problem: Problem) -> Any:
    """The products that a stock-out can take off sale while others carry on."""
    uses = problem.consumption > 0
    return uses[~uses.all(axis=1)].any(axis=0) & (problem.stockout == "continue")


def _solve(
    problem: Problem, demand: Demand, whole_season: bool, exhausted: int | None = None
) -> FluidSolution | None:
    import cvxpy as cp

    A, gamma, phi = problem.consumption, problem.gamma, problem.phi
    # Scales, so that the solver sees the same numbers in any units.
    units = np.abs(demand.mean(problem.prices.low)) + np.abs(demand.mean(problem.prices.high))
    if not isinstance(demand, LinearDemand):  # a curve can dwarf the stock at its lowest price
        fits = np.divide(
            gamma[:, None], A, out=np.full(A.shape, np.inf), where=A * gamma[:, None] > 0
        )
        units = np.minimum(units, 10 * fits.min(axis=0))
    units = np.where(units > 0, units, 1.0)
    money = float(units @ problem.prices.high) / len(units)
    size = np.where(A.any(axis=1), A @ units, np.maximum(gamma, 1e-300))

    share: Any = cp.Constant(1.0) if whole_season else cp.Variable(bounds=[0, 1])
    market = build_market(problem, demand, share, units, money)
    if not whole_season and (closable := _closable(problem)).any():
        market = rationed(market, problem, closable, units, money)
    u = cp.Variable(len(gamma))
    link = cp.multiply(1 / size, A @ market.sales) == u
    constraints = [*market.constraints, link, u <= np.minimum(gamma / size, 1e3)]
    if exhausted is not None:
        constraints.append(u[exhausted] >= gamma[exhausted] / size[exhausted])
    s = cp.multiply(size, u)
    if isinstance(phi, Polyhedral):
        balance = sum(cp.min((W @ s + b - b[0]) / money) for W, b in phi.pieces(gamma))
    else:
        balance = phi.expression(s, gamma) / money
        if size.max() > 5e4:  # the inside of a user's expression cannot be rescaled
            warnings.warn(
                "consumption is so large that the solver may lose accuracy on your regularizer; "
                "measure resources in larger units",
                stacklevel=4,
            )
    program = cp.Problem(cp.Maximize(market.revenue + balance), constraints)
    with warnings.catch_warnings():
        # Falling short of these tolerances still leaves seven digits.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        tight = {f"tol_{k}": 1e-10 for k in ("gap_abs", "gap_rel", "feas")}
        try:
            program.solve(cp.CLARABEL, **tight, **{f"reduced_{k}": 1e-7 for k in tight})
        except cp.SolverError:
            raise NoFluidBound(
                "the solver failed on the fluid problem; if its numbers are very large or very "
                "small, restate it in other units"
            ) from None
    if u.value is None:
        return None
    revenue, sales = float(market.revenue.value) * money, market.sales.value
    used = np.minimum(np.maximum(A @ sales, 0 if demand.floor else -np.inf), gamma)
    return FluidSolution(
        problem,
        value=revenue + phi.value(used, gamma),
        revenue=revenue,
        prices=np.clip(market.prices(), problem.prices.low, problem.prices.high),
        sales=sales,
        consumption=used,
        shadow_prices=link.dual_value * money / size,
        selling_share=float(share.value),
        mixture=None if market.mixture is None else np.maximum(market.mixture.value, 0),
    )
