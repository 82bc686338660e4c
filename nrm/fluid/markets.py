"""Each demand model's revenue and sales, in the variables that make the problem convex."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nrm._support.checks import Array
from nrm.model.demand import (
    EXPONENTIAL,
    LINEAR,
    Curve,
    Demand,
    compiled_curve,
)
from nrm.model.prices import PriceList, frame
from nrm.model.problem import Problem


class NoFluidBound(ValueError):
    """The fluid problem is not convex, or could not be solved, so nothing bounds the objective."""


class Market(NamedTuple):
    """Revenue and sales as cvxpy expressions of variables that are of order one."""

    revenue: Any
    sales: Any
    constraints: list[Any]
    prices: Callable[[], Array]
    mixture: Any = None
    by_vector: Any = None  # on a list, the sales at each vector


def build_market(
    problem: Problem, demand: Demand, share: Any, units: Array, money: float
) -> Market:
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


def _listed(vectors: Array, demand: Demand, share: Any, money: float) -> Market:
    import cvxpy as cp

    D = np.maximum(demand.mean(vectors), 0 if demand.floor else -np.inf)
    x: Any = cp.Variable(len(vectors), nonneg=True)
    revenue = (vectors * D).sum(axis=1) / money @ x
    rules, sales = [x.sum() == share], cp.multiply(x[:, None], D)
    return Market(revenue, D.T @ x, rules, lambda: vectors[x.value.argmax()], x, sales)


def rationed(market: Market, problem: Problem, closable: Any, units: Array, money: float) -> Market:
    """Let the closable products' sales be cut, as when they sell out and the season carries on.

    On a range, a seller raises a price to its highest before turning buyers away.
    """
    import cvxpy as cp

    prices = problem.prices
    listed = isinstance(prices, PriceList)
    paid = prices.vectors if isinstance(prices, PriceList) else prices.high[None]
    cut = cp.multiply(cp.Variable(paid.shape, nonneg=True), (units * closable)[None])
    sold = market.by_vector if listed else market.sales[None]
    return market._replace(
        revenue=market.revenue - cp.sum(cp.multiply(paid / money, cut)),
        sales=market.sales - cp.sum(cut, axis=0),
        constraints=[*market.constraints, ((sold - cut) / units[None])[:, closable] >= 0],
    )


def _linear(
    problem: Problem, curve: Curve, floor: bool, share: Any, units: Array, money: float
) -> Market:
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
    return Market(
        revenue, sales, constraints, lambda: centre + scale * q.value / max(share.value, 1e-12)
    )


def _in_demand_space(
    problem: Problem, curve: Curve, share: Any, units: Array, money: float
) -> Market:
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

    return Market(revenue, sales, [z / most <= base, z >= least * base], prices)
