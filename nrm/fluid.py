"""The fluid problem of section 2.2, whose optimum is the benchmark that defines regret.

The seller may sell for only a share of the season, which is what a stock-out amounts to. Revenue
stays concave in (share x prices, share), so the problem stays convex and is always feasible.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nrm.model.checks import Array
from nrm.model.demand import EXPONENTIAL, LINEAR, Curve, Demand, check_demand, compiled_curve
from nrm.model.prices import PriceList, frame
from nrm.model.problem import Problem, as_html
from nrm.model.regularizers import Polyhedral


class NoFluidBound(ValueError):
    """The fluid problem is not convex, so a solver's answer would bound nothing."""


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


class _Market(NamedTuple):
    """Revenue and sales as cvxpy expressions of variables that are of order one."""

    revenue: Any
    sales: Any
    constraints: list[Any]
    prices: Callable[[], Array]
    mixture: Any = None


def solve_fluid(problem: Problem, demand: Demand) -> FluidSolution:
    """Maximise r(p) + φ(A D(p)) subject to A D(p) <= γ."""
    check_demand(demand, len(problem.products))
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
    if whole and whole.revenue >= whole.shadow_prices @ whole.consumption:
        return whole  # each period earns more than its stock is worth, so none should be given up
    part = _solve(problem, demand, whole_season=False)
    if part and (part.consumption >= problem.gamma * (1 - 1e-6)).any():
        return part
    # On a range, only a stock-out can end the selling early.
    options = [whole, *(_solve(problem, demand, False, i) for i in range(len(problem.gamma)))]
    return max(filter(None, options), key=lambda option: option.value, default=None)


def _solve(
    problem: Problem, demand: Demand, whole_season: bool, exhausted: int | None = None
) -> FluidSolution | None:
    import cvxpy as cp

    A, gamma, phi = problem.consumption, problem.gamma, problem.phi
    # Scales, so that the solver sees the same numbers in any units.
    units = np.abs(demand.mean(problem.prices.low)) + np.abs(demand.mean(problem.prices.high))
    units = np.where(units > 0, units, 1.0)
    money = float(units @ problem.prices.high) / len(units)
    size = np.where(A.any(axis=1), A @ units, np.maximum(gamma, 1e-300))

    share: Any = cp.Constant(1.0) if whole_season else cp.Variable(bounds=[0, 1])
    market = _market(problem, demand, share, units, money)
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
    program = cp.Problem(cp.Maximize(market.revenue + balance), constraints)
    with warnings.catch_warnings():
        # Falling short of these tolerances still leaves seven digits.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        tight = {f"tol_{k}": 1e-10 for k in ("gap_abs", "gap_rel", "feas")}
        program.solve(cp.CLARABEL, **tight, **{f"reduced_{k}": 1e-7 for k in tight})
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


def _market(problem: Problem, demand: Demand, share: Any, units: Array, money: float) -> _Market:
    if isinstance(problem.prices, PriceList):
        return _listed(problem.prices.vectors, demand, share, money)
    curve = compiled_curve(demand)
    if curve is None:
        raise NoFluidBound(
            f"{type(demand).__name__} has no known convex fluid problem over a price range; "
            "on a PriceList, every demand model has one"
        )
    if curve.link == LINEAR:
        return _linear(problem, curve, demand.floor, share, units, money)
    return _in_demand_space(problem, curve, share, units, money)


def _listed(vectors: Array, demand: Demand, share: Any, money: float) -> _Market:
    import cvxpy as cp

    D = np.maximum(demand.mean(vectors), 0 if demand.floor else -np.inf)
    x: Any = cp.Variable(len(vectors), nonneg=True)
    revenue = (vectors * D).sum(axis=1) / money @ x
    return _Market(revenue, D.T @ x, [x.sum() == share], lambda: vectors[x.value.argmax()], x)


def _linear(
    problem: Problem, curve: Curve, floor: bool, share: Any, units: Array, money: float
) -> _Market:
    import cvxpy as cp

    low, high = problem.prices.low, problem.prices.high
    centre, scale = frame(problem.prices)
    moves = high > low
    level, slope = curve.a + curve.B @ centre, curve.B * scale * moves
    if floor:  # a product that sells at no price stays at zero
        sells = level + np.abs(slope).sum(axis=1) > 0
        level, slope = level * sells, slope * sells[:, None]
    Q = (scale * moves)[:, None] * slope / money
    curvature, axes = np.linalg.eigh(-(Q + Q.T) / 2)
    if curvature[0] < -1e-9 * np.abs(curvature).max():
        raise NoFluidBound(
            "revenue is not concave in price, so the fluid problem is not convex: "
            "B + B' must be negative semi-definite (or use a PriceList)"
        )
    q: Any = cp.Variable(len(low))  # share x (p - centre) / scale
    root = (axes * np.sqrt(np.maximum(curvature, 0))).T @ q
    bend = cp.sum_squares(root) if share.is_constant() else cp.quad_over_lin(root, share)
    sales = level * share + slope @ q
    revenue = (centre @ sales + (scale * moves * level) @ q) / money - bend
    constraints = [q <= share, q >= -share] + ([sales / units >= 0] if floor else [])
    return _Market(
        revenue, sales, constraints, lambda: centre + scale * q.value / max(share.value, 1e-12)
    )


def _in_demand_space(
    problem: Problem, curve: Curve, share: Any, units: Array, money: float
) -> _Market:
    """Exponential and logit demand: p = (log(d / base) - a) / b makes revenue concave in d."""
    import cvxpy as cp

    b = np.diag(curve.B)
    if (np.diag(b) != curve.B).any() or (b >= 0).any():
        raise NoFluidBound(
            "exponential and logit demand have a convex fluid problem over a price range only "
            "when B is diagonal and negative; on a PriceList, any B will do"
        )
    z: Any = cp.Variable(len(b))
    sales = cp.multiply(units, z)
    base = share if curve.link == EXPONENTIAL else share - cp.sum(sales) / curve.size
    offset = curve.a + np.log(curve.size / units)  # log(z / base) = offset + b p
    revenue = (units / b / money) @ (cp.rel_entr(z, base) - cp.multiply(offset, z))
    most, least = (np.exp(offset + b * p) for p in (problem.prices.low, problem.prices.high))

    def prices() -> Array:
        return (np.log(np.maximum(z.value, 1e-300) / max(base.value, 1e-300)) - offset) / b

    return _Market(revenue, sales, [z <= most * base, z >= least * base], prices)
